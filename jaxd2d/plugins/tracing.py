"""Users' functions, told apart by what they compute.

JAX keeps a compiled program for as long as a function is the same object. After an edit to a
global or an array that the function reads, that would silently give the old numbers. So a function
is traced each time it is given, into a program and the weights that the program reads.

The program keeps only the leaves of its arguments that it reads, and knows them by name. So an
option that it does not read can neither cause a compilation nor be missed when it is left out.
"""

import dataclasses
import functools
import hashlib
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.extend.core import Jaxpr, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import PyTreeDef

from jaxd2d.errors import InputError
from jaxd2d.options.spec import is_traced
from jaxd2d.plugins.edits import edition_of, reached_by, trace_version, unshared
from jaxd2d.plugins.fingerprint import fingerprint
from jaxd2d.plugins.names import name_of
from jaxd2d.plugins.purity import Computed, check_pure
from jaxd2d.plugins.references import described

Tree = TypeVar("Tree")
# The way to a leaf, from the argument's position on, as in `(2, "link_weights", 3)`.
LeafName = tuple[int | str, ...]

_AS_NUMPY = (
    "JAX [aA]rrays (are immutable|do not implement)"
    "|Tracer has no attribute (integers|random|uniform|normal|exponential|gamma|permutation|choice)"
)
CALLBACKS = "pure_callback", "io_callback"


def as_array(
    returned: Any, expected: str, shapes: Collection[tuple[int, ...]], kinds: str, arrays: Any = jnp
) -> Any:
    """What a user's function returned, if it has one of these shapes and NumPy's `kinds`."""
    try:
        array = None if returned is None else arrays.asarray(returned)
    except (TypeError, ValueError):
        array = None
    if array is None:
        raise InputError(f"{expected}, not {type(returned).__name__}.")
    kind = "f" if jnp.issubdtype(array.dtype, jnp.floating) else getattr(array.dtype, "kind", "?")
    if array.shape not in shapes or kind not in kinds:
        raise InputError(f"{expected}, not {array.dtype} of shape {array.shape}.")
    return array


def digest_of(parts: Iterable[str | bytes]) -> str:
    """A short digest of these."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode() if isinstance(part, str) else part)
    return digest.hexdigest()[:16]


def _plain_name(key: Any) -> Any:
    match key:
        case jax.tree_util.GetAttrKey():
            return key.name
        case jax.tree_util.SequenceKey():
            return key.idx
    return getattr(key, "key", key)


def leaves_by_name(tree: object) -> dict[LeafName, Any]:
    """A pytree's leaves, in their usual order."""
    return {tuple(map(_plain_name, path)): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


@dataclasses.dataclass(frozen=True)
class _Program:
    """Functions with equal programs share a compilation, whatever their weights."""

    digest: str
    inputs: tuple[LeafName, ...]  # the jaxpr takes these, and then the weights
    results: PyTreeDef
    owner: int | None  # a callback runs the very function that was traced, side effects and all
    jaxpr: Any = dataclasses.field(compare=False)

    def picked_from(self, args: tuple[Any, ...]) -> list[Any]:
        leaves = leaves_by_name(args)
        return [leaves[name] for name in self.inputs]

    def run(self, leaves: list[Any], weights: list[Any]) -> Any:
        operands = [
            leaf if jnp.result_type(leaf) == var.aval.dtype else jnp.asarray(leaf, var.aval.dtype)
            for leaf, var in zip([*leaves, *weights], self.jaxpr.invars, strict=True)
        ]
        return self.results.unflatten(jax.core.eval_jaxpr(self.jaxpr, [], *operands))


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class TracedFunction:
    """A function as it was when traced, for arguments of one shape. Weights are its leaves."""

    program: _Program
    weights: list[Any]
    # These two do not pass through JAX's transformations.
    function: Any = None
    digest: str = ""  # of the program and the weights. Files hold a `stored_digest` instead

    @property
    def __name__(self) -> str:
        return name_of(self.function)

    @property
    def has_callback(self) -> bool:
        """Whether some of it runs on the host."""
        return self.program.owner is not None

    @property
    def reads(self) -> frozenset[LeafName]:
        """The arguments' leaves that the result can depend on. A callback reads all it is given."""
        return frozenset(self.program.inputs)

    def __call__(self, *args: Any) -> Any:
        """The arguments need only hold the leaves that it reads. Their static fields are unused."""
        return self.program.run(self.program.picked_from(args), self.weights)

    def tree_flatten(self) -> tuple[list[Any], _Program]:
        return self.weights, self.program

    @classmethod
    def tree_unflatten(cls, program: _Program, weights: Iterable[Any]) -> Self:
        return cls(program, list(weights))


@jax.tree_util.register_pytree_node_class
class _Guarded(TracedFunction):
    """Runs only if its last leaf is true, also under vmap. Otherwise it gives zeros."""

    def __call__(self, *args: Any) -> Any:
        @sequential_vmap  # under which a `cond` stays one
        def guarded(leaves: list[Any], weights: list[Any], is_due: jax.Array) -> Any:
            def zeros() -> Any:
                kinds = (result.aval for result in self.program.jaxpr.outvars)
                return self.program.results.unflatten(jnp.zeros(x.shape, x.dtype) for x in kinds)

            return lax.cond(is_due, lambda: self.program.run(leaves, weights), zeros)

        *weights, is_due = self.weights
        return guarded(*lax.stop_gradient((self.program.picked_from(args), weights)), is_due)


def with_callbacks_only_if(is_due: jax.Array | None, tree: Tree) -> Tree:
    """The tree, in which functions that run on the host are called only if that is due."""

    def is_function(node: object) -> bool:
        return isinstance(node, TracedFunction)

    def guarded(node: Any) -> Any:
        is_hosted = is_function(node) and node.has_callback
        return _Guarded(node.program, [*node.weights, is_due]) if is_hosted else node

    if is_due is None:
        return tree
    return cast(Tree, jax.tree.map(guarded, tree, is_leaf=is_function))


def bytes_of(array: Any) -> bytes:
    """The content of an array or a key. A tracer has none."""
    if is_traced(array):
        return b""
    is_key = jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _unprinted(traced: Any) -> Iterator[str | bytes]:
    """What a jaxpr's text leaves out: its arrays, and the code of its callbacks as text.

    It is given a copy of each array, so that they stay as they are read here.
    """
    if consts := getattr(traced, "consts", ()):
        traced.consts[:] = map(unshared, consts)
        yield from map(bytes_of, consts)
    for equation in getattr(getattr(traced, "jaxpr", traced), "eqns", ()):
        for literal in (atom for atom in equation.invars if isinstance(atom, Literal)):
            literal.val = unshared(literal.val)
            yield bytes_of(literal.val)
        if equation.primitive.name in CALLBACKS:
            yield fingerprint(equation.params["callback"], as_sent=True)
        for inner in jax.tree.leaves(list(equation.params.values())):
            yield from _unprinted(inner)


def _with_numbers_as_weights(jaxpr: Jaxpr, weights: list[Any]) -> tuple[Jaxpr, list[Any]]:
    numbers: dict[Var, Any] = {}

    def as_variable(operand: Any) -> Any:
        kind = operand.aval
        if not (isinstance(operand, Literal) and jnp.issubdtype(kind.dtype, jnp.floating)):
            return operand
        numbers[variable := Var(kind)] = np.asarray(operand.val, kind.dtype)
        return variable

    equations = [eqn.replace(invars=list(map(as_variable, eqn.invars))) for eqn in jaxpr.eqns]
    lifted = jaxpr.replace(
        invars=[*jaxpr.invars, *numbers],
        eqns=equations,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return lifted, [*weights, *numbers.values()]


def _needed_values(error: BaseException | None) -> bool:
    """Whether an error came of treating a traced array as NumPy's."""
    return error is not None and (
        isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        or bool(re.search(_AS_NUMPY, str(error)))
        or _needed_values(error.__cause__ or error.__context__)
    )


def failure_of(
    function: Callable[..., Any], arguments: Iterable[object], error: BaseException
) -> InputError:
    """The error for a user's function that raised one, with how it is called if that may be why."""
    words = {"ShapeDtypeStruct": "key", "Generator": "rng", "Outcome": "allocation"}
    kinds = (type(argument).__name__ for argument in arguments)
    names = ", ".join(words.get(kind, kind.lower()) for kind in kinds)
    hint = f" Here it is given ({names})." if isinstance(error, TypeError | AttributeError) else ""
    return InputError(f"{name_of(function)} failed: {described(error)}.{hint}")


def _trace(
    function: Callable[..., Any],
    use: Callable[..., Any],
    args: tuple[Any, ...],
    free_numbers: bool,
    version: object,
) -> tuple[TracedFunction, Computed]:
    """One trace, and all that it computes outside its callbacks."""
    try:
        # A new function each time, or JAX would hand back an earlier trace.
        with trace_version(version):
            traced, results = jax.make_jaxpr(lambda *args: use(*args), return_shape=True)(*args)
    except InputError:
        raise
    except Exception as error:
        if not _needed_values(error):
            raise failure_of(function, args, error) from error
        raise InputError(
            f"{name_of(function)} needs its arrays' values, which JAX does not give while it "
            f"compiles ({type(error).__name__}). If it is written in NumPy, SciPy or plain Python, "
            "write @jaxd2d.from_numpy above it."
        ) from error
    weights = [w if isinstance(w, jax.Array) else np.array(w) for w in traced.consts]  # a copy

    def with_weights(leaves: list[Any], weights: list[Any]) -> Any:
        return jax.core.eval_jaxpr(traced.jaxpr, weights, *leaves)

    leaves = leaves_by_name(args)
    jaxpr = jax.make_jaxpr(with_weights)([*leaves.values()], weights).jaxpr
    jaxpr, is_read = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    inputs = tuple(itertools.compress(leaves, is_read))
    weights = list(itertools.compress(weights, is_read[len(leaves) :]))
    if free_numbers:
        jaxpr, weights = _with_numbers_as_weights(jaxpr, weights)
    text = re.sub(r"callback=.*| at (0x[0-9a-f]+|\S+:\d+)", "", f"{inputs}{jaxpr}")
    hidden, values = list(_unprinted(jaxpr)), list(map(bytes_of, weights))
    arrays = [part for part in hidden if isinstance(part, bytes)]
    owner = id(function) if len(arrays) < len(hidden) else None
    digest = digest_of([text, *hidden])
    program = _Program(digest, inputs, jax.tree.structure(results), owner, jaxpr)
    computed: Computed = [text, *arrays, *values]
    return TracedFunction(program, weights, function, digest_of([digest, *values])), computed


def _computed_again(
    trace: Callable[[object], tuple[TracedFunction, Computed]],
    first: TracedFunction,
    computed: Computed,
) -> Computed:
    """What a new trace computes. None can be had once a tracer of the `first` is in a cache."""
    try:
        second, recomputed = trace(object())
    except InputError as error:
        if isinstance(error.__cause__, jax.errors.UnexpectedTracerError):
            return computed
        raise
    before, after = (sum(map(is_traced, traced.weights)) for traced in (first, second))
    return computed if after > before else recomputed


def trace_function(
    function: Callable[..., Any],
    use: Callable[..., Any],
    *args: Any,
    free_numbers: bool = False,
) -> TracedFunction:
    """Traces `use(*args)`, which calls the function, and refuses one that is not pure.

    With `free_numbers`, single real numbers are weights too. That can change the last digit.
    """
    trace = functools.partial(_trace, function, use, args, free_numbers)
    reached, (leaves, form) = reached_by(function), jax.tree.flatten(args)
    edition = edition_of(function, reached, (form, *map(np.shape, leaves)))
    traced, computed = trace(edition.version)
    if traced.digest not in edition.digests:
        if edition.digests:  # something unseen has changed, such as a file
            edition.version = object()
            traced, computed = trace(edition.version)
        again = functools.partial(_computed_again, trace, traced, computed)
        watched = [] if traced.has_callback else reached  # the host may draw, and read the clock
        check_pure(function, watched, computed, again)
        edition.digests.add(traced.digest)
    return traced

"""The digest by which a stored sweep knows a user's function.

It must notice any change to what the function computes, and outlast changes to jaxd2d. So it is
taken of the flow of values: each value is named by a hash of the operation that made it and of its
operands' hashes. An input counts by its name, and only if a result depends on it. Calls are read as
if written out in place, so the names of functions and classes and the shapes of pytrees do not
count.

Code that runs on the host has no such flow, and counts by its `fingerprint`.
"""

import functools
import hashlib
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxd2d.plugins.fingerprint import fingerprint, unwrapped
from jaxd2d.plugins.libraries import is_in_jaxd2d
from jaxd2d.plugins.tracing import CALLBACKS, TracedFunction, bytes_of, digest_of, leaves_by_name

# Files record it. Raise it with any change, here or in `fingerprint`, that moves a digest.
DIGEST_SCHEME = 2

Hash = str
# Operations that only call a jaxpr, each with the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
# Operations that hand their operands on as they are.
_HINTS = "copy", "optimization_barrier", "stop_gradient", "xla_metadata_value"
_INPUT = "input "


def _hash(*parts: object) -> Hash:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _type_of(variable: Any) -> str:
    return f"{getattr(variable.aval, 'dtype', '')}{getattr(variable.aval, 'shape', '')}"


def _constant(variable: Any, value: Any) -> Hash:
    if isinstance(dtype := variable.aval.dtype, np.dtype):  # and not a key's
        value = np.asarray(value, dtype)
    return _hash(_type_of(variable), digest_of([bytes_of(value)]))


def _host_function(callback: Any) -> Any:
    """What a callback calls, without the adapter that `from_numpy` puts around it."""
    function = getattr(callback, "callback_func", callback)
    is_adapted = isinstance(function, functools.partial) and is_in_jaxd2d(function.func)
    return unwrapped(function.args[0] if is_adapted and function.args else function)


class _Flow:
    """Hashes the values of a jaxpr that lies within so many loops and other bodies."""

    def __init__(self, depth: int = 0) -> None:
        self.depth = depth
        self.effects: list[Hash] = []  # such as writes to a reference, in their order
        self.host_functions: list[Any] = []

    def results(self, traced: Any, operands: Sequence[Hash]) -> list[Hash]:
        """The hashes of the results of a jaxpr, open or closed, from those of its operands."""
        jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        hashes = dict(zip(jaxpr.invars, operands, strict=True))
        hashes.update(zip(jaxpr.constvars, map(_constant, jaxpr.constvars, constants), strict=True))

        def hash_of(atom: Any) -> Hash:
            return _constant(atom, atom.val) if isinstance(atom, Literal) else hashes[atom]

        for equation in jaxpr.eqns:
            results = self._applied(equation, [*map(hash_of, equation.invars)])
            hashes.update(zip(equation.outvars, results, strict=True))
        return [*map(hash_of, jaxpr.outvars)]

    def _applied(self, equation: JaxprEqn, operands: list[Hash]) -> list[Hash]:
        name, params = equation.primitive.name, equation.params
        if _CALLS.get(name) in params:
            return self.results(params[_CALLS[name]], operands)
        if name in _HINTS or (
            name == "convert_element_type"  # of a weak type to the same strong one
            and _type_of(equation.invars[0]) == _type_of(equation.outvars[0])
        ):
            return operands
        parts: object
        if name == "cond":
            parts = operands[0], [self._body(branch, operands[1:]) for branch in params["branches"]]
        elif name == "while":
            parts = self._while(params, operands)
        elif name == "scan":
            parts = self._scan(params, operands)
        elif name in CALLBACKS:
            self.host_functions.append(function := _host_function(params["callback"]))
            # Every option and field is handed on to it, and a new one must not count.
            computed = {operand for operand in operands if not operand.startswith(_INPUT)}
            parts = fingerprint(function), sorted(computed)
        else:
            given = sorted((key, value) for key, value in params.items() if value is not None)
            parts = operands, [(key, self._parameter(value)) for key, value in given]
        operation = _hash(name, parts, len(self.effects) if equation.effects else None)
        if equation.effects:
            self.effects.append(operation)
        return [_hash(operation, i, _type_of(result)) for i, result in enumerate(equation.outvars)]

    def _body(self, traced: Any, operands: Sequence[Hash]) -> Hash:
        inner = _Flow(self.depth + 1)
        return _hash(inner.results(traced, operands), inner.effects)

    def _arguments(self, count: int) -> list[Hash]:
        """Stand-ins for values that a body is given anew each time."""
        return [f"argument {i} at depth {self.depth}" for i in range(count)]

    def _while(self, params: dict[str, Any], operands: list[Hash]) -> object:
        of_test, of_both = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        start = operands[of_both:]
        carried = self._arguments(len(start))
        test = self._body(params["cond_jaxpr"], operands[:of_test] + carried)
        return start, test, self._body(params["body_jaxpr"], operands[of_test:of_both] + carried)

    def _scan(self, params: dict[str, Any], operands: list[Hash]) -> object:
        if "ft_in" in params:  # from JAX 0.11
            fixed, carried, _ = map(len, params["ft_in"].unpack())
        else:
            fixed, carried = params["num_consts"], params["num_carry"]
        slices = [_hash("slice", self.depth, operand) for operand in operands[fixed + carried :]]
        body = self._body(params["jaxpr"], operands[:fixed] + self._arguments(carried) + slices)
        return operands[fixed : fixed + carried], body, int(params["length"]), params["reverse"]

    def _parameter(self, value: Any) -> object:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self._body(value, self._arguments(len(getattr(value, "jaxpr", value).invars)))
        if isinstance(value, tuple | list):
            return [self._parameter(part) for part in value]
        if isinstance(value, np.ndarray | jax.Array):
            return str(value.dtype), value.shape, digest_of([bytes_of(value)])
        # A function here has been traced into another parameter, or only prints or differentiates.
        is_function = callable(value) and not isinstance(value, type)
        return None if is_function else re.sub(" at 0x[0-9a-f]+", "", str(value))


def stored_digest(traced: TracedFunction) -> str:
    """What a file holds to tell later whether a function still computes the same."""
    program, flow = traced.program, _Flow()
    variables, count = program.jaxpr.invars, len(program.inputs)
    inputs = zip(program.inputs, variables[:count], strict=True)
    operands = [f"{_INPUT}{name} {_type_of(variable)}" for name, variable in inputs]
    operands += map(_constant, variables[count:], traced.weights)
    results = leaves_by_name(program.results.unflatten(flow.results(program.jaxpr, operands)))
    computed = _hash(sorted(results.items(), key=repr), flow.effects)
    if not traced.has_callback:
        return digest_of([computed])
    # The code is read too, since the flow does not show the static options that a callback gets.
    function, positions = unwrapped(traced.function), sorted({name[0] for name in program.inputs})
    is_all_on_host = any(hosted is function for hosted in flow.host_functions)
    return digest_of([fingerprint(function), str(positions) if is_all_on_host else computed])

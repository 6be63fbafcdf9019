"""Runs a user's function that is written in NumPy, on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import ShapeDtypeStruct
from jax.typing import ArrayLike

from jaxd2d.errors import InputError
from jaxd2d.kernels.devices import check_callbacks
from jaxd2d.plugins.direct_calls import up_to_date
from jaxd2d.plugins.names import name_of
from jaxd2d.plugins.tracing import failure_of
from jaxd2d.radio.randomness import key_words
from jaxd2d.sim.metric import Metric
from jaxd2d.sim.plugin_kinds import ALLOCATOR, KINDS, Arguments

Function = Callable[..., Any]


def _called(function: Function, given: Arguments, has_key: bool = False) -> object:
    """It gets arrays that it may write into, plain numbers, and a generator in place of a key."""
    plain = jax.tree.map(lambda leaf: np.array(leaf) if np.ndim(leaf) else leaf.item(), given)
    if has_key:
        plain = np.random.default_rng(plain[0]), *plain[1:]
    try:
        return function(*plain)
    except (Exception, SystemExit) as error:  # only its text gets out of the compiled program
        raise failure_of(function, plain, error) from error


def _as_stage(function: Function, stage: str, sets_powers: bool, *given: object) -> object:
    """On the host: the function's result, checked and in 32 bits."""
    kind, name = KINDS[stage], name_of(function)
    answer = _called(function, given, kind.has_key)
    with np.errstate(over="ignore"):  # what is infinite is reported with its drop
        result = kind.checked(answer, name, given, np)
        if kind is not ALLOCATOR:
            return np.broadcast_to(np.asarray(result, np.float32), kind.result_shape(given))
        if sets_powers != (result.power_share is not None):
            raise InputError(
                f"{name} returned {'no powers' if sets_powers else 'powers'}, so write "
                f"@jaxd2d.from_numpy(sets_powers={not sets_powers}) above it."
            )
        return (result.channel, np.float32(result.power_share)) if sets_powers else result.channel


@dataclasses.dataclass(frozen=True, eq=False)
class _FromNumpy:
    function: Function
    sets_powers: bool

    @property
    def __name__(self) -> str:
        return name_of(self.function)

    def __call__(self, *given: Any) -> Any:
        """Its arguments tell which stage it stands in."""
        check_callbacks(self.__name__)
        stage = next((name for name, kind in KINDS.items() if kind.takes(given)), None)
        if stage is None:
            raise InputError(f"{self.__name__} was given the arguments of no stage.")
        kind = KINDS[stage]
        if self.sets_powers and kind is not ALLOCATOR:
            raise InputError(
                f"sets_powers is for allocators, and {self.__name__} is not used as one."
            )
        form: object = ShapeDtypeStruct(kind.result_shape(given), np.float32)
        if kind is ALLOCATOR:
            channel = ShapeDtypeStruct(kind.result_shape(given), np.int32)
            form = (channel, form) if self.sets_powers else channel
        given = (key_words(given[0]), *given[1:]) if kind.has_key else given
        callback = functools.partial(_as_stage, self.function, stage, self.sets_powers)
        return jax.pure_callback(callback, form, *given, vmap_method="sequential")


def with_any_result(function: Function, *forms: object) -> Function:
    """A user's function that may return any arrays, fit to be called with or without `jit`.

    One from `from_numpy` is called once on made-up arguments of these `forms`, to learn the form of
    its result.
    """
    if not isinstance(function, _FromNumpy):
        return up_to_date(function)
    check_callbacks(function.__name__)

    def as_in_jax(part: ArrayLike) -> np.ndarray:
        return np.asarray(part, jax.dtypes.canonicalize_dtype(np.result_type(part)))

    def call(*given: object) -> object:
        with np.errstate(over="ignore"):
            return jax.tree.map(as_in_jax, _called(function.function, given))

    def made_up(form: ShapeDtypeStruct) -> np.ndarray:
        return np.full(form.shape, form.dtype.kind == "f", form.dtype)  # powers of 1, on channel 0

    with np.errstate(all="ignore"):
        example = call(*jax.tree.map(made_up, forms))
    return functools.partial(jax.pure_callback, call, example, vmap_method="sequential")


def from_numpy(
    function: Callable[..., Any] | None = None, *, sets_powers: bool = False
) -> Callable[..., Any]:
    """Wraps a function in NumPy, SciPy or plain Python, so that a simulation can call it.

    The function may be an allocator, a metric, a placement, a fading or a path loss, or an
    environment's `observe` or `reward`. It takes the arguments of that stage, which docs/library.md
    gives, with two differences. Arrays are NumPy's. And in place of a JAX key it gets a
    `numpy.random.Generator` that the key has seeded, so results still follow the seed.

    It runs on the host, one drop at a time, and has no gradient. Several threads may call it at
    once; pass `threads=1` to the run if it is not thread-safe.

    Args:
        function: The function, or a `Metric` that holds one. Without it, the result is a
            decorator, as in `@from_numpy(sets_powers=True)`.
        sets_powers: Set it for an allocator that returns `(channel, power_share)`, each `[links]`,
            and not the channels alone.

    Returns:
        A callable to use wherever that stage takes a JAX function.

    Raises:
        InputError: If `function` cannot be called.

    Example:
        An allocator that gives the four UEs a channel each, and serves no pair:

        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4)
        >>> @jaxd2d.from_numpy
        ... def only_ues(rng, drop, settings):
        ...     return [*rng.permutation(4), *[-1] * 8]
        >>> result = jaxd2d.simulate(cell, allocators=only_ues, drops=20)
        >>> result.cellular_outage.item(), result.d2d_outage.item()
        (0.0, 8.0)
    """
    if function is None:
        return functools.partial(from_numpy, sets_powers=sets_powers)
    if not callable(function):
        raise InputError(f"from_numpy takes a function, not {type(function).__name__}.")
    if isinstance(function, Metric):  # which keeps its name and unit
        inner = from_numpy(function.function, sets_powers=sets_powers)
        return dataclasses.replace(function, function=inner)
    return _FromNumpy(function, bool(sets_powers))

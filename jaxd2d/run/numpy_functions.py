"""Runs any stage that is written in NumPy, on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxd2d.allocators.decision import as_allocation
from jaxd2d.errors import InputError
from jaxd2d.kernels.devices import check_callbacks
from jaxd2d.options.scenario import Scenario
from jaxd2d.plugins.direct_calls import up_to_date
from jaxd2d.plugins.names import name_of
from jaxd2d.plugins.tracing import failure_of
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.own_stages import as_fades, as_positions
from jaxd2d.radio.path_loss import Path, as_losses
from jaxd2d.radio.randomness import key_words
from jaxd2d.sim.metric import Metric, as_number

Function = Callable[..., Any]


def _on_host(tree: Any) -> Any:
    """Arrays that the function may write into, and plain numbers."""
    return jax.tree.map(lambda leaf: np.array(leaf) if np.ndim(leaf) else leaf.item(), tree)


def _called(function: Function, *given: Any, key: Any = None) -> Any:
    rng = () if key is None else (np.random.default_rng(np.asarray(key)),)
    try:
        return function(*rng, *_on_host(given))
    except (Exception, SystemExit) as error:  # only its text gets out of the compiled program
        raise failure_of(function, (*rng, *given), error) from error


def _float32(array: Any) -> np.ndarray:
    with np.errstate(over="ignore"):  # what is infinite is reported with its drop
        return np.asarray(array, np.float32)


# Stored digests hold these functions' names and first arguments.
def _allocation(function: Function, sets_powers: bool, key: Any, drop: Drop, settings: Any) -> Any:
    found = _called(function, drop, settings, key=key)
    found = as_allocation(found, name_of(function), drop.padded_links, np)
    channel = np.clip(np.asarray(found.channel, np.int64), -2, 2**31 - 1).astype(np.int32)
    if sets_powers != (found.power_share is not None):
        raise InputError(
            f"{name_of(function)} returned {'no ' * sets_powers}powers, so write "
            f"@jaxd2d.from_numpy(sets_powers={not sets_powers}) above it."
        )
    return (channel, _float32(found.power_share)) if sets_powers else channel


def _losses_db(function: Function, path: Path) -> np.ndarray:
    loss_db = as_losses(_called(function, path), name_of(function), len(path.distance_m), np)
    return np.broadcast_to(_float32(loss_db), path.distance_m.shape)


def _fades(function: Function, key: Any, path: Path) -> np.ndarray:
    found = _called(function, path, key=key)
    return _float32(as_fades(found, name_of(function), len(path.distance_m), np))


def _places_m(function: Function, key: Any, scenario: Scenario) -> np.ndarray:
    found = _called(function, scenario, key=key)
    return _float32(as_positions(found, name_of(function), scenario.links, np))


def _value(function: Function, *given: Any) -> np.ndarray:
    found = _called(function, *given)
    with np.errstate(over="ignore"):
        return np.asarray(as_number(found, name_of(function), np))


def _reals(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, np.float32)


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
        stage: Function
        fixed: tuple[Any, ...] = ()
        match given:
            case (Path() as path,):
                stage, result = _losses_db, _reals(*path.distance_m.shape)
            case (Drop(), *_):
                stage, result = _value, _reals()
            case (key, Path() as path):
                stage = _fades
                result = _reals(*path.distance_m.shape)
                given = (key_words(key), path)
            case (key, Scenario() as cell):
                stage, result, given = _places_m, _reals(2, cell.links, 2), (key_words(key), cell)
            case (key, drop, settings):
                stage = _allocation
                fixed = (self.sets_powers,)
                given = (key_words(key), drop, settings)
                channel = jax.ShapeDtypeStruct((drop.padded_links,), np.int32)
                result = (channel, _reals(drop.padded_links)) if self.sets_powers else channel
            case _:
                raise InputError(f"{self.__name__} was given the arguments of no stage.")
        if self.sets_powers and stage is not _allocation:
            raise InputError(
                f"sets_powers is for allocators, and {self.__name__} is not used as one."
            )
        callback = functools.partial(stage, self.function, *fixed)
        return jax.pure_callback(callback, result, *given, vmap_method="sequential")


def with_any_result(function: Function, *forms: Any) -> Function:
    """A user's function that may return any arrays, fit to be called with or without `jit`.

    One from `from_numpy` is called once on made-up arguments of these `forms`, to learn the form of
    its result.
    """
    if not isinstance(function, _FromNumpy):
        return up_to_date(function)
    check_callbacks(function.__name__)

    def as_in_jax(part: Any) -> np.ndarray:
        return np.asarray(part, jax.dtypes.canonicalize_dtype(np.result_type(part)))

    def call(*given: Any) -> Any:
        with np.errstate(over="ignore"):
            return jax.tree.map(as_in_jax, _called(function.function, *given))

    def made_up(form: Any) -> np.ndarray:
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

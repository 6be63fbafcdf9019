"""The stages that a user's function can stand in: what each is given, and what it must return."""

from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct

from jaxd2d.allocators.allocation import Allocation, Outcome, allocation_of
from jaxd2d.errors import InputError
from jaxd2d.host.notices import warn
from jaxd2d.host.process import check_not_forked
from jaxd2d.kernels.devices import explaining_failures
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import PER_LINK, Settings, runs_of
from jaxd2d.options.spec import is_traced
from jaxd2d.plugins.names import name_of
from jaxd2d.plugins.pytrees import as_arguments
from jaxd2d.plugins.tracing import TracedFunction, as_array, trace_function
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.fading import shapes_of
from jaxd2d.radio.path_loss import Path
from jaxd2d.radio.placement import Positions
from jaxd2d.radio.randomness import example_key
from jaxd2d.radio.shape import Shape, Size
from jaxd2d.radio.user_stages import one_cell

Arguments: TypeAlias = tuple[Any, ...]
Traces = dict[Hashable, TracedFunction]
_PROBED_M = np.geomspace(5, 1000, 8, dtype=np.float32)
_MOST_LIKELY_LOSS_DB = 1000
_NO_SETTINGS = Settings().only(())  # for the radio's stages, which get none
_probed: set[str] = set()


class PluginKind(NamedTuple):
    """One stage."""

    # Arguments of the right form to trace with, from the options and the padded count of links.
    example: Callable[[Scenario, Settings, int], Arguments]
    # The result in its usual form, or an error: (result, function's name, arguments, np or jnp).
    checked: Callable[[Any, str, Arguments, ModuleType], Any]
    has_key: bool  # as its first argument
    first_type: type  # of its arguments, the key apart
    result_shape: Callable[[Arguments], tuple[int, ...]]
    # Whether single numbers in it count as weights, so that new ones compile nothing.
    free_numbers: bool = False

    def takes(self, given: Arguments) -> bool:
        """Whether these are its arguments. That is how a function in NumPy shows its stage."""
        return len(given) > self.has_key and isinstance(given[self.has_key], self.first_type)


def _reals(*shape: int) -> Any:
    return ShapeDtypeStruct(shape, jnp.result_type(float))


def example_drop(scenario: Scenario) -> Drop:
    """The types of a scenario's drop."""
    size, shapes = Size.of(scenario), shapes_of(scenario)

    def of_shape(gains: tuple[int, ...], known: Drop | None = None) -> Drop:
        sizes = size.cellular, size.links, size.channels
        by_channel_mw, full_mw = _reals(*gains) if len(gains) == 3 else None, _reals(size.links)
        return Drop(
            _reals(*gains[-2:]), _reals(), *sizes, by_channel_mw, known, full_mw, scenario.cells
        )

    return of_shape(shapes.true, shapes.known and of_shape(shapes.known))


def example_outcome(links: int) -> Outcome:
    """The types of what a metric gets beside the drop."""
    numbers, bound = ShapeDtypeStruct((links,), np.int32), ShapeDtypeStruct((), np.float32)
    return Outcome._make([numbers, numbers, bound, _reals(links), bound, *[_reals(links)] * 4])


def _example_path(links: int) -> Path:
    return Path._make([_reals(links), ShapeDtypeStruct((links,), bool), 1.0, 1.0, 1.0])


def _example_settings(scenario: Scenario, settings: Settings) -> Settings:
    if scenario.slots > 1 and settings.fairness_window is not None:
        settings = settings.unchecked(link_weights=_reals(scenario.links))
    return as_arguments(settings)


def _for_allocator(scenario: Scenario, settings: Settings, _: int) -> Arguments:
    runs, settings = runs_of(scenario.cells, settings), _example_settings(scenario, settings)
    scenario = scenario.unchecked(cells=scenario.cells // runs)  # under per-cell it gets one
    for name in PER_LINK:
        if isinstance(values := getattr(settings, name), tuple):
            settings = settings.unchecked(**{name: values[: scenario.links]})
        elif values is not None:
            settings = settings.unchecked(**{name: _reals(scenario.links)})
    drop = example_drop(scenario)
    return example_key(), drop.known or drop, settings


def _for_metric(scenario: Scenario, settings: Settings, _: int) -> Arguments:
    outcome = example_outcome(scenario.links)
    return example_drop(scenario), outcome, _example_settings(scenario, settings)


def _positions(result: Any, name: str, given: Arguments, arrays: ModuleType) -> Positions:
    shape = given[1].links, 2
    expected = f"The placement {name} must return (tx_m, rx_m), real and each of shape {shape}"
    is_pair = isinstance(result, tuple | list) or getattr(result, "ndim", 0) == len(shape) + 1
    if not (is_pair and len(result) == 2):
        kind = f"one array of shape {result.shape}" if hasattr(result, "shape") else None
        raise InputError(f"{expected}, not {kind or type(result).__name__}.")
    return Positions(*(as_array(end_m, expected, [shape], "iuf", arrays) for end_m in result))


def _losses_db(result: object, name: str, given: Arguments, arrays: ModuleType) -> Any:
    shape = given[0].distance_m.shape
    expected = (
        f"The path loss {name} must return a real loss in dB for each path, of shape {shape} "
        "like path.distance_m"
    )
    return as_array(result, expected, [shape, (1,), ()], "iuf", arrays)


def _fades(result: object, name: str, given: Arguments, arrays: ModuleType) -> Any:
    shape = given[1].distance_m.shape
    expected = (
        f"The fading {name} must return a real power fade for each path, of shape {shape} "
        "like path.distance_m"
    )
    return as_array(result, expected, [shape], "biuf", arrays)


def _allocation(result: object, name: str, given: Arguments, arrays: ModuleType) -> Allocation:
    allocation, links = allocation_of(result), given[1].links
    expected = f"The allocator {name} must return {links} integers, a channel or -1 for each link"
    channel = as_array(allocation.channel, expected, [(links,)], "iu", arrays)
    if arrays is np:  # or 32 bits would wrap a large number round to a channel that exists
        channel = np.clip(channel.astype(np.int64), -2, 2**31 - 1)
    if (share := allocation.power_share) is not None:
        expected = (
            f"The powers of the allocator {name} must be {links} real numbers, each link's share "
            "of its full power"
        )
        share = as_array(share, expected, [(links,)], "biuf", arrays).astype(
            given[1].power_mw.dtype
        )
    return allocation._replace(channel=channel.astype("int32"), power_share=share, upper_bound=None)


def _number(result: object, name: str, _: Arguments, arrays: ModuleType) -> Any:
    expected = f"The metric {name} must return one real number for the drop"
    return as_array(result, expected, [()], "biuf", arrays).astype("float32")


PLACEMENT = PluginKind(
    lambda scenario, _, __: (example_key(), one_cell(scenario)),
    _positions,
    True,
    Scenario,
    lambda given: (2, given[1].links, 2),
)
PATH_LOSS = PluginKind(
    lambda _, __, padded_links: (_example_path(padded_links),),
    _losses_db,
    False,
    Path,
    lambda given: given[0].distance_m.shape,
)
FADING = PluginKind(
    lambda scenario, _, __: (example_key(), _example_path(scenario.links)),
    _fades,
    True,
    Path,
    lambda given: given[1].distance_m.shape,
)
ALLOCATOR = PluginKind(
    _for_allocator, _allocation, True, Drop, lambda given: (given[1].links,), free_numbers=True
)
METRIC = PluginKind(_for_metric, _number, False, Drop, lambda _: ())
# A scenario holds the first four, under these names.
KINDS = {
    "placement": PLACEMENT,
    "path_loss": PATH_LOSS,
    "d2d_path_loss": PATH_LOSS,
    "fading": FADING,
    "allocator": ALLOCATOR,
    "metric": METRIC,
}


def checking(kind: PluginKind, function: Callable[..., object], name: str) -> Callable[..., Any]:
    """The function, with its result checked and brought into the stage's usual form."""
    return lambda *given: kind.checked(function(*given), name, given, jnp)


def _warn_if_no_loss(path_loss: TracedFunction, links: int) -> None:
    is_new = path_loss.digest not in _probed and not any(map(is_traced, path_loss.weights))
    if not is_new or links < len(_PROBED_M):
        return
    _probed.add(path_loss.digest)
    with jax.ensure_compile_time_eval(), explaining_failures():
        path = Path(
            jnp.asarray(np.resize(_PROBED_M, links)), jnp.zeros(links, bool), 10.0, 1.5, 2.3
        )
        loss_db = np.broadcast_to(jax.jit(TracedFunction.__call__)(path_loss, path), links)
    # Past a range of its own, a loss may be infinite or some large number.
    is_finite = np.isfinite(loss_db[: len(_PROBED_M)])
    distance_m, loss_db = _PROBED_M[is_finite], loss_db[: len(_PROBED_M)][is_finite]
    if len(loss_db) < 2:
        return
    large = loss_db[loss_db > _MOST_LIKELY_LOSS_DB]
    is_gain, is_linear = loss_db[-1] < max(loss_db[0], 0), large.size and large[-1] > 2 * large[0]
    if is_gain or is_linear:
        kind = "a gain" if loss_db[-1] <= loss_db[0] else "a linear loss"
        warn(
            f"the path loss {name_of(path_loss.function)} gives {loss_db[0]:.3g} at "
            f"{distance_m[0]:.0f} m and {loss_db[-1]:.3g} at {distance_m[-1]:,.0f} m, which looks "
            f"like {kind}. It must return a loss in dB."
        )


def traced(
    kind: PluginKind,
    function: Callable[..., object],
    example: Arguments,
    traces: Traces | None = None,
    name: str = "",
) -> TracedFunction:
    """A function as it computes now, fit for a compiled program. `traces` spares tracing twice."""
    if isinstance(function, TracedFunction):
        return function
    (leaves, form), traces = jax.tree.flatten(example), {} if traces is None else traces
    if (key := (id(function), id(kind), name, form, *map(np.shape, leaves))) not in traces:
        use = checking(kind, function, name or name_of(function))
        traces[key] = trace_function(function, use, *example, free_numbers=kind.free_numbers)
        if kind is PATH_LOSS:
            _warn_if_no_loss(traces[key], len(example[0].distance_m))
    return traces[key]


def with_traced_stages(
    scenario: Scenario, padded_links: int | None = None, traces: Traces | None = None
) -> Scenario:
    """The scenario with its functions traced."""
    check_not_forked()
    if not (functions := scenario.functions):
        return scenario
    links = Shape.padded(Size.of(scenario)).links if padded_links is None else padded_links
    for name, function in functions.items():
        example = KINDS[name].example(scenario, _NO_SETTINGS, links)
        functions[name] = traced(KINDS[name], function, example, traces)
    return scenario.unchecked(**functions)

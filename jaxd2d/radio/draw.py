"""Draws random drops from a scenario."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.host.process import check_not_forked
from jaxd2d.kernels.arrays import int32
from jaxd2d.kernels.kernel import kernel, with_gradients
from jaxd2d.options.scenario import Scenario, check_layout
from jaxd2d.options.spec import is_traced
from jaxd2d.radio.devices import Antennas, Devices, placed
from jaxd2d.radio.drop import Drop, PaddedSize, Size, cell_of, with_padding, without_padding
from jaxd2d.radio.fading import PathGains, path_gains
from jaxd2d.radio.own_stages import DrawFault, draw_error, own_fades, own_positions, traced_stage
from jaxd2d.radio.path_loss import has_own_path_loss
from jaxd2d.radio.placement import Positions, padded_positions, place
from jaxd2d.radio.powers import drop_at_full_power
from jaxd2d.radio.propagation import signed_distances_m
from jaxd2d.radio.randomness import KeyWords, key_words
from jaxd2d.radio.sparse import CellGains, draw_cells


def size_of(scenario: Scenario) -> Size:
    """A scenario's sizes."""
    return Size(scenario.all_cellular, scenario.cells * scenario.pairs, scenario.channels)


def link_cells(scenario: Scenario) -> np.ndarray:
    """Each link's cell."""
    link = np.arange(scenario.links, dtype=np.int32)
    return np.asarray(cell_of(link, size_of(scenario), scenario.cells, np))


def with_traced_stages(scenario: Scenario, padded_links: int | None = None) -> Scenario:
    """The scenario with the user's functions as they compute now, fit for a compiled program."""
    check_not_forked()
    links = padded_size(size_of(scenario)).links if padded_links is None else padded_links
    functions = scenario.functions.items()
    return scenario.replace(**{k: traced_stage(k, v, scenario, links) for k, v in functions})


def without_size(scenario: Scenario) -> Scenario:
    """The scenario for a program that takes its size apart, and so serves many sizes.

    A user's placement and fading are spared the padding, so with them it keeps its size.
    """
    if callable(scenario.placement) or callable(scenario.fading):
        return scenario
    return scenario.replace(cellular=0, pairs=0, channels=1)


def padded_size(size: Size, is_selective: bool = False, cells: int = 1) -> PaddedSize:
    """Lengths to pad to: 32, 64, 96, 128, 192, 256, 320 and so on, four to a doubling."""

    def rounded(count: int) -> int:
        step = 32 if count <= 128 else max(64, 1 << (count - 1).bit_length() - 3)
        return max(-(-count // step), 1) * step

    links, channels = size.cellular + size.pairs, rounded(size.channels)
    step = 2 if size.channels <= 4 else 8 if size.channels <= 32 else channels
    gains = -(-size.channels // step) * step if is_selective else 0
    return PaddedSize(rounded(links), channels, cells * rounded(links // cells), gains, cells)


class Drawn(NamedTuple):
    """One drop's padded gains, before any transmit power."""

    gains: PathGains
    positions: Positions | None = None  # unless the built-in placement gave them
    fault: Any = None  # a DrawFault, if a function of the user's had a part
    by_cell: CellGains | None = None  # with these in use, a compiler leaves `gains` undrawn


def _propagated(
    key: KeyWords,
    scenario: Scenario,
    size: Size,
    positions: Positions | None,
    *,
    padded_links: int,
    padded_channels: int,
    with_distances: bool,
) -> tuple[PathGains, Array | None, Antennas | None]:
    positions, antennas = placed(key, scenario, size, positions, padded_links)
    devices = Devices.at(positions, size, scenario.cells, antennas)
    gains = path_gains(key, scenario, devices, padded_channels)
    if not with_distances:
        return gains, None, None
    return gains, signed_distances_m(key, scenario, devices), antennas


_propagated_kernel = kernel(_propagated)


def radio_model(scenario: Scenario) -> Scenario:
    """The scenario for a kernel. A user's placement comes before that, and their fading after."""
    fading = "none" if callable(scenario.fading) else scenario.fading
    model: Scenario = lax.stop_gradient(scenario.without_functions())
    return model.unchecked(**scenario.path_losses, fading=fading)


def draw_padded(
    key: PRNGKeyArray,
    scenario: Scenario,
    size: Size,
    padded: PaddedSize,
    positions: Positions | None = None,
    differentiable: bool = False,
    by_cell: bool = False,
) -> Drawn:
    """Placement, unless `positions` are given, then path loss and fading.

    `size` may be traced, and stands in for the scenario's own. Pass the scenario through
    `with_traced_stages` first. `by_cell` asks for each cell's own gains too. Those cannot be drawn
    apart under a user's path loss or fading, which get all the paths into a receiver.
    """
    words, fault = key_words(key), None
    if positions is None and callable(scenario.placement):
        positions, is_faulty = own_positions(words, scenario)
        positions = padded_positions(positions, padded.links)
        fault = int32(is_faulty) * DrawFault.PLACE.value
    is_own, model = callable(scenario.fading), radio_model(scenario)
    propagate: Any = with_gradients(_propagated) if differentiable else _propagated_kernel
    lengths = {"padded_links": padded.links, "padded_channels": padded.channel_gains}
    gains, *paths = propagate(words, model, size, positions, **lengths, with_distances=is_own)
    if is_own:
        fade, is_faulty = own_fades(words, scenario, *paths)
        gains = gains._replace(true=gains.true * with_padding(fade, padded.links))
        found = int32(is_faulty) * DrawFault.FADE.value
        fault = found if fault is None else jnp.where(fault > 0, fault, found)
    if by_cell and not (is_own or has_own_path_loss(scenario)):
        return Drawn(gains, positions, fault, draw_cells(words, model, size, positions, padded))
    return Drawn(gains, positions, fault)


_draw_padded = jax.jit(draw_padded, static_argnames=("padded", "differentiable"))


def unless_faulty(arrays: Any, fault: Any, scenario: Scenario, drop: str = "this drop") -> Any:
    """The arrays of a sound drop. Under a transformation nothing can be raised, so they are NaN."""
    if is_traced(fault):
        return jax.tree.map(lambda each: jnp.where(fault > 0, jnp.nan, each), arrays)
    if fault:
        raise draw_error(int(fault), scenario, drop)
    return arrays


def draw_gains(key: PRNGKeyArray, scenario: Scenario) -> PathGains:
    """The linear power gains of `draw_drop(key, scenario)`."""
    check_layout(scenario)
    size, model = size_of(scenario), with_traced_stages(scenario)
    just_traced = [v for k, v in model.functions.items() if v is not getattr(scenario, k)]
    gains, _, fault, _ = _draw_padded(
        key,
        without_size(model),
        size,
        padded_size(size, scenario.is_selective, scenario.cells),
        differentiable=any(map(is_traced, jax.tree.leaves(just_traced))),
    )
    gains = jax.tree.map(functools.partial(without_padding, size=size), gains)
    found: PathGains = unless_faulty(gains, fault, scenario)
    return found


def draw_drop(key: PRNGKeyArray, scenario: Scenario) -> Drop:
    """A random drop: devices are placed, and each path gets its loss and its fade.

        power_mw[rx, tx] = (full power of tx) * 10^(-loss_db / 10) * fade

    docs/model.md gives the placement and the path losses. The drop is differentiable in the two
    transmit powers, an open loop's P0 and α, the noise, and whatever a placement, path loss or
    fading of yours closes over, and in nothing else. Use `jax.vmap` over keys for many drops.

    Args:
        key: A JAX key. Drop i of a simulation has `jax.random.fold_in(jax.random.key(seed), i)`.
        scenario: The cell and its radio.

    Returns:
        A `Drop` of V = cells x (N + M) links.

    Raises:
        InputError: If the count of cells has no layout. Or if a placement or fading of yours gives
            what is not finite; under `jit` and `vmap` that drop's powers are NaN instead.

    Example:
        >>> drop = draw_drop(jax.random.key(0), Scenario(cellular=3, pairs=2, channels=2))
        >>> drop.power_mw.shape
        (5, 5)

    References:
        Report ITU-R M.2135-1, "Guidelines for evaluation of radio interface technologies for
        IMT-Advanced", 2009, for the default path loss.
    """
    return unpadded_drop(draw_gains(key, scenario), scenario)


def draw_positions(key: PRNGKeyArray, scenario: Scenario) -> Positions:
    """Where the devices of `draw_drop(key, scenario)` stand. The first eNB is at (0, 0).

    Args:
        key: The drop's JAX key.
        scenario: The cell, with its placement.

    Returns:
        The named tuple `(tx_m, rx_m)`: each link's transmitter and receiver, both `[V, 2]` as x and
        y in metres. A cellular UE's receiver is the eNB of its cell.

    Example:
        >>> tx_m, rx_m = draw_positions(jax.random.key(0), Scenario(cellular=3, pairs=2))
        >>> tx_m.shape, rx_m[0].tolist()
        ((5, 2), [0.0, 0.0])
    """
    check_not_forked()
    check_layout(scenario)
    if not callable(scenario.placement):
        return place(key_words(key), scenario, size_of(scenario), scenario.links)
    placement = traced_stage("placement", scenario.placement, scenario, 0)
    positions, is_faulty = own_positions(key_words(key), scenario.unchecked(placement=placement))
    found: Positions = unless_faulty(positions, int32(is_faulty) * DrawFault.PLACE.value, scenario)
    return found


def unpadded_drop(gains: PathGains, scenario: Scenario) -> Drop:
    """The drop that users get, from gains without padding."""
    size = size_of(scenario)
    padded = padded_size(size, cells=scenario.cells)
    return drop_at_full_power(gains, scenario, size, padded).trimmed(size)

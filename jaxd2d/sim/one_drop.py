"""The functions that users call on one drop, with or without their own `jit`."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxd2d.allocators import policies
from jaxd2d.allocators.allocation import Allocation, resized
from jaxd2d.allocators.policies import Memory, Situation
from jaxd2d.allocators.table import Allocator, Choice, allocator_of, check_fit
from jaxd2d.errors import InputError
from jaxd2d.host.process import check_not_forked
from jaxd2d.hypergraph.thresholds import unless_diverged
from jaxd2d.kernels.bitset import whole_words
from jaxd2d.kernels.devices import explaining_failures
from jaxd2d.options.scenario import Scenario, check_layout
from jaxd2d.options.settings import Settings, runs_of
from jaxd2d.plugins.direct_calls import up_to_date
from jaxd2d.plugins.pytrees import as_arguments
from jaxd2d.plugins.tracing import as_array
from jaxd2d.radio.drop import Drop, check_one_drop
from jaxd2d.radio.fading import PathGains
from jaxd2d.radio.faults import (
    Fault,
    check_allocation,
    check_drawn,
    fault_error,
    first_fault,
    is_concrete,
    nan_if_faulty,
)
from jaxd2d.radio.network import UNSERVED, Network, link_rates
from jaxd2d.radio.placement import Positions, place
from jaxd2d.radio.randomness import key_words
from jaxd2d.radio.rate import link_rate, power_ratio
from jaxd2d.radio.shape import Shape, Size
from jaxd2d.radio.source import PaddedSource, Radio
from jaxd2d.radio.user_stages import user_positions
from jaxd2d.sim.plugin_kinds import ALLOCATOR, checking, with_traced_stages
from jaxd2d.sim.step import first_slot

Measure = Callable[[Array, Array], Array]  # of a signal, and of the noise and interference


@jax.jit
def drawn_radio(source: PaddedSource, key: PRNGKeyArray, given: Positions | None = None) -> Radio:
    """A source's drop, as a program of its own that many sizes share."""
    return first_slot(source, key, given).radio


@functools.partial(jax.jit, static_argnames="size")
def _as_drop(source: PaddedSource, radio: Radio, size: Size) -> Drop:
    radio = radio._replace(gains=nan_if_faulty(radio.gains, radio.fault))
    return source.network(radio).as_drop(size)


def drop_with(gains: PathGains, scenario: Scenario) -> Drop:
    """The drop that has these gains, which are not padded."""
    size = Size.of(scenario)
    source = PaddedSource.of(scenario, Shape.exact(size, cells=scenario.cells), is_drawn=False)
    drop: Drop = _as_drop(source, Radio(gains), size)
    return drop


@explaining_failures()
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
    check_layout(scenario)
    size, traced = Size.of(scenario), with_traced_stages(scenario)
    shape = Shape.padded(size, scenario.is_selective, scenario.cells)
    source = PaddedSource.of(traced, shape, is_differentiable=has_traced_weights(traced, scenario))
    radio = drawn_radio(source, key)
    check_drawn(radio.fault, scenario)
    drop: Drop = _as_drop(source, radio, size)
    return drop


def has_traced_weights(traced: Scenario, given: Scenario) -> bool:
    """Whether a function that has just been traced closes over a tracer of the user's."""
    new = [value for name, value in traced.functions.items() if value is not getattr(given, name)]
    return not is_concrete(new)


@explaining_failures()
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
        return place(key_words(key), scenario, Size.of(scenario), scenario.links)
    placing = scenario.without_functions().unchecked(placement=scenario.placement)
    positions, is_faulty = user_positions(key_words(key), with_traced_stages(placing))
    check_drawn(fault := first_fault(None, is_faulty, Fault.PLACE), scenario)
    return nan_if_faulty(positions, fault)


def _first_memory(key: Array, network: Network, settings: Settings, allocator: Allocator) -> Memory:
    policy = policies.policy_of(allocator, settings, network.shape)
    return policy.init(Situation(key, network, settings))


def _decided(
    key: Array, network: Network, settings: Settings, allocator: Allocator, memory: Memory = None
) -> Allocation:
    size = network.size if allocator.is_plugin else None
    policy = policies.policy_of(allocator, settings, network.shape, size)
    return policy.decide(Situation(key, network, settings), memory)[0]


_compiled_first_memory, _compiled_decision = jax.jit(_first_memory), jax.jit(_decided)
_padded = jax.jit(lambda drop, shape: Network.of(drop).padded(shape), static_argnums=1)
_cut = jax.jit(resized, static_argnums=1)


def _by_built_in(key: Array, drop: Drop, settings: Settings, allocator: Allocator) -> Allocation:
    has_values, runs = is_concrete(key, drop, settings), runs_of(drop.cells, settings)
    read = policies.settings_read([allocator], settings, drop.links, drop.cells)
    settings_read = settings.only(read.union(allocator.options))
    if has_values:  # padded to lengths that many sizes share, so that they share a compilation
        is_selective, links = drop.channel_power_mw is not None, whole_words(drop.links)
        shape = policies.shape_for(drop.size, is_selective, [allocator], drop.cells)
        network = _padded(drop, shape._replace(links=links))
    else:  # within the caller's program, which is compiled for its size anyway
        network = Network.of(drop)
    memory = None
    if allocator.on_host and allocator.needs_host(drop.links // runs):
        problem = _compiled_first_memory(key, network, settings_read, allocator)
        if not is_concrete(problem):
            raise InputError(
                f"Under jit or vmap, {allocator.name} takes at most {allocator.on_host.past_links} "
                f"links, and this has {drop.links // runs}. Call it on plain arrays, or use "
                "simulate, or the allocator search."
            )
        memory = policies.solved_on_host(allocator, problem, settings)
    if has_values:
        padded = _compiled_decision(key, network, settings_read, allocator, memory)
        allocation: Allocation = _cut(padded, drop.links)
        return allocation
    allocation = _decided(key, network, settings_read, allocator)
    return allocation._replace(channel=unless_diverged(settings, allocation.channel, UNSERVED))


@explaining_failures()
def allocate(
    key: PRNGKeyArray,
    drop: Drop,
    settings: Settings | None = None,
    allocator: Choice = "hypergraph",
) -> Allocation:
    """Gives one drop's links their channels, and their powers if the settings ask for that.

    It is a pure function, so it goes under your own `jit` and `vmap`. The one exception is
    `optimal` past 16 links, which runs on the host. docs/allocators.md compares the allocators.

    On several cells it follows `settings.coordination`. Under "per-cell", cell c gets its own links
    and the key `jax.random.fold_in(key, c)`, and the result covers the links of them all.

    Args:
        key: A JAX key, for the allocator's random choices. A simulation passes the drop's own key.
        drop: One drop of V links. The allocator sees `drop.known` if there is one.
        settings: Thresholds, objective, floors and power control. By default, the paper's.
        allocator: A built-in allocator's name, or your function `(key, drop, settings)`. That
            returns `[V]` channels, or a tuple of those and `[V]` power shares.

    Returns:
        An `Allocation`, whose `channel` is `[V]` integers with -1 for an unserved link.

    Raises:
        InputError: If the allocator is unknown, or cannot take this drop or these settings.

    Example:
        >>> import jax, jaxd2d
        >>> key = jax.random.key(0)
        >>> drop = jaxd2d.draw_drop(key, jaxd2d.Scenario(cellular=3, pairs=2, channels=2))
        >>> allocate(key, drop, allocator="no-d2d").channel.tolist()
        [0, 1, -1, -1, -1]

    References:
        H. Zhang, L. Song and Z. Han, "Radio Resource Allocation for Device-to-Device Underlay
        Communication Using Hypergraph Theory", IEEE Transactions on Wireless Communications,
        vol. 15, no. 7, pp. 4852-4861, 2016. docs/references.md has those of the other allocators.
    """
    check_not_forked()
    check_one_drop(drop)
    record, settings = allocator_of(allocator), settings or Settings()
    check_fit([record], drop.links, settings, drop.cells)
    if callable(allocator):
        function = checking(ALLOCATOR, up_to_date(allocator), record.name)
        record = dataclasses.replace(record, function=function)
        allocation = _decided(key, Network.of(drop), as_arguments(settings), record)
        check_allocation(drop, allocation.channel, allocation.power_share)
    else:
        allocation = _by_built_in(key, drop, as_arguments(settings), record)
    if not is_concrete(allocation):  # without the bound, `cond` and the like see one structure
        return allocation._replace(upper_bound=None)
    if allocation.upper_bound is not None and not np.isfinite(allocation.upper_bound):
        raise fault_error(Fault.BOUND, Scenario(), "this drop", record.name)
    return allocation


def _per_link(name: str, given: ArrayLike, links: int) -> Array:
    expected = f"{name} needs a real number for each of {links} links"
    if (shape := getattr(given, "shape", (links,))) != (links,):
        raise InputError(f"{expected}, not the shape {shape}. Use jax.vmap for a batch.")
    array: Array = as_array(given, expected, [(links,)], "biuf")
    return array


@functools.partial(jax.jit, static_argnums=0)
def _of_each_link(measure: Measure, drop: Drop, channel: Array, share: Array | None) -> Array:
    values = link_rates(Network.of(drop), channel, share, measure)
    if drop.channel_power_mw is None:
        return values
    # A channel that does not exist has no gains.
    return jnp.where((channel >= UNSERVED) & (channel < drop.channels), values, jnp.nan)


def _measured(measure: Measure, drop: Drop, channel: Array, share: Array | None) -> Array:
    check_not_forked()
    check_one_drop(drop)
    channels = _per_link("channel", channel, drop.links)
    shares = None if share is None else _per_link("power_share", share, drop.links)
    check_allocation(drop, channel, share)
    values: Array = _of_each_link(measure, drop, channels, shares)
    return values


def sinr(
    drop: Drop, channel: Int[Array, " links"], power_share: Float[Array, " links"] | None = None
) -> Float[Array, " links"]:
    """The signal-to-interference-plus-noise ratio of each link under an allocation.

    With P the drop's received powers on link i's channel, and p the power shares,

        SINR_i = p_i P[i, i] / (noise + sum of p_j P[i, j] over the other links j on that channel)

    The gains are the true ones, whatever allocators knew. The result is differentiable in the
    shares and in the drop.

    Args:
        drop: One drop of V links and K channels. Use `jax.vmap` for a batch.
        channel: `[V]` integers: each link's channel from 0 to K - 1, or -1 if it is unserved.
        power_share: `[V]`: each link's power over its full power, from 0 to 1. By default, 1.

    Returns:
        `[V]` linear ratios, not dB. An unserved link has 0.

    Raises:
        InputError: If a shape is wrong, a share is negative or not finite, or a channel has no
            gains. Other breaches of the model's rules get a warning. Under `jit` and `vmap` only
            shapes can be checked.

    Example:
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=0, pairs=2, channels=1, d2d_power_dbm=0, noise_dbm=-90)
        >>> drop = jaxd2d.drop_from_gains([[6e-9, 1e-9], [0, 7e-9]], cell)
        >>> [round(each, 3) for each in sinr(drop, [0, 0]).tolist()]
        [3.0, 7.0]
    """
    return _measured(power_ratio, drop, channel, power_share)


def rates(
    drop: Drop, channel: Int[Array, " links"], power_share: Float[Array, " links"] | None = None
) -> Float[Array, " links"]:
    """The Shannon rate of each link under an allocation. Their sum is the cell's capacity.

        rate_i = log2(1 + SINR_i)

    `sinr` defines the SINR. The rates are differentiable in the shares and in the drop, also at
    zero power. With several cells they count the interferers of every cell, and the capacity that
    a simulation reports is their sum divided by `drop.cells`.

    Args:
        drop: One drop of V links and K channels. Use `jax.vmap` for a batch.
        channel: `[V]` integers: each link's channel from 0 to K - 1, or -1 if it is unserved.
        power_share: `[V]`: each link's power over its full power, from 0 to 1. By default, 1.

    Returns:
        `[V]` rates in bit/s/Hz. An unserved link has 0.

    Raises:
        InputError: As `sinr` does.

    Example:
        >>> import jaxd2d
        >>> cell = jaxd2d.Scenario(cellular=0, pairs=2, channels=1, d2d_power_dbm=0, noise_dbm=-90)
        >>> drop = jaxd2d.drop_from_gains([[6e-9, 1e-9], [0, 7e-9]], cell)
        >>> [round(each, 3) for each in rates(drop, [0, 0]).tolist()]
        [2.0, 3.0]

    References:
        C. E. Shannon, "A Mathematical Theory of Communication", Bell System Technical Journal,
        vol. 27, 1948.
    """
    return _measured(link_rate, drop, channel, power_share)

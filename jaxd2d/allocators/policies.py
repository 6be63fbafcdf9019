"""Policies, which decide a slot's allocation and may remember earlier slots.

An allocator is a policy with no memory. Power control, coordination, holding and fairness each wrap
a policy and give another, so no allocator knows of them.
"""

import functools
import importlib
import pkgutil
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation, resized
from jaxd2d.allocators.problem import least_noise_mw
from jaxd2d.allocators.table import OBJECTIVE, Allocator
from jaxd2d.allocators.wmmse import wmmse
from jaxd2d.kernels.arrays import Count, indices, int32, lookup, pad_to
from jaxd2d.kernels.loops import each_of
from jaxd2d.options.settings import FLOORS, Settings, runs_of
from jaxd2d.plugins.pytrees import options_read, register_record
from jaxd2d.radio.network import UNSERVED, Links, Network
from jaxd2d.radio.randomness import folded_in, key_words
from jaxd2d.radio.rate import link_rate
from jaxd2d.radio.shape import Shape, Size, cell_of

Memory: TypeAlias = Any  # any pytree
Result = TypeVar("Result")
_READ_BY_WMMSE = {*OBJECTIVE, *FLOORS} - {"fairness_window"}
_START_SHARE = 0.001
_LEAST_RATE = 1e-20  # a smaller one's weight, times the user's, could leave float32

register_record(Allocator)


class Situation(NamedTuple):
    """What a policy is told in a slot."""

    key: PRNGKeyArray
    links: Links  # with the true gains, of which an allocator gets what is known
    settings: Settings
    time: Count = 0  # in slots
    last_rate: Float[Array, " links"] | None = None  # in an episode; 0 in its first slot

    @property
    def network(self) -> Network:
        """The links with all their paths. Only `per_cell` can do without those."""
        assert isinstance(self.links, Network)
        return self.links


def _no_memory(_: Situation) -> None:
    """The `init` of a policy that remembers nothing."""


class Policy(NamedTuple):
    """`init` gives the memory before an episode's first slot, and `decide` passes it on."""

    init: Callable[[Situation], Memory]
    decide: Callable[[Situation, Memory], tuple[Allocation, Memory]]


def _with_sound_bound(allocation: Allocation, network: Network) -> Allocation:
    """A bound holds on the gains that the allocator knew, and for the noise that it took."""
    if allocation.upper_bound is None or network.known is not None:
        return allocation._replace(upper_bound=None)
    is_in_range = network.noise_mw >= least_noise_mw(network)
    return allocation._replace(upper_bound=jnp.where(is_in_range, allocation.upper_bound, jnp.inf))


@functools.partial(jax.jit, static_argnums=0)
def _built_in(path: str, key: Array, network: Network, settings: Settings, *turn: Array) -> Any:
    """Calls a function that the table names. It is imported only now, to keep start-up short."""
    function = pkgutil.resolve_name(f"{__package__}.{path}")
    return function(key, network.as_known().padded(), settings, *turn)


def built_in(allocator: Allocator, links: int, is_episode: bool) -> Policy:
    """One that takes turns remembers how often it has decided."""

    def decide(now: Situation, turn: Array | None) -> tuple[Allocation, Array | None]:
        settings = now.settings.only(allocator.settings_read(links, now.settings))
        turns = [] if turn is None else [turn]
        allocation = _built_in(allocator.function, now.key, now.network, settings, *turns)
        allocation = _with_sound_bound(resized(allocation, now.links.shape.links), now.network)
        return allocation, None if turn is None else turn + 1

    takes_turns = allocator.takes_turns and is_episode
    return Policy((lambda _: int32(0)) if takes_turns else _no_memory, decide)


def on_host(allocator: Allocator, module: str, links: int) -> Policy:
    """Its memory starts as a problem, which `solved_on_host` must turn into the allocation."""

    def init(now: Situation) -> Memory:
        settings = now.settings.only(allocator.settings_read(links, now.settings))
        return _built_in(f"{module}:host_problem", now.key, now.network, settings)

    def decide(now: Situation, solved: Allocation) -> tuple[Allocation, None]:
        return _with_sound_bound(resized(solved, now.links.shape.links), now.network), None

    return Policy(init, decide)


def solved_on_host(allocator: Allocator, problem: Memory, settings: Settings) -> Allocation:
    """Outside any compiled program, the memory that `on_host` decides by."""
    assert allocator.on_host
    module = importlib.import_module(f"{__package__}.{allocator.on_host.module}")
    solved: Allocation = module.solve(problem, settings)
    return solved


def plugged_in(function: Callable[..., Any], size: Size) -> Policy:
    """A user's allocator, whose answer is checked already. It sees no padding."""

    def decide(now: Situation, _: None) -> tuple[Allocation, None]:
        allocation = function(now.key, now.network.as_known().as_drop(size), now.settings)
        return resized(allocation, now.links.shape.links), None

    return Policy(_no_memory, decide)


def _followed_by(policy: Policy, change: Callable[[Situation, Allocation], Allocation]) -> Policy:
    def decide(now: Situation, memory: Memory) -> tuple[Allocation, Memory]:
        allocation, memory = policy.decide(now, memory)
        return change(now, allocation), memory

    return Policy(policy.init, decide)


@jax.jit
def _after_wmmse(network: Network, settings: Settings, allocation: Allocation) -> Allocation:
    known, share = network.as_known().padded(), allocation.power_share
    controlled = wmmse(known, settings, resized(allocation, known.shape.links))
    controlled = resized(controlled, network.shape.links)
    if share is None or controlled.power_share is None:
        return controlled
    is_in_range = ((share >= 0) & (share <= 1)).all()  # others stay as they are, to be refused
    return controlled._replace(power_share=jnp.where(is_in_range, controlled.power_share, share))


def with_wmmse(policy: Policy) -> Policy:
    """Sets the powers on the policy's channels."""

    def controlled(now: Situation, allocation: Allocation) -> Allocation:
        settings = now.settings.only(_READ_BY_WMMSE)
        after: Allocation = _after_wmmse(now.network, settings, allocation)
        return after

    return _followed_by(policy, controlled)


def with_powers(policy: Policy) -> Policy:
    """For joint power control: full power wherever the policy sets none."""

    def at_full_power(now: Situation, allocation: Allocation) -> Allocation:
        if allocation.power_share is not None:
            return allocation
        share = (allocation.channel != UNSERVED).astype(now.network.power_mw.dtype)
        return allocation._replace(power_share=share)

    return _followed_by(policy, at_full_power)


def in_each_cell(run: Callable[[Situation, Any], Result], now: Situation, parts: object) -> Result:
    """`run` on what each cell would be told alone. `parts` and the result go by cell."""
    membership = now.links.membership

    def in_cell(stacked: tuple[Array, Network, object]) -> Result:
        cell, network, part = stacked
        key, settings = (
            folded_in(key_words(now.key), cell),
            membership.settings_in(cell, now.settings),
        )
        return run(Situation(key, network, settings, now.time), part)

    return each_of(in_cell, (indices(now.links.cells), now.links.cells_alone(), parts))


def _joined_order(orders: Array, links: Links) -> Array:
    """One cell's links after another's."""
    step, in_cell = indices(links.shape.links), links.links // links.cells
    cell = cell_of(step, links.size._replace(cellular=links.links), links.cells)
    first = cell * orders.shape[1]
    link = lookup(orders.reshape(-1), first + step - cell * in_cell)
    members = links.membership.members.reshape(-1)
    return jnp.where(step < links.links, lookup(members, first + link), step)


def per_cell(policy: Policy) -> Policy:
    """Runs the policy in each cell, blind to the others.

    Neighbours can only lower a cell's objective, so the mean of the cells' bounds holds for the
    mean of their objectives. Not so under floors: the UEs that each cell must serve may not all fit
    together.
    """

    def init(now: Situation) -> Memory:
        return in_each_cell(lambda in_cell, _: policy.init(in_cell), now, None)

    def decide(now: Situation, memory: Memory) -> tuple[Allocation, Memory]:
        by_cell, memory = in_each_cell(policy.decide, now, memory)
        channel, order, monodegree_bound, share, bound = by_cell
        joined = now.links.membership.joined
        return Allocation(
            joined(channel, UNSERVED),
            None if order is None else _joined_order(order, now.links),
            None if monodegree_bound is None else monodegree_bound.max(),
            None if share is None else joined(share),
            None if bound is None or now.settings.has_floor else bound.sum() / now.links.cells,
        ), memory

    return Policy(_no_memory if policy.init is _no_memory else init, decide)


def _without_bound(policy: Policy) -> Policy:
    """A bound holds for one slot's gains and weights, so under others its mean would mislead."""
    return _followed_by(policy, lambda _, allocation: allocation._replace(upper_bound=None))


def held(policy: Policy, slots: Count) -> Policy:
    """Lets the policy decide once in so many slots, and keeps its allocation in between."""
    policy = _without_bound(policy)

    def init(now: Situation) -> tuple[Allocation, Memory]:
        memory = policy.init(now)
        form, _ = jax.eval_shape(lambda: policy.decide(now, memory))
        return jax.tree.map(jnp.zeros_like, form), memory

    def decide(now: Situation, last: tuple[Allocation, Memory]) -> tuple[Allocation, Memory]:
        is_due = lax.rem(now.time, int32(slots)) == 0
        last = lax.cond(is_due, lambda: policy.decide(now, last[1]), lambda: last)
        return last[0], last

    return Policy(init, decide)


class Fairness(NamedTuple):
    """What the proportional-fair scheduler remembers. It starts at zero.

    Recent rates that have decayed to nothing would tie, and the same links would always win. So
    one that sinks under its link's start rate keeps a share of that: 1/2, 1/3 and so on.
    """

    recent_rate: Float[Array, " links"]
    kept_share: Float[Array, " links"]
    start_rate: Float[Array, " links"]  # these two are of the latest slot
    weight: Float[Array, " links"]
    inner: Memory


def _start_rates(network: Network) -> Float[Array, " links"]:
    """A share of each link's rate alone on its best channel, so that no fixed rate is small."""
    known = network.as_known()
    signal_mw = known.signal_mw
    if (by_channel_mw := known.channel_power_mw) is not None:
        paths_mw = by_channel_mw.reshape(len(by_channel_mw), -1)
        signal_mw = paths_mw[:, :: network.shape.links + 1].max(axis=0)
    alone = link_rate(signal_mw, known.noise_mw)
    return jnp.where(alone > _LEAST_RATE, _START_SHARE * alone, 0)


def with_link_weights(settings: Settings, weight: Float[Array, " links"]) -> Settings:
    """The settings with these factors on their `link_weights`, which become one array."""
    if settings.link_weights is not None:
        weight *= pad_to(jnp.asarray(settings.link_weights, weight.dtype), len(weight))
    return settings.unchecked(link_weights=weight)


def fair(policy: Policy, slots_a_decision: Count, links: int | None) -> Policy:
    """Divides each link's weight by its recent rate. The weights are cut to `links`, if given."""
    policy = _without_bound(policy)

    def weighted(now: Situation, weight: Array) -> Situation:
        return now._replace(settings=with_link_weights(now.settings, weight))

    def init(now: Situation) -> Fairness:
        zeros = jnp.zeros_like(now.links.signal_mw)
        inner = policy.init(weighted(now, zeros[:links]))
        return Fairness(zeros, zeros, zeros, zeros[:links], inner)

    def decide(now: Situation, last: Fairness) -> tuple[Allocation, Fairness]:
        assert now.last_rate is not None and now.settings.fairness_window is not None
        change = (now.last_rate - last.recent_rate) / now.settings.fairness_window
        recent_rate = last.recent_rate + change.astype(last.recent_rate.dtype)
        shrunk = last.kept_share / (1 + last.kept_share / slots_a_decision)
        kept_share = jnp.where(recent_rate > last.start_rate, 1, shrunk).astype(recent_rate.dtype)
        start = _start_rates(now.network)
        had = jnp.maximum(recent_rate, kept_share * start)
        weight = jnp.where(start > 0, 1 / jnp.where(start > 0, had + start, 1), 0)[:links]
        allocation, inner = policy.decide(weighted(now, weight), last.inner)
        return allocation, Fairness(recent_rate, kept_share, start, weight, inner)

    return Policy(init, decide)


def settings_in_force(settings: Settings, memory: Memory) -> Settings:
    """The settings under which a policy with this memory has just decided."""
    return with_link_weights(settings, memory.weight) if isinstance(memory, Fairness) else settings


def settings_read(
    allocators: Sequence[Allocator], settings: Settings, links: int, cells: int
) -> set[str]:
    """What `policy_of` reads for these allocators on so many links, outside an episode."""
    names, links_a_run = {"power_control"}, links // runs_of(cells, settings)
    names.update(["coordination"] if cells > 1 else ())
    names.update(_READ_BY_WMMSE if settings.power_control == "wmmse" else ())
    for allocator in allocators:
        if allocator.is_plugin:
            names |= options_read(allocator.function, 2)
        else:
            names |= allocator.settings_read(links_a_run, settings) - {"fairness_window"}
    return names


def shape_for(
    size: Size, is_selective: bool, allocators: Sequence[Allocator], cells: int = 1
) -> Shape:
    """The lengths of the arrays that these allocators get."""
    shape, links = Shape.padded(size, is_selective, cells), size.links // cells
    # Short of the host, such an allocator's work grows exponentially with the links.
    if any(allocator.on_host and not allocator.needs_host(links) for allocator in allocators):
        return shape._replace(most_links=cells * max(links + links % 2, 8))
    return shape


def policy_of(
    allocator: Allocator,
    settings: Settings,
    shape: Shape,
    size: Size | None = None,
    is_episode: bool = False,
) -> Policy:
    """An allocator with its power control and coordination. A user's needs the plain `size`."""
    runs = runs_of(shape.cells, settings)
    links = shape.most_links // runs
    if callable(allocator.function):
        assert size
        policy = plugged_in(allocator.function, size.of_cell(runs))
    elif allocator.on_host and allocator.needs_host(links):
        policy = on_host(allocator, allocator.on_host.module, links)
    else:
        policy = built_in(allocator, links, is_episode)
    if settings.power_control != "none":
        policy = (with_wmmse if settings.power_control == "wmmse" else with_powers)(policy)
    return per_cell(policy) if runs > 1 else policy

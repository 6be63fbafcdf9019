"""The allocators by name, and the one way to call any of them."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from types import MethodType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation, Allocator
from jaxd2d.allocators.fplinq import fplinq
from jaxd2d.allocators.graph import graph
from jaxd2d.allocators.hypergraph import hypergraph
from jaxd2d.allocators.matching import matching
from jaxd2d.allocators.no_d2d import no_d2d
from jaxd2d.allocators.optimal.bounded import bounded_optimum, posed
from jaxd2d.allocators.optimal.subsets import optimal
from jaxd2d.allocators.random_channel import random_channel
from jaxd2d.allocators.search.search import search
from jaxd2d.allocators.sisa import sisa
from jaxd2d.allocators.wmmse import wmmse
from jaxd2d.backend.arrays import pad_to
from jaxd2d.backend.functions import name_of
from jaxd2d.backend.pytrees import Settings
from jaxd2d.errors import InputError, unknown_name
from jaxd2d.hypergraph.conflicts import in_whole_words
from jaxd2d.options.limits import MAX_EXACT_LINKS, MAX_OPTIMAL_LINKS
from jaxd2d.options.spec import is_traced
from jaxd2d.radio.drop import UNSERVED, Drop

# Built-in allocators take drops padded to whole words.
BUILT_IN: dict[str, Allocator] = {
    "graph": graph,
    "hypergraph": hypergraph,
    "no-d2d": no_d2d,
    "random": random_channel,
    "search": search,
    "optimal": optimal,
    "fplinq": fplinq,
    "matching": matching,
    "sisa": sisa,
}
KEEP_FLOORS = "search", "optimal", "matching"
SET_POWERS = "search", "matching"  # under joint power control
# Raise one when a change gives other channels on the same drop. Stored totals of another revision
# are redone, not extended. The paper's two algorithms never change.
REVISIONS = dict.fromkeys(BUILT_IN, 1) | {"search": 2, "optimal": 2}

Choice = str | Allocator
Choices = Choice | Iterable[Choice] | Mapping[str, Choice]


def _checked(allocator: Choice) -> Choice:
    if callable(allocator) or (isinstance(allocator, str) and allocator in BUILT_IN):
        return allocator
    raise unknown_name("allocator", allocator, BUILT_IN)


def by_label(allocators: Choices) -> dict[str, Choice]:
    """Checked allocators under the labels that results carry: a mapping's keys, or their names."""
    if isinstance(allocators, Mapping):
        labelled = {str(label): _checked(each) for label, each in allocators.items()}
    else:
        labelled = {}
        is_one = (
            isinstance(allocators, str)
            or callable(allocators)
            or not isinstance(allocators, Iterable)
        )
        for each in map(_checked, [allocators] if is_one else allocators):  # type: ignore[arg-type]
            label = each if isinstance(each, str) else name_of(each)
            first = labelled.setdefault(label, each)
            if first is not each and not (isinstance(each, str | MethodType) and first == each):
                raise InputError(f"Two allocators are called {label!r}. Pass {{label: allocator}}.")
    if not labelled:
        raise InputError(f"Name at least one allocator: {', '.join(BUILT_IN)}.")
    return labelled


def check_fit(allocators: Collection[Choice], links: int, settings: Settings) -> None:
    """Refuses a number of links or a power control that the allocators cannot take."""
    if "optimal" in allocators and links > MAX_OPTIMAL_LINKS:
        raise InputError(
            f"optimal takes at most {MAX_OPTIMAL_LINKS} links, and this has {links}. "
            "Use the allocator search, which comes close at any size."
        )
    if settings.power_control == "joint" and "optimal" in allocators:
        raise InputError(
            "optimal works at full power, so its bound does not hold under power_control joint. "
            "Leave it out, or run it apart."
        )
    is_heeded = any(callable(each) or each in SET_POWERS for each in allocators)
    if settings.power_control == "joint" and not is_heeded:
        raise InputError(
            f"power_control joint needs the allocator {' or '.join(SET_POWERS)}. "
            "For any other, set it to none or wmmse."
        )
    if settings.link_weights is not None and len(settings.link_weights) != links:
        raise InputError(
            f"link_weights has {len(settings.link_weights)} weights for {links} links."
        )


def as_allocation(found: Any, links: int, as_array: Callable[[Any], Any]) -> Allocation:
    """What a user's allocator returned, unless it lacks the form of channels and powers."""
    if not isinstance(found, Allocation):
        has_power = isinstance(found, tuple | list) and len(found) == 2 and np.ndim(found[0]) > 0
        found = Allocation(found[0], power_share=found[1]) if has_power else Allocation(found)
    channel, share = as_array(found.channel), found.power_share
    if channel.shape != (links,) or not jnp.issubdtype(channel.dtype, jnp.integer):
        raise InputError(
            f"An allocator must return {links} integers, a channel or -1 for each link, "
            f"not {channel.dtype} of shape {channel.shape}."
        )
    if share is not None and (
        (share := as_array(share)).shape != (links,) or jnp.iscomplexobj(share)
    ):
        raise InputError(
            f"An allocator's powers must be {links} real numbers, each link's share of its full "
            f"power, not {share.dtype} of shape {share.shape}."
        )
    return found._replace(channel=channel, power_share=share, upper_bound=None)


def resized(found: Allocation, link_slots: int) -> Allocation:
    """An allocation padded with unserved links, or cut down."""

    def fitted(array: Any, fill: int) -> Any:
        return None if array is None else pad_to(array[:link_slots], link_slots, fill)

    return found._replace(
        channel=fitted(found.channel, UNSERVED),
        order=fitted(found.order, 0),
        power_share=fitted(found.power_share, 0),
    )


@jax.jit
def finished(drop: Drop, settings: Settings, found: Allocation) -> Allocation:
    """What an allocator found, after power control, and with no bound that does not hold."""
    if drop.known is not None:
        found = found._replace(upper_bound=None)
    if settings.power_control == "wmmse":
        known = in_whole_words(drop.as_known())
        return resized(wmmse(known, settings, resized(found, known.link_slots)), drop.link_slots)
    if settings.power_control == "joint" and found.power_share is None:
        return found._replace(power_share=(found.channel != UNSERVED).astype(drop.power_mw.dtype))
    return found


@functools.partial(jax.jit, static_argnames="name")
def run_built_in(key: PRNGKeyArray, drop: Drop, settings: Settings, name: str) -> Allocation:
    """A built-in allocator on a drop that may be padded."""
    found = BUILT_IN[name](key, in_whole_words(drop.as_known()), settings)
    return finished(drop, settings, resized(found, drop.link_slots))


def needs_host(allocators: Iterable[Choice], links: int) -> bool:
    """Whether any of these runs on the host, outside any compiled program."""
    return links > MAX_EXACT_LINKS and "optimal" in allocators


def _optimal_on_host(key: PRNGKeyArray, drop: Drop, settings: Settings) -> Allocation:
    problem, start = jax.jit(posed)(key, drop.padded(drop.link_slots), settings)
    if is_traced(start):
        raise InputError(
            f"Under jit or vmap, optimal takes at most {MAX_EXACT_LINKS} links, and this has "
            f"{drop.link_slots}. Call it on plain arrays, or use simulate, or the allocator search."
        )
    channel, bound = bounded_optimum(problem, start, settings.objective, float(settings.effort))
    found = Allocation(jnp.asarray(channel[: drop.link_slots]), upper_bound=jnp.float32(bound))
    return finished(drop, settings, found)


def allocate(
    key: PRNGKeyArray,
    drop: Drop,
    settings: Settings | None = None,
    allocator: Choice = "hypergraph",
) -> Allocation:
    """Gives one drop's links their channels. Pure, so it goes under your `jit` and `vmap`.

    `allocator` is a name, or a function `(key, drop, settings)` that returns each link's channel,
    or the channels and the power shares. It gets the drop as that is known.
    Past 16 links `optimal` runs on the host, and takes no `jit` or `vmap`.

    >>> import jax, jaxd2d
    >>> key = jax.random.key(0)
    >>> drop = jaxd2d.draw_drop(key, jaxd2d.Scenario(cellular=3, pairs=2, channels=2))
    >>> allocate(key, drop, allocator="no-d2d").channel.tolist()
    [0, 1, -1, -1, -1]
    """
    found = allocate_with_bound(key, drop, settings or Settings(), _checked(allocator))
    # Under a transformation the bound is left out, so that `cond` and the like see one structure.
    return found._replace(upper_bound=None) if is_traced(found.channel) else found


def allocate_with_bound(
    key: PRNGKeyArray, drop: Drop, settings: Settings, allocator: Choice
) -> Allocation:
    """`allocate`, with the upper bound also under a transformation."""
    if drop.power_mw.ndim != 2:
        raise InputError("allocate takes one drop. Use jax.vmap for a batch of them.")
    check_fit([allocator], drop.link_slots, settings)
    if needs_host([allocator], drop.link_slots):
        return _optimal_on_host(key, drop, settings)
    if isinstance(allocator, str):
        # Padding to its own length frees the sizes, so that one program serves every N.
        return run_built_in(key, drop.padded(drop.link_slots), settings, allocator)
    found = as_allocation(allocator(key, drop.as_known(), settings), drop.link_slots, jnp.asarray)
    share = None if found.power_share is None else found.power_share.astype(drop.power_mw.dtype)
    found = found._replace(channel=found.channel.astype(jnp.int32), power_share=share)
    if settings.power_control == "none":
        return found
    controlled = finished(drop, settings, found)
    # Shares that are out of range stay so, to be refused.
    if share is not None:
        is_lawful = ((share >= 0) & (share <= 1)).all()
        return controlled._replace(power_share=jnp.where(is_lawful, controlled.power_share, share))
    return controlled

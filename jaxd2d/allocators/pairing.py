"""The allocator `matching`, of Feng et al.: a channel has a cellular UE and one pair at most.

It makes two maximum-weight assignments: the UEs to the channels, and then the pairs to those. In
each, channels are added one at a time along a shortest augmenting path, as Jonker and Volgenant do.
Every link has a price, at which no channel would rather have another link, or none.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.allocators.problem import MARGIN, LinkTerms, Problem, problem_of
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, int32, lookup, put, row_sums, set_at
from jaxd2d.kernels.bitset import NOBODY
from jaxd2d.kernels.channel_sums import sums_by_channel
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.loops import tree_where
from jaxd2d.kernels.native import apart, unfused
from jaxd2d.kernels.rows import row_by_row
from jaxd2d.options.settings import Settings
from jaxd2d.radio.network import UNSERVED, Network


class _Paths(NamedTuple):
    """Ways to fit in a new channel: it takes a link, whose channel takes another, and so on."""

    loss: Float[Array, " links"]  # of the best path to each link so far
    before: Int[Array, " links"]  # the link before it on that path, or NOBODY
    is_settled: Int[Array, " links"]
    nearest: Array  # of the links that are not settled
    nearest_loss: Array
    # The best path that leaves its last channel with no link: the link given up, and the loss.
    giving_up: tuple[Array, Array]

    def ends_at_nearest(self) -> Array:
        return self.nearest_loss < self.giving_up[1]


def _nearest(loss: Array, is_settled: Array) -> tuple[Array, Array]:
    loss = apart(jnp.where(is_settled == 1, jnp.inf, loss))
    link = bitset.argmax(-loss)
    return link, at(loss, link)


def best_assignment(gain: Float[Array, "channels links"], channels: Array) -> Int[Array, " links"]:
    """Within a kernel, each link's channel among the first few, or UNSERVED.

    Only gains above 0 are taken.
    """
    gain = apart(jnp.where(gain > 0, gain, -jnp.inf))

    def add(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        channel, price = found

        def extended(paths: _Paths) -> _Paths:
            link = paths.nearest
            cost = price - at(gain, at(channel, link))
            if_none = paths.nearest_loss - at(cost, link)
            is_settled = put(paths.is_settled, link, 1)
            through = apart(jnp.where(is_settled == 1, jnp.inf, if_none + cost))
            loss, before = tree_where(through < paths.loss, (through, link), paths[:2])
            giving_up = tree_where(if_none < paths.giving_up[1], (link, if_none), paths.giving_up)
            return _Paths(loss, before, is_settled, *_nearest(loss, is_settled), giving_up)

        loss, nothing = price - at(gain, k), jnp.zeros_like(channel)
        none = int32(NOBODY), jnp.zeros_like(loss[0])
        paths = lax.while_loop(
            lambda paths: paths.ends_at_nearest() & (at(channel, paths.nearest) != UNSERVED),
            extended,
            _Paths(loss, nothing + NOBODY, nothing, *_nearest(loss, nothing), none),
        )
        nearest = paths.nearest, paths.nearest_loss
        end, least = tree_where(paths.ends_at_nearest(), nearest, paths.giving_up)

        def handed_on(state: tuple[Array, Array]) -> tuple[Array, Array]:
            link, channel = state
            before = at(paths.before, link)
            return before, set_at(
                channel, link, jnp.where(before == NOBODY, k, at(channel, before))
            )

        _, channel = lax.while_loop(lambda state: state[0] != NOBODY, handed_on, (end, channel))
        return channel, price + jnp.where(paths.is_settled == 1, least - paths.loss, 0)

    start = jnp.full(gain.shape[1], UNSERVED, jnp.int32), jnp.zeros_like(gain[0])
    return lax.fori_loop(int32(0), int32(channels), add, start)[0]


@kernel
def assign_ues(problem: Problem, *, padded_channels: int, objective: str) -> Int[Array, " links"]:
    """As many cellular UEs as can have a channel to themselves, and of those choices the best."""
    alone = LinkTerms(*map(jnp.atleast_2d, problem.terms)).feasible_utility(0.0, objective)
    alone = apart(jnp.where(problem.is_cellular[None], alone, -jnp.inf))
    bonus = row_sums(jnp.maximum(alone, 0).max(axis=0))  # more than serving a UE can cost the rest
    gain = 1 + alone / jnp.where(bonus > 0, 2 * bonus, 1)
    return best_assignment(
        jnp.broadcast_to(gain, (padded_channels, len(problem.weight))), problem.useful_channels
    )


def _corners(
    ue: LinkTerms, pair: LinkTerms, into_ue: Array, into_pair: Array
) -> list[tuple[Array, Array]]:
    """Shares of a UE and a pair: one at full power, and the other at an end of its range."""

    def ends(own: LinkTerms, other: LinkTerms, interference: Array, caused: Array) -> list[Array]:
        least = (1 + interference) / (own.headroom + 1) * MARGIN
        most = other.headroom / MARGIN / jnp.where(caused > 0, caused, jnp.nan)
        return [jnp.where((each > 0) & (each < 1), each, 1) for each in (least, most)]

    full = jnp.ones_like(into_ue)
    return [(share, full) for share in ends(ue, pair, into_ue, into_pair)] + [
        (full, share) for share in ends(pair, ue, into_pair, into_ue)
    ]


def _sharing(
    problem: Problem, ue_channel: Array, k: Array, objective: str, is_joint: bool
) -> Float[Array, "parts links"]:
    """What each pair adds by joining channel k; if joint, also the UE's power share and its own."""
    x = bitset.first(bitset.pack(ue_channel == k))
    has_ue, pair = x < len(ue_channel), problem.terms_on(k)
    ue = pair.of(x)
    into_ue, into_pair = (
        jnp.where(has_ue, row(x, k), 0) for row in (problem.into_link, problem.from_link)
    )
    alone = unfused(lambda: ue.utility(0.0, objective))

    def at_shares(ue_share: Array, pair_share: Array) -> tuple[Array, Array, Array]:
        with_pair = ue.at_share(ue_share).feasible_utility(into_ue * pair_share, objective)
        own = pair.at_share(pair_share).feasible_utility(into_pair * ue_share, objective)
        gain = own - jnp.where(has_ue, alone - with_pair, 0)
        return apart(jnp.where(problem.is_cellular, 0, gain)), ue_share, pair_share

    best = at_shares(jnp.ones_like(into_ue), jnp.ones_like(into_ue))
    for corner in _corners(ue, pair, into_ue, into_pair) if is_joint else []:
        there = at_shares(*apart(corner))
        best = apart(tree_where(there[0] > best[0], there, best))
    return jnp.stack(best if is_joint else best[:1])


@kernel
def _with_pairs(
    problem: Problem, ue_channel: Array, *, padded_channels: int, objective: str, is_joint: bool
) -> Allocation:
    like = jnp.zeros((3 if is_joint else 1, padded_channels, len(ue_channel)), problem.snr.dtype)
    gain, *shares = row_by_row(
        lambda k: _sharing(problem, ue_channel, k, objective, is_joint),
        problem.useful_channels,
        like,
    )
    pair_channel = best_assignment(gain, problem.useful_channels)
    channel, link = jnp.where(problem.is_cellular, ue_channel, pair_channel), indices(len(gain.T))
    if not is_joint:
        return Allocation(channel)
    of_ue, of_pair = (lookup(each.ravel(), pair_channel * len(link) + link) for each in shares)
    lowered = apart(jnp.where(pair_channel == UNSERVED, 0, of_ue))
    (of_ue,) = sums_by_channel([lowered], pair_channel, problem.links, padded_channels)
    of_ue = lookup(jnp.where(of_ue > 0, of_ue, 1), ue_channel)
    share = jnp.where(problem.is_cellular, of_ue, of_pair)
    return Allocation(channel, power_share=jnp.where(channel == UNSERVED, 0, share))


def matching(key: PRNGKeyArray, network: Network, settings: Settings) -> Allocation:
    """Uses the objective, the weights and the floors, and under joint power control sets powers."""
    problem, is_joint = problem_of(network, settings), settings.power_control == "joint"
    static: dict[str, Any] = {
        "padded_channels": bitset.whole_words(network.shape.channels),
        "objective": settings.objective,
    }
    return _with_pairs(problem, assign_ues(problem, **static), **static, is_joint=is_joint)

"""Which of its open channels a link takes in Algorithms I and II."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxd2d.allocators.logarithms import close_log2_1p
from jaxd2d.allocators.objective import FAIR_FLOOR_RATE
from jaxd2d.allocators.problem import LinkTerms, Problem, problem_of
from jaxd2d.hypergraph.colouring import Chooser, RandomColour
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, int32, is_under, put
from jaxd2d.kernels.native import apart, materialised
from jaxd2d.kernels.segments import sums_by_channel
from jaxd2d.options.settings import Settings
from jaxd2d.radio.drop import UNSERVED, Drop
from jaxd2d.radio.randomness import key_words


def _loss(terms: LinkTerms, interference: Array | float, more: Array, objective: str) -> Array:
    """The weighted utility that `more` interference takes from a link.

    It is not found as a difference, which would round a slight loss away and so make false ties.
    """
    before, after = 1 + interference, 1 + interference + more
    lost = close_log2_1p(terms.snr / (terms.snr + after) * (more / before))
    if objective != "capacity":
        left = close_log2_1p(terms.snr / after)
        lost = math.log(2) * close_log2_1p(lost / (FAIR_FLOOR_RATE + left))
    return terms.weight * lost


class _Served(NamedTuple):
    """The links that have a channel so far."""

    links: Int[Array, " links"]  # the first `total` of these
    total: Array
    interference: Float[Array, " links"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BestColour:
    """Takes the channel that adds most to the objective, and the lowest of equals."""

    problem: Problem
    objective: str = dataclasses.field(metadata={"static": True})

    def start(self, padded_links: int) -> _Served:
        return _Served(indices(padded_links), int32(0), jnp.zeros_like(self.problem.weight))

    def choose(
        self, served: _Served, colour: Array, x: Array, available: bitset.Set
    ) -> tuple[_Served, Array]:
        problem, channel = self.problem, int32(colour)
        from_x, into_x = problem.from_each(x, channel), problem.into_from_each(x, channel)
        lost = apart(_loss(problem.terms_on(channel), served.interference, from_x, self.objective))
        padded_colours = len(available) * bitset.BITS
        # x fills the rest of the list. It neither gives itself interference nor loses by it.
        listed = apart(jnp.where(is_under(len(channel), served.total), served.links, x))
        at_x, lost = sums_by_channel([into_x, lost], colour, served.total, padded_colours, listed)
        own = problem.terms.of(x)
        if problem.is_selective:
            gain = own.utility(at_x, self.objective, close_log2_1p) - lost
        else:  # what x would have alone is the same on every channel
            gain = -(_loss(own, 0.0, at_x, self.objective) + lost)
        best = bitset.argmax(jnp.where(bitset.unpack(available), gain, -jnp.inf))
        chosen = materialised(jnp.where(bitset.is_occupied(available), best, UNSERVED))
        interference = served.interference + jnp.where(channel == chosen, from_x, 0)
        return _Served(
            listed,
            served.total + (chosen != UNSERVED),
            put(interference, x, at(at_x, chosen)),
        ), chosen


def chooser_for(key: PRNGKeyArray, drop: Drop, settings: Settings) -> Chooser:
    """The choice that `colour_choice` names. The best one reads each channel's own gains."""
    if settings.colour_choice == "random":
        return RandomColour(key_words(key))
    return BestColour(problem_of(drop, settings), settings.objective)

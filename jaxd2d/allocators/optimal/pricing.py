"""The group of links that yields most on one channel, less a price for each: branch and bound.

A link's surplus is its utility less its price, and only falls as others join it. So a member with
no surplus can be dropped at a profit, and such a group is never extended. And no branch can beat
its group's total plus the surplus that each remaining candidate would have beside that group alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxd2d.allocators.problem import Problem
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, int32, is_index, row_sums, set_at, update
from jaxd2d.kernels.kernel import kernel
from jaxd2d.kernels.native import materialised


class Priced(NamedTuple):
    """What a search met."""

    groups: bitset.Table  # for each link, the best group that held it
    totals: Float[Array, " links"]  # their surpluses
    bound: Array  # no group has more surplus
    nodes: Array


class _Branch(NamedTuple):
    """The groups from the empty one down to the present one, a row for each."""

    depth: Array
    interference: Float[Array, "depths links"]
    candidates: Float[Array, "depths links"]  # each untried candidate's surplus; -1 for members
    total: Float[Array, " depths"]


def _branch_bound(candidates: Array, total: Array) -> Array:
    return total + row_sums(jnp.where(candidates > 0, candidates, 0))


@kernel
def best_groups(
    problem: Problem, price: Array, known: Array, most_nodes: Array, *, objective: str
) -> Priced:
    """Looks for groups with more surplus than `known`. The bound holds even if nodes run out."""
    padded_links = len(price)

    def surplus(interference: Array) -> Array:
        utility = materialised(problem.terms.utility(interference, objective))
        return jnp.where(interference <= problem.headroom, utility - price, -jnp.inf)

    def branch(path: _Branch, found: Priced) -> tuple[_Branch, Priced]:
        candidates = materialised(at(path.candidates, path.depth))
        x = bitset.argmax(candidates)
        is_x = is_index(padded_links, x)
        interference = materialised(at(path.interference, path.depth) + at(problem.coupling, x))
        own, is_member = materialised(surplus(interference)), is_x | (candidates < 0)
        is_second_ue = at(problem.is_cellular, x) & problem.is_cellular
        onward = jnp.where((candidates > 0) & (own > 0) & ~is_second_ue, own, 0)
        total = row_sums(jnp.where(is_member, jnp.where(own < 0, -jnp.inf, own), 0))
        is_better = is_member & (total > found.totals)
        found = Priced(
            groups=jnp.where(is_better[None, :], bitset.pack(is_member)[:, None], found.groups),
            totals=jnp.where(is_better, total, found.totals),
            bound=jnp.maximum(found.bound, total),
            nodes=found.nodes + 1,
        )
        here, below = path.depth, path.depth + 1
        tried = update(path.candidates, (here, None), lambda _: jnp.where(is_x, 0, candidates))
        path = _Branch(
            depth=here + (_branch_bound(onward, total) > found.bound),
            interference=update(path.interference, (below, None), lambda _: interference),
            candidates=update(tried, (below, None), lambda _: jnp.where(is_member, -1, onward)),
            total=set_at(path.total, below, total),
        )
        return backed_up(path, found.bound), found

    def backed_up(path: _Branch, best: Array) -> _Branch:
        def is_spent(depth: Array) -> Array:
            return (depth >= 0) & (
                _branch_bound(at(path.candidates, depth), at(path.total, depth)) <= best
            )

        return path._replace(depth=lax.while_loop(is_spent, lambda depth: depth - 1, path.depth))

    rows = jnp.zeros((padded_links + 1, padded_links), price.dtype)
    alone = jnp.maximum(surplus(rows[0]), 0)
    start = _Branch(int32(0), rows, update(rows, (0, None), lambda _: alone), rows[:, 0])
    nothing = jnp.zeros((padded_links // bitset.BITS, padded_links), jnp.uint32)
    path, found = lax.while_loop(
        lambda state: (state[0].depth >= 0) & (state[1].nodes < most_nodes),
        lambda state: branch(*state),
        (backed_up(start, known), Priced(nothing, rows[0], known, int32(0))),
    )

    def with_untried(depth: Array, bound: Array) -> Array:
        return jnp.maximum(bound, _branch_bound(at(path.candidates, depth), at(path.total, depth)))

    return found._replace(bound=lax.fori_loop(int32(0), path.depth + 1, with_untried, found.bound))


def best_groups_by_kind(
    problem: Problem, price: Array, known: Array, most_nodes: Array, *, objective: str
) -> Priced:
    """`best_groups` for each kind of channel, of which `known` has an entry for each."""

    def of_kind(kind: tuple[Array, Array]) -> Priced:
        return best_groups(problem.on(kind[0]), price, kind[1], most_nodes, objective=objective)

    return Priced(*lax.map(of_kind, (indices(len(known)), known)))

"""An accelerator's matchings: each link graph keeps its last, and mends it as vertices go."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxd2d.hypergraph import blossoms
from jaxd2d.hypergraph.blossoms import Search
from jaxd2d.hypergraph.hyperedges import LinkGraphs, StoredGraphs
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, int32, update
from jaxd2d.kernels.bitset import NOBODY


def _within(usable: bitset.Set, mate: Array) -> Array:
    is_kept = bitset.unpack(usable) & bitset.holds(usable, mate)
    return jnp.where(is_kept, mate, NOBODY)


class Matchings(NamedTuple):
    """The last matching that was found in each vertex's link graph."""

    mates: Int[Array, "links links"]
    covered: bitset.Table
    pending: Search
    task: tuple[Array, bitset.Set]  # whose link graph that search is in, and among which vertices

    @classmethod
    def empty(cls, padded_vertices: int) -> Self:
        """Matchings of no pairs."""
        mates = jnp.full(
            (padded_vertices, padded_vertices),
            NOBODY,
            np.int8 if padded_vertices <= 128 else np.int16,
        )
        covered = jnp.zeros((padded_vertices // bitset.BITS, padded_vertices), jnp.uint32)
        return cls(mates, covered, Search.idle(padded_vertices), (int32(NOBODY), covered[:, 0]))

    def improved(
        self, x: Array, graphs: LinkGraphs, usable: bitset.Set, exact: bool
    ) -> tuple[Self, Array, Array]:
        """Takes x's matching towards a largest one among the usable vertices, or a maximal one.

        Also returns its size, and whether it got there. Asked the same again, it goes on.
        """
        assert isinstance(graphs, StoredGraphs)
        search = self.pending
        is_new = search.is_over | (x != self.task[0]) | bitset.is_occupied(usable ^ self.task[1])
        # The greedy monodegree is defined from scratch.
        mate = (
            _within(usable, at(self.mates, x)) if exact else jnp.where(is_new, NOBODY, search.mate)
        )
        search = search._replace(mate=mate).rooted(usable & bitset.pack(mate == NOBODY), is_new)
        search = blossoms.advanced(search, at(graphs.tables, x), exact)
        covered = usable & ~search.free
        kept = type(self)(
            update(self.mates, (x, None), lambda _: search.mate),
            update(self.covered, (None, x), lambda _: covered),
            search,
            (x, usable),
        )
        return kept, bitset.count(covered) >> 1, search.is_over

"""A hypergraph given as a list of sets, ordered and coloured by the same kernels as a drop's."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from jaxd2d.errors import InputError
from jaxd2d.host.process import check_not_forked
from jaxd2d.hypergraph.colouring import ColouringSize, RandomColour, colour_in_order
from jaxd2d.hypergraph.hyperedges import StoredGraphs
from jaxd2d.hypergraph.ordering import smallest_last
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import pad_to
from jaxd2d.options.limits import MAX_CHANNELS, MAX_LINKS
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import check_count
from jaxd2d.radio.randomness import key_words


class _ListedRule(NamedTuple):
    """The weak rule: a set with one member outside a colour closes the colour to that member."""

    sets: bitset.Table

    def start(self, padded_colours: int) -> None:
        return None

    def open_to(self, memory: None, colour: Array, x: Array, available: bitset.Set) -> bitset.Set:
        return available

    def record(self, memory: None, chosen: Array, colour: Array, x: Array) -> tuple[None, Array]:
        outside = self.sets & ~bitset.pack(colour == chosen)[:, None]
        last = jnp.where(bitset.count(outside)[None, :] == 1, outside, np.uint32(0))
        return None, bitset.unpack(bitset.union(last, 1))


def _packed(shape: tuple[int, ...], entries: Iterable[tuple[int, ...]]) -> Array:
    """Tables of sets, `[..., word, owner]`, from entries (..., member, owner)."""
    check_not_forked()
    *outer, member, owner = np.array(list(entries), np.uint32).reshape(-1, len(shape)).T
    words = np.zeros(shape, np.uint32)
    np.bitwise_or.at(words, (*outer, member // bitset.BITS, owner), 1 << member % bitset.BITS)
    return jnp.asarray(words)


class Hypergraph:
    """A hypergraph given as a list of sets, which can be ordered and coloured by Algorithm II.

    Each set is a constraint: its vertices may not all have the same colour. In a cell, a vertex is
    a link and a colour is a channel. `build_hypergraph` gives the hypergraph of a drop; use this
    class directly to try the algorithm on sets of your own. It is not for use under `jit`.

    Args:
        vertices: How many vertices there are. They are numbered from 0.
        sets: The sets, each an iterable of vertex numbers. A repeated set counts once. A set of
            one vertex constrains nothing, and is dropped.

    Attributes:
        vertices: How many vertices there are.
        edges: The sets of two vertices, as a sorted list of sorted tuples.
        hyperedges: The sets of three or more vertices, in the same form.

    Raises:
        InputError: If a set holds a vertex that does not exist, or there are over 2,048 vertices.

    Example:
        >>> import jaxd2d
        >>> triangle_and_fan = jaxd2d.Hypergraph(5, [(0, 1), (1, 2), (0, 2), (2, 3, 4)])
        >>> triangle_and_fan.hyperedges
        [(2, 3, 4)]
        >>> triangle_and_fan.order(), triangle_and_fan.monodegree_bound()
        ([2, 1, 0, 4, 3], 2)

    References:
        H. Zhang, L. Song and Z. Han, "Radio Resource Allocation for Device-to-Device Underlay
        Communication Using Hypergraph Theory", IEEE Transactions on Wireless Communications,
        vol. 15, no. 7, pp. 4852-4861, 2016. arXiv:1604.03246.
    """

    def __init__(self, vertices: int, sets: Iterable[Iterable[int]]) -> None:
        self.vertices = check_count("vertices", vertices, 0, MAX_LINKS)
        distinct = {
            tuple(sorted({check_count("A vertex", v, 0, self.vertices - 1) for v in members}))
            for members in sets
        }
        self.edges: list[tuple[int, ...]] = sorted(
            members for members in distinct if len(members) == 2
        )
        self.hyperedges = sorted(members for members in distinct if len(members) > 2)
        self._padded_vertices = bitset.whole_words(self.vertices)
        self._words = self._padded_vertices // bitset.BITS

    def __repr__(self) -> str:
        sizes = f"{len(self.edges)} edges, {len(self.hyperedges)} hyperedges"
        return f"<Hypergraph: {self.vertices} vertices, {sizes}>"

    @classmethod
    def from_incidence_matrix(cls, matrix: ArrayLike) -> Self:
        """Makes a hypergraph from its incidence matrix.

        Args:
            matrix: `[vertex, set]`, holding 1 where the vertex belongs to the set, and 0 elsewhere.

        Returns:
            A hypergraph with a vertex for each row.

        Raises:
            InputError: If the matrix does not have two axes, or holds anything but 0 and 1.

        Example:
            >>> import jaxd2d
            >>> jaxd2d.Hypergraph.from_incidence_matrix([[1, 1], [1, 1], [0, 1]])
            <Hypergraph: 3 vertices, 1 edges, 1 hyperedges>
        """
        incidence = np.asarray(matrix)
        if incidence.ndim != 2 or not np.isin(incidence, (0, 1)).all():
            raise InputError("An incidence matrix has two axes, [vertex, set], and holds 0 and 1.")
        return cls(len(incidence), (np.flatnonzero(column) for column in incidence.T))

    def incidence_matrix(self) -> np.ndarray:
        """Says which vertex belongs to which set.

        Returns:
            Booleans, `[vertex, set]`. The edges come first, and then the hyperedges. Last, as in
            the paper, each vertex that is in neither gets a set of its own.

        Example:
            >>> import jaxd2d
            >>> jaxd2d.Hypergraph(3, [(0, 1)]).incidence_matrix().astype(int).tolist()
            [[1, 0], [1, 0], [0, 1]]
        """
        sets = self.edges + self.hyperedges
        sets += [(v,) for v in sorted(set(range(self.vertices)).difference(*sets))]
        matrix = np.zeros((self.vertices, len(sets)), bool)
        for column, members in enumerate(sets):
            matrix[members, column] = True
        return matrix

    def order(self, monodegree: str = "exact") -> list[int]:
        """The order in which Algorithm II colours the vertices.

        The monodegree of a vertex x is the largest number of its sets of which any two share only
        x. The algorithm deletes the vertex of least monodegree, with all its sets, until none is
        left. Ties go to the lowest number. The vertex deleted last is coloured first. Sets of more
        than three vertices do not count towards the monodegree here.

        Args:
            monodegree: "exact" finds the monodegree by a maximum matching, and "greedy" by a
                maximal one. "degree" counts all the vertex's sets of two and three instead.

        Returns:
            Every vertex once, beginning with the one that is coloured first.

        Example:
            >>> import jaxd2d
            >>> jaxd2d.Hypergraph(4, [(0, 1), (0, 2), (0, 3)]).order()
            [3, 0, 2, 1]

        References:
            D. W. Matula and L. L. Beck, "Smallest-last ordering and clustering and graph coloring
            algorithms", Journal of the ACM 30(3), 417–427, 1983.

            J. Edmonds, "Paths, trees, and flowers", Canadian Journal of Mathematics 17, 449–467,
            1965.
        """
        return self._smallest_last(Settings(monodegree=monodegree).monodegree)[0]

    def monodegree_bound(self) -> int | None:
        """M(H): the largest monodegree that any vertex has at the moment when `order` deletes it.

        With more than M(H) colours, `colour` leaves no vertex out, given Algorithm II's order and
        the weak rule. Fewer colours may be enough.

        Returns:
            M(H), or None if a set has more than three vertices, which makes it NP-hard to find.

        Example:
            >>> import jaxd2d
            >>> jaxd2d.Hypergraph(3, [(0, 1), (1, 2), (0, 2)]).monodegree_bound()
            2
        """
        is_hard = any(len(members) > 3 for members in self.hyperedges)
        return None if is_hard else self._smallest_last("exact")[1]

    def colour(
        self,
        key: PRNGKeyArray,
        colours: int,
        order: Iterable[int] | None = None,
        rule: str = "weak",
    ) -> np.ndarray:
        """Colours the vertices one by one, each with a random colour among those still open to it.

        Args:
            key: A JAX random key.
            colours: How many colours there are; in a cell, the number of channels K.
            order: Every vertex once, in the order to colour them. By default, `self.order()`.
            rule: When a set closes a colour to one of its vertices. Under "weak", when all its
                other vertices have that colour. Under "strong", when any of them has it.

        Returns:
            Integers, `[vertex]`: a colour from 0 to `colours` - 1, or -1 where none was open.

        Raises:
            InputError: If `order` does not hold each vertex exactly once.

        Example:
            Two colours are too few for a triangle, so one vertex goes without.

            >>> import jax
            >>> import jaxd2d
            >>> triangle = jaxd2d.Hypergraph(3, [(0, 1), (1, 2), (0, 2)])
            >>> sorted(triangle.colour(jax.random.key(0), colours=2).tolist())
            [-1, 0, 1]
        """
        colours = check_count("colours", colours, 1, MAX_CHANNELS)
        sequence = np.array(self.order() if order is None else list(order))
        if not np.array_equal(np.sort(sequence), np.arange(self.vertices)):
            raise InputError(f"order must hold each of 0 to {self.vertices - 1} once.")
        if Settings(rule=rule).rule == "strong":
            edge, listed = self._edge_table(self.edges + self.hyperedges), None
        else:
            entries = ((v, i) for i, members in enumerate(self.hyperedges) for v in members)
            shape = self._words, 1 << len(self.hyperedges).bit_length()  # few shapes to compile
            edge, listed = self._edge_table(self.edges), _ListedRule(_packed(shape, entries))
        colour = colour_in_order(
            RandomColour(key_words(key)),
            pad_to(jnp.asarray(sequence, jnp.int32), self._padded_vertices),
            edge,
            listed,
            ColouringSize(self.vertices, colours),
            padded_colours=bitset.whole_words(colours),
        )
        return np.asarray(colour[: self.vertices])

    def _edge_table(self, sets: Iterable[tuple[int, ...]]) -> Array:
        pairs = (pair for members in sets for pair in itertools.permutations(members, 2))
        return _packed((self._words, self._padded_vertices), pairs)

    def _smallest_last(self, monodegree: str) -> tuple[list[int], int]:
        entries = (t for s in self.hyperedges if len(s) == 3 for t in itertools.permutations(s))
        triples = _packed((self._padded_vertices, self._words, self._padded_vertices), entries)
        edge = self._edge_table(self.edges)
        order, bound = smallest_last(
            edge, StoredGraphs(triples), jnp.int32(self.vertices), monodegree
        )
        return order[: self.vertices].tolist(), int(bound)

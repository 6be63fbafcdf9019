"""A lower bound on each living vertex's monodegree, and whether it is exact."""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxd2d.arrays import at, indices, int32, put
from jaxd2d.hypergraph import bitset
from jaxd2d.hypergraph.bitset import NOBODY

_DELETED = 2**30  # stays above every living vertex, whatever later deletions take off it


def _shift(slots: int) -> int:
    return (slots - 1).bit_length() + 1


class Least(NamedTuple):
    """The vertex of least bound; the lowest, if there are several."""

    vertex: Array
    bound: Array
    is_exact: Array


class Bounds(NamedTuple):
    """Each vertex's bound, above its number, above a bit for exact. One minimum finds all three."""

    packed: Array

    @classmethod
    def of(cls, bound: Array, is_alive: Array) -> Self:
        """Bounds that are not known to be exact."""
        packed = bound << _shift(len(bound)) | indices(len(bound)) << 1
        return cls(jnp.where(is_alive, packed, _DELETED))

    def least(self) -> Least:
        shift = _shift(len(self.packed))
        least = functools.reduce(jnp.minimum, self.packed.reshape(-1, bitset.BITS)).min()
        return Least((least & (2**shift - 1)) >> 1, least >> shift, least & 1 == 1)

    def with_exact(self, x: Array, monodegree: Array, when: Array) -> Self:
        exact = monodegree << _shift(len(self.packed)) | x << 1 | 1
        return type(self)(put(self.packed, jnp.where(when, x, NOBODY), exact))

    def without(self, x: Array, loses_edge: Array, loses_pair: Array) -> Self:
        """After x is deleted. A lost pair may be replaced, so it leaves a bound in doubt."""
        lowered = self.packed - ((loses_edge + loses_pair) << _shift(len(self.packed)))
        return type(self)(put(lowered & ~loses_pair, x, _DELETED))

"""A lower bound on each living vertex's monodegree, and whether it is exact."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import indices, int32, put


def _shift(packed: Array) -> int:
    return (len(packed) - 1).bit_length() + 1


def _deleted(kind: Any) -> int:
    """Stays above every living vertex, whatever later deletions take off it."""
    return np.iinfo(kind).max // 256 * 256


class Least(NamedTuple):
    """The vertex of least bound; the lowest, if there are several."""

    vertex: Array
    bound: Array
    is_exact: Array


class Bounds(NamedTuple):
    """Each vertex's bound, above its number, above a bit for exact. One minimum finds all three."""

    packed: Array
    minimum: Array

    @classmethod
    def of(cls, bound: Array, is_alive: Array) -> Self:
        """Bounds that are not known to be exact."""
        kind = bitset.integer_type(np.int16 if len(bound) <= 64 else np.int32)
        packed = bound << _shift(bound) | indices(len(bound)) << 1
        return cls._from(jnp.where(is_alive, packed.astype(kind), _deleted(kind)))

    @classmethod
    def _from(cls, packed: Array) -> Self:
        return cls(packed, bitset.smallest(packed))

    @property
    def least(self) -> Least:
        shift, least = _shift(self.packed), int32(self.minimum)
        return Least((least & (2**shift - 1)) >> 1, least >> shift, least & 1 == 1)

    def with_bound(self, x: Array, bound: Array, is_exact: Array) -> Self:
        """The bounds with a new one for x, unless that is NOBODY."""
        return self._from(put(self.packed, x, bound << _shift(self.packed) | x << 1 | is_exact))

    def without(self, x: Array, loses_edge: Array, loses_pair: Array) -> Self:
        """The bounds once x, or NOBODY, is gone. A matching that loses a pair may gain another."""
        lost = (loses_edge + loses_pair) << _shift(self.packed)
        lowered = ((int32(self.packed) - lost) & ~loses_pair).astype(self.packed.dtype)
        return self._from(put(lowered, x, _deleted(lowered.dtype)))

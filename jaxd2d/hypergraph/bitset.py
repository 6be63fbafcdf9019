"""Sets of links or channels, packed 32 to a word.

A table of sets is laid out `[word, owner]`, so that one operation on a row of words serves every
owner at once. Lengths are multiples of 32.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, UInt32

from jaxd2d.arrays import at, indices, int32

BITS = 32
State = TypeVar("State")
Set = UInt32[Array, " words"]
Table = UInt32[Array, "words owners"]


def whole_words(length: int) -> int:
    """`length` rounded up to at least one whole word."""
    return max(-(-length // BITS), 1) * BITS


def word_of(member: ArrayLike) -> Array:
    """Which word holds `member`."""
    return int32(member) >> 5


def bit_of(member: ArrayLike) -> Array:
    """`member`'s bit within its word."""
    return np.uint32(1) << (int32(member) & 31).astype(jnp.uint32)


def union(words: Array, axis: int) -> Array:
    """Bitwise or along `axis`."""
    return lax.reduce_or(words, [axis % words.ndim])


def pack(mask: Bool[Array, "*batch members"]) -> UInt32[Array, "*batch words"]:
    """The last axis of `mask` as a set."""
    grouped = mask.reshape(*mask.shape[:-1], -1, BITS)
    bits = bit_of(lax.broadcasted_iota(jnp.int32, grouped.shape, grouped.ndim - 1))
    return union(jnp.where(grouped, bits, np.uint32(0)), -1)


def unpack(words: UInt32[Array, "*batch words"]) -> Bool[Array, "*batch members"]:
    """The inverse of `pack`."""
    bits = bit_of(lax.broadcasted_iota(jnp.int32, (*words.shape, BITS), words.ndim))
    return (words[..., None] & bits != 0).reshape(*words.shape[:-1], -1)


def only(member: ArrayLike, words: int) -> Set:
    """The set of one member; empty if that is out of range."""
    return jnp.where(indices(words) == word_of(member), bit_of(member), np.uint32(0))


def count(words: Array) -> Array:
    """The size of a set, or of each set in a table."""
    # Not a reduction, which for a large table XLA would hand to a library.
    return functools.reduce(lax.add, lax.population_count(words).astype(jnp.int32))


def first(words: Set) -> Array:
    """The least member, or the length of the range if there is none."""
    zeros_below = lax.population_count(~words & (words - np.uint32(1))).astype(jnp.int32)
    member = indices(len(words)) * BITS + zeros_below
    return jnp.min(jnp.where(words != 0, member, len(words) * BITS))


def argmax(values: Array) -> Array:
    """The first index of the largest value. Unlike `jnp.argmax`, a CPU vectorises it."""
    if jnp.issubdtype(values.dtype, jnp.floating):  # as integers in the same order
        bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
        values = bits ^ ((bits >> 31) & (2**31 - 1))
    return first(pack(values == values.reshape(-1, BITS).max(axis=1).max()))


def nth(words: Set, rank: Array) -> Array:
    """The member that has `rank` members below it."""
    member = indices(len(words) * BITS).reshape(-1, BITS)
    word = indices(len(words))
    earlier = count(jnp.where(word[:, None] < word[None, :], words[:, None], np.uint32(0)))
    within = lax.population_count(words[:, None] & (bit_of(member) - np.uint32(1)))
    is_past = earlier[:, None] + within.astype(jnp.int32) > rank
    return count(pack(~is_past.reshape(-1))) - 1


def owners_of(table: Table, member: ArrayLike) -> Bool[Array, " owners"]:
    """Whose sets hold `member`. In a symmetric table these are also `member`'s own set."""
    return at(table, word_of(member)) & bit_of(member) != 0


def for_each(words: Set, visit: Callable[[Array, State], State], state: State) -> State:
    """Folds `visit` over the members, least first."""

    def step(carry: tuple[Array, State]) -> tuple[Array, State]:
        left, state = carry
        member = first(left)
        return left & ~only(member, len(left)), visit(member, state)

    return lax.while_loop(lambda carry: union(carry[0], 0) != 0, step, (words, state))[1]

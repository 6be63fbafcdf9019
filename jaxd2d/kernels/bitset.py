"""Sets of links or channels, packed 32 to a word.

A table of sets is laid out `[word, owner]`, so that one operation on a row of words serves every
owner at once. Lengths are multiples of 32.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, UInt32

from jaxd2d.kernels.arrays import at, indices, int32, lookup, set_at, update
from jaxd2d.kernels.native import apart, jointly, unfused
from jaxd2d.kernels.target import is_for_cpu

BITS = 32
NOBODY = -1
_FEW_WORDS = 4  # so many are chosen among faster than they are looked up
_EACH_BIT = 1 << np.arange(BITS, dtype=np.uint32)
State = TypeVar("State")
Set = UInt32[Array, " words"]
Table = UInt32[Array, "words owners"]


def whole_words(length: int) -> int:
    """`length` rounded up to at least one whole word."""
    return max(-(-length // BITS), 1) * BITS


def integer_type(narrowest: Any) -> Any:
    """The narrowest type that will do on an accelerator, whose time goes into bytes; else int32."""
    return np.int32 if is_for_cpu() else narrowest


def member_type(length: int) -> Any:
    """The type for a vector of members."""
    return integer_type(np.int8 if length <= 128 else np.int32)


def word_of(member: ArrayLike) -> Array:
    """Which word holds `member`."""
    return int32(member) >> 5


def bit_of(member: ArrayLike) -> Array:
    """`member`'s bit within its word."""
    return np.uint32(1) << (int32(member) & 31).astype(jnp.uint32)


def union(words: Array, axis: int) -> Array:
    """Bitwise or along `axis`."""
    return lax.reduce_or(words, [axis % words.ndim])


def is_occupied(words: Iterable[Array]) -> Array:
    """Whether a set has a member, or which sets of a table have one."""
    # Written out, a CPU goes along the rows; as a reduction it would go down the columns.
    return functools.reduce(lax.bitwise_or, words) != 0


def pack(mask: Bool[Array, "*batch members"]) -> UInt32[Array, "*batch words"]:
    """The last axis of `mask` as a set."""
    grouped = mask.reshape(*mask.shape[:-1], -1, BITS)
    bits = jnp.broadcast_to(_EACH_BIT, grouped.shape)
    return union(jnp.where(grouped, bits, np.uint32(0)), -1)


def table_of(mask_of: Callable[[Array], Array], owners: Array, length: int) -> Table:
    """The table of each owner's mask, which must be false for those from `owners` on."""
    if not is_for_cpu():
        return pack(jax.vmap(mask_of)(indices(length))).T

    def add(owner: Array, table: Table) -> Table:
        return update(table, (None, owner), lambda _: pack(mask_of(owner)))

    return lax.fori_loop(int32(0), owners, add, jnp.zeros((length // BITS, length), jnp.uint32))


def symmetric(mask_of: Callable[[Array], Array], owners: Array, length: int) -> Table:
    """`table_of`, in which a also holds b if b holds a."""
    if not is_for_cpu():
        mask = jax.vmap(mask_of)(indices(length))
        return pack(mask | mask.T).T

    def add(owner: Array, tables: tuple[Table, Table]) -> tuple[Table, Table]:
        ones = unfused(lambda: -mask_of(owner).astype(jnp.uint32))
        as_owner = update(tables[0], (None, owner), lambda _: _packed_ones(ones))
        return as_owner, update(tables[1], (word_of(owner), None), (ones & bit_of(owner)).__or__)

    empty = jnp.zeros((length // BITS, length), jnp.uint32)
    return lax.bitwise_or(*lax.fori_loop(int32(0), owners, add, (empty, empty)))


def _packed_ones(ones: Array) -> Set:
    return union(ones.reshape(-1, BITS) & _EACH_BIT[None], -1)


def unpack(words: UInt32[Array, "*batch words"]) -> Bool[Array, "*batch members"]:
    """The inverse of `pack`."""
    if is_for_cpu() and words.ndim == 1 and len(words) <= _FEW_WORDS:
        return holds(words, indices(len(words) * BITS))
    bits = jnp.broadcast_to(_EACH_BIT, (*words.shape, BITS))
    flat = unfused(lambda: words[..., None] & bits).reshape(*words.shape[:-1], -1)
    return unfused(lambda: flat) != 0


def only(member: ArrayLike, words: int) -> Set:
    """The set of one member; empty if that is out of range."""
    return jnp.where(indices(words) == word_of(member), bit_of(member), np.uint32(0))


def identity(length: int) -> Table:
    """The table in which each owner's set is itself."""
    owner = indices(length)[None, :]
    return jnp.where(
        indices(length // BITS)[:, None] == word_of(owner), bit_of(owner), np.uint32(0)
    )


def count(words: Array) -> Array:
    """The size of a set, or of each set in a table."""
    # Not a reduction, which for a large table XLA would hand to a library.
    return functools.reduce(lax.add, lax.population_count(words).astype(jnp.int32))


def first(words: Set) -> Array:
    """The least member, or the length of the range if there is none."""
    zeros_below = lax.population_count(~words & (words - np.uint32(1))).astype(jnp.int32)
    member = jnp.where(words != 0, indices(len(words)) * BITS + zeros_below, len(words) * BITS)
    return functools.reduce(lax.min, member) if len(words) <= _FEW_WORDS else member.min()


def last(words: Set) -> Array:
    """The greatest member, or NOBODY."""
    top = indices(len(words)) * BITS + (BITS - 1) - int32(lax.clz(words))
    member = jnp.where(words != 0, top, NOBODY)
    return functools.reduce(lax.max, member) if len(words) <= _FEW_WORDS else member.max()


def with_member(table: Table, is_owner: Bool[Array, " owners"], member: Array) -> Table:
    """The table with `member` added to these owners' sets, unless it is NOBODY."""
    bit = unfused(lambda: jnp.where(member == NOBODY, np.uint32(0), bit_of(member)))
    bits = jnp.where(is_owner, bit, np.uint32(0))
    return (
        table | bits[None]
        if len(table) == 1
        else update(table, (word_of(member), None), bits.__or__)
    )


def _outermost_word(rows: Iterable[tuple[int, Array]]) -> tuple[Array, Array]:
    """For each set, the last of these numbered words that is not 0, and its first member."""
    word, offset = jnp.uint32(0), int32(0)
    for index, words in rows:
        word = jnp.where(words != 0, words, word)
        offset = jnp.where(words != 0, index * BITS, offset)
    return word, offset


def first_of_each(table: Iterable[Array]) -> Array:
    """The least member of each set, or NOBODY."""
    word, offset = _outermost_word(reversed(list(enumerate(table))))
    return offset + (BITS - 1) - int32(lax.clz(word & -word))


def last_of_each(table: Iterable[Array]) -> Array:
    """The greatest member of each set, or NOBODY."""
    word, offset = _outermost_word(enumerate(table))
    return offset + (BITS - 1) - int32(lax.clz(word))


def set_of(members: Array, is_chosen: Array, words: int) -> Set:
    """The set of the chosen entries of a vector of whole words."""
    bits = jnp.where(is_chosen, bit_of(members), np.uint32(0))
    in_word = (jnp.where(word_of(members) == w, bits, np.uint32(0)) for w in range(words))
    folded = (functools.reduce(lax.bitwise_or, x.reshape(-1, BITS)) for x in in_word)
    return jnp.stack([union(x, 0) for x in folded])


def holds(words: Set, members: Array) -> Array:
    """Whether the set holds each of these, which may be NOBODY."""
    word = word_of(members)
    if len(words) > _FEW_WORDS:
        held = lookup(words, word) & -(word >= 0).astype(jnp.uint32)
    else:  # masked, since a CPU does not vectorise a choice between loads
        masked = (bits & -(word == i).astype(jnp.uint32) for i, bits in enumerate(words))
        held = functools.reduce(lax.bitwise_or, masked)
    return held & bit_of(members) != 0


def _rows_to_fold(values: Array, harmless: np.ndarray) -> list[Array]:
    """A CPU vectorises a reduction of 32, and no longer one.

    One with too little in it is unrolled instead. So a lone row gets a `harmless` second, from the
    last 32 numbers of the type's range, which the values must stay out of.
    """
    if not is_for_cpu():
        return [values]
    rows = list(values.reshape(-1, BITS))
    return rows if rows[1:] else [values, jnp.asarray(harmless, values.dtype)]


def largest(values: Array) -> Array:
    """The maximum of a vector of whole words of integers."""
    harmless = np.iinfo(values.dtype).min + np.arange(BITS)
    return functools.reduce(jnp.maximum, _rows_to_fold(values, harmless)).max()


def largest_power(values: Array) -> Array:
    """`largest` for real numbers, unless all are negative: as integers, which a CPU vectorises."""
    bits = lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    return lax.bitcast_convert_type(largest(bits), values.dtype)


def smallest(values: Array) -> Array:
    """The minimum of a vector of whole words of integers."""
    harmless = np.iinfo(values.dtype).max - np.arange(BITS)
    return functools.reduce(jnp.minimum, _rows_to_fold(values, harmless)).min()


def _in_order(values: Array) -> Array:
    """Integers that are in the same order as these numbers."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    return bits ^ ((bits >> 31) & (2**31 - 1))


def argmax(values: Array) -> Array:
    """The first index of the largest value. Unlike `jnp.argmax`, a CPU vectorises it."""
    if not is_for_cpu():
        return lax.argmax(_in_order(values), 0, jnp.int32)
    values = apart(_in_order(values))
    return first(pack(values == largest(values)))


def rough_argmax(values: Array) -> Array:
    """`argmax` of real numbers in one pass. The index takes the place of their last few bits."""
    low = 2 ** (len(values) - 1).bit_length() - 1
    return ~largest(apart((_in_order(values) | low) - indices(len(values)))) & low


def nth(words: Set, rank: Array) -> Array:
    """The member that has `rank` members below it; NOBODY for a rank of -1."""
    word, first_member, left = words[0], int32(0), rank
    for index in range(1, len(words)):
        is_past = left >= (passed := count(word[None]))
        word, left = jnp.where(is_past, words[index], word), jnp.where(is_past, left - passed, left)
        first_member += BITS * is_past
    below = jnp.uint32(0)
    for step in np.array([16, 8, 4, 2, 1], np.uint32):
        is_past = count(word[None] << (BITS - step - below)) <= left
        below += jnp.where(is_past, step, np.uint32(0))
    return jnp.where(rank < 0, NOBODY, first_member + int32(below))


def owners_of(table: Table, member: ArrayLike) -> Bool[Array, " owners"]:
    """Whose sets hold `member`. In a symmetric table these are also `member`'s own set."""
    return at(table, word_of(member)) & bit_of(member) != 0


def ones_of(table: Table, member: ArrayLike) -> Array:
    """`owners_of` as 1 and 0, which a CPU adds faster than booleans. Nobody holds NOBODY."""
    held = at(table, word_of(member)) >> (int32(member) & 31).astype(jnp.uint32)
    return int32(held) & (~int32(member) >> 31 & 1)


def neighbours_of(table: Table, member: ArrayLike) -> Array:
    """`ones_of` in a symmetric table. An accelerator reads fewer bytes of the member's own set."""
    if is_for_cpu():
        return ones_of(table, member)
    words = jointly(jnp.where(int32(member) == NOBODY, np.uint32(0), at(table, member, axis=1)))
    return int32(unpack(words))


def for_each(words: Set, visit: Callable[[Array, State], State], state: State) -> State:
    """Folds `visit` over the members, least first."""

    # The member is carried, or XLA would work it out again for each use.
    def step(carry: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        member, left, state = carry
        left &= ~only(member, len(left))
        return first(left), left, visit(member, state)

    start = first(words), words, state
    return lax.while_loop(lambda carry: carry[0] < len(words) * BITS, step, start)[2]


def put_descending(vector: Array, words: Set, size: Array) -> Array:
    """`vector` with the set's members, of which there are `size`, at its start, greatest first."""
    if not is_for_cpu():
        rank = size - 1 - indices(len(vector))
        return jnp.where(rank >= 0, jax.vmap(nth, (None, 0))(words, rank), vector)

    def place(member: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        left, vector = so_far
        return left - 1, set_at(vector, left - 1, member)

    return for_each(words, place, (size, vector))[1]

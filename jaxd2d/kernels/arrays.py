"""Indexing for loop bodies: no negative indices to wrap, no scatter, and 32 bits throughout."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxd2d.kernels.native import unfused
from jaxd2d.kernels.target import is_for_cpu

# A whole number that may be traced. No type covers both an int and an array in arithmetic.
Count: TypeAlias = Any
AnyArray = TypeVar("AnyArray", Array, np.ndarray)


def int32(value: ArrayLike) -> Array:
    """`value` as int32, also where the user has turned 64-bit types on."""
    return jnp.asarray(value, jnp.int32)


def indices(size: int) -> Array:
    """0 to size - 1."""
    return lax.iota(jnp.int32, size)


def off_diagonal(size: int) -> Array:
    """A square mask that is false on the diagonal alone."""
    number = int32(_numbers(size))
    return number[:, None] != number[None, :]


def _numbers(size: int) -> np.ndarray:
    # Counted from 1 to stay a constant: an iota would be compared 64 bits at a time on a CPU.
    return np.arange(1, size + 1, dtype=np.int32)


def _unsigned(index: ArrayLike) -> Array:
    """Such an index is clamped in one step. A negative one then goes to the far end."""
    return jnp.asarray(index).astype(jnp.uint32)


def at(array: Array, index: ArrayLike, axis: int = 0) -> Array:
    """The slice at `index` along `axis`, or some other one if that is out of range."""
    return lax.dynamic_index_in_dim(
        array, _unsigned(index), axis, keepdims=False, allow_negative_indices=False
    )


def lookup(vector: Array, index: Array) -> Array:
    """The entry at each index; one out of range is clamped."""
    return vector.at[int32(index)].get(mode="clip", wrap_negative_indices=False)


def is_index(size: int, index: ArrayLike) -> Array:
    """True at `index` alone."""
    return int32(index) + 1 == _numbers(size) if is_for_cpu() else int32(index) == indices(size)


def is_under(size: int, stop: ArrayLike) -> Array:
    """True at the indices under `stop`."""
    return int32(stop) >= _numbers(size) if is_for_cpu() else indices(size) < stop


def put(vector: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """`vector` with one entry replaced; an index out of range changes nothing."""
    return jnp.where(is_index(len(vector), index), jnp.asarray(value, vector.dtype), vector)


def update(array: Array, where: tuple[Any, ...], change: Callable[[Array], ArrayLike]) -> Array:
    """`array` with `change` applied, in place, to the slice `where`: None takes a whole axis.

    To stay in place within a loop, read the array only through `change` or after the update.
    """
    start = [_unsigned(0 if index is None else index) for index in where]
    sizes = [size if index is None else 1 for size, index in zip(array.shape, where, strict=True)]
    fixed = [axis for axis, index in enumerate(where) if index is not None]

    def write(array: Array) -> Array:
        old = lax.dynamic_slice(array, start, sizes, allow_negative_indices=False)
        new = jnp.asarray(change(lax.squeeze(old, fixed)), array.dtype).reshape(sizes)
        return lax.dynamic_update_slice(array, new, start, allow_negative_indices=False)

    return unfused(write, array)


def set_at(vector: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """`put` for an index that is in range, which writes that entry alone."""
    return update(vector, (index,), lambda _: value)


def pad_to(array: Array, size: int, fill: float = 0) -> Array:
    """`array` with every axis extended to `size`."""
    return jnp.pad(array, [(0, size - length) for length in array.shape], constant_values=fill)


def row_sums(matrix: Array) -> Array:
    """Sums over the last axis. Folding it to 32 first keeps a small drop's sums in its kernel."""
    if matrix.dtype == bool:  # adding two masks would give their union
        matrix = int32(matrix)
    if matrix.shape[-1] % 32 == 0 and matrix.size:
        matrix = functools.reduce(jnp.add, jnp.split(matrix, matrix.shape[-1] // 32, axis=-1))
    return matrix.sum(axis=-1)


def weighted_rows(matrix: Array, weights: Array) -> Array:
    """`weights @ matrix` within a kernel, for whole words of rows."""
    if not is_for_cpu():
        return (weights[:, None] * matrix).sum(axis=0)

    def add_word(word: Array | int, total: Array) -> Array:  # written out, which a CPU vectorises
        rows, factors = (
            lax.dynamic_slice_in_dim(array, 32 * word, 32) for array in (matrix, weights)
        )
        terms = [rows[i] * factors[i] for i in range(32)]
        return total + functools.reduce(
            jnp.add, (sum(terms[i + 4 :: 4], terms[i]) for i in range(4))
        )

    words, zeros = len(weights) // 32, jnp.zeros_like(matrix[0])
    if words > 2:
        return lax.fori_loop(int32(0), int32(words), add_word, zeros)
    return unfused(lambda: functools.reduce(lambda x, i: add_word(i, x), range(words), zeros))


def sums_in_order(vectors: Sequence[Array]) -> Array:
    """The sum of each vector of whole words, in an order that no compiler may change."""
    folded = (functools.reduce(jnp.add, jnp.split(vector, len(vector) // 32)) for vector in vectors)
    matrix = unfused(jnp.stack, [unfused(lambda x=vector: x) for vector in folded])
    while matrix.shape[-1] > 1:
        matrix = unfused(jnp.add, *jnp.split(matrix, 2, axis=-1))
    return matrix[..., 0]

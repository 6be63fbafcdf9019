"""Indexing for loop bodies: no negative indices to wrap, no scatter, and 32 bits throughout."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxd2d.kernels import by_platform


def int32(value: ArrayLike) -> Array:
    """`value` as int32, also where the user has turned 64-bit types on."""
    return jnp.asarray(value, jnp.int32)


def indices(size: int) -> Array:
    """0 to size - 1."""
    return lax.iota(jnp.int32, size)


def at(array: Array, index: ArrayLike, axis: int = 0) -> Array:
    """The slice at `index` along `axis`; an index out of range is clamped."""
    return lax.dynamic_index_in_dim(
        array, int32(index), axis, keepdims=False, allow_negative_indices=False
    )


def is_index(size: int, index: ArrayLike) -> Array:
    """True at `index` alone."""
    # Counted from 1 to stay a constant: an iota would be compared 64 bits at a time on a CPU.
    return int32(index) + 1 == np.arange(1, size + 1, dtype=np.int32)


def put(vector: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """`vector` with one entry replaced; an index out of range changes nothing."""
    return jnp.where(is_index(len(vector), index), jnp.asarray(value, vector.dtype), vector)


def update(array: Array, where: tuple[Any, ...], change: Callable[[Array], ArrayLike]) -> Array:
    """`array` with `change` applied, in place, to the slice `where`: None takes a whole axis.

    To stay in place within a loop, read the array only through `change` or after the update.
    """
    start = [np.int32(0) if index is None else int32(index) for index in where]
    sizes = [size if index is None else 1 for size, index in zip(array.shape, where, strict=True)]
    fixed = [axis for axis, index in enumerate(where) if index is not None]

    def write(array: Array) -> Array:
        old = lax.dynamic_slice(array, start, sizes, allow_negative_indices=False)
        new = jnp.asarray(change(lax.squeeze(old, fixed)), array.dtype).reshape(sizes)
        return lax.dynamic_update_slice(array, new, start, allow_negative_indices=False)

    def write_apart(array: Array) -> Array:
        # On a CPU, XLA would fuse the write into later reads and then copy the whole array to
        # keep those valid. It fuses nothing across a loop, and cannot see that this runs once.
        is_due = start[fixed[0]] | 1 != 0
        return lax.while_loop(lambda s: s[0], lambda s: (~s[0], write(s[1])), (is_due, array))[1]

    return by_platform(array, cpu=write_apart, accelerator=write)


def pad_to(array: Array, size: int, fill: float = 0) -> Array:
    """`array` with every axis extended to `size`."""
    return jnp.pad(array, [(0, size - length) for length in array.shape], constant_values=fill)


def row_sums(matrix: Array) -> Array:
    """Sums over the last axis. Folding it to 32 first keeps a small drop's sums in its kernel."""
    if matrix.shape[-1] % 32 == 0 and matrix.size:
        matrix = functools.reduce(jnp.add, jnp.split(matrix, matrix.shape[-1] // 32, axis=-1))
    return matrix.sum(axis=-1)

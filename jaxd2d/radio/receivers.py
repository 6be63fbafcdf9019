"""Builds an array over all paths, one receiver at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxd2d.backend.arrays import at, indices, int32, update
from jaxd2d.backend.target import is_for_cpu
from jaxd2d.radio.drop import Size


def by_receiver(
    into: Callable[[Array, Array], Float[Array, "*channels tx"]], size: Size, like: Array
) -> Float[Array, "*channels rx tx"]:
    """`into(row, receiver)` for every row, in an array `like` this; zero past the last link.

    Receiver 0 is the eNB, and the pairs follow. The cellular links share it, so the last of their
    rows stands for all.
    """
    link, axis = indices(like.shape[-1]), like.ndim - 2
    links, enb_row = int32(size.cellular + size.pairs), int32(size.cellular) - 1

    def row_of(row: Array) -> Array:
        is_path = jnp.broadcast_to((link < links) & (row < links), like[..., 0, :].shape)
        return jnp.where(is_path, into(row, row - enb_row), 0).astype(like.dtype)

    def with_row(row: Array, values: Array, array: Array) -> Array:
        return update(array, (*[None] * axis, row, None), lambda _: values)

    if not is_for_cpu():
        return jax.vmap(row_of, out_axes=axis)(jnp.maximum(link, enb_row))
    found = lax.fori_loop(
        jnp.maximum(enb_row, 0),
        links,
        lambda row, array: with_row(row, row_of(row), array),
        jnp.zeros_like(like),
    )
    into_enb = at(found, enb_row, axis)
    return lax.fori_loop(int32(0), enb_row, lambda row, a: with_row(row, into_enb, a), found)

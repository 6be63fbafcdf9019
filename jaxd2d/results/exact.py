"""Sums and products of float32 numbers, with no rounding at any scale or sign.

A float32 is a whole number of 2^-149, with at most four bytes that are not zero. A device adds up
those bytes, each in the place that the exponent gives it. The host joins the places into Python's
unbounded integers. So nothing drifts over any number of drops, and a total is the same however
the drops are split among batches, devices, workers and restarts.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxd2d.backend.arrays import indices, int32

UNIT_BITS = 149  # a sum counts 2^-149, and a sum of products the square of that
_PLACES = 32  # where a number's lowest byte can stand
# Of 64 bits each, for storing a sum and a sum of products over 2^32 drops.
SUM_WORDS, PRODUCT_WORDS = 5, 10


class Digits(NamedTuple):
    """Totals in base 256 and without carries, as `[..., place of the lowest byte, byte]`."""

    sums: Any  # [row, column, ...]
    products: Any  # [row, pair of columns, ...]


def _bytes(word: Array, first: int = 0, length: int = 4) -> Array:
    """A word's four bytes along a new last axis of this length, from `first` on."""
    shift = 8 * (indices(length) - first).reshape(*[1] * word.ndim, length)
    byte = (word[..., None] >> jnp.clip(shift, 0, 24).astype(jnp.uint32)) & np.uint32(255)
    return jnp.where((shift >= 0) & (shift < 32), int32(byte), 0)


def _added(digits: Array, sign: Array, place: Array, places: int) -> Array:
    """`[drop, row, column, byte]` summed over the drops. A batch's worth fits in 32 bits."""
    _, rows, columns, length = digits.shape
    where = places * indices(rows * columns).reshape(1, rows, columns) + place
    totals = jnp.zeros((rows * columns * places, length), jnp.int32)
    totals = totals.at[where].add(sign[..., None] * digits, mode="promise_in_bounds")
    return totals.reshape(rows, columns, places, length)


def digits_of(values: Float[Array, "drops rows columns"]) -> Digits:
    """On a device: the sums of finite numbers, and of their products within a row."""
    bits = lax.bitcast_convert_type(values, jnp.int32)
    sign, exponent = jnp.where(bits < 0, int32(-1), int32(1)), (bits >> 23) & 255
    shift = jnp.maximum(exponent, 1) - 1
    mantissa = (bits & (2**23 - 1)) | (int32(exponent > 0) << 23)
    word, place = (mantissa << (shift & 7)).astype(jnp.uint32), shift >> 3

    def pairs(array: Array) -> tuple[Array, Array]:
        ends = np.triu_indices(array.shape[-1])
        first, second = (jnp.stack([array[..., i] for i in each], axis=-1) for each in ends)
        return first, second

    # By halves, whose products fit in a word.
    (low, other_low), (high, other_high) = pairs(word & np.uint32(0xFFFF)), pairs(word >> 16)
    crossed = low * other_high + high * other_low
    product = (
        _bytes(low * other_low, 0, 8) + _bytes(crossed, 2, 8) + _bytes(high * other_high, 4, 8)
    )
    return Digits(
        _added(_bytes(word), sign, place, _PLACES),
        _added(product, jnp.multiply(*pairs(sign)), jnp.add(*pairs(place)), 2 * _PLACES - 1),
    )


def _joined(digits: np.ndarray) -> np.ndarray:
    *where, place, byte = found = np.nonzero(digits)
    totals = np.zeros(digits.shape[:-2], object)
    np.add.at(
        totals, tuple(where), digits[found].astype(object) << 8 * (place + byte).astype(object)
    )
    return totals


def integers_of(digits: Digits) -> tuple[np.ndarray, np.ndarray]:
    """On the host: the sums `[row, column]` and the products `[row, column, column]`."""
    sums, pairs = map(_joined, digits)
    products, (first, second) = (
        np.zeros((*sums.shape, sums.shape[1]), object),
        np.triu_indices(sums.shape[1]),
    )
    products[:, first, second] = products[:, second, first] = pairs
    return sums, products


def as_words(integers: np.ndarray, words: int) -> np.ndarray:
    """Integers as files hold them: in two's complement along a new axis, the lowest word first."""
    content = b"".join(each.to_bytes(8 * words, "little", signed=True) for each in integers.flat)
    return np.frombuffer(content, "<i8").reshape(*integers.shape, words)


def from_words(words: np.ndarray) -> np.ndarray:
    """The integers that `as_words` was given."""
    rows = np.ascontiguousarray(words, "<i8").reshape(-1, words.shape[-1])
    integers = [int.from_bytes(row.tobytes(), "little", signed=True) for row in rows]
    return np.array(integers, object).reshape(words.shape[:-1])


class Moments(NamedTuple):
    """Means `[row, column]`, and differences `[row, column, other column]`."""

    mean: np.ndarray
    mean_se: np.ndarray
    diff: np.ndarray
    diff_se: np.ndarray


def moments(drops: int, sums: np.ndarray, products: np.ndarray) -> Moments:
    """Means and standard errors, in unbounded integers up to the last division."""
    scatter = drops * products - sums[:, :, None] * sums[:, None, :]
    own = np.diagonal(scatter, axis1=1, axis2=2)

    def mean(total: np.ndarray) -> np.ndarray:
        return (total / (drops << UNIT_BITS)).astype(float)

    def error(scatter: np.ndarray) -> np.ndarray:
        if drops < 2:
            return np.full(scatter.shape, np.nan)
        return np.sqrt((scatter / (drops**2 * (drops - 1) << 2 * UNIT_BITS)).astype(float))

    paired = own[:, :, None] + own[:, None, :] - 2 * scatter
    return Moments(mean(sums), error(own), mean(sums[:, :, None] - sums[:, None, :]), error(paired))

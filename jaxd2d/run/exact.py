"""Sums and products of float32 numbers, with no rounding at any scale or sign.

A float32 is a whole number of 2^-149, with at most four bytes that are not zero. A device adds up
those bytes, each in the place that the exponent gives it. The host joins the places into Python's
unbounded integers. So nothing drifts over any number of drops, and a total is the same however
the drops are split among batches, devices, workers and restarts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxd2d.kernels.arrays import indices, int32

UNIT_BITS = 149  # a sum counts 2^-149, and a sum of products the square of that
_PLACES = 32  # where a number's lowest byte can stand
# Of 64 bits each, for storing a sum and a sum of products over 2^32 drops.
SUM_WORDS, PRODUCT_WORDS = 5, 10


def _pairs(columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Every two columns once, and each with one more column, of ones, which gives its sum."""
    first, second = np.triu_indices(columns + 1)
    return first[:-1].astype(np.int32), second[:-1].astype(np.int32)


def _parts(values: Array) -> tuple[Array, Array, Array, Array]:
    """The sign, the place of the lowest byte, and the lower and upper two bytes from there."""
    bits = lax.bitcast_convert_type(values, jnp.int32)
    shift = jnp.maximum((bits >> 23) & 255, 1) - 1
    mantissa = (bits & (2**31 - 1)) - (shift << 23)  # this leaves the leading 1, if there is one
    word = (mantissa << (shift & 7)).astype(jnp.uint32)
    return (bits >> 31) | 1, shift >> 3, word & np.uint32(0xFFFF), word >> 16


def _bytes(word: Array, first: int) -> Array:
    """A word's bytes among the eight of a product, from `first` on."""
    place = (np.arange(8) - first).reshape(*[1] * word.ndim, 8)
    mask = np.where((place >= 0) & (place < 4), 255, 0).astype(np.uint32)
    return int32((word[..., None] >> (8 * (place % 4)).astype(np.uint32)) & mask)


def digits_of(values: Float[Array, "drops rows columns"]) -> Int[Array, "rows pairs places 8"]:
    """On a device: the sums of finite numbers and of their products within a row, in base 256.

    Nothing is carried, and a batch's worth fits in 32 bits.
    """
    _, rows, columns = values.shape
    values = jnp.pad(values, [(0, 0), (0, 0), (0, 1)], constant_values=1)
    (sign, place, low, high), (other_sign, other_place, other_low, other_high) = (
        _parts(values.at[..., ends].get(mode="promise_in_bounds", wrap_negative_indices=False))
        for ends in _pairs(columns)
    )
    # By halves, whose products fit in a word.
    crossed = low * other_high + high * other_low
    product = _bytes(low * other_low, 0) + _bytes(crossed, 2) + _bytes(high * other_high, 4)
    pairs, places = sign.shape[-1], 2 * _PLACES - 1
    where = places * indices(rows * pairs).reshape(1, rows, pairs) + place + other_place
    totals = jnp.zeros((rows * pairs * places, 8), jnp.int32).at[where]
    signed = (sign * other_sign)[..., None] * product
    digits = totals.add(signed, mode="promise_in_bounds", wrap_negative_indices=False)
    return digits.reshape(rows, pairs, places, 8)


def integers_of(digits: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """On the host: the sums `[row, column]` and the products `[row, column, column]`."""
    row, pair, place, byte = where = np.nonzero(digits)
    terms = digits[where].astype(object) << 8 * (place + byte).astype(object)
    first, second = (ends[pair] for ends in _pairs(columns))
    upper = np.zeros((len(digits), columns, columns + 1), object)
    np.add.at(upper, (row, first, second), terms)
    products = upper[..., :-1]
    is_lower = np.tri(columns, k=-1, dtype=bool)
    return upper[..., -1] >> UNIT_BITS, np.where(is_lower, products.mT, products)


def as_words(integers: np.ndarray, words: int) -> np.ndarray:
    """Integers as files hold them: in two's complement along a new axis, the lowest word first."""
    content = b"".join(
        integer.to_bytes(8 * words, "little", signed=True) for integer in integers.flat
    )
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
    squares = np.diagonal(scatter, axis1=1, axis2=2)

    def mean(total: np.ndarray) -> np.ndarray:
        return (total / (drops << UNIT_BITS)).astype(float)

    def error(scatter: np.ndarray) -> np.ndarray:
        if drops < 2:
            return np.full(scatter.shape, np.nan)
        return np.sqrt((scatter / (drops**2 * (drops - 1) << 2 * UNIT_BITS)).astype(float))

    paired = squares[:, :, None] + squares[:, None, :] - 2 * scatter
    return Moments(
        mean(sums), error(squares), mean(sums[:, :, None] - sums[:, None, :]), error(paired)
    )

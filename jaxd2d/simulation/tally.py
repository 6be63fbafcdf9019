"""Running sums over drops, kept as integers.

Each per-drop value is rounded once, to a multiple of 2^-22, and cut into five bytes. Sums and
products of those are exact. So nothing drifts over any number of drops, and the totals are the
same however the drops are split among batches, devices, workers and restarts.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxd2d.options.limits import MAX_BATCH

_FRACTION_BITS, _DIGITS = 22, 5
QUANTUM = 2.0**-_FRACTION_BITS
_PARTS = MAX_BATCH // 2**15  # of a batch: so many products of two bytes fit in 32 bits

# Rates are binned by their square root: the bins are 0.03 bit/s/Hz wide at 1, and 0.12 at 16.
# Bin 0 holds the unserved, and the last one everything above it too.
_BINS_PER_ROOT, RATE_BINS = 64, 513
RATE_EDGES = (np.arange(RATE_BINS) / _BINS_PER_ROOT) ** 2  # each bin's upper end


class Tally(NamedTuple):
    """Totals over a run of consecutive drops."""

    drops: Any
    sums: Any  # [metric, allocator, digit]
    products: Any  # [metric, allocator, digit, allocator, digit]
    histogram: Any  # [allocator, cellular or D2D, rate bin]
    reported: Any  # [allocator]: on how many drops it gave M(H)

    def plus(self, other: Self) -> Self:
        """The totals over both runs, on the host."""
        return type(self)(*(np.add(a, b, dtype=np.int64) for a, b in zip(self, other, strict=True)))


EMPTY = Tally(0, 0, 0, 0, 0)


def rate_bins(rate: Float[Array, " links"], is_served: Array) -> Int[Array, " links"]:
    """Which bin each rate falls in."""
    above = jnp.ceil(jnp.sqrt(rate) * _BINS_PER_ROOT).astype(jnp.int32)
    return jnp.where(is_served, jnp.clip(above, 1, RATE_BINS - 1), 0)


def tally_batch(
    values: Float[Array, "drops allocators metrics"],
    bins: Int[Array, "drops allocators links"],
    kind: Int[Array, " links"],
    counts: Bool[Array, " drops"],
    reports_bound: tuple[bool, ...],
) -> Tally:
    """Totals over the drops that count. `kind` is 0 for cellular, 1 for D2D and 2 for padding.

    The products are left in parts, for `whole` to add in 64 bits.
    """
    fixed = jnp.round(
        jnp.clip(values, 0, 2.0 ** (8 * _DIGITS - _FRACTION_BITS) - 1) * 2.0**_FRACTION_BITS
    )
    shifted = jnp.stack([jnp.floor(fixed / 256.0**i) for i in range(_DIGITS + 1)], axis=-1)
    digits = (shifted[..., :-1] - 256 * shifted[..., 1:]).astype(jnp.int32)
    digits = jnp.where(counts[:, None, None, None], digits, 0)
    parts = jnp.pad(digits, [(0, -len(digits) % _PARTS), (0, 0), (0, 0), (0, 0)])
    parts = parts.reshape(_PARTS, -1, *digits.shape[1:])
    products = jnp.einsum("pdami,pdbmj->pmaibj", parts, parts, precision=lax.Precision.HIGHEST)

    allocators = values.shape[1]
    row = 3 * jnp.arange(allocators, dtype=jnp.int32)[:, None] + kind[None, :]
    weight = jnp.broadcast_to(counts[:, None, None], bins.shape).astype(jnp.int32)
    flat = jnp.zeros(allocators * 3 * RATE_BINS, jnp.int32)
    histogram = flat.at[row[None] * RATE_BINS + bins].add(weight)
    drops = counts.sum(dtype=jnp.int32)
    return Tally(
        drops=drops,
        sums=digits.sum(axis=0, dtype=jnp.int32).transpose(1, 0, 2),
        products=products,
        histogram=histogram.reshape(allocators, 3, RATE_BINS)[:, :2],
        reported=drops * jnp.array(reports_bound, jnp.int32),
    )


def whole(tally: Tally) -> Tally:
    """What `tally_batch` gave, on the host."""
    return tally._replace(products=np.asarray(tally.products, np.int64).sum(axis=0))


class Moments(NamedTuple):
    """Means `[metric, allocator]`, and differences `[metric, allocator, baseline]`."""

    mean: np.ndarray
    mean_se: np.ndarray
    diff: np.ndarray
    diff_se: np.ndarray


def moments(tally: Tally) -> Moments:
    """Means and standard errors, in unbounded integers up to the last division."""
    drops, scale = int(tally.drops), 2**_FRACTION_BITS
    place = np.array([256**i for i in range(_DIGITS)], object)
    sums = tally.sums.astype(object) @ place
    products = (tally.products.astype(object) @ place).transpose(0, 1, 3, 2) @ place
    scatter = drops * products - sums[:, :, None] * sums[:, None, :]
    own = np.diagonal(scatter, axis1=1, axis2=2)

    def mean(total: np.ndarray) -> np.ndarray:
        return (total / (drops * scale)).astype(float)

    def error(scatter: np.ndarray) -> np.ndarray:
        if drops < 2:
            return np.full(scatter.shape, np.nan)
        return np.sqrt((scatter / (drops**2 * (drops - 1) * scale**2)).astype(float))

    paired = own[:, :, None] + own[:, None, :] - 2 * scatter
    return Moments(mean(sums), error(own), mean(sums[:, :, None] - sums[:, None, :]), error(paired))


def percentile(histogram: np.ndarray, share: float) -> float:
    """The rate that `share` of a histogram lies under, interpolated within its bin."""
    below = np.cumsum(histogram)
    if below[-1] == 0:
        return np.nan
    wanted = share * below[-1]
    index = int(np.searchsorted(below, wanted))
    around = slice(max(index - 1, 0), index + 1)
    return float(np.interp(wanted, below[around], RATE_EDGES[around]))

"""The distribution of links' rates, as counts."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxd2d.kernels.arrays import indices, int32
from jaxd2d.radio.drop import Size

# Rates are binned by their square root: the bins are 0.03 bit/s/Hz wide at 1, and 0.12 at 16.
# Bin 0 holds the unserved, and the last one everything above it too.
_BINS_PER_ROOT, RATE_BINS = 64, 513
RATE_EDGES = (np.arange(RATE_BINS) / _BINS_PER_ROOT) ** 2  # each bin's upper end


def rate_bins(rate: Float[Array, " links"], is_served: Array) -> Int[Array, " links"]:
    """Which bin each rate falls in."""
    above = jnp.ceil(jnp.sqrt(rate.astype(jnp.float32)) * _BINS_PER_ROOT).astype(jnp.int32)
    return jnp.where(is_served, jnp.clip(above, 1, RATE_BINS - 1), 0)


def histogram_of(
    bins: Int[Array, "drops allocators links"], is_counted: Bool[Array, " drops"], size: Size
) -> Int[Array, "allocators 2 bins"]:
    """The counts of the cellular UEs and of the pairs, over the drops that count."""
    _, allocators, padded_links = bins.shape
    link = indices(padded_links)
    kind = int32(link >= size.cellular) + int32(link >= size.cellular + size.pairs)
    kind = jnp.where(is_counted[:, None, None], kind[None, None, :], 2)  # 2 is padding
    where = (3 * indices(allocators)[None, :, None] + kind) * RATE_BINS + bins
    counts = jnp.zeros(allocators * 3 * RATE_BINS, jnp.int32).at[where]
    found = counts.add(1, mode="promise_in_bounds", wrap_negative_indices=False)
    return found.reshape(allocators, 3, RATE_BINS)[:, :2]


def percentile(histogram: np.ndarray, share: float) -> float:
    """The rate that `share` of a histogram lies under, interpolated within its bin.

    NaN if that is the last bin, which has no upper end.
    """
    below = np.cumsum(histogram)
    if below[-1] == 0:
        return np.nan
    wanted = share * below[-1]
    index = int(np.searchsorted(below, wanted))
    if index == RATE_BINS - 1:
        return np.nan
    around = slice(max(index - 1, 0), index + 1)
    return float(np.interp(wanted, below[around], RATE_EDGES[around]))

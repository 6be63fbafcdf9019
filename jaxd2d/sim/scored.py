"""An allocation together with what came of it, which is what metrics get."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.radio.drop import UNSERVED, Drop
from jaxd2d.radio.rates import received_mw
from jaxd2d.radio.shannon import shannon_rate

NO_BOUND = np.float32(np.nan)


@jax.tree_util.register_pytree_with_keys_class
class Scored(Allocation):
    """A final allocation, in the same form from every allocator, and its outcome on the true gains.

    `power_share` is 0 for an unserved link, and otherwise 1 unless a power was set. Where the
    allocator gives none, `order` is -1 throughout, and the two bounds are NaN.
    """

    PARTS = (*Allocation.PARTS, "signal_mw", "interference_mw", "sinr", "rate")
    power_share: Float[Array, " links"]
    signal_mw: Float[Array, " links"]
    interference_mw: Float[Array, " links"]
    sinr: Float[Array, " links"]
    rate: Float[Array, " links"]

    def __new__(cls, *parts: Any) -> Self:
        found = super().__new__(cls, *parts[: len(Allocation.PARTS)])
        vars(found).update(list(zip(cls.PARTS, parts, strict=False))[len(Allocation.PARTS) :])
        return found

    def without_padding(self, links: int) -> Self:
        """Cuts every array down to the links that are not padding."""
        cut: Self = jax.tree.map(lambda part: part[:links] if part.ndim else part, self)
        return cut


def scored(drop: Drop, allocation: Allocation) -> Scored:
    """The rates of an allocation, and all that goes with them."""
    channel, share = allocation.channel, allocation.power_share
    is_served = allocation.is_sending & drop.is_present
    # Not by `is_served`, which would take the gradient from a share of 0.
    has_channel = (channel != UNSERVED) & drop.is_present
    signal_mw, others_mw = (jnp.where(has_channel, x, 0) for x in received_mw(drop, channel, share))
    sinr = signal_mw / (drop.noise_mw + others_mw)
    bounds = allocation.monodegree_bound, allocation.upper_bound
    monodegree_bound, upper_bound = (NO_BOUND if x is None else jnp.float32(x) for x in bounds)
    return Scored(
        channel,
        jnp.full_like(channel, -1) if allocation.order is None else allocation.order,
        monodegree_bound,
        jnp.where(is_served, 1 if share is None else share, 0).astype(sinr.dtype),
        upper_bound,
        signal_mw,
        jnp.where(is_served, others_mw, 0),
        sinr,
        shannon_rate(signal_mw, drop.noise_mw + others_mw),
    )

"""What an allocator returns, and what comes of that on the true gains."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxd2d.kernels.arrays import pad_to
from jaxd2d.radio.network import UNSERVED, Links
from jaxd2d.radio.rate import link_rate

NO_BOUND = np.float32(np.nan)


def _is_same(part: ArrayLike | None, other: ArrayLike | None) -> bool:
    if part is other or part is None or other is None:
        return part is other
    return np.array_equal(part, other)


class Allocation(NamedTuple):
    """What an allocator decided for one drop of V links, and what it found on the way.

    `allocate` returns one. It is a pytree, so under `vmap` each array gains a leading axis. It is
    a named tuple of five parts, which `==` compares by value. A part that does not apply is None.

    Args:
        channel: `[V]` integers: each link's channel from 0 to K - 1, or -1 if it is unserved.
        order: `[V]` integers: the links in the order that `graph` or `hypergraph` coloured them.
        monodegree_bound: M(H), from `hypergraph` with the exact monodegree and Q up to 2. More
            channels than this serve every link.
        power_share: `[V]`: each link's power over its full power, under power control.
        upper_bound: From `optimal`, outside `jit`. No allocation has a larger objective. On
            several cells it is for one cell, as the capacity is.

    Example:
        >>> import numpy as np
        >>> allocation = Allocation(np.array([0, -1, 0]), power_share=np.array([1.0, 0.0, 0.0]))
        >>> allocation.is_sending.tolist()
        [True, False, False]
        >>> allocation == allocation._replace(power_share=None)
        False
    """

    channel: Int[Array, "*batch links"]
    order: Int[Array, "*batch links"] | None = None
    monodegree_bound: Int[Array, "*batch"] | None = None
    power_share: Float[Array, "*batch links"] | None = None
    upper_bound: Float[Array, "*batch"] | None = None

    @property
    def is_sending(self) -> Bool[Array, "*batch links"]:
        """Which links are served: those with a channel, unless power control switched them off."""
        has_channel = self.channel != UNSERVED
        return has_channel if self.power_share is None else has_channel & (self.power_share > 0)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Allocation) and all(map(_is_same, self, other))

    def __ne__(self, other: object) -> bool:
        return not self == other


def allocation_of(answer: Any) -> Allocation:
    """What a user may return in place of one: the channels, alone or with the power shares."""
    match answer:
        case Allocation():
            return answer
        case Outcome():
            return Allocation(answer.channel, power_share=answer.power_share)
        case (channel, power_share) if np.ndim(channel) > 0:
            return Allocation(channel, power_share=power_share)
    return Allocation(answer)


def resized(allocation: Allocation, links: int) -> Allocation:
    """An allocation padded with unserved links, or cut down."""

    def fitted(array: Array, fill: int) -> Array:
        return array if len(array) == links else pad_to(array[:links], links, fill)

    order, share = allocation.order, allocation.power_share
    return allocation._replace(
        channel=fitted(allocation.channel, UNSERVED),
        order=None if order is None else fitted(order, 0),
        power_share=None if share is None else fitted(share, 0),
    )


class Outcome(NamedTuple):
    """A final allocation, in one form for every allocator, with its rates. A metric is given this.

    `power_share` is 0 for an unserved link, and otherwise 1 unless a power was set. Where the
    allocator gives none, `order` is -1 throughout, and the two bounds are NaN.
    """

    channel: Int[Array, " links"]
    order: Int[Array, " links"]
    monodegree_bound: Float[Array, ""]
    power_share: Float[Array, " links"]
    upper_bound: Float[Array, ""]
    signal_mw: Float[Array, " links"]
    interference_mw: Float[Array, " links"]
    sinr: Float[Array, " links"]
    rate: Float[Array, " links"]

    @classmethod
    def of(cls, links: Links, allocation: Allocation) -> Self:
        """What comes of an allocation."""
        channel, share = allocation.channel, allocation.power_share
        is_served = allocation.is_sending & links.is_active
        # Not by `is_served`, which would take the gradient from a share of 0.
        has_channel = (channel != UNSERVED) & links.is_active
        signal_mw, others_mw = (
            jnp.where(has_channel, power_mw, 0) for power_mw in links.received_mw(channel, share)
        )
        sinr = signal_mw / (links.noise_mw + others_mw)
        monodegree_bound, upper_bound = (
            jnp.float32(NO_BOUND if bound is None else bound)
            for bound in (allocation.monodegree_bound, allocation.upper_bound)
        )
        return cls(
            channel,
            jnp.full_like(channel, -1) if allocation.order is None else allocation.order,
            monodegree_bound,
            jnp.where(is_served, 1 if share is None else share, 0).astype(sinr.dtype),
            upper_bound,
            signal_mw,
            jnp.where(is_served, others_mw, 0),
            sinr,
            link_rate(signal_mw, links.noise_mw + others_mw),
        )

    @property
    def is_sending(self) -> Bool[Array, " links"]:
        """Which links are served."""
        return self.power_share > 0

    def without_padding(self, links: int) -> Self:
        """Cuts every array down to the links that are not padding."""
        return type(self)(*(part[:links] if part.ndim else part for part in self))

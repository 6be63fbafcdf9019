"""One drop: what an allocator is given."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxd2d.backend.arrays import indices, int32, pad_to
from jaxd2d.backend.pytrees import register_by_value
from jaxd2d.options.spec import is_traced

UNSERVED = -1
_SIZES = "cellular", "links", "channels"


class _Fixed(int):
    """A size that stays a plain number under jit and vmap, so that it can shape arrays."""


class Size(NamedTuple):
    """N, M and K, as ints or as traced values."""

    cellular: Any
    pairs: Any
    channels: Any


class Slots(NamedTuple):
    """Array lengths for links and channels. Many sizes share them, and so share a program."""

    links: int
    channels: int
    most_links: int  # a bound on V, tighter where the work grows exponentially with it


@dataclasses.dataclass(frozen=True)
class Drop:
    """Received powers in one cell. Make one with `draw_drop` or `drop_from_gains`.

    `power_mw[rx, tx]` is what link rx's receiver gets from link tx's transmitter. The first
    `cellular` links are cellular UEs and the others, up to `links`, D2D pairs. Built-in
    allocators also take drops that are padded with zeros past `links`.
    """

    power_mw: Float[Array, "*batch rx tx"]
    noise_mw: Any
    cellular: Any
    links: Any
    channels: Any
    channel_slots: int
    most_links: int

    @property
    def link_slots(self) -> int:
        """The length of a per-link array."""
        return self.power_mw.shape[-1]

    @property
    def _links(self) -> Any:
        # A NumPy allocator gets NumPy throughout.
        return (np.arange if isinstance(self.power_mw, np.ndarray) else indices)(self.link_slots)

    @property
    def is_cellular(self) -> Bool[Array, " links"]:
        """Which links are cellular UEs."""
        return self._links < self.cellular

    @property
    def is_present(self) -> Bool[Array, " links"]:
        """Which links are not padding."""
        return self._links < self.links

    @property
    def signal_mw(self) -> Float[Array, " links"]:
        """What each receiver gets from its own transmitter."""
        return self.power_mw.reshape(-1)[:: self.link_slots + 1]

    def by_kind(self, cellular: ArrayLike, d2d: ArrayLike) -> Array:
        """One value for each link, picked by its kind."""
        where: Any = (
            np.where
            if isinstance(self.power_mw, np.ndarray) and not any(map(is_traced, (cellular, d2d)))
            else jnp.where
        )
        return where(self.is_cellular, cellular, d2d).astype(self.power_mw.dtype)

    def padded(self, link_slots: int) -> Self:
        """The same drop in longer arrays, with sizes that kernels take as arguments."""
        sizes: dict[str, Any] = {name: int32(getattr(self, name)) for name in _SIZES}
        return dataclasses.replace(self, power_mw=pad_to(self.power_mw, link_slots), **sizes)

    def trimmed(self, size: Size) -> Self:
        """The same drop without padding, its sizes being plain ints."""
        links = size.cellular + size.pairs
        power_mw = self.power_mw[:links, :links]
        cellular, links, channels = map(_Fixed, (size.cellular, links, size.channels))
        return type(self)(power_mw, self.noise_mw, cellular, links, channels, channels, links)


register_by_value(
    Drop,
    [field.name for field in dataclasses.fields(Drop)],
    lambda name, value: name in ("channel_slots", "most_links") or isinstance(value, _Fixed),
)

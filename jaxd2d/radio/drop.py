"""One drop: what an allocator is given."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxd2d.errors import InputError
from jaxd2d.kernels.arrays import indices, int32, is_under, lookup
from jaxd2d.kernels.bitset import whole_words
from jaxd2d.options.spec import is_traced
from jaxd2d.plugins.pytrees import register_by_value

UNSERVED = -1
_SIZES = "cellular", "links", "channels"
_Kind = TypeVar("_Kind", bound=type)


class _Fixed(int):
    """A size that stays a plain number under jit and vmap, so that it can shape arrays."""


class Size(NamedTuple):
    """The UEs and the pairs of all the cells, and K, as ints or as traced values."""

    cellular: Any
    pairs: Any
    channels: Any

    def of_cell(self, cells: int) -> "Size":
        """N, M and K."""
        return Size(self.cellular // cells, self.pairs // cells, self.channels)


class PaddedSize(NamedTuple):
    """Array lengths for links and channels. Many sizes share them, and so share a program."""

    links: int
    channels: int
    most_links: int  # a bound on V, tighter where the work grows exponentially with it
    channel_gains: int = 0  # where each channel has its own; these are too large to pad as far
    cells: int = 1
    receivers: int = 0  # with each eNB once, where the size is fixed; or else as many as `links`

    @property
    def of_cell(self) -> "PaddedSize":
        """The lengths for one of the cells, which has its share of `most_links`."""
        most_links = self.most_links // self.cells
        return self._replace(links=whole_words(most_links), most_links=most_links, cells=1)


def cell_of(link: Any, size: Size, cells: int, arrays: Any = jnp) -> Any:
    """The cell of each of these links. Padding is in the last."""
    if cells == 1:
        return arrays.zeros_like(link)
    is_cellular = link < size.cellular
    among = arrays.where(is_cellular, link, link - size.cellular)
    count = arrays.maximum(arrays.where(is_cellular, size.cellular, size.pairs), 1)
    # In floats, since a CPU divides integers one at a time. The half keeps rounding harmless.
    cell = (among.astype("float32") + 0.5) * cells / count.astype("float32")
    return arrays.minimum(cell.astype(link.dtype), cells - 1)


def _taking_released_names(kind: _Kind) -> _Kind:
    """Lets `Drop(channel_slots=...)` and `dataclasses.replace` take that field's other name."""
    init = kind.__init__  # type: ignore[misc]

    @functools.wraps(init)
    def renaming(self: Any, *args: Any, **fields: Any) -> None:
        if "channel_slots" in fields:
            fields["padded_channels"] = fields.pop("channel_slots")
        init(self, *args, **fields)

    kind.__init__ = renaming  # type: ignore[misc]
    return kind


@_taking_released_names
@dataclasses.dataclass(frozen=True)
class Drop:
    """One snapshot of a cell: the power that each receiver gets from each transmitter.

    Make one with `draw_drop` or `drop_from_gains`. Allocators, metrics, `rates` and `sinr` take it.
    It is a pytree whose sizes stay plain ints under `jit` and `vmap`. Links 0 to N - 1 are the
    cellular UEs, and the others, up to V - 1, the D2D pairs.

    With several cells, the UEs of them all come first, cell by cell, and then the pairs, cell by
    cell. `cell` gives each link's cell, as `[V]` integers.

    Attributes:
        power_mw: `[V, V]` as `[rx, tx]`: what link rx's receiver gets from link tx's transmitter
            at full power, in mW. Where channels differ, this is the mean over them.
        noise_mw: The noise at a receiver on one channel, in mW.
        cellular: N, times the number of cells.
        links: V = N + M, times the number of cells.
        channels: K.
        padded_channels: The length of an array over channels. In a drop that you get, K.
        most_links: A static bound on `links`. In a drop that you get, V.
        channel_power_mw: `[K, V, V]` in mW if each channel has its own gains, and otherwise None.
        known: The drop as allocators get it, under imperfect `csi`, and otherwise None.
        full_power_mw: `[V]`: what each transmitter sends with before any power control, in mW.
            An open loop has set it already.
        cells: The number of cells.

    Example:
        >>> import jaxd2d
        >>> drop = jaxd2d.drop_from_gains(np.eye(2) * 1e-8, jaxd2d.Scenario(cellular=1, pairs=1))
        >>> drop.links, drop.is_cellular.tolist(), drop.signal_mw.shape
        (2, [True, False], (2,))
    """

    power_mw: Float[Array, "*batch rx tx"]
    noise_mw: Any
    cellular: Any
    links: Any
    channels: Any
    padded_channels: int
    most_links: int
    channel_power_mw: Float[Array, "*batch channels rx tx"] | None = None
    known: "Drop | None" = None
    full_power_mw: Float[Array, "*batch tx"] | None = None
    cells: int = 1

    @property
    def padded_links(self) -> int:
        """The length of an array over links: V, or more within a built-in allocator."""
        return self.power_mw.shape[-1]

    @property
    def link_slots(self) -> int:
        """Another name for `padded_links`."""
        return self.padded_links

    @property
    def channel_slots(self) -> int:
        """Another name for `padded_channels`."""
        return self.padded_channels

    def _is_among_first(self, count: Any) -> Any:
        if isinstance(self.power_mw, np.ndarray):  # a NumPy allocator gets NumPy throughout
            return np.arange(self.padded_links) < count
        return is_under(self.padded_links, count)

    @property
    def is_cellular(self) -> Bool[Array, " links"]:
        """Which links are cellular UEs."""
        return self._is_among_first(self.cellular)

    @property
    def is_present(self) -> Bool[Array, " links"]:
        """Which links are not padding."""
        return self._is_among_first(self.links)

    @property
    def cell(self) -> Int[Array, " links"]:
        """Each link's cell, from 0."""
        arrays = np if isinstance(self.power_mw, np.ndarray) else jnp
        link = arrays.arange(self.padded_links, dtype=np.int32)
        cell: Array = cell_of(link, size_in(self), self.cells, arrays)
        return cell

    @property
    def signal_mw(self) -> Float[Array, " links"]:
        """What each receiver gets from its own transmitter."""
        return self.power_mw.reshape(-1)[:: self.padded_links + 1]

    def by_kind(self, cellular: ArrayLike, d2d: ArrayLike) -> Array:
        """One value for each link, picked by its kind."""
        where: Any = (
            np.where
            if isinstance(self.power_mw, np.ndarray) and not any(map(is_traced, (cellular, d2d)))
            else jnp.where
        )
        return where(self.is_cellular, cellular, d2d).astype(self.power_mw.dtype)

    def as_known(self) -> "Drop":
        """The drop that an allocator gets."""
        return self if self.known is None else self.known

    def averaged(self) -> Self:
        """The drop with the mean powers on every channel."""
        return dataclasses.replace(self, channel_power_mw=None, known=None)

    def in_use(self, channel: Array, power_share: Array | None = None) -> Self:
        """One matrix for an allocation: what each receiver gets on its own channel."""
        power_mw = self.power_mw
        if self.channel_power_mw is not None and self.padded_links:
            rows = jnp.reshape(jnp.asarray(self.channel_power_mw), (-1, self.padded_links))
            own = jnp.maximum(int32(channel), 0) * self.padded_links + indices(self.padded_links)
            power_mw = lookup(rows, own)
        if power_share is not None:
            power_mw = power_mw * power_share[None, :]
        return dataclasses.replace(self.averaged(), power_mw=power_mw)

    def _resized(self, resize: Callable[[Array], Array], **sizes: Any) -> Self:
        by_channel, known, full_mw = self.channel_power_mw, self.known, self.full_power_mw
        return dataclasses.replace(
            self,
            power_mw=resize(self.power_mw),
            channel_power_mw=None if by_channel is None else resize(by_channel),
            known=None if known is None else known._resized(resize, **sizes),
            full_power_mw=None if full_mw is None else resize(full_mw),
            **sizes,
        )

    def padded(self, padded_links: int) -> Self:
        """The same drop in longer arrays, with sizes that kernels take as arguments."""
        return self.padded_to(PaddedSize(padded_links, self.padded_channels, self.most_links))

    def padded_to(self, size: PaddedSize) -> Self:
        """The same drop with links and channels padded, so that other sizes share its program."""
        sizes = {name: int32(getattr(self, name)) for name in _SIZES}
        return self._resized(
            lambda x: with_padding(x, size.links, size.channel_gains),
            **sizes,
            padded_channels=size.channels,
            most_links=size.most_links,
        )

    def trimmed(self, size: Size) -> Self:
        """The same drop without padding, its sizes being plain ints."""
        links = size.cellular + size.pairs
        sizes = dict(zip(_SIZES, map(_Fixed, (size.cellular, links, size.channels)), strict=True))
        return self._resized(
            lambda x: without_padding(x, size),
            **sizes,
            padded_channels=size.channels,
            most_links=links,
        )


def size_in(drop: Drop) -> Size:
    """A drop's sizes."""
    return Size(drop.cellular, drop.links - drop.cellular, drop.channels)


def check_one_drop(drop: Any) -> None:
    """Refuses a batch of drops, or something else in a drop's place."""
    if not isinstance(drop, Drop):
        raise InputError(
            f"drop must be a jaxd2d.Drop, not {type(drop).__name__}. Make one with draw_drop or "
            "drop_from_gains."
        )
    if drop.power_mw.ndim != 2:
        raise InputError("This takes one drop. Use jax.vmap for a batch of them.")


def with_padding(array: Array, padded_links: int, padded_channels: int = 0) -> Array:
    """`[tx]`, `[rx, tx]` or `[channel, rx, tx]`, extended with zeros."""
    links = [(0, padded_links - array.shape[-1])] * min(array.ndim, 2)
    return jnp.pad(array, [(0, max(padded_channels - n, 0)) for n in array.shape[:-2]] + links)


def without_padding(array: Array, size: Size) -> Array:
    """Cuts an array over links, and perhaps channels, down to a size."""
    links = slice(size.cellular + size.pairs)
    return array[(slice(size.channels), links, links)[-array.ndim :]]


def is_static(field: str, value: Any) -> bool:
    """Whether a drop's field stays a plain number under jit and vmap."""
    return field in ("padded_channels", "most_links") or isinstance(value, _Fixed)


def register_drop(kind: Any) -> None:
    """Makes a kind of drop a pytree."""
    register_by_value(kind, [x.name for x in dataclasses.fields(kind)], is_static, ["cells"])


register_drop(Drop)

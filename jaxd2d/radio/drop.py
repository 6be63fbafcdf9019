"""One drop as users see it: without padding, in JAX's arrays or in NumPy's."""

import dataclasses
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxd2d.errors import InputError
from jaxd2d.radio.shape import Size, cell_of

STATIC = {"static": True}  # marks a field that JAX leaves as it is, and compiles into a program


@jax.tree_util.register_dataclass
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
    noise_mw: Float[Array, "*batch"]
    cellular: int = dataclasses.field(metadata=STATIC)
    links: int = dataclasses.field(metadata=STATIC)
    channels: int = dataclasses.field(metadata=STATIC)
    channel_power_mw: Float[Array, "*batch channels rx tx"] | None = None
    known: "Drop | None" = None
    full_power_mw: Float[Array, "*batch tx"] | None = None
    cells: int = dataclasses.field(default=1, metadata=STATIC)

    @property
    def _arrays(self) -> ModuleType:
        return np if isinstance(self.power_mw, np.ndarray) else jnp

    @property
    def size(self) -> Size:
        """The UEs and the pairs of all the cells, and K."""
        return Size(self.cellular, self.links - self.cellular, self.channels)

    @property
    def is_cellular(self) -> Bool[Array, " links"]:
        """Which links are cellular UEs."""
        is_cellular: Array = self._arrays.arange(self.links, dtype=np.int32) < self.cellular
        return is_cellular

    @property
    def cell(self) -> Int[Array, " links"]:
        """Each link's cell, from 0."""
        link = self._arrays.arange(self.links, dtype=np.int32)
        return cell_of(link, self.size, self.cells, self._arrays)

    @property
    def signal_mw(self) -> Float[Array, "*batch links"]:
        """What each receiver gets from its own transmitter."""
        paths_mw = self.power_mw.reshape(*self.power_mw.shape[:-2], self.links**2)
        return paths_mw[..., :: self.links + 1]


def check_one_drop(drop: object) -> None:
    """Refuses a batch of drops, or something else in a drop's place."""
    if not isinstance(drop, Drop):
        raise InputError(
            f"drop must be a jaxd2d.Drop, not {type(drop).__name__}. Make one with draw_drop or "
            "drop_from_gains."
        )
    if drop.power_mw.ndim != 2:
        raise InputError("This takes one drop. Use jax.vmap for a batch of them.")

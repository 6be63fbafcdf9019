"""Runs an allocator or a path loss that is written in NumPy, on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxd2d.allocators.table import as_allocation
from jaxd2d.backend.functions import name_of
from jaxd2d.errors import InputError
from jaxd2d.radio.path_loss import Path
from jaxd2d.radio.randomness import key_words


def _on_host(tree: Any) -> Any:
    """Arrays that the function may write into, and plain numbers."""
    return jax.tree.map(lambda leaf: np.array(leaf) if np.ndim(leaf) else leaf.item(), tree)


def _allocation(function: Callable[..., Any], sets_powers: bool, words: Any, *given: Any) -> Any:
    drop, settings = _on_host(given)
    found = function(np.random.default_rng(np.asarray(words)), drop, settings)
    found = as_allocation(found, drop.link_slots, np.asarray)
    channel = np.clip(np.asarray(found.channel, np.int64), -2, 2**31 - 1).astype(np.int32)
    if sets_powers != (found.power_share is not None):
        raise InputError(
            f"{name_of(function)} returned {'no ' * sets_powers}powers, so wrap it in from_numpy "
            f"with sets_powers={not sets_powers}."
        )
    return (channel, np.asarray(found.power_share, np.float32)) if sets_powers else channel


def _losses_db(function: Callable[..., Any], path: Path) -> np.ndarray:
    loss_db = np.asarray(function(_on_host(path)), np.float32)
    return np.broadcast_to(loss_db, path.distance_m.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class _FromNumpy:
    function: Callable[..., Any]
    sets_powers: bool

    @property
    def __name__(self) -> str:
        return name_of(self.function)

    def __call__(self, first: Any, *rest: Any) -> Any:
        result: Any
        if isinstance(first, Path):
            callback = functools.partial(_losses_db, self.function)
            result = jax.ShapeDtypeStruct(first.distance_m.shape, np.float32)
        else:
            callback = functools.partial(_allocation, self.function, self.sets_powers)
            first, shape = key_words(first), (rest[0].link_slots,)
            channel, share = (jax.ShapeDtypeStruct(shape, kind) for kind in (np.int32, np.float32))
            result = (channel, share) if self.sets_powers else channel
        return jax.pure_callback(callback, result, first, *rest, vmap_method="sequential")


def from_numpy(function: Callable[..., Any], *, sets_powers: bool = False) -> Callable[..., Any]:
    """Makes an allocator or a path loss in NumPy, SciPy or plain Python fit for any use here.

    It is given NumPy arrays, a drop at a time, from several threads. An allocator takes
    `(rng, drop, settings)`, where `rng` is a `numpy.random.Generator` seeded by the drop's key.
    With `sets_powers` it returns `(channel, power_share)`.

    >>> import jaxd2d
    >>> def nobody(rng, drop, settings):
    ...     return [-1] * drop.links
    >>> jaxd2d.simulate(allocators=from_numpy(nobody), drops=3).d2d_outage.item()
    30.0
    """
    if not callable(function):
        raise InputError(f"from_numpy takes a function, not {type(function).__name__}.")
    return _FromNumpy(function, bool(sets_powers))

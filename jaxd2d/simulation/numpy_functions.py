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


def _allocation(function: Callable[..., Any], words: Any, *given: Any) -> tuple[np.ndarray, ...]:
    drop, settings = _on_host(given)
    found = function(np.random.default_rng(np.asarray(words)), drop, settings)
    found = as_allocation(found, drop.link_slots, np.asarray)
    channel = np.clip(np.asarray(found.channel, np.int64), -2, 2**31 - 1).astype(np.int32)
    share = channel >= 0 if found.power_share is None else found.power_share
    return channel, np.asarray(share, np.float32)


def _losses_db(function: Callable[..., Any], path: Path) -> np.ndarray:
    loss_db = np.asarray(function(_on_host(path)), np.float32)
    return np.broadcast_to(loss_db, path.distance_m.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class _FromNumpy:
    function: Callable[..., Any]

    @property
    def __name__(self) -> str:
        return name_of(self.function)

    def __call__(self, first: Any, *rest: Any) -> Any:
        run: Callable[..., Any]
        result: Any
        if isinstance(first, Path):
            run, result = _losses_db, jax.ShapeDtypeStruct(first.distance_m.shape, np.float32)
        else:
            run, first, shape = _allocation, key_words(first), (rest[0].link_slots,)
            result = tuple(jax.ShapeDtypeStruct(shape, kind) for kind in (np.int32, np.float32))
        callback = functools.partial(run, self.function)
        return jax.pure_callback(callback, result, first, *rest, vmap_method="sequential")


def from_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    """Makes an allocator or a path loss in NumPy, SciPy or plain Python fit for any use here.

    It is given NumPy arrays, a drop at a time, from several threads. An allocator takes
    `(rng, drop, settings)`, where `rng` is a `numpy.random.Generator` seeded by the drop's key.

    >>> import jaxd2d
    >>> def nobody(rng, drop, settings):
    ...     return [-1] * drop.links
    >>> jaxd2d.simulate(allocators=from_numpy(nobody), drops=3).d2d_outage.item()
    30.0
    """
    if not callable(function):
        raise InputError(f"from_numpy takes a function, not {type(function).__name__}.")
    return _FromNumpy(function)

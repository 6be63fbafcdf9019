"""Users' functions, told apart by what they compute.

JAX keeps a compiled program for as long as a function is the same object. After an edit to a
global or an array that the function reads, that would silently give the old numbers.
"""

import dataclasses
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

FUNCTION_MARK = "function "


def name_of(function: Callable[..., Any]) -> str:
    """What a function is called in results."""
    return str(getattr(function, "__name__", "custom"))


@dataclasses.dataclass(frozen=True)
class Pinned:
    """A function and a digest of what it computed when pinned; equal only if both are."""

    function: Callable[..., Any]
    digest: str

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __str__(self) -> str:
        return f"{FUNCTION_MARK}{name_of(self.function)} {self.digest}"


def _constants(traced: Any) -> Iterator[Any]:
    """Every array in a jaxpr, inner ones included; its text shows only their shapes."""
    yield from getattr(traced, "consts", ())
    for equation in getattr(getattr(traced, "jaxpr", traced), "eqns", ()):
        yield from (each.val for each in equation.invars if isinstance(each, Literal))
        for inner in jax.tree.leaves(list(equation.params.values())):
            yield from _constants(inner)


def pin(function: Callable[..., Any], use: Callable[[], Any]) -> Pinned:
    """Pins a function by tracing `use`, which calls it once."""
    traced = jax.make_jaxpr(use)()
    digest = hashlib.sha256(re.sub(r" at (0x[0-9a-f]+|\S+:\d+)", "", str(traced)).encode())
    for constant in _constants(traced):
        if isinstance(constant, jax.core.Tracer):
            digest.update(str(id(constant)).encode())
            continue
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return Pinned(function, digest.hexdigest()[:12])

"""Random numbers addressed by what they are for, not by their place in an array.

A `jax.random` draw changes with its shape, so padding would change a drop. Here each number is
Threefry-2x32 of the drop's key and a counter made of a stream, a row and a column. The rounds
are written out because JAX's CPU version is a loop that nothing fuses with.
"""

import functools
import math
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxd2d.kernels.native import both_apart

KeyWords = UInt32[Array, "2"]

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_KEY_PARITY = 0x1BD11BDA


class Stream(IntEnum):
    """What a random number is for.

    They count from 1, since `jax.random` counts from 0 and users' allocators get the same key.
    """

    TRANSMITTER = 1
    RECEIVER = 2
    PATH = 3
    SHADOWING = 4
    COLOUR = 5
    RANDOM_CHANNEL = 6
    SEARCH_NOISE = 7
    SEARCH_WINDOW = 8
    SOFT_COLOUR = 9
    PERTURBATION = 10
    CHANNEL_FADE = 11
    STALENESS = 12
    USER_PLACEMENT = 13
    USER_FADE = 14
    HEADING = 15
    SLOT = 16
    AGEING = 17
    TREND = 18


def drop_key(seed: ArrayLike, index: ArrayLike) -> PRNGKeyArray:
    """The key of a simulation's drop: `fold_in(key(seed), index)`, for any array of indices."""
    return folded_in((np.uint32(0), jnp.asarray(seed, jnp.uint32)), index)


def run_words(seed: int, branch: int | None = None) -> np.ndarray:
    """On the host: the words of `key(seed)`, with any branch folded in.

    Within a batch's program, that second fold keeps JAX 0.11's CPU compiler busy for minutes.
    """
    words: Any = np.array([[0], [seed]], np.uint32)
    counter: Any = np.array([[0], [branch or 0]], np.uint32)
    return np.concatenate(words if branch is None else threefry(words, *counter))


def folded_in(words: Any, number: ArrayLike, row: ArrayLike = 0) -> PRNGKeyArray:
    """`jax.random.fold_in` on a key's words, which has a `row` of 0."""
    both = threefry(words, jnp.asarray(row, jnp.uint32), jnp.asarray(number, jnp.uint32))
    return typed_key(jnp.stack(both, axis=-1))


def typed_key(words: Array) -> PRNGKeyArray:
    """The JAX key of these words."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@functools.cache
def example_key() -> jax.ShapeDtypeStruct:
    """The type of a drop's key, to trace a function with."""
    form: jax.ShapeDtypeStruct = jax.eval_shape(lambda: drop_key(0, 0))
    return form


def key_words(key: PRNGKeyArray) -> KeyWords:
    """The two words of a typed or a raw JAX key."""
    return jax.random.key_data(key)[-2:]


def threefry(key: KeyWords, x: Array, y: Array, in_two_loops: bool = False) -> tuple[Array, Array]:
    """The 20-round Threefry-2x32 block cipher of Salmon et al.

    Each round waits for the last. In two shorter loops, a CPU works on more entries at a time.
    """
    schedule = key[0], key[1], key[0] ^ key[1] ^ np.uint32(_KEY_PARITY)
    x, y = x + schedule[0], y + schedule[1]
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ ((y << np.uint32(shift)) | (y >> np.uint32(32 - shift)))
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + np.uint32(group)
        if in_two_loops and group == 3:
            x, y = both_apart(x, y)
    return x, y


def uniforms(key: KeyWords, stream: Stream, row: ArrayLike, column: Array) -> tuple[Array, Array]:
    """Two independent float32 numbers strictly between 0 and 1 for each (row, column)."""
    high = jnp.asarray(row).astype(jnp.uint32) + np.uint32(stream << 24)
    first, second = (
        ((bits >> np.uint32(9)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23
        for bits in threefry(key, high, column.astype(jnp.uint32), in_two_loops=True)
    )
    return first, second


def stream_key(key: KeyWords, stream: Stream, row: ArrayLike = 0) -> PRNGKeyArray:
    """A key for a user's function, independent of the drop's other random numbers."""
    return folded_in(key, 0, jnp.asarray(row).astype(jnp.uint32) + np.uint32(stream << 24))


def slot_key(key: KeyWords, slot: ArrayLike) -> PRNGKeyArray:
    """The key of a later slot of the episode that has this key, which is that of its slot 0."""
    return folded_in(key, slot, Stream.SLOT << 24)


def pick(uniform: Array, count: ArrayLike) -> Array:
    """A uniform number as a whole number under `count`; -1 if `count` is 0."""
    return jnp.minimum((uniform * count).astype(jnp.int32), jnp.asarray(count, jnp.int32) - 1)


def _blocks(key: KeyWords, purpose: int, shape: tuple[int, ...]) -> Array:
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return jnp.stack(threefry(key, jnp.uint32(purpose), counter), axis=-1)


@functools.cache
def _generator_in_32_bits() -> Any:
    def random_bits(key: KeyWords, width: int, shape: tuple[int, ...]) -> Array:
        words = _blocks(key, 1, shape)
        if width == 64:  # only where the user has turned 64-bit types on
            # Not a bitcast, which under vmap may take the batch for the pair of words.
            return words[..., 0].astype(jnp.uint64) | words[..., 1].astype(jnp.uint64) << 32
        return words[..., 0].astype(f"uint{width}")

    return define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: jnp.stack([0 * seed, seed]).astype(jnp.uint32),
        split=lambda key, shape: _blocks(key, 0, shape),
        random_bits=random_bits,
        fold_in=lambda key, data: jnp.stack(threefry(key, jnp.uint32(2), jnp.uint32(data))),
        name="jaxd2d",
    )


def key_in_32_bits(key: PRNGKeyArray, stream: Stream) -> PRNGKeyArray:
    """A key for libraries that call `jax.random`, whose own generator counts in 64 bits."""
    words = _blocks(key_words(key), stream << 24, ())
    return jax.random.wrap_key_data(words, impl=_generator_in_32_bits())

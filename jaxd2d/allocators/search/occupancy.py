"""The links on each channel and their interference, kept up to date as links come and go."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxd2d.allocators.problem import LinkTerms, Problem
from jaxd2d.kernels import bitset
from jaxd2d.kernels.arrays import at, indices, int32, is_index, put, row_sums, set_at
from jaxd2d.kernels.channel_sums import sums_by_channel
from jaxd2d.kernels.loops import each_of
from jaxd2d.kernels.native import apart
from jaxd2d.kernels.rows import sum_of_rows
from jaxd2d.radio.network import UNSERVED


def scaled(power: Array, share: Array | None) -> Array:
    """A power at this share of itself."""
    return power if share is None else power * share


def positive(values: Array) -> Array:
    """The values, with 0 in place of any that is negative or NaN."""
    return jnp.where(values > 0, values, 0)


class Occupancy(NamedTuple):
    """An allocation, with what each served link gets from the others on its channel.

    A pair that leaves is subtracted, which can cancel in float32. Only `of` is exact.
    """

    channel: Int[Array, " links"]
    from_pairs: Float[Array, " links"]
    from_ue: Float[Array, "cells links"]
    ue_on_channel: Int[Array, "cells channels"]  # each cell's UE there, or UNSERVED
    share: Float[Array, " links"] | None  # of full power; change it only for an unserved link
    on_own_channel: LinkTerms | None  # where channels differ

    @classmethod
    def of(
        cls, problem: Problem, channel: Array, share: Array | None, padded_channels: int
    ) -> Self:
        """Works out the interference from each link's channel and power."""
        zeros, ues = jnp.zeros_like(problem.weight), int32(row_sums(problem.is_cellular))
        each_cell = lax.div(ues, int32(problem.cells))

        def ues_of(is_ue: Array) -> Array:
            number = apart(jnp.where(is_ue & (channel >= 0), indices(len(channel)) + 1, 0))
            return sums_by_channel([number], channel, ues, padded_channels)[0]

        ue_number = each_of(ues_of, problem.ues_by_cell)
        state = cls(
            channel.astype(bitset.member_type(padded_channels)),
            zeros,
            zeros,
            (ue_number - 1).astype(bitset.member_type(len(channel))),
            share,
            problem.terms_on(int32(channel)) if problem.is_selective else None,
        )

        def heard(x: Array) -> Array:
            return jnp.where(state.is_on(k := at(channel, x)), state.sent_by(problem, x, k), 0)

        def from_ues_of(cell: Array) -> Array:
            return sum_of_rows(heard, cell * each_cell, (cell + 1) * each_cell, zeros)

        return state._replace(
            from_pairs=sum_of_rows(heard, ues, problem.links, zeros),
            from_ue=each_of(from_ues_of, indices(problem.cells)),
        )

    def interference(self, but_for: Bool[Array, " cells"] | None = None) -> Float[Array, " links"]:
        """What each served link gets from the others; `but_for` the UEs of some cells."""
        from_ue = self.from_ue if but_for is None else self.from_ue * ~but_for[:, None]
        return functools.reduce(jnp.add, from_ue, self.from_pairs)

    def rivals(self, problem: Problem, x: Array) -> Int[Array, " channels"]:
        """On each channel, the UE that x would have to displace, or UNSERVED."""
        own = jnp.where(problem.cell_if_ue(x)[:, None], int32(self.ue_on_channel), UNSERVED)
        return functools.reduce(jnp.maximum, own)

    def _with_ue(self, cells: Bool[Array, " cells"], k: Array, ue: Array | int) -> Array:
        is_there = cells[:, None] & is_index(self.ue_on_channel.shape[1], k)[None, :]
        return jnp.where(is_there, jnp.asarray(ue, self.ue_on_channel.dtype), self.ue_on_channel)

    def terms(self, problem: Problem) -> LinkTerms:
        """Each served link's terms, on its channel and at its power."""
        return (self.on_own_channel or problem.terms).at_share(self.share)

    def is_on(self, k: Array) -> Array:
        """Whether each link is on channel k, or unserved if that is UNSERVED."""
        return self.channel == k.astype(self.channel.dtype)

    def share_of(self, x: Array) -> Array | None:
        """One link's share of full power; None where all send at that."""
        return None if self.share is None else at(self.share, x)

    def sent_by(self, problem: Problem, x: Array, k: Array) -> Float[Array, " links"]:
        """What every link would get from x on channel k."""
        return scaled(problem.from_link(x, k), self.share_of(x))

    def without_link(self, problem: Problem, x: Array, k: Array) -> Self:
        """Takes link x off its channel k. Nothing happens if k is UNSERVED."""
        is_cellular, cell = at(problem.is_cellular, x), problem.cell_if_ue(x)
        gone = jnp.where(self.is_on(k), self.sent_by(problem, x, k), 0)
        return self._replace(
            channel=put(self.channel, jnp.where(k == UNSERVED, -1, x), UNSERVED),
            from_pairs=positive(self.from_pairs - gone * ~is_cellular),
            from_ue=self.from_ue * ~(self.is_on(k)[None, :] & cell[:, None]),
            ue_on_channel=self._with_ue(cell, k, UNSERVED),
        )

    def with_channel_cleared(self, k: Array) -> Self:
        """Takes every link off channel k. Nothing happens if k is UNSERVED."""
        return self._replace(
            channel=jnp.where(self.is_on(k), UNSERVED, self.channel),
            ue_on_channel=self._with_ue(jnp.ones(len(self.from_ue), bool), k, UNSERVED),
        )

    def with_link(self, problem: Problem, x: Array, k: Array) -> Self:
        """Puts the unserved link x on channel k. If x is a UE, k must have none of its cell."""
        is_cellular, is_x = at(problem.is_cellular, x), is_index(len(self.channel), x)
        sent = jnp.where(self.is_on(k), self.sent_by(problem, x, k), 0)
        into_x = scaled(problem.into_link(x, k), self.share)
        from_pairs = row_sums(jnp.where(self.is_on(k) & ~problem.is_cellular, into_x, 0))
        ues, cell = at(self.ue_on_channel, k, axis=1), problem.cell_if_ue(x)
        from_ues = jnp.stack([at(into_x, ue) * (ue != UNSERVED) for ue in ues])
        own, there = self.on_own_channel, problem.terms_on(k).of(x)
        own = own and jax.tree.map(lambda each, term: set_at(each, x, term), own, there)
        return self._replace(
            on_own_channel=own,
            channel=put(self.channel, x, k),
            from_pairs=jnp.where(is_x, from_pairs, self.from_pairs + sent * ~is_cellular),
            from_ue=jnp.where(
                is_x[None, :], from_ues[:, None], self.from_ue + sent[None, :] * cell[:, None]
            ),
            ue_on_channel=self._with_ue(cell, k, x),
        )

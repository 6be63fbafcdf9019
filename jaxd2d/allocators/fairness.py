"""The proportional-fair scheduler: weights that follow what each link has had in earlier slots."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxd2d.kernels.arrays import pad_to
from jaxd2d.options.settings import Settings
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.shannon import shannon_rate

_START_SHARE = 0.001
_LEAST_RATE = 1e-20  # a smaller one's weight, times the user's, could leave float32


def _start_rates(drop: Drop) -> Float[Array, " links"]:
    """A share of each link's rate alone on its best channel, so that no fixed rate is small."""
    known = drop.as_known()
    signal_mw = known.signal_mw
    if (by_channel := known.channel_power_mw) is not None:
        signal_mw = by_channel.reshape(len(by_channel), -1)[:, :: drop.padded_links + 1].max(axis=0)
    alone = shannon_rate(signal_mw, known.noise_mw)
    return jnp.where(alone > _LEAST_RATE, _START_SHARE * alone, 0)


class Fairness(NamedTuple):
    """What the scheduler remembers. It starts at zero.

    Recent rates that have decayed to nothing would tie, and the same links would always win. So
    one that sinks under its link's start rate keeps a share of that: 1/2, 1/3 and so on.
    """

    recent_rate: Float[Array, " links"]
    kept_share: Float[Array, " links"]

    def weights(self, drop: Drop) -> Float[Array, " links"]:
        """The factors on the links' weights in this slot."""
        start = _start_rates(drop)
        had = jnp.maximum(self.recent_rate, self.kept_share * start)
        return jnp.where(start > 0, 1 / jnp.where(start > 0, had + start, 1), 0)

    def after(self, drop: Drop, rate: Array, window: float, slots_a_decision: ArrayLike) -> Self:
        """Once the links have had these rates for a slot."""
        recent_rate = self.recent_rate + ((rate - self.recent_rate) / window).astype(rate.dtype)
        shrunk = self.kept_share / (1 + self.kept_share / slots_a_decision)
        kept_share = jnp.where(recent_rate > _start_rates(drop), 1, shrunk)
        return type(self)(recent_rate, kept_share.astype(rate.dtype))


def with_link_weights(settings: Settings, weight: Float[Array, " links"]) -> Settings:
    """The settings with these factors on their `link_weights`, which become one array."""
    if settings.link_weights is not None:
        weight *= pad_to(jnp.asarray(settings.link_weights, weight.dtype), len(weight))
    return settings.unchecked(link_weights=weight)


def has_fair_weights(settings: Settings) -> bool:
    """Whether these are the settings of a slot under a fairness window."""
    return settings.fairness_window is not None and isinstance(settings.link_weights, Array)

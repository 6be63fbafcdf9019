"""The coordinates in which parameters are moved and perturbed. All of them are in dB.

A threshold and its slope trade off along a narrow valley, since the SNRs lie far from 0 dB. So a
slope turns about its kind's mean SNR: the thresholds' coordinates are their values at that SNR.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxd2d.hypergraph.thresholds import snr_db
from jaxd2d.options.settings import SLOPES, THRESHOLDS
from jaxd2d.radio.network import Links
from jaxd2d.tuning.parameters import Bounds, Parameters

_THRESHOLDS_OF = dict(zip(SLOPES, (THRESHOLDS[::2], THRESHOLDS[1::2]), strict=True))
_USUAL_SPREAD_DB = 10.0  # of the SNRs of one kind of link
_DEAD_SNR_DB = -100.0  # a link with no gain would drag the mean far from all the others
_SLOPES_TRIED = 4001


def mean_snrs_db(links: Links) -> Float[Array, "2"]:
    """The mean SNR of the UEs and that of the pairs, or 0 for a kind that has no link."""
    link_snr_db, kinds = snr_db(links), jnp.stack([links.is_cellular, ~links.is_cellular])
    is_counted = kinds & (links.is_active & (link_snr_db > _DEAD_SNR_DB))[None]
    return jnp.where(is_counted, link_snr_db[None], 0).sum(1) / jnp.maximum(is_counted.sum(1), 1)


class Coordinates(NamedTuple):
    """For each slope that moves, the SNR that it turns about, and its coordinate at a slope of 1.

    Without any, the coordinates are the parameters themselves.
    """

    pivot_db: Mapping[str, float | Array] = {}
    span_db: Mapping[str, float | Array] = {}

    @classmethod
    def about(
        cls, means_db: Sequence[float] | Array, names: Collection[str], held: Collection[str] = ()
    ) -> Self:
        """The coordinates for these names. `held` are the thresholds in use that are not tuned."""
        pivot_db: dict[str, Any] = {
            name: means_db[i] for i, name in enumerate(SLOPES) if name in names
        }
        # A held threshold turns about 0 dB, so a step of the slope shifts it much more.
        span_db = {
            name: max(abs(mean_db), _USUAL_SPREAD_DB)
            if {*held} & {*_THRESHOLDS_OF[name]}
            else _USUAL_SPREAD_DB
            for name, mean_db in pivot_db.items()
        }
        return cls(pivot_db, span_db)

    def shifted(self, values: Parameters, slopes: Parameters) -> Parameters:
        """The values, with the thresholds raised by what these slopes add at the pivots."""
        return values | {
            name: values[name] + slopes[slope] * pivot_db
            for slope, pivot_db in self.pivot_db.items()
            for name in _THRESHOLDS_OF[slope]
            if name in values
        }

    def point(self, parameters: Parameters) -> Parameters:
        """The coordinates of some parameters."""
        slopes = {name: parameters[name] * span for name, span in self.span_db.items()}
        return self.shifted(parameters, parameters) | slopes

    def parameters(self, point: Parameters) -> Parameters:
        """The parameters at some coordinates."""
        slopes = {name: point[name] / span for name, span in self.span_db.items()}
        return self.shifted(point, {name: -slope for name, slope in slopes.items()}) | slopes

    def nearest_within(self, point: Parameters, bounds: Bounds) -> Parameters:
        """On the host, the parameters within their bounds whose coordinates are nearest."""

        def clipped(point: Parameters) -> Parameters:
            return {
                name: np.clip(value, *bounds[name])
                for name, value in self.parameters(point).items()
            }

        # A threshold's bound is a slanted line here, so the nearest point may have another slope.
        for slope, span_db in self.span_db.items():
            slopes = np.append(clipped(point)[slope], np.linspace(*bounds[slope], _SLOPES_TRIED))
            reached = self.point(clipped(point | {slope: slopes * span_db}))
            coupled = (name for name in (slope, *_THRESHOLDS_OF[slope]) if name in point)
            distance = sum((reached[name] - point[name]) ** 2 for name in coupled)
            point = point | {slope: slopes[np.argmin(distance)] * span_db}
        return clipped(point)


AS_THEY_ARE = Coordinates()

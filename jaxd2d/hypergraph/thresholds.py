"""Each link's own delta and eta: its kind's, plus a slope times its SNR, plus its offset."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxd2d.backend.arrays import pad_to
from jaxd2d.backend.native import apart
from jaxd2d.options.settings import Settings
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.units import each_from_db

_LEAST_MW = 1e-37  # keeps an SNR finite, so that a slope of 0 adds exactly nothing

PerLink = Float[Array, " links"]


def snr_db(drop: Drop) -> PerLink:
    """Each link's SNR at full power, on the gains that the sets are built from."""
    signal, noise = (
        jnp.log(jnp.clip(each, _LEAST_MW, 1 / _LEAST_MW))
        for each in (apart(drop.as_known().signal_mw), drop.noise_mw)
    )
    return 10 / math.log(10) * (signal - noise)


def _own_db(drop: Drop, settings: Settings, cellular_db: float, d2d_db: float) -> PerLink:
    slope = drop.by_kind(settings.snr_slope_c, settings.snr_slope_d)
    own_db = drop.by_kind(cellular_db, d2d_db) + slope * snr_db(drop).astype(slope.dtype)
    if settings.threshold_offsets_db is None:
        return own_db
    offsets_db = jnp.asarray(settings.threshold_offsets_db, own_db.dtype)
    return own_db + pad_to(offsets_db, drop.padded_links)


def delta_db(drop: Drop, settings: Settings) -> PerLink:
    """Each link's edge threshold."""
    return _own_db(drop, settings, settings.delta_c_db, settings.delta_d_db)


def eta_db(drop: Drop, settings: Settings) -> PerLink:
    """Each link's hyperedge threshold."""
    return _own_db(drop, settings, settings.eta_c_db, settings.eta_d_db)


def delta_of(drop: Drop, settings: Settings) -> PerLink:
    """Each link's linear edge threshold."""
    return each_from_db(delta_db(drop, settings))


def eta_of(drop: Drop, settings: Settings) -> PerLink:
    """Each link's linear hyperedge threshold."""
    return each_from_db(eta_db(drop, settings))

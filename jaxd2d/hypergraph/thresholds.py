"""Each link's own delta and eta: its kind's, plus a slope times its SNR, plus its offset."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxd2d.kernels.arrays import pad_to
from jaxd2d.kernels.native import apart
from jaxd2d.kernels.target import for_device
from jaxd2d.options.settings import Settings
from jaxd2d.options.spec import is_traced
from jaxd2d.plugins.pytrees import slopes_of
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.units import each_from_db, from_db

_LEAST_MW = 1e-37  # keeps an SNR finite, so that a slope of 0 adds exactly nothing

PerLink = Float[Array, " links"]


def snr_db(drop: Drop) -> PerLink:
    """Each link's SNR at full power, on the gains that the sets are built from."""
    signal, noise = (
        jnp.log(jnp.clip(each, _LEAST_MW, 1 / _LEAST_MW))
        for each in (apart(drop.as_known().signal_mw), drop.noise_mw)
    )
    return 10 / math.log(10) * (signal - noise)


def unless_diverged(settings: Settings, result: Array, instead: float) -> Array:
    """`result`, or `instead` if a traced slope or offset is not finite.

    Those cannot be refused, and a network that has diverged must not seem to gain.
    """
    given = jax.tree.leaves([slopes_of(settings), settings.threshold_offsets_db])
    if not (traced := [jnp.isfinite(each).all() for each in given if is_traced(each)]):
        return result
    return jnp.where(jnp.stack(traced).all(), result, instead)


def _own_db(drop: Drop, settings: Settings, cellular_db: float, d2d_db: float) -> PerLink:
    slope = drop.by_kind(*slopes_of(settings))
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


def _own_ratio(drop: Drop, settings: Settings, *levels_db: float) -> PerLink:
    def of_each_link() -> PerLink:
        return each_from_db(_own_db(drop, settings, *levels_db))

    def sparing_the_snrs() -> PerLink:  # which would add 3% to a small cell's time
        of_ues, of_pairs = slopes_of(settings)
        has_slope = (of_ues != 0) | (of_pairs != 0)
        return lax.cond(has_slope, of_each_link, lambda: drop.by_kind(*map(from_db, levels_db)))

    if settings.threshold_offsets_db is not None:
        return of_each_link()
    return for_device(cpu=sparing_the_snrs, accelerator=of_each_link)()


def delta_of(drop: Drop, settings: Settings) -> PerLink:
    """Each link's linear edge threshold."""
    return _own_ratio(drop, settings, settings.delta_c_db, settings.delta_d_db)


def eta_of(drop: Drop, settings: Settings) -> PerLink:
    """Each link's linear hyperedge threshold."""
    return _own_ratio(drop, settings, settings.eta_c_db, settings.eta_d_db)

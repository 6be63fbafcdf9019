"""Each link's delta and eta: its kind's, plus a slope times its SNR, plus its offset."""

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
from jaxd2d.radio.network import Links
from jaxd2d.radio.units import each_from_db, from_db

_LEAST_MW = 1e-37  # keeps an SNR finite, so that a slope of 0 adds exactly nothing

PerLink = Float[Array, " links"]


def snr_db(links: Links) -> PerLink:
    """Each link's SNR at full power, on the gains that the sets are built from."""
    signal, noise = (
        jnp.log(jnp.clip(power_mw, _LEAST_MW, 1 / _LEAST_MW))
        for power_mw in (apart(links.as_known().signal_mw), links.noise_mw)
    )
    return 10 / math.log(10) * (signal - noise)


def unless_diverged(settings: Settings, result: Array, instead: float) -> Array:
    """`result`, or `instead` if a traced slope or offset is not finite.

    Those cannot be refused, and a network that has diverged must not seem to gain.
    """
    given = jax.tree.leaves([settings.slopes, settings.threshold_offsets_db])
    if not (traced := [jnp.isfinite(leaf).all() for leaf in given if is_traced(leaf)]):
        return result
    return jnp.where(jnp.stack(traced).all(), result, instead)


def _threshold_db(links: Links, settings: Settings, cellular_db: float, d2d_db: float) -> PerLink:
    slope = links.by_kind(*settings.slopes.values())
    level_db = links.by_kind(cellular_db, d2d_db) + slope * snr_db(links).astype(slope.dtype)
    if settings.threshold_offsets_db is None:
        return level_db
    offsets_db = jnp.asarray(settings.threshold_offsets_db, level_db.dtype)
    return level_db + pad_to(offsets_db, links.shape.links)


def delta_db(links: Links, settings: Settings) -> PerLink:
    """Each link's edge threshold."""
    return _threshold_db(links, settings, settings.delta_c_db, settings.delta_d_db)


def eta_db(links: Links, settings: Settings) -> PerLink:
    """Each link's hyperedge threshold."""
    return _threshold_db(links, settings, settings.eta_c_db, settings.eta_d_db)


def _threshold(links: Links, settings: Settings, *levels_db: float) -> PerLink:
    def of_each_link() -> PerLink:
        return each_from_db(_threshold_db(links, settings, *levels_db))

    def sparing_the_snrs() -> PerLink:  # which would add 3% to a small cell's time
        of_ues, of_pairs = settings.slopes.values()
        has_slope = (of_ues != 0) | (of_pairs != 0)
        return lax.cond(has_slope, of_each_link, lambda: links.by_kind(*map(from_db, levels_db)))

    if settings.threshold_offsets_db is not None:
        return of_each_link()
    return for_device(cpu=sparing_the_snrs, accelerator=of_each_link)()


def delta_of(links: Links, settings: Settings) -> PerLink:
    """Each link's linear edge threshold."""
    return _threshold(links, settings, settings.delta_c_db, settings.delta_d_db)


def eta_of(links: Links, settings: Settings) -> PerLink:
    """Each link's linear hyperedge threshold."""
    return _threshold(links, settings, settings.eta_c_db, settings.eta_d_db)

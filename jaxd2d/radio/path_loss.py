"""Path loss in dB, and the range of each model. docs/model.md gives the formulas and sources."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxd2d.options.scenario import Scenario


class Path(NamedTuple):
    """What a path loss or a fading is told about the paths into one receiver."""

    distance_m: Array  # on the ground, already raised to the scenario's minimum
    is_los: Array
    rx_height_m: Array | float
    tx_height_m: Array | float
    carrier_ghz: Array | float


def los_probability(distance_m: Array) -> Array:
    """The chance of a line of sight, the same in both urban micro models."""
    near = jnp.exp(-distance_m / 36)
    return jnp.minimum(18 / distance_m, 1) * (1 - near) + near


def _effective_heights_m2(path: Path) -> Array:
    return jnp.asarray((path.rx_height_m - 1) * (path.tx_height_m - 1))


def _breakpoint_m(path: Path) -> Array:
    return 4 * _effective_heights_m2(path) * path.carrier_ghz / 0.3


def m2135(path: Path) -> Array:
    """ITU-R M.2135 UMi, hexagonal layout."""
    log_d, log_f = jnp.log10(path.distance_m), jnp.log10(path.carrier_ghz)
    near = 22 * log_d + (28 + 20 * log_f)
    far = 40 * log_d + (7.8 - 18 * jnp.log10(_effective_heights_m2(path)) + 2 * log_f)
    los = jnp.where(path.distance_m < _breakpoint_m(path), near, far)
    return jnp.where(path.is_los, los, 36.7 * log_d + (22.7 + 26 * log_f))


def tr38901(path: Path) -> Array:
    """3GPP TR 38.901 UMi street canyon."""
    rise_m2 = (path.rx_height_m - path.tx_height_m) ** 2
    log_d, log_f = jnp.log10(path.distance_m**2 + rise_m2) / 2, jnp.log10(path.carrier_ghz)
    breakpoint_m = _breakpoint_m(path)
    near = 32.4 + 21 * log_d + 20 * log_f
    far = 32.4 + 40 * log_d + 20 * log_f - 9.5 * jnp.log10(breakpoint_m**2 + rise_m2)
    los = jnp.where(path.distance_m <= breakpoint_m, near, far)
    nlos = 22.4 + 35.3 * log_d + 21.3 * log_f - 0.3 * (path.tx_height_m - 1.5)
    return jnp.where(path.is_los, los, jnp.maximum(los, nlos))


def tr37885(path: Path) -> Array:
    """3GPP TR 37.885, urban, between vehicles."""
    rise_m2 = (path.rx_height_m - path.tx_height_m) ** 2
    log_d, log_f = jnp.log10(path.distance_m**2 + rise_m2) / 2, jnp.log10(path.carrier_ghz)
    return jnp.where(
        path.is_los, 38.77 + 16.7 * log_d + 18.2 * log_f, 36.85 + 30 * log_d + 18.9 * log_f
    )


def street_los_probability(distance_m: Array) -> Array:
    """TR 37.885's chance of a line of sight along a street."""
    return jnp.minimum(1.05 * jnp.exp(-0.0114 * distance_m), 1)


def _wavelength_m(path: Path) -> Array | float:
    return 0.3 / path.carrier_ghz


def p1411(path: Path) -> Array:
    """ITU-R P.1411, the median in line of sight along a street canyon."""
    heights_m2, wavelength_m = path.rx_height_m * path.tx_height_m, _wavelength_m(path)
    at_breakpoint_db = jnp.abs(20 * jnp.log10(wavelength_m**2 / (8 * math.pi * heights_m2)))
    beyond = jnp.log10(path.distance_m * (wavelength_m / (4 * heights_m2)))
    return at_breakpoint_db + 6 + jnp.where(beyond > 0, 40, 20) * beyond


def log_distance(path: Path, exponent: float, at_1m_db: Array | float | None) -> Array:
    """A loss at 1 m, that of free space if it is None, and an exponent."""
    if at_1m_db is None:
        at_1m_db = 20 * jnp.log10(4 * math.pi / _wavelength_m(path))
    return jnp.asarray(at_1m_db + 10 * exponent * jnp.log10(path.distance_m))


class LossModel(NamedTuple):
    """A path loss, with its rule for the line of sight and the deviation of its shadowing."""

    loss_db: Callable[[Path], Array]
    los_probability: Callable[[Array], Array] | None = los_probability  # None: always in sight
    los_sigma_db: float = 3.0
    nlos_sigma_db: float = 4.0


_MODELS = {
    "m2135": LossModel(m2135),
    "tr38901": LossModel(tr38901, los_probability, 4.0, 7.82),
    "tr37885": LossModel(tr37885, street_los_probability),
    "p1411": LossModel(p1411, None),
}


def has_user_path_loss(scenario: Scenario) -> bool:
    """Whether either path loss is a function of the user's."""
    return any(map(callable, scenario.path_losses.values()))


def unread_by_path_losses(scenario: Scenario) -> set[str]:
    """The options of sight and of log-distance that this scenario's path losses do not read."""
    losses = scenario.path_loss, scenario.d2d_path_loss or scenario.path_loss
    at_enb, at_device = (model_of(loss, scenario).los_probability for loss in losses)
    unread = set() if "log-distance" in losses else {"path_loss_exponent", "path_loss_at_1m_db"}
    if not at_enb:
        unread.add("enb_los")
    if not at_device and (scenario.enb_los or not at_enb):
        unread.add("los")
    return unread


def model_of(path_loss: str | Callable[[Path], Array], scenario: Scenario) -> LossModel:
    """The model that one of a scenario's path losses stands for."""
    if callable(path_loss):
        return LossModel(path_loss)
    if path_loss != "log-distance":
        return _MODELS[path_loss]
    exponent, at_1m_db = scenario.path_loss_exponent, scenario.path_loss_at_1m_db
    return LossModel(functools.partial(log_distance, exponent=exponent, at_1m_db=at_1m_db), None)


class _Range(NamedTuple):
    least_ghz: float
    most_ghz: float
    longest_m: float = math.inf
    highest_device_m: float = math.inf

    def __str__(self) -> str:
        parts = [f"{self.least_ghz:g} to {self.most_ghz:g} GHz"]
        if self.longest_m < math.inf:
            parts.append(f"links up to {self.longest_m / 1000:g} km")
        if self.highest_device_m < math.inf:
            parts.append(f"devices up to {self.highest_device_m:g} m high")
        return ", ".join(parts)


_RANGES = {
    "m2135": _Range(2, 10, 2000, 2.5),
    "tr38901": _Range(0.5, 100, 5000, 22.5),
    "tr37885": _Range(0.5, 100),
    "p1411": _Range(0.3, 3, 1000),
}


def _names(scenario: Scenario) -> list[str]:
    """The names of the UEs' path loss and of the pairs'; empty for a function."""
    both = scenario.path_loss, scenario.d2d_path_loss or scenario.path_loss
    return [loss if isinstance(loss, str) else "" for loss in both]


def longest_links_m(scenario: Scenario) -> list[float]:
    """The longest uplink that is in range, and the longest pair."""
    return [_RANGES[name].longest_m if name in _RANGES else math.inf for name in _names(scenario)]


def out_of_range(scenario: Scenario, uplink_m: float, pair_m: float) -> Iterator[str]:
    """A warning for each path loss that is used beyond its range, on links up to so long.

    Longer paths between links are not judged: they carry only faint interference.
    """
    kinds = zip(
        _names(scenario), (scenario.cellular, scenario.pairs), (uplink_m, pair_m), strict=True
    )
    lengths_m = sorted((length_m, name) for name, links, length_m in kinds if links)
    for name, length_m in {name: length_m for length_m, name in lengths_m}.items():
        if not (valid := _RANGES.get(name)):
            continue
        carrier_ghz, height_m = scenario.carrier_ghz, scenario.device_height_m
        beyond = {
            f"{carrier_ghz:g} GHz": not valid.least_ghz <= carrier_ghz <= valid.most_ghz,
            f"links over {valid.longest_m / 1000:g} km": length_m > valid.longest_m,
            f"devices {height_m:g} m high": height_m > valid.highest_device_m,
        }
        if used := " and ".join(words for words, is_beyond in beyond.items() if is_beyond):
            yield f"the path loss {name} is used for {used}. Its range is {valid}."

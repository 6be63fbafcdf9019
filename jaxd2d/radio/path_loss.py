"""Path loss in dB. docs/model.md gives the formulas and their range."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxd2d.host.notices import warn
from jaxd2d.kernels.failures import explaining_failures
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.spec import is_traced
from jaxd2d.plugins.names import name_of
from jaxd2d.plugins.tracing import TracedFunction, as_array, trace_function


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


def log_distance(path: Path, exponent: float, at_1m_db: Any) -> Array:
    """A loss at 1 m, that of free space if it is None, and an exponent."""
    if at_1m_db is None:
        at_1m_db = 20 * jnp.log10(4 * math.pi / _wavelength_m(path))
    return jnp.asarray(at_1m_db + 10 * exponent * jnp.log10(path.distance_m))


class Model(NamedTuple):
    """A path loss, with its rule for the line of sight and the deviation of its shadowing."""

    loss_db: Callable[[Path], Array]
    los_probability: Callable[[Array], Array] | None = los_probability  # None: always in sight
    los_sigma_db: float = 3.0
    nlos_sigma_db: float = 4.0


_MODELS = {
    "m2135": Model(m2135),
    "tr38901": Model(tr38901, los_probability, 4.0, 7.82),
    "tr37885": Model(tr37885, street_los_probability),
    "p1411": Model(p1411, None),
}


def has_own_path_loss(scenario: Scenario) -> bool:
    """Whether either path loss is a function of the user's."""
    return any(map(callable, scenario.path_losses.values()))


def model_of(path_loss: str | Callable[[Path], Array], scenario: Scenario | None = None) -> Model:
    """The model that one of a scenario's path losses stands for."""
    if callable(path_loss):
        return Model(path_loss)
    if path_loss != "log-distance":
        return _MODELS[path_loss]
    scenario = scenario or Scenario()
    own: dict[str, Any] = {
        "exponent": scenario.path_loss_exponent,
        "at_1m_db": scenario.path_loss_at_1m_db,
    }
    return Model(functools.partial(log_distance, **own), None)


_PROBED_M = np.geomspace(5, 1000, 8, dtype=np.float32)
_MOST_LIKELY_LOSS_DB = 1000
_checked: set[str] = set()


def _warn_if_no_loss(path_loss: TracedFunction, links: int) -> None:
    if path_loss.digest in _checked or any(map(is_traced, path_loss.weights)):
        return
    _checked.add(path_loss.digest)
    with jax.ensure_compile_time_eval(), explaining_failures():
        path = Path(
            jnp.asarray(np.resize(_PROBED_M, links)), jnp.zeros(links, bool), 10.0, 1.5, 2.3
        )
        loss_db = np.broadcast_to(jax.jit(TracedFunction.__call__)(path_loss, path), links)
    # Past a range of its own, a loss may be infinite or some large number.
    is_finite = np.isfinite(loss_db[: len(_PROBED_M)])
    distance_m, loss_db = _PROBED_M[is_finite], loss_db[: len(_PROBED_M)][is_finite]
    if len(loss_db) < 2:
        return
    large = loss_db[loss_db > _MOST_LIKELY_LOSS_DB]
    is_gain, is_linear = loss_db[-1] < max(loss_db[0], 0), large.size and large[-1] > 2 * large[0]
    if is_gain or is_linear:
        kind = "a gain" if loss_db[-1] <= loss_db[0] else "a linear loss"
        warn(
            f"the path loss {name_of(path_loss.function)} gives {loss_db[0]:.3g} at "
            f"{distance_m[0]:.0f} m and {loss_db[-1]:.3g} at {distance_m[-1]:,.0f} m, which looks "
            f"like {kind}. It must return a loss in dB."
        )


def example_path(links: int) -> Path:
    """The types of the paths from so many links, to trace a function with."""
    distance_m: Any = jax.ShapeDtypeStruct((links,), jnp.result_type(float))
    is_los: Any = jax.ShapeDtypeStruct((links,), bool)
    return Path(distance_m, is_los, 1.0, 1.0, 1.0)


def as_losses(found: Any, name: str, links: int, arrays: Any = jnp) -> Any:
    """What a user's path loss returned, unless it lacks the form of one."""
    expected = (
        f"The path loss {name} must return a real loss in dB for each path, of shape ({links},) "
        "like path.distance_m"
    )
    return as_array(found, expected, [(links,), (1,), ()], "iuf", arrays)


def traced_path_loss(path_loss: Callable[[Path], Array], links: int) -> TracedFunction:
    """A user's path loss on paths from so many links, fit to pass into a compiled program."""
    if isinstance(path_loss, TracedFunction):
        return path_loss

    def use(path: Path) -> Any:
        return as_losses(path_loss(path), name_of(path_loss), links)

    found = trace_function(path_loss, use, example_path(links))
    if links >= len(_PROBED_M):
        _warn_if_no_loss(found, links)
    return found

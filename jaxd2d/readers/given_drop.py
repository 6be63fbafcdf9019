"""Makes one drop from a user's gains. Concrete ones are checked as a file's are."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxd2d.errors import InputError
from jaxd2d.host.notices import warn
from jaxd2d.host.process import check_not_forked
from jaxd2d.options.scenario import Scenario
from jaxd2d.radio.drop import Drop
from jaxd2d.radio.fading import PathGains
from jaxd2d.radio.faults import is_concrete
from jaxd2d.radio.shape import Size
from jaxd2d.readers.checks import checked_array
from jaxd2d.readers.gains import check_unfaded
from jaxd2d.sim.one_drop import drop_with


def _checked(given: Any, name: str, scenario: Scenario) -> jax.Array:
    flat, has_values = (scenario.links, scenario.links), is_concrete(given)
    try:
        gain = np.asarray(given) if has_values else jnp.asarray(given)
    except (TypeError, ValueError):
        raise InputError(f"The rows of the {name} differ in length.") from None
    if gain.shape not in (flat, (scenario.channels, *flat)):
        size = Size.of(scenario)
        raise InputError(
            f"The {name} have shape {gain.shape}, but {size.cellular} cellular UEs and "
            f"{size.pairs} pairs need {flat}, or {(scenario.channels, *flat)} for each channel."
        )
    if np.issubdtype(gain.dtype, np.complexfloating):
        raise InputError(f"The {name} must be linear powers, not complex. Pass abs(h) ** 2.")
    if has_values and gain.size:
        for line in checked_array(np.asarray(gain)[None], scenario, name)[1]:
            warn(line)
    return jnp.asarray(gain, float)


def checked_gains(gain: ArrayLike, scenario: Scenario, known: ArrayLike | None = None) -> PathGains:
    """A user's gains for one drop, unless they are no gains or do not fit the scenario."""
    check_not_forked()
    if known is None and scenario.csi != "perfect":
        raise InputError(f"Under csi {scenario.csi}, also pass the gains that are `known`.")
    true = _checked(gain, "gains", scenario)
    gains = PathGains(true, None if known is None else _checked(known, "known gains", scenario))
    if not scenario.is_open_loop:
        return gains
    check_unfaded(scenario if true.ndim == 2 else scenario.unchecked(fading="selective"))
    return gains._replace(uplink=jnp.diagonal(true))


def drop_from_gains(gain: ArrayLike, scenario: Scenario, known: ArrayLike | None = None) -> Drop:
    """A drop from your own gains, for `allocate`, `rates` and `sinr`.

        power_mw[rx, tx] = gain[rx, tx] * (the full power of transmitter tx)

    It goes under `jit`, `vmap` and `grad`. There the gains have no values, so only their shape and
    type are checked. For a file, or for gains in dB, use `read_gains` first.

    Args:
        gain: Linear power gains, `[V, V]` as `[rx, tx]`, or `[K, V, V]` if each channel has its
            own. The N cellular UEs come first. They share the eNB, so their rows are equal.
            With several cells, the UEs come cell by cell, and then the pairs do.
        scenario: Gives the cells, N, M and K, the transmit powers and the noise.
        known: The gains that allocators get in place of the true ones, in either shape.

    Returns:
        The `Drop`.

    Raises:
        InputError: If the gains have the wrong shape, are transposed, or are negative, complex or
            not finite.

    Example:
        >>> cell = Scenario(cellular=1, pairs=1, cellular_power_dbm=20, d2d_power_dbm=10)
        >>> drop = drop_from_gains([[1e-7, 1e-11], [1e-10, 1e-6]], cell)
        >>> [f"{each:.0e}" for each in drop.signal_mw]
        ['1e-05', '1e-05']
    """
    return drop_with(checked_gains(gain, scenario, known), scenario)

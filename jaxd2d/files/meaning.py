"""Turns the numbers in a file into linear power gains, or says which one cannot be."""

from collections.abc import Callable

import numpy as np

from jaxd2d.backend.pytrees import Scenario
from jaxd2d.errors import InputError
from jaxd2d.options.file_format import FileFormat
from jaxd2d.system.progress import notify

# Where the value at (drop in this batch, row, column) stands in the file.
Place = Callable[[int, int, int], str]
DB_UNITS = "db", "loss-db", "dbm"


def warn_unless_like_db(matrix: np.ndarray) -> None:
    """Looks at one drop for two mistakes that would both read as a gain of 1."""
    size = np.abs(matrix)
    if len(matrix) > 1 and (size < 0.01).all():
        notify("Warning: every value is about 0 dB. If they are linear gains, pass --unit linear.")
    elif (size == 0).any() and (size.diagonal() != 0).all():
        notify("Warning: a 0 is read as 0 dB. For no coupling, use NaN and pass --missing zero.")


def _refuse(is_bad: np.ndarray, values: np.ndarray, place: Place, why: str) -> None:
    if is_bad.any():
        index = tuple(map(int, np.unravel_index(is_bad.argmax(), is_bad.shape)))
        raise InputError(why.format(value=values[index], place=place(*index)))


@np.errstate(all="ignore")
def linear_gains(
    values: np.ndarray, format: FileFormat, scenario: Scenario, place: Place
) -> np.ndarray:
    """`[drop, rx, tx]` from a file's `[drop, row, column]`."""
    values = np.asarray(values, complex if np.iscomplexobj(values) else float)
    is_missing = np.isnan(values)
    if format.missing == "refuse":
        why = (
            "The value at {place} is empty or NaN. If that means no coupling, pass --missing zero."
        )
        _refuse(is_missing, values, place, why)
    if format.unit == "amplitude":
        gains = np.abs(values) ** 2
    else:
        why = "The value at {place} is complex. For channel coefficients, pass --unit amplitude."
        _refuse(~is_missing & (values.imag != 0), values, place, why)
        gains = values = values.real
    if format.unit == "linear":
        why = (
            "The value at {place} is negative, {value:g}, which no power gain is. If the file is "
            "in dB, pass --unit db or --unit dbm; for amplitudes, --unit amplitude."
        )
        _refuse(values < 0, values, place, why)
    elif format.unit in DB_UNITS:
        gains = 10 ** (values / (-10 if format.unit == "loss-db" else 10))
    _refuse(
        np.isinf(gains), values, place, "The value at {place}, {value:g}, makes an infinite gain."
    )
    gains = np.where(is_missing, 0, gains)
    gains = gains.mT if format.layout == "tx-rx" else gains
    if format.unit == "dbm":
        is_cellular = np.arange(scenario.links) < scenario.cellular
        sent_dbm = np.where(is_cellular, scenario.cellular_power_dbm, scenario.d2d_power_dbm)
        gains = gains / 10 ** (sent_dbm / 10)
    return np.asarray(gains)

"""Turns the numbers in a file into linear power gains, or says which one cannot be."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxd2d.errors import InputError
from jaxd2d.readers.request import FlagError, Reading, as_keyword
from jaxd2d.readers.vocabulary import METRES, POWER_UNITS, SPELT_OUT, words

if TYPE_CHECKING:  # plain arrays are checked without loading xarray
    import xarray as xr

# Where the value at an index of a batch stands in the file.
Place = Callable[[tuple[int, ...]], str]


class Unit(NamedTuple):
    """What the numbers in a file measure."""

    description: str
    db_sign: int = 0  # 1 for dB, -1 for a loss in dB, and 0 for a linear scale
    milliwatts: float | None = None  # in one unit of a received power; None for a gain
    is_amplitude: bool = False
    allowed: tuple[str, ...] = ()  # the values of --unit that the file does not contradict

    def advice(self, option: str, case: str) -> str:
        """A sentence that advises another --unit, unless the file would refuse that."""
        return f" If {case}, pass --unit {option}." if option in self.allowed else ""


UNITS = {
    "linear": Unit("linear power gains"),
    "db": Unit("gains in dB", 1),
    "loss-db": Unit("losses in dB", -1),
    "amplitude": Unit("amplitudes", is_amplitude=True),
    "dbm": Unit("received powers in dBm", 1, 1.0),
    "dbw": Unit("received powers in dBW", 1, 1e3),
    "w": Unit("received powers in watts", 0, 1e3),
    "mw": Unit("received powers in mW", 0, 1.0),
    "uw": Unit("received powers in µW", 0, 1e-3),
    "µw": Unit("received powers in µW", 0, 1e-3),
    "nw": Unit("received powers in nW", 0, 1e-6),
    "pw": Unit("received powers in pW", 0, 1e-9),
}
_LOSS_WORDS = {"loss", "pathloss", "pl", "attenuation"}
_RECEIVED_WORDS = {"rss", "rssi", "rsrp", "prx"}
_AMPLITUDE_WORDS = {"amplitude", "magnitude", "mag"}
_RATIO_WORDS = {"gain", "gains", *_LOSS_WORDS}
GAIN_WORDS = {"power", "rss", "rssi", "rsrp", *_RATIO_WORDS, *_AMPLITUDE_WORDS}
_LIKELY_LOSSES_DB = 20, 400
FOR_PLACEHOLDER = "If it is a placeholder for no coupling, write NaN and pass --missing zero."
_IF_MISSING = as_keyword(missing="zero")


@np.errstate(all="ignore")
def in_base_unit(values: np.ndarray, unit: str | None) -> tuple[np.ndarray, str | None]:
    """Powers in dBm and lengths in metres; anything else as it is."""
    if unit in METRES:
        return values * METRES[unit], "m"
    if unit not in POWER_UNITS:
        return values, unit
    _, db_sign, milliwatts, *_ = UNITS[unit]
    if not db_sign and (values.real < 0).any():
        raise InputError(f"It has negative {UNITS[unit].description}.")
    return (values if db_sign else 10 * np.log10(values)) + 10 * np.log10(milliwatts or 1), "dbm"


def is_amplitude(quantity: str) -> bool:
    """Whether values of this name are amplitudes, such as "|h|", and not their squares."""
    said = set(words(quantity))
    is_named = bool(said & _AMPLITUDE_WORDS) or quantity.count("|") == 2
    return is_named and not (said & {"2", "sq", "squared"} or "²" in quantity)


def _allowed_units(written: str | None, quantity: str, median: float) -> list[str]:
    """The units that a file leaves possible, the likeliest first."""
    said = set(words(quantity))
    is_loss = bool(said & _LOSS_WORDS) and median > 0
    if written == "db":
        if said & _RATIO_WORDS:
            return ["loss-db" if is_loss else "db"]
        could_be_received = said & {"power", *_RECEIVED_WORDS}
        return ["db", "loss-db", "dbm"] if could_be_received else ["db", "loss-db"]
    if written not in (None, "linear"):
        return [written]
    first = ["amplitude"] if is_amplitude(quantity) else []
    if written == "linear":
        return [*first, "linear"] if said & {"gain", "gains"} else [*first, "linear", "amplitude"]
    is_in_db = is_loss and _LIKELY_LOSSES_DB[0] < median < _LIKELY_LOSSES_DB[1]
    return [*first, "loss-db", *UNITS] if is_in_db else [*first, *UNITS]


def resolve_unit(array: "xr.DataArray", sample: np.ndarray, reading: Reading) -> Unit:
    """The unit to read in, from --unit, from what the file says, and from some of its values."""
    option = reading.format.unit
    written, quantity = array.attrs.get("unit"), array.attrs.get("quantity", "")
    if written in (*METRES, "°"):
        raise InputError(f"Its values are in {written}, so they are not gains.")
    finite = sample.real[np.isfinite(sample)]
    median = float(np.median(finite)) if finite.size else 0
    allowed = _allowed_units(written, quantity, median)
    if option == "auto" and allowed[:2] == ["db", "loss-db"] and median > 0:
        raise FlagError(
            "Its values are in dB, and positive. Say whether they are losses or gains, with "
            "--unit loss-db or --unit db.",
            as_keyword(unit="loss-db"),
        )
    # --unit dbm stands for received power in whatever unit the file states.
    is_open = option == "auto" or (option == "dbm" and written in POWER_UNITS)
    chosen = allowed[0] if is_open else SPELT_OUT.get(option, option)
    if chosen not in allowed:
        raise FlagError(
            f"It says that it holds {UNITS[allowed[0]].description}, and --unit {option} "
            "contradicts that. Leave it out."
        )

    called = quantity.strip() or str(array.name or "")
    called = re.sub(r"^\S*[./](?=[^\W\d])", "", called)  # without its group
    said = set(words(called))
    is_received = said & _RECEIVED_WORDS or ("power" in said and said & {"rx", "received"})
    is_power = (is_received or "power" in said) and said.isdisjoint({"tx", *_RATIO_WORDS})
    if is_power and chosen == "linear" and option == "auto" and written is None:
        units = "Give their unit with --unit watts, --unit mw or --unit dbm."
        fix = f"{units} If they are gains, pass --unit linear."
        if is_received:
            why = f"Its values are called {called!r}, so are received powers."
            raise FlagError(f"{why} {fix}", as_keyword(unit="watts"))
        doubt = f"values called {called!r} are read as gains, and may be received powers."
        reading.warn(f"{doubt} {fix}", as_keyword(unit="watts"))
    elif is_power and is_received and chosen == "db" and "dbm" in allowed:
        doubt = f"values called {called!r} are read as gains."
        reading.warn(f"{doubt} For received powers, pass --unit dbm.", as_keyword(unit="dbm"))
    return UNITS[chosen]._replace(allowed=tuple(allowed))


def first_where(is_true: np.ndarray) -> tuple[int, ...]:
    """The index of the first entry that is true."""
    return tuple(map(int, np.unravel_index(is_true.argmax(), is_true.shape)))


@np.errstate(all="ignore")
def linear_powers(values: np.ndarray, unit: Unit, missing: str, place: Place) -> np.ndarray:
    """Values on a linear scale of power, with their last axis, the ray paths, summed.

    An array of rays is filled up with NaN, so a gain is missing only if all its rays are.
    """

    def refuse(is_bad: np.ndarray, why: str, hint: str) -> None:
        if is_bad.any():
            index = first_where(is_bad)
            raise FlagError(f"The value at {place(index)} {why.format(values[index])}", hint)

    is_linear = not (unit.db_sign or unit.is_amplitude)
    is_plain = is_linear and values.shape[-1] == 1 and np.isrealobj(values)
    if is_plain and values.min() >= 0 and values.max() < np.inf:
        return values[..., 0]
    values, is_blank = values.astype(np.result_type(values, float)), np.isnan(values)
    if missing == "refuse":
        why = "is empty or NaN. If that means no coupling, pass --missing zero."
        refuse(is_blank.all(axis=-1, keepdims=True), why, _IF_MISSING)
    if not unit.is_amplitude:
        fix = unit.advice("amplitude", "these are channel coefficients")
        hint = as_keyword(unit="amplitude") if fix else ""
        refuse(~is_blank & (values.imag != 0), f"is complex, which no power is.{fix}", hint)
        values = values.real
    if is_linear and (values < 0).any():
        is_placeholder = len(np.unique(values[values < 0])) == 1 and (values > 0).any()
        fix = unit.advice("db", "these are in dB") + unit.advice("dbm", "they are in dBm")
        fix += unit.advice("amplitude", "amplitudes")
        hint = as_keyword(unit="db" if "db" in unit.allowed else "amplitude") if fix else ""
        if is_placeholder:
            fix, hint = f" {FOR_PLACEHOLDER}{fix}", _IF_MISSING
        refuse(values < 0, f"is negative, {{:g}}, which no power is.{fix}", hint)
    rays = 10 ** (values / (10 * unit.db_sign)) if unit.db_sign else values
    refuse(
        np.isinf(rays), f"is {{:g}}, which makes an infinite gain. {FOR_PLACEHOLDER}", _IF_MISSING
    )
    total = np.where(is_blank, 0, rays).sum(axis=-1)
    return np.asarray(np.abs(total) ** 2 if unit.is_amplitude else total)

"""The options that say what the numbers in a user's file mean."""

from dataclasses import dataclass
from typing import Any

from jaxd2d.errors import InputError
from jaxd2d.options.spec import Options, Spec, choice, count


def _name(help: str) -> Any:
    def parse(option: str, value: Any) -> str | None:
        if value is not None and not isinstance(value, str):
            raise InputError(f"{option} must be a name, not {value!r}.")
        return value

    return Spec(help, parse, "NAME").field(None)


@dataclass(frozen=True, kw_only=True)
class FileFormat(Options):
    """How to read a file of gains or positions."""

    unit: str = choice(
        "linear",
        "db",
        "loss-db",
        "dbm",
        "amplitude",
        help="Power gain, gain or loss in dB, received power, or amplitude.",
    )
    layout: str = choice("rx-tx", "tx-rx", help="Whether a row is a receiver or a transmitter.")
    drop_axis: str = choice("auto", "first", "last", help="Which axis counts the drops.")
    variable: str | None = _name("The variable to take from a .mat or .npz file.")
    missing: str = choice("refuse", "zero", help="NaN and empty cells: an error, or no coupling.")
    decimal: str = choice("auto", "point", "comma", help="The decimal mark in text.")
    encoding: str | None = _name("The encoding of text that does not mark its own.")
    fades: int = count(1, 1, 10**7, "Drops to draw from each set of positions.")

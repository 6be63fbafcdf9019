"""The options that say what the numbers in a user's file mean."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.limits import MAX_SLOTS
from jaxd2d.options.spec import Options, Spec, choice, count

AXES = "drop", "channel", "rx", "tx", "path"
BLOCKS = "ue_to_enb", "pair_to_enb", "ue_to_pair", "pair_to_pair", "pair_own"
REVERSED = ".T"  # after the name of a block's variable, this reverses its axes


def _name(help: str, metavar: str = "NAME") -> Any:
    def parse(option: str, value: Any) -> str | None:
        if value is not None and not isinstance(value, str | os.PathLike):
            raise InputError(f"{option} must be a name, not {value!r}.")
        return None if value is None else str(os.fspath(value))

    return Spec(help, parse, metavar).field(None)


def split_names(text: str) -> list[str]:
    """Splits at commas, but not at those within a subscript such as H{1,2}."""
    return [name.strip() for name in re.split(r",(?![\d,]*[})])", text)]


def _parse_names(option: str, value: Any) -> tuple[str, ...] | None:
    names = value.split(",") if isinstance(value, str) else value
    if names is None:
        return None
    if not (isinstance(names, list | tuple) and all(isinstance(item, str) for item in names)):
        raise InputError(f"{option} must be names with commas between them, not {value!r}.")
    return tuple(name.strip() for name in names)


def _parse_axes(option: str, value: Any) -> tuple[str, ...] | None:
    if (names := _parse_names(option, value)) is None:
        return None
    for name in (name for name in names if name not in AXES):
        raise unknown_name("axis", name, AXES)
    if len(set(names)) < len(names) or not {"rx", "tx"} <= set(names):
        raise InputError(f"{option} needs rx and tx, and no axis twice, as in drop,channel,rx,tx.")
    return names


def _parse_blocks(option: str, value: Any) -> tuple[tuple[str, str], ...] | None:
    if value is None:
        return None
    if isinstance(value, str):
        items: Any = [item.partition("=")[::2] for item in split_names(value) if item]
    else:
        items = list(value.items()) if isinstance(value, Mapping) else value
    is_paired = isinstance(items, list | tuple) and all(
        isinstance(item, tuple) and len(item) == 2 and all(isinstance(x, str) and x for x in item)
        for item in items
    )
    if not (is_paired and items):
        raise InputError(
            f"{option} must name each block's variable, as in ue_to_enb=A,pair_to_enb=B,"
            "ue_to_pair=C,pair_to_pair=D."
        )
    blocks = {block.strip().replace("-", "_"): name.strip() for block, name in items}
    for block in (block for block in blocks if block not in BLOCKS):
        raise unknown_name("block", block, BLOCKS)
    if len(blocks) < len(items):
        raise InputError(f"{option} names a block twice.")
    return tuple(blocks.items())


@dataclass(frozen=True, kw_only=True)
class FileFormat(Options):
    """How to read a file of gains or positions. "auto" follows the file, or else the usual."""

    unit: str = choice(
        "auto",
        "linear",
        "db",
        "loss-db",
        "dbm",
        "watts",
        "mw",
        "amplitude",
        help="Power gain, gain or loss in dB, received power, or amplitude.",
    )
    axes: tuple[str, ...] | None = Spec(
        f"The array's axes in order, from {', '.join(AXES)}.", _parse_axes, "NAMES"
    ).field(None)
    layout: str = choice(
        "auto", "rx-tx", "tx-rx", help="Whether a row is a receiver or a transmitter."
    )
    drop_axis: str = choice("auto", "first", "last", help="Which axis counts the drops.")
    variable: str | None = _name(
        "The variable or sheet to take, such as G, chan.g or H{2}; or two arrays of points, TX,RX."
    )
    blocks: tuple[tuple[str, str], ...] | None = Spec(
        "For gains in several arrays: ue_to_enb=A,pair_to_enb=B,ue_to_pair=C,pair_to_pair=D, and "
        "pair_own=E if D lacks its diagonal.",
        _parse_blocks,
        "NAMES",
    ).field(None)
    columns: tuple[str, ...] | None = Spec(
        "Names for a table's columns, such as tx,rx,gain or tx_x,tx_y,rx_x,rx_y.",
        _parse_names,
        "NAMES",
    ).field(None)
    links: str | None = _name("For gains between nodes: a table of each link's tx and rx.", "FILE")
    first_node: str = choice("auto", "0", "1", help="Where unlabelled nodes are counted from.")
    missing: str = choice("refuse", "zero", help="NaN and empty cells: an error, or no coupling.")
    decimal: str = choice("auto", "point", "comma", help="The decimal mark in text.")
    encoding: str | None = _name("The encoding of text that does not mark its own.")
    fades: int = count(1, 1, 10**7, "Drops to draw from each set of positions.")
    slot: int | None = count(
        None, 0, MAX_SLOTS - 1, "The slot to take from an export of episodes, from 0."
    )

    @property
    def variables(self) -> list[str]:
        """Every name that may be asked of the file. A comma may be part of a name, or part two."""
        if self.blocks:
            return [x for _, name in self.blocks for x in (name, name.removesuffix(REVERSED))]
        return [] if self.variable is None else [self.variable, *split_names(self.variable)]

    def flags_among(self, *names: str) -> dict[str, str]:
        """The flag of each of these options that is not at its default."""
        given = (name for name in names if getattr(self, name) != getattr(FileFormat, name))
        return {name: f"--{name.replace('_', '-')}" for name in given}

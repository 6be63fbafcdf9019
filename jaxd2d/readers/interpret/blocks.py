"""Joins blocks into the matrix of gains, a batch of drops at a time.

               UEs send      pairs send
eNB receives   ue_to_enb     pair_to_enb    (the same row for each cellular link)
pairs receive  ue_to_pair    pair_to_pair   (with pair_own, if given, on its diagonal)
"""

import numpy as np
import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import AXES, BLOCKS
from jaxd2d.readers.checks import Fix, WrittenGains, checked_gains_reader
from jaxd2d.readers.gain_units import Unit, resolve_unit
from jaxd2d.readers.gains import Gains, scenario_for_gains
from jaxd2d.readers.interpret.array_axes import stated_axes, written_gains
from jaxd2d.readers.interpret.block_axes import (
    ENDS,
    Blocks,
    BlockSizes,
    is_by_transmitter,
    resolve_blocks,
)
from jaxd2d.readers.interpret.links import matching_order
from jaxd2d.readers.interpret.matrices import in_words
from jaxd2d.readers.labelled import axes_of, check_readable, labels_of, with_axes
from jaxd2d.readers.request import OptionError, Reading

_Order = tuple[np.ndarray, np.ndarray]  # each link's index along a block's rx and tx
_FOR_OWN_GAINS = Fix(
    "where the pairs' own gains should be. If those are in another array, add it to --blocks as "
    "pair_own.",
    "blocks",
)


def _joined(
    blocks: Blocks, orders: dict[str, _Order], unit: Unit, cellular: int, shape: tuple[int, ...]
) -> WrittenGains:
    """The matrices `[drop, channel, rx, tx, path]` of this shape."""
    sources = {name: written_gains(blocks[name], *orders[name], unit) for name in blocks}
    ues, pairs, diagonal = slice(cellular), slice(cellular, None), np.arange(cellular, shape[2])

    def read(drops: np.ndarray) -> np.ndarray:
        parts = {name: source.read(drops) for name, source in sources.items()}
        joined = np.full((len(drops), *shape[1:]), np.nan, np.result_type(*parts.values()))
        for name in parts.keys() - {"pair_own"}:
            rows = ues if name.endswith("enb") else pairs
            joined[:, :, rows, ues if name.startswith("ue") else pairs] = parts[name]
        if "pair_own" in parts:
            joined[:, :, diagonal, diagonal] = parts["pair_own"][:, :, 0]
        return joined

    def place(index: tuple[int, ...]) -> str:
        drop, channel, rx, tx, path = index
        name = f"{'ue' if tx < cellular else 'pair'}_to_{'enb' if rx < cellular else 'pair'}"
        name = "pair_own" if rx == tx >= cellular and "pair_own" in blocks else name
        rx, tx = rx - cellular if "rx" in ENDS[name] else 0, tx if tx < cellular else tx - cellular
        return f"{sources[name].place((drop, channel, rx, tx, path))} of {blocks[name].name!r}"

    sizes = dict(zip(AXES, shape, strict=True))
    is_in_file = any(source.is_in_file for source in sources.values())
    return WrittenGains(read, sizes, place, sizes["channel"] > 1, is_in_file)


def _absent_blocks(blocks: Blocks, sizes: BlockSizes, missing: str) -> list[str]:
    """The blocks of interference that are left out, which only --missing zero allows."""
    is_optional = {
        "pair_own": True,
        "pair_to_pair": sizes["pairs"] == 1 and "pair_own" in blocks,
        "pair_to_enb": not sizes["cellular"],
    }
    needed = [name for name, ends in ENDS.items() if all(sizes[x] for x in ends.values())]
    absent = [name for name in needed if name not in blocks and not is_optional.get(name)]
    for name in absent:
        why = (
            f"With N = {sizes['cellular']} and M = {sizes['pairs']}, --blocks must also name a "
            f"{name} that is not empty."
        )
        if name == "ue_to_enb" or (name == "pair_to_pair" and "pair_own" not in blocks):
            raise OptionError(why, "blocks")  # it has links' own gains
        if missing != "zero":
            fix = "If those paths have no coupling, pass --missing zero."
            raise OptionError(f"{why} {fix}", "missing", "zero")
    return absent


def _link_orders(blocks: Blocks, sizes: BlockSizes) -> tuple[dict[str, _Order], list[str] | None]:
    """Where each link is in each block, by labels where they tell; and the links' labels."""
    first_labels: dict[str, list[str]] = {}

    def order(name: str, end: str) -> np.ndarray:
        if (kind := ENDS[name].get(end)) is None:
            return np.arange(1)  # the eNB
        labels = labels_of(blocks[name]).get(axes_of(blocks[name]).get(end, -1))
        matched = matching_order(first_labels.setdefault(kind, labels), labels) if labels else None
        return np.arange(sizes[kind]) if matched is None else matched

    orders = {name: (order(name, "rx"), order(name, "tx")) for name in blocks}
    labels = first_labels.get("cellular", []) + first_labels.get("pairs", [])
    return orders, labels if len({*labels}) == sizes["cellular"] + sizes["pairs"] else None


def _common_unit(blocks: Blocks, orders: dict[str, _Order], reading: Reading) -> Unit:
    samples = {name: written_gains(blocks[name], *orders[name]).sample() for name in blocks}
    telling = [name for name, sample in samples.items() if np.nan_to_num(sample).any()]
    units = {
        blocks[name].name: resolve_unit(blocks[name], samples[name][samples[name] != 0], reading)
        for name in telling or blocks
    }
    if len({unit.description for unit in units.values()}) > 1:
        said = ", ".join(f"{name!r} as {unit.description}" for name, unit in units.items())
        raise OptionError(
            f"Its blocks must have one unit, but it gives {said}. If they do have one, and only "
            "some say so, name it with --unit.",
            "unit",
        )
    return min(units.values(), key=lambda unit: len(unit.allowed))


def _warn_of_mixed_layouts(stated: Blocks, settled: Blocks, reading: Reading) -> None:
    """A block that had to be transposed hints that the square one is too."""
    is_given = reading.format.layout != "auto" or reading.format.axes
    if is_given or not {"ue_to_pair", "pair_to_pair"} <= stated.keys():
        return
    cross, square = settled["ue_to_pair"], stated["pair_to_pair"]
    if is_by_transmitter(axes_of(cross)) and "rx" not in stated_axes(square).values():
        reading.warn(
            f"{cross.name!r} has a row for each transmitter, but {square.name!r} is read with a "
            "row for each receiver. If they are alike, pass --layout tx-rx; if not, "
            "--layout rx-tx.",
            "layout",
            "tx-rx",
        )


def _block_in_words(name: str, block: xr.DataArray) -> str:
    nouns = {"cellular": "UE", "pairs": "pair"}
    verbs = {"rx": "receiving ", "tx": "sending "} if len(ENDS[name]) > 1 else {"tx": ""}
    axes = (
        f"{block.sizes[axis]} {verbs[axis] + nouns[ENDS[name][axis]] if axis in verbs else axis}s"
        for axis in axes_of(block)
    )
    return f"{name} is {block.name!r} ({' x '.join(axes) or 'one value'})"


def gains_of_blocks(stated: Blocks, reading: Reading) -> Gains:
    """Checked gains from the blocks that are not empty, as their file has them."""
    if reading.scenario.cells > 1:
        raise InputError(
            "Blocks have one eNB, so they do not go with several cells. Give the whole matrix."
        )
    sizes, axes = resolve_blocks(stated, reading)
    absent = _absent_blocks(stated, sizes, reading.format.missing)
    cellular, pairs, channels = sizes["cellular"], sizes["pairs"], sizes.get("channel")
    if (given := reading.size_given("pairs")) not in (None, pairs):
        raise OptionError(f"It has {pairs} pairs, not {given}. Leave out -M.", "pairs")
    links = cellular + pairs
    scenario = reading.scenario_for(links, cellular, {"channels": channels} if channels else {})
    scenario = scenario_for_gains(scenario, channels)

    blocks = {
        name: with_axes(stated[name], {number: axis for axis, number in axes[name].items()})
        for name in ENDS
        if name in stated
    }
    orders, labels = _link_orders(blocks, sizes)
    shape = sizes["drop"], channels or 1, links, links, sizes["path"]
    check_readable(shape, 0)
    with reading.reporting_damage():
        unit = _common_unit(blocks, orders, reading)
    source = _joined(blocks, orders, unit, cellular, shape)
    read = checked_gains_reader(source, unit, scenario, reading, Fix(""), _FOR_OWN_GAINS, cellular)
    _warn_of_mixed_layouts(stated, blocks, reading)
    reading.summary.append(in_words(source, unit, f"N = {cellular}, M = {pairs}", {}))
    reading.summary += [_block_in_words(name, blocks[name]) for name in BLOCKS if name in blocks]
    reading.summary += [f"{name} is taken as no coupling" for name in absent]
    return Gains(read, sizes["drop"], scenario, labels)

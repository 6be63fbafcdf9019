"""Joins blocks into the matrix of gains, a batch of drops at a time.

               UEs send      pairs send
eNB receives   ue_to_enb     pair_to_enb    (the same row for each cellular link)
pairs receive  ue_to_pair    pair_to_pair   (with pair_own, if given, on its diagonal)
"""

import dataclasses
from typing import Any

import numpy as np

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import AXES, BLOCKS
from jaxd2d.readers.axes import Axes, stated_axes
from jaxd2d.readers.blocks.shapes import ENDS, Sizes, is_by_transmitter, resolve_blocks
from jaxd2d.readers.conversion import Advice, Conversion
from jaxd2d.readers.gains import Gains, scenario_for_gains
from jaxd2d.readers.labelled import Labelled, check_readable
from jaxd2d.readers.links import matching_order
from jaxd2d.readers.oriented import Oriented
from jaxd2d.readers.request import Reading
from jaxd2d.readers.units import Unit, resolve_unit


@dataclasses.dataclass(frozen=True)
class _Joined:
    """Stands for the array `[drop, channel, rx, tx, path]`, of which only drops can be picked."""

    blocks: dict[str, Oriented]
    cellular: int
    shape: tuple[int, ...]

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        some = range(self.shape[0])[index[0]] if isinstance(index[0], slice) else index[0]
        parts = {name: each.values(np.asarray(some)) for name, each in self.blocks.items()}
        joined = np.full((len(some), *self.shape[1:]), np.nan, np.result_type(*parts.values()))
        ues, pairs = slice(self.cellular), slice(self.cellular, None)
        for name, part in parts.items():
            if name != "pair_own":
                rows = ues if name.endswith("enb") else pairs
                joined[:, :, rows, ues if name.startswith("ue") else pairs] = part
        if "pair_own" in parts:
            diagonal = np.arange(self.cellular, self.shape[2])
            joined[:, :, diagonal, diagonal] = parts["pair_own"][:, :, 0]
        return joined

    def place(self, index: tuple[int, ...]) -> str:
        drop, channel, rx, tx, path = index
        first = self.cellular
        name = f"{'ue' if tx < first else 'pair'}_to_{'enb' if rx < first else 'pair'}"
        name = "pair_own" if rx == tx >= first and "pair_own" in self.blocks else name
        rx, tx = rx - first if "rx" in ENDS[name] else 0, tx if tx < first else tx - first
        block = self.blocks[name]
        return f"{block.place(drop, channel, rx, tx, path)} of {block.array.name!r}"

    def oriented(self) -> Oriented:
        axes = {name: i for i, name in enumerate(AXES) if self.shape[i] > 1 or name in ("rx", "tx")}
        links = np.arange(self.shape[2])
        return Oriented(Labelled(self, place=self.place, is_from_table=True), axes, links, links)


def _absent_blocks(arrays: dict[str, Labelled], sizes: Sizes, missing: str) -> list[str]:
    """The blocks of interference that are left out, which only --missing zero allows."""
    needed = [name for name, ends in ENDS.items() if all(sizes[x] for x in ends.values())]
    optional = ["pair_own", *["pair_to_pair"] * (sizes["pairs"] == 1 and "pair_own" in arrays)]
    optional += ["pair_to_enb"] * (not sizes["cellular"])
    absent = [name for name in needed if name not in arrays and name not in optional]
    for name in absent:
        has_own_gains = name == "ue_to_enb" or (name == "pair_to_pair" and "pair_own" not in arrays)
        if has_own_gains or missing != "zero":
            raise InputError(
                f"With N = {sizes['cellular']} and M = {sizes['pairs']}, --blocks must also name "
                f"a {name} that is not empty."
                + " If those paths have no coupling, pass --missing zero."
                * (not has_own_gains)
            )
    return absent


def _in_one_order(
    arrays: dict[str, Labelled], axes: dict[str, Axes], sizes: Sizes
) -> tuple[dict[str, Oriented], list[str] | None]:
    """The blocks with each link at one index in all, where labels tell; and the links' labels."""
    first_labels: dict[str, list[str]] = {}

    def order(block: str, end: str) -> np.ndarray:
        count = ENDS[block].get(end)
        labels = arrays[block].labels.get(axes[block].get(end, -1))
        if count and labels:
            found = matching_order(first_labels.setdefault(count, labels), labels)
            if found is not None:
                return found
        return np.arange(sizes[count] if count else 1)

    blocks = {
        name: Oriented(arrays[name], axes[name], order(name, "rx"), order(name, "tx"))
        for name in ENDS
        if name in arrays
    }
    labels = first_labels.get("cellular", []) + first_labels.get("pairs", [])
    return blocks, labels if len({*labels}) == sizes["cellular"] + sizes["pairs"] else None


def _common_unit(blocks: dict[str, Oriented], reading: Reading) -> Unit:
    samples = {name: block.values(next(block.batches())) for name, block in blocks.items()}
    telling = [name for name, sample in samples.items() if np.nan_to_num(sample).any()]
    units = {}
    for name in telling or blocks:
        array, sample = blocks[name].array, samples[name]
        units[array.name] = resolve_unit(
            reading.format.unit, array, sample[sample != 0], reading.warn
        )
    if len({unit.description for unit in units.values()}) > 1:
        said = ", ".join(f"{name!r} as {unit.description}" for name, unit in units.items())
        raise InputError(
            f"Its blocks must have one unit, but it gives {said}. If they do have one, and only "
            "some say so, name it with --unit."
        )
    return min(units.values(), key=lambda unit: len(unit.allowed))


def _warn_of_mixed_layouts(blocks: dict[str, Oriented], reading: Reading) -> None:
    """A block that had to be transposed hints that the square one is too."""
    cross, square = blocks.get("ue_to_pair"), blocks.get("pair_to_pair")
    if reading.format.layout != "auto" or reading.format.axes or not (cross and square):
        return
    if is_by_transmitter(cross.axes) and "rx" not in stated_axes(square.array).values():
        reading.warn(
            f"{cross.array.name!r} has a row for each transmitter, but {square.array.name!r} is "
            "read with a row for each receiver. If they are alike, pass --layout tx-rx; if not, "
            "--layout rx-tx."
        )


def _in_words(name: str, block: Oriented) -> str:
    nouns = {"cellular": "UE", "pairs": "pair"}
    verbs = {"rx": "receiving ", "tx": "sending "} if len(ENDS[name]) > 1 else {"tx": ""}
    axes = (
        f"{block.size(axis)} {verbs[axis] + nouns[ENDS[name][axis]] if axis in verbs else axis}s"
        for axis in sorted(block.axes, key=block.axes.__getitem__)
    )
    return f"{name} is {block.array.name!r} ({' x '.join(axes) or 'one value'})"


def gains_of_blocks(arrays: dict[str, Labelled], reading: Reading) -> Gains:
    """Checked gains from the arrays of the blocks that are not empty."""
    if reading.scenario.cells > 1:
        raise InputError(
            "Blocks have one eNB, so they do not go with several cells. Give the whole matrix."
        )
    sizes, axes = resolve_blocks(arrays, reading)
    absent = _absent_blocks(arrays, sizes, reading.format.missing)
    cellular, channels = sizes["cellular"], sizes.get("channel")
    links = cellular + sizes["pairs"]
    if (pairs := reading.size_given("pairs")) not in (None, sizes["pairs"]):
        raise InputError(f"It has {sizes['pairs']} pairs, not {pairs}. Leave out -M.")
    scenario = reading.scenario_for(links, cellular, {"channels": channels} if channels else {})
    scenario = scenario_for_gains(scenario, channels)

    blocks, labels = _in_one_order(arrays, axes, sizes)
    shape = sizes["drop"], channels or 1, links, links, sizes["path"]
    check_readable(shape, 0)
    with reading.reporting_damage():
        unit = _common_unit(blocks, reading)
    blocks = {name: block.in_unit(unit) for name, block in blocks.items()}
    conversion = Conversion(_Joined(blocks, cellular, shape).oriented(), unit, scenario, reading)
    if_no_diagonal = (
        "where the pairs' own gains should be. If those are in another array, add it to --blocks "
        "as pair_own."
    )
    read = conversion.checked(Advice("", if_no_diagonal, cellular))
    _warn_of_mixed_layouts(blocks, reading)
    reading.summary.append(conversion.in_words(f"N = {cellular}", f"M = {sizes['pairs']}"))
    reading.summary += [_in_words(name, blocks[name]) for name in BLOCKS if name in blocks]
    reading.summary += [f"{name} is taken as no coupling" for name in absent]
    return Gains(read, sizes["drop"], scenario, labels)

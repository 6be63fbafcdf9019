"""Joins blocks into the matrix of gains, a batch of drops at a time.

               UEs send      pairs send
eNB receives   ue_to_enb     pair_to_enb    (the same row for each cellular link)
pairs receive  ue_to_pair    pair_to_pair   (with pair_own, if given, on its diagonal)

A block's shape alone says little: `(5, 2)` could be two UEs on five channels, or five UEs in two
drops. So every way to name its axes is listed, and only those that agree on N, M and the further
axes of all the blocks are kept.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import AXES, BLOCKS, REVERSED, FileFormat
from jaxd2d.readers.checks import Fix, WrittenGains, checked_gains_reader
from jaxd2d.readers.gain_units import Unit, resolve_unit
from jaxd2d.readers.gains import Gains, scenario_for_gains
from jaxd2d.readers.interpret.array_axes import AxisNumbers, stated_axes, written_gains
from jaxd2d.readers.interpret.links import matching_order
from jaxd2d.readers.interpret.matrices import in_words
from jaxd2d.readers.labelled import axes_of, check_readable, labels_of, with_axes
from jaxd2d.readers.request import AS_KEYWORDS, AS_SIZES, FlagError, Reading, as_keyword

#: Whose receivers and transmitters each block runs over; the eNB needs no axis. The blocks that
#: are surest of their sizes come first, and are the last to be blamed for a misfit.
_ENDS = {
    "pair_to_pair": {"rx": "pairs", "tx": "pairs"},
    "pair_own": {"tx": "pairs"},
    "pair_to_enb": {"tx": "pairs"},
    "ue_to_enb": {"tx": "cellular"},
    "ue_to_pair": {"rx": "pairs", "tx": "cellular"},
}
_FURTHER = "drop", "channel", "path"
_IF_REVERSED = f"For one that is the other way round, write NAME{REVERSED} in --blocks."
T = TypeVar("T")
Blocks = dict[str, xr.DataArray]
BlockSizes = dict[str, int]  # of cellular, pairs, drop, channel and path
_Order = tuple[np.ndarray, np.ndarray]  # each link's index along a block's rx and tx
_FOR_OWN_GAINS = Fix(
    "where the pairs' own gains should be. If those are in another array, add it to --blocks as "
    "pair_own.",
    AS_KEYWORDS,
)


class _Fit(NamedTuple):
    """Sizes that all the blocks agree on, and for each block the orders of axes that give them."""

    sizes: BlockSizes
    orders: dict[str, list[AxisNumbers]]

    def without_channels(self) -> int:
        """How many blocks are the same on all channels, where others are not."""
        lacking = sum("channel" not in orders[0] for orders in self.orders.values())
        return lacking if "channel" in self.sizes else 0

    def further(self) -> list[str]:
        return [name for name in _FURTHER if self.sizes.get(name, 1) > 1]


def _best(items: list[T], cost: Callable[[T], int | tuple[int, int]]) -> list[T]:
    """All the items of least cost."""
    least = min(map(cost, items))
    return [item for item in items if cost(item) == least]


def _fits_of(block: str, array: xr.DataArray, reading: Reading) -> list[_Fit]:
    """Every way to name the axes of one block. Those of length one need no name."""
    ends, shape, named = _ENDS[block], array.shape, reading.format.axes
    long = [axis for axis, size in enumerate(shape) if size > 1]
    stated = {axis: name for axis, name in stated_axes(array).items() if axis in long}
    if block == "pair_own":  # a link's own gain belongs to its receiver as much
        stated = {axis: "tx" if name == "rx" else name for axis, name in stated.items()}
    said = {*(named or ()), *stated.values()}
    further = [name for name in _FURTHER if name in said or not (named or name == "path")]
    by_sizes: dict[tuple[tuple[str, int], ...], list[AxisNumbers]] = {}
    for names in itertools.permutations([*ends, *further], len(long)):
        axes = dict(zip(names, long, strict=True))
        length = {name: shape[axis] for name, axis in axes.items()}
        sizes = {ends[end]: length.get(end, 1) for end in ends}
        sizes |= {"drop": 1, "path": 1} | {name: length[name] for name in further if name in axes}
        is_square = all(length.get(end, 1) == sizes[ends[end]] for end in ends)
        is_k = "channel" in said or sizes.get("channel") in (None, reading.scenario.channels)
        if is_square and is_k and all(axes.get(name) == axis for axis, name in stated.items()):
            by_sizes.setdefault(tuple(sorted(sizes.items())), []).append(axes)
    return [_Fit(dict(sizes), {block: orders}) for sizes, orders in by_sizes.items()]


def _likeliest(fits: list[_Fit], reading: Reading) -> list[_Fit]:
    format = reading.format
    named = {*(format.axes or ())} | (set() if format.drop_axis == "auto" else {"drop"})
    fits = _best(fits, lambda fit: (fit.without_channels() > 0, len(named - {*fit.further()})))
    fits = _best(fits, lambda fit: len(fit.further()))
    # -N and -M only break ties, so that a wrong one is refused and does not bend the reading.
    given = [(name, reading.size_given(name)) for name in ("cellular", "pairs")]
    fits = _best(fits, lambda fit: sum(fit.sizes.get(name, 0) != size for name, size in given))
    return _best(fits, lambda fit: (fit.without_channels(), "channel" not in fit.sizes))


def _common_fits(arrays: Blocks, reading: Reading) -> list[_Fit]:
    fits = [_Fit({}, {})]
    for block, array in arrays.items():
        fits = [
            _Fit(old.sizes | new.sizes, old.orders | new.orders)
            for old, new in itertools.product(fits, _fits_of(block, array, reading))
            if all(old.sizes.get(name, size) == size for name, size in new.sizes.items())
        ]
    return fits


def _misfit(arrays: Blocks, reading: Reading) -> InputError:
    """Blames the block without which the others fit most simply."""
    without: dict[str, _Fit] = {}
    for block in reversed(arrays):
        if fits := _common_fits({k: v for k, v in arrays.items() if k != block}, reading):
            without[block] = _likeliest(fits, reading)[0]
    if not without:  # several are wrong, so find one among fewer
        return _misfit(dict(list(arrays.items())[:-1]), reading)
    block = min(without, key=lambda x: (without[x].without_channels(), len(without[x].further())))
    fit = without[block]
    letters, array = {"cellular": "N", "pairs": "M"}, arrays[block]
    lengths = [str(fit.sizes.get(count, letters[count])) for count in _ENDS[block].values()]
    needed = " x ".join(lengths) if lengths[1:] else f"a vector of {lengths[0]}"
    if further := " and ".join(f"{fit.sizes[name]} {name}s" for name in fit.further()):
        needed += f" for each of {further}"
    others = ", ".join(f"{arrays[other].name!r} {arrays[other].shape}" for other in fit.orders)
    message = (
        f"{block} {array.name!r} has the shape {array.shape}, but "
        f"{f'beside {others} ' if others else ''}it must be {needed}."
    )
    if sum(size > 1 for size in array.shape) > len(_ENDS[block]):
        message += (
            f" A further axis is the channels if its length is K, now {reading.scenario.channels}, "
            "and else the drops, which every block must have. Set -K, or name the axes with --axes."
        )
        return FlagError(message)
    return InputError(message)


def _agreed_fit(arrays: Blocks, reading: Reading) -> _Fit:
    if not (fits := _common_fits(arrays, reading)):
        raise _misfit(arrays, reading)
    fits = _likeliest(fits, reading)
    # The options on the order of axes may tell drops from channels, or either from links.
    fits = _best(fits, lambda fit: _disorder_of_fit(fit, reading.format))
    if len(fits) > 1:
        first, second = (
            ", ".join(f"{name} {size}" for name, size in fit.sizes.items() if size > 1)
            for fit in fits[:2]
        )
        raise FlagError(
            f"Its blocks fit both as {first} and as {second}. Say which, with --axes, or with -N "
            "and -M."
        )
    return fits[0]


def _disorder(axes: AxisNumbers, format: FileFormat) -> int:
    """How far an order of axes is from the one that --axes and --drop-axis ask for."""
    asked = [axes[name] for name in format.axes or () if name in axes]
    count = sum(first > second for first, second in itertools.combinations(asked, 2))
    if format.drop_axis != "auto" and "drop" in axes:
        end = min if format.drop_axis == "first" else max
        count += axes["drop"] != end(axes.values())
    return count


def _disorder_of_fit(fit: _Fit, format: FileFormat) -> int:
    return sum(min(_disorder(axes, format) for axes in ways) for ways in fit.orders.values())


def _pattern(axes: AxisNumbers) -> tuple[str, ...]:
    """Where the further axes stand, whichever way round the links are."""
    names = (name if name in _FURTHER else "links" for name in sorted(axes, key=axes.__getitem__))
    return tuple(name for name, _ in itertools.groupby(names))


def _is_by_transmitter(axes: AxisNumbers) -> bool:
    """Whether a block has a row for each transmitter and a column for each receiver."""
    return "rx" in axes and "tx" in axes and axes["tx"] < axes["rx"]


def _is_vector(block: str) -> bool:
    return len(_ENDS[block]) == 1


def _like_a_sure_vector(fit: _Fit) -> dict[str, list[AxisNumbers]]:
    """Each block's possible orders, a vector's cut down to that of one whose shape settles it."""
    patterns = {k: {*map(_pattern, v)} for k, v in fit.orders.items() if _is_vector(k)}
    sure = {pattern for ways in patterns.values() if len(ways) == 1 for pattern in ways}
    return {
        block: [axes for axes in orders if _is_vector(block) and _pattern(axes) in sure] or orders
        for block, orders in fit.orders.items()
    }


def _chosen_orders(fit: _Fit, arrays: Blocks, reading: Reading) -> dict[str, AxisNumbers]:
    """Where axes are equally long: by the options, then like the other blocks, then by --layout."""
    format, possible = reading.format, _like_a_sure_vector(fit)
    orders = {k: _best(v, lambda axes: _disorder(axes, format)) for k, v in possible.items()}
    chosen: dict[str, AxisNumbers] = {}
    for block in sorted(orders, key=lambda block: len({*map(_pattern, orders[block])})):
        # Code often keeps its vectors one way and its matrices another, so only like is compared.
        usual = {_pattern(x) for k, x in chosen.items() if _is_vector(k) == _is_vector(block)}
        left = [axes for axes in orders[block] if _pattern(axes) in usual] or orders[block]
        left = _best(left, lambda axes: _pattern(axes).count("links"))  # rx and tx side by side
        left = _best(left, lambda axes: _is_by_transmitter(axes) != (format.layout == "tx-rx"))
        if len(left) > 1:
            first, second = (",".join(_in_full(axes, format)) for axes in left[:2])
            raise FlagError(
                f"{block} {arrays[block].name!r} has the shape {arrays[block].shape}, which leaves "
                f"the order of its axes open. Give it, as with --axes {first} or --axes {second}. "
                f"That order is for all the blocks. {_IF_REVERSED}",
                as_keyword(axes=first),
            )
        chosen[block] = left[0]
    unsure = [repr(arrays[k].name) for k in chosen if _is_vector(k) and len(possible[k]) > 1]
    if unsure and not any(name.endswith(REVERSED) for _, name in format.blocks or ()):
        reading.warn(
            f"the axes of {', '.join(unsure)} are equally long, and are taken in the order given "
            f"for the matrices. Check that in the line above. {_IF_REVERSED}",
            AS_KEYWORDS,
        )
    return chosen


def _in_full(axes: AxisNumbers, format: FileFormat) -> list[str]:
    """A block's axes as --axes takes them, which is with both rx and tx."""
    if "rx" in axes and "tx" in axes:
        return sorted(axes, key=axes.__getitem__)
    names, ends = list(_pattern(axes)), ("tx", "rx") if format.layout == "tx-rx" else ("rx", "tx")
    at = names.index("links") if "links" in names else len(names)
    return [*names[:at], *ends, *names[at + 1 :]]


def _check_options(chosen: dict[str, AxisNumbers], arrays: Blocks, format: FileFormat) -> None:
    """Refuses an option on the order of axes that the blocks cannot follow."""
    named, layout = format.axes or (), format.layout
    if named:
        layout = "tx-rx" if named.index("tx") < named.index("rx") else "rx-tx"
    if format.layout not in ("auto", layout):
        raise FlagError(f"--layout {format.layout} contradicts --axes. Leave it out.")
    absent = [x for x in named if x in _FURTHER and all(x not in y for y in chosen.values())]
    if absent and all(len(array.shape) < len(named) for array in arrays.values()):
        raise FlagError(f"--axes names a {absent[0]} axis, which no block has. Leave that out.")
    if all(_disorder(axes, FileFormat(drop_axis=format.drop_axis)) for axes in chosen.values()):
        raise FlagError(f"No block has its drops {format.drop_axis}. Leave out --drop-axis.")
    for block, axes in chosen.items():
        lengths = [arrays[block].shape[axes[end]] for end in ("rx", "tx") if end in axes]
        is_square = len(lengths) == 2 and lengths[0] == lengths[1]
        if is_square and layout not in ("auto", "tx-rx" if _is_by_transmitter(axes) else "rx-tx"):
            raise FlagError(
                f"{block} {arrays[block].name!r} says which of its axes are receivers, and "
                f"{'--axes' if named else '--layout'} contradicts that. Leave it out."
            )


def _resolve_blocks(arrays: Blocks, reading: Reading) -> tuple[BlockSizes, dict[str, AxisNumbers]]:
    """The sizes that the blocks state, and what the axes of each block are."""
    fit = _agreed_fit({block: arrays[block] for block in _ENDS if block in arrays}, reading)
    chosen = _chosen_orders(fit, arrays, reading)
    is_said = reading.format.axes or any(
        "channel" in stated_axes(x).values() for x in arrays.values()
    )
    if "channel" in fit.sizes and not (is_said or "channels" in reading.given):
        reading.warn(
            f"an axis of {fit.sizes['channel']} is taken as the channels, since that is the "
            "default K. If it counts drops, pass --drop-axis first or last.",
            as_keyword(drop_axis="first"),
        )
    if fit.without_channels() and not reading.format.axes:
        flat = ", ".join(
            repr(arrays[k].name) for k, axes in chosen.items() if "channel" not in axes
        )
        reading.warn(
            f"only some blocks have an axis of channels, and {flat} must then be the same on all. "
            "Check N, and that each block names the right array."
        )
    _check_options(chosen, arrays, reading.format)
    return {"cellular": 0, "pairs": 0} | fit.sizes, chosen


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
        rx, tx = rx - cellular if "rx" in _ENDS[name] else 0, tx if tx < cellular else tx - cellular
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
    needed = [name for name, ends in _ENDS.items() if all(sizes[x] for x in ends.values())]
    absent = [name for name in needed if name not in blocks and not is_optional.get(name)]
    for name in absent:
        why = (
            f"With N = {sizes['cellular']} and M = {sizes['pairs']}, --blocks must also name a "
            f"{name} that is not empty."
        )
        if name == "ue_to_enb" or (name == "pair_to_pair" and "pair_own" not in blocks):
            raise FlagError(why)  # it has links' own gains
        if missing != "zero":
            fix = "If those paths have no coupling, pass --missing zero."
            raise FlagError(f"{why} {fix}", as_keyword(missing="zero"))
    return absent


def _link_orders(blocks: Blocks, sizes: BlockSizes) -> tuple[dict[str, _Order], list[str] | None]:
    """Where each link is in each block, by labels where they tell; and the links' labels."""
    first_labels: dict[str, list[str]] = {}

    def order(name: str, end: str) -> np.ndarray:
        if (kind := _ENDS[name].get(end)) is None:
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
        raise FlagError(
            f"Its blocks must have one unit, but it gives {said}. If they do have one, and only "
            "some say so, name it with --unit."
        )
    return min(units.values(), key=lambda unit: len(unit.allowed))


def _warn_of_mixed_layouts(stated: Blocks, settled: Blocks, reading: Reading) -> None:
    """A block that had to be transposed hints that the square one is too."""
    is_given = reading.format.layout != "auto" or reading.format.axes
    if is_given or not {"ue_to_pair", "pair_to_pair"} <= stated.keys():
        return
    cross, square = settled["ue_to_pair"], stated["pair_to_pair"]
    if _is_by_transmitter(axes_of(cross)) and "rx" not in stated_axes(square).values():
        reading.warn(
            f"{cross.name!r} has a row for each transmitter, but {square.name!r} is read with a "
            "row for each receiver. If they are alike, pass --layout tx-rx; if not, "
            "--layout rx-tx.",
            as_keyword(layout="tx-rx"),
        )


def _block_in_words(name: str, block: xr.DataArray) -> str:
    nouns = {"cellular": "UE", "pairs": "pair"}
    verbs = {"rx": "receiving ", "tx": "sending "} if len(_ENDS[name]) > 1 else {"tx": ""}
    axes = (
        f"{block.sizes[axis]} {verbs[axis] + nouns[_ENDS[name][axis]] if axis in verbs else axis}s"
        for axis in axes_of(block)
    )
    return f"{name} is {block.name!r} ({' x '.join(axes) or 'one value'})"


def gains_of_blocks(stated: Blocks, reading: Reading) -> Gains:
    """Checked gains from the blocks that are not empty, as their file has them."""
    if reading.scenario.cells > 1:
        raise InputError(
            "Blocks have one eNB, so they do not go with several cells. Give the whole matrix."
        )
    sizes, axes = _resolve_blocks(stated, reading)
    absent = _absent_blocks(stated, sizes, reading.format.missing)
    cellular, pairs, channels = sizes["cellular"], sizes["pairs"], sizes.get("channel")
    if (given := reading.size_given("pairs")) not in (None, pairs):
        raise FlagError(f"It has {pairs} pairs, not {given}. Leave out -M.", AS_SIZES)
    links = cellular + pairs
    scenario = reading.scenario_for(links, cellular, {"channels": channels} if channels else {})
    scenario = scenario_for_gains(scenario, channels)

    blocks = {
        name: with_axes(stated[name], {number: axis for axis, number in axes[name].items()})
        for name in _ENDS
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

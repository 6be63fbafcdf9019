"""Works out what each axis of each block is, from their shapes taken together.

A block's shape alone says little: `(5, 2)` could be two UEs on five channels, or five UEs in two
drops. So every way to name its axes is listed, and only those that agree on N, M and the further
axes of all the blocks are kept.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import REVERSED, FileFormat
from jaxd2d.readers.interpret.array_axes import AxisNumbers, stated_axes
from jaxd2d.readers.request import OptionError, Reading

#: Whose receivers and transmitters each block runs over; the eNB needs no axis. The blocks that
#: are surest of their sizes come first, and are the last to be blamed for a misfit.
ENDS = {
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
    ends, shape, named = ENDS[block], array.shape, reading.format.axes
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
    lengths = [str(fit.sizes.get(count, letters[count])) for count in ENDS[block].values()]
    needed = " x ".join(lengths) if lengths[1:] else f"a vector of {lengths[0]}"
    if further := " and ".join(f"{fit.sizes[name]} {name}s" for name in fit.further()):
        needed += f" for each of {further}"
    others = ", ".join(f"{arrays[other].name!r} {arrays[other].shape}" for other in fit.orders)
    message = (
        f"{block} {array.name!r} has the shape {array.shape}, but "
        f"{f'beside {others} ' if others else ''}it must be {needed}."
    )
    if sum(size > 1 for size in array.shape) > len(ENDS[block]):
        message += (
            f" A further axis is the channels if its length is K, now {reading.scenario.channels}, "
            "and else the drops, which every block must have. Set -K, or name the axes with --axes."
        )
        return OptionError(message, "axes")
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
        raise OptionError(
            f"Its blocks fit both as {first} and as {second}. Say which, with --axes, or with -N "
            "and -M.",
            "axes",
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


def is_by_transmitter(axes: AxisNumbers) -> bool:
    """Whether a block has a row for each transmitter and a column for each receiver."""
    return "rx" in axes and "tx" in axes and axes["tx"] < axes["rx"]


def _is_vector(block: str) -> bool:
    return len(ENDS[block]) == 1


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
        left = _best(left, lambda axes: is_by_transmitter(axes) != (format.layout == "tx-rx"))
        if len(left) > 1:
            first, second = (",".join(_in_full(axes, format)) for axes in left[:2])
            raise OptionError(
                f"{block} {arrays[block].name!r} has the shape {arrays[block].shape}, which leaves "
                f"the order of its axes open. Give it, as with --axes {first} or --axes {second}. "
                f"That order is for all the blocks. {_IF_REVERSED}",
                "axes",
                first,
            )
        chosen[block] = left[0]
    unsure = [repr(arrays[k].name) for k in chosen if _is_vector(k) and len(possible[k]) > 1]
    if unsure and not any(name.endswith(REVERSED) for _, name in format.blocks or ()):
        reading.warn(
            f"the axes of {', '.join(unsure)} are equally long, and are taken in the order given "
            f"for the matrices. Check that in the line above. {_IF_REVERSED}",
            "blocks",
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
        raise OptionError(f"--layout {format.layout} contradicts --axes. Leave it out.", "layout")
    absent = [x for x in named if x in _FURTHER and all(x not in y for y in chosen.values())]
    if absent and all(len(array.shape) < len(named) for array in arrays.values()):
        raise OptionError(
            f"--axes names a {absent[0]} axis, which no block has. Leave that out.", "axes"
        )
    if all(_disorder(axes, FileFormat(drop_axis=format.drop_axis)) for axes in chosen.values()):
        raise OptionError(
            f"No block has its drops {format.drop_axis}. Leave out --drop-axis.", "drop_axis"
        )
    for block, axes in chosen.items():
        lengths = [arrays[block].shape[axes[end]] for end in ("rx", "tx") if end in axes]
        is_square = len(lengths) == 2 and lengths[0] == lengths[1]
        if is_square and layout not in ("auto", "tx-rx" if is_by_transmitter(axes) else "rx-tx"):
            option = "axes" if named else "layout"
            raise OptionError(
                f"{block} {arrays[block].name!r} says which of its axes are receivers, and "
                f"--{option} contradicts that. Leave it out.",
                option,
            )


def resolve_blocks(arrays: Blocks, reading: Reading) -> tuple[BlockSizes, dict[str, AxisNumbers]]:
    """The sizes that the blocks state, and what the axes of each block are."""
    fit = _agreed_fit({block: arrays[block] for block in ENDS if block in arrays}, reading)
    chosen = _chosen_orders(fit, arrays, reading)
    is_said = reading.format.axes or any(
        "channel" in stated_axes(x).values() for x in arrays.values()
    )
    if "channel" in fit.sizes and not (is_said or "channels" in reading.given):
        reading.warn(
            f"an axis of {fit.sizes['channel']} is taken as the channels, since that is the "
            "default K. If it counts drops, pass --drop-axis first or last.",
            "drop_axis",
            "first",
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

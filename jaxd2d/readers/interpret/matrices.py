"""From one array to checked gains, with words on how it was read."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxd2d.errors import InputError
from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.scenario import Scenario
from jaxd2d.readers.checks import Fix, WrittenGains, check_equal_cells, checked_gains_reader
from jaxd2d.readers.gain_units import Unit, resolve_unit
from jaxd2d.readers.gains import Gains, Read, scenario_for_gains
from jaxd2d.readers.interpret.array_axes import stated_axes, with_settled_axes, written_gains
from jaxd2d.readers.interpret.links import Links, links_by_label, links_of_nodes, with_ues_first
from jaxd2d.readers.labelled import axes_of, check_readable
from jaxd2d.readers.request import AS_KEYWORDS, FlagError, Reading, as_keyword


def _if_transposed(stated: xr.DataArray, settled: xr.DataArray, format: FileFormat) -> Fix:
    if {"rx", "tx"} & {*stated_axes(stated).values()}:
        return Fix("Its own labels say otherwise, so check them and the number of cellular UEs.")
    if format.axes:
        return Fix("Exchange rx and tx in --axes.", AS_KEYWORDS)
    layout = "tx-rx" if settled.dims.index("rx") < settled.dims.index("tx") else "rx-tx"
    return Fix(f"Pass --layout {layout}.", as_keyword(layout=layout))


def _warn_of_channels_as_drops(array: xr.DataArray, channels: int, reading: Reading) -> None:
    axes = axes_of(array)
    if "channel" in axes or not 1 < array.sizes.get("drop", 1) == channels:
        return
    names = ",".join(axes).replace("drop", "channel")
    reading.warn(
        f"axis {axes['drop']} is read as {channels} drops, but K is {channels} too. If it counts "
        f"channels, pass --axes {names}; if drops, --drop-axis "
        f"{'first' if axes['drop'] < axes['rx'] else 'last'}. If this array is only one block of "
        "the gains, name them all with --blocks.",
        as_keyword(axes=names),
    )


def _warn_of_one_way_paths(forward: WrittenGains, reverse: WrittenGains, reading: Reading) -> None:
    with reading.reporting_damage():
        is_blank, is_blank_back = (np.isnan(way.sample()).all(-1) for way in (forward, reverse))
    if is_blank.any() and not is_blank_back.mT[is_blank].any():
        reading.warn(
            "every gain that is missing is given the other way round, and is not taken from "
            "there. If the paths are reciprocal, fill in both halves."
        )


def _places_of_axes(array: xr.DataArray) -> dict[str, str]:
    """Where the file has each axis, in words."""
    axes = {} if array.attrs.get("is_from_table") else axes_of(array)
    if "place" in array.attrs or array.ndim == 2:
        return {name: ("stacked", "rows", "columns")[i - array.ndim] for name, i in axes.items()}
    return {name: f"axis {axis}" for name, axis in axes.items()}


def _counted(source: WrittenGains, axis: str, noun: str, places: Mapping[str, str]) -> str:
    """The length of an axis in words, such as "3 receivers (rows)"."""
    count = source.sizes[axis]
    text = f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
    return f"{text} ({places[axis]})" if axis in places else text


def in_words(source: WrittenGains, unit: Unit, links: str, places: Mapping[str, str]) -> str:
    """How gains are read, around some words on their links."""
    channels = _counted(source, "channel", "channel", places)
    channels = channels if source.has_channels else "the same on all channels"
    parts = [_counted(source, "drop", "drop", places), channels, links, unit.description]
    if source.sizes["path"] > 1:
        summed = "amplitudes" if unit.is_amplitude else "powers"
        parts.append(f"{_counted(source, 'path', 'ray path', places)} summed as {summed}")
    return ", ".join(parts)


def _export_in_words(options: Mapping[str, object], scenario: Scenario) -> str:
    """Which of an export's options are kept, and which give way to the user's."""
    parts = [f"exported with N = {scenario.cellular} and K = {options['channels']}"]
    now = {name: getattr(scenario, name) for name in options}
    kept = [
        f"{name} = {value}"
        for name, value in options.items()
        if name not in ("channels", "cells") and value == now[name] != getattr(Scenario, name)
    ]
    replaced = [f"{k} = {now[k]} in place of its {v}" for k, v in options.items() if v != now[k]]
    listed = ("its", kept), ("your", replaced)
    return "; ".join(
        parts + [f"with {whose} {', '.join(items)}" for whose, items in listed if items]
    )


def _uplink_reader(export: xr.DataArray, links: Links, scenario: Scenario) -> Read | None:
    """For the gains that an export's open loop went by."""
    if "uplink_gains" in export.coords:
        uplink = export["uplink_gains"].values
        return lambda drops: uplink[drops][:, links.tx]
    if scenario.is_open_loop:
        raise InputError(
            "open_loop_p0_dbm needs each UE's loss without fading, which this export lacks. Export "
            "it again with the open loop."
        )
    return None


def gains_of_array(stated: xr.DataArray, reading: Reading, nodes: pd.DataFrame | None) -> Gains:
    """Checked gains from an array as its file has it. `nodes` is the table of links, if any."""
    format = reading.format
    if format.fades != 1:
        raise FlagError("--fades is for positions; gains have their fading in them.")
    if nodes is None and format.first_node != "auto":
        raise FlagError("--first-node goes with --links.")
    is_from_table = stated.attrs.get("is_from_table")
    array = with_settled_axes(stated, format.replace(axes=None) if is_from_table else format)
    check_readable(array.shape, axes_of(array).get("drop"))
    if nodes is None:
        as_listed = links_by_label(array, reading)
    else:
        as_listed = links_of_nodes(array, nodes, reading)
        check_equal_cells(as_listed.rx[: as_listed.cellular or 0], reading.scenario.cells)

    exported, has_known = dict(array.attrs.get("options", {})), "known_gains" in stated.coords
    cellular = exported.pop("cellular") * exported["cells"] if exported else as_listed.cellular
    channels = array.sizes.get("channel")
    options = exported | ({"channels": channels} if channels else {})
    scenario = scenario_for_gains(
        reading.scenario_for(len(as_listed.rx), cellular, options),
        channels,
        (exported["csi"], exported["csi_correlation"]) if has_known else ("perfect", 0),
    )
    links = with_ues_first(as_listed, scenario)

    with reading.reporting_damage():
        sample = written_gains(array, links.rx, links.tx).sample()
    unit = resolve_unit(array, sample, reading)
    source = written_gains(array, links.rx, links.tx, unit)
    if not (format.axes or format.drop_axis != "auto" or "drop" in stated.dims):
        _warn_of_channels_as_drops(array, scenario.channels, reading)
    if links.reverse:
        _warn_of_one_way_paths(source, written_gains(array, *links.reverse, unit), reading)

    fix = _if_transposed(stated, array, format)
    read, read_known = checked_gains_reader(source, unit, scenario, reading, fix), None
    if has_known and scenario.csi != "perfect":
        known = with_settled_axes(stated["known_gains"].assign_attrs(stated.attrs), FileFormat())
        known_source = written_gains(known, links.rx, links.tx)
        read_known = checked_gains_reader(known_source, unit, scenario, reading, fix)
    read_uplink = _uplink_reader(stated, links, scenario) if exported else None

    places = _places_of_axes(array)
    ends = _counted(source, "rx", "receiver", places), _counted(source, "tx", "transmitter", places)
    reading.summary.append(in_words(source, unit, ", ".join(ends), places))
    if nodes is not None:
        apart = ", with transmitters and receivers numbered apart" if links.are_apart else ""
        reading.summary.append(
            f"{scenario.links} links among those nodes, {scenario.all_cellular} cellular{apart}"
        )
    elif not np.array_equal(links.rx, links.tx):
        reading.summary.append("put in one order by their labels")
    if links is not as_listed:
        reading.summary.append("with the UEs moved to the front by their labels")
    if exported:
        reading.summary.append(_export_in_words(exported, scenario))
    gains = Gains(read, source.sizes["drop"], scenario, links.labels, read_known, read_uplink)
    gains._exported = {k: v for k, v in exported.items() if k not in reading.given}
    return gains

"""How the library takes in gains: `read_gains`, and the arrays given to other functions."""

from typing import Any

import numpy as np

from jaxd2d.errors import InputError
from jaxd2d.host.notices import warn
from jaxd2d.options.file_format import BLOCKS, FileFormat
from jaxd2d.options.limits import MAX_SEED
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.spec import check_count, stated_options
from jaxd2d.readers.checks import checked_array
from jaxd2d.readers.gains import Gains, scenario_for_gains, unread_among, with_scenario
from jaxd2d.readers.opening import is_file, open_gains
from jaxd2d.readers.request import Reading


def read_gains(
    source: object, scenario: Scenario | None = None, *, seed: int = 0, **format: Any
) -> Gains:
    """Reads your own channel gains or device positions, and checks them.

    The result goes to `allocate_gains`, `simulate` or `tune`, in place of random drops. Entry
    `[i, j]` of a drop is the linear power gain from link j's transmitter to link i's receiver.
    The first N links are the cellular UEs, whose receiver is the eNB. For several cells, set the
    scenario's `cells`: the UEs come cell by cell, and then the pairs do. One line on standard error
    says how the source was read. docs/your-data.md describes the formats.

    Args:
        source: The name of a file of gains or positions. Or an array, a DataFrame, a DataArray,
            a Dataset or a dict of arrays. An array is `[rx, tx]` or `[drop, rx, tx]`, unless
            `axes` says otherwise.
        scenario: Gives N, the transmit powers and the noise, and for positions the radio model.
            The source gives M. An option that you do not set is taken from the source
            where that states it: N, K, and an export's cells, powers, noise and `csi`. The
            scenario can be left out if the source states N.
        seed: Draws the line of sight, shadowing and fading at positions.
        **format: The file options of docs/options.md. The usual ones are `unit` ("linear",
            "db", "loss-db", "dbm", "watts", "mw" or "amplitude"), `layout`, `axes`, `variable`
            and `blocks`.

    Returns:
        `Gains` of shape `[drop, rx, tx]`, or `[drop, channel, rx, tx]` if each channel has its
        own. Their `scenario` is yours, completed by the source.

    Raises:
        InputError: If the source cannot be read, can be read in more than one way, or contradicts
            an option, or if a value cannot be a gain. The message names the fix.

    Example:
        One cellular UE and one pair, in dB:

        >>> gains = read_gains([[-70, -100], [-110, -60]], Scenario(cellular=1), unit="db")
        >>> gains.scenario.pairs, gains[0].diagonal().tolist()
        (1, [1e-07, 1e-06])

        Two pairs, as blocks:

        >>> blocks = {"pair_own": [1e-6, 2e-6], "pair_to_pair": [[0, 1e-9], [3e-9, 0]]}
        >>> read_gains(blocks)[0].tolist()
        [[1e-06, 1e-09], [3e-09, 2e-06]]
    """
    if not isinstance(scenario, Scenario | None):
        raise InputError("read_gains needs a Scenario, to say how many links are cellular.")
    options, cell = FileFormat().replace(**format), scenario or Scenario()
    if isinstance(source, dict) and source and {*source} <= {*BLOCKS} and not options.blocks:
        options = options.replace(blocks={block: block for block in source})
    given = stated_options(cell)
    reading = Reading(
        str(source) if is_file(source) else "The array",
        options,
        cell,
        given if options.blocks else given - {"pairs"},  # one scenario may serve files of any M
        check_count("seed", seed, 0, MAX_SEED),
        default_cellular=None if scenario is None else scenario.cellular,
        is_from_python=True,
    )
    gains = open_gains(
        source, reading, [x for x in given if getattr(cell, x) != getattr(Scenario, x)]
    )
    gains._read_with = scenario
    return gains


def _of_array(gains: object, scenario: Scenario) -> Gains:
    try:
        array = gains if isinstance(gains, np.ma.MaskedArray) else np.asarray(gains)
    except ValueError:
        raise InputError("The gains' rows differ in length.") from None
    if array.ndim not in (2, 3, 4) or array.shape[-2:] != (scenario.links,) * 2 or not array.size:
        raise InputError(
            f"With {scenario.links} links, gains must be [rx, tx], [drop, rx, tx] or "
            f"[drop, channel, rx, tx] of that size, not of shape {array.shape}."
        )
    drops = array[None] if array.ndim == 2 else array
    read, warnings = checked_array(drops, scenario)
    scenario = scenario_for_gains(scenario, drops.shape[1] if drops.ndim == 4 else None)
    checked = Gains(read, len(drops), scenario)
    unread = unread_among(scenario.functions, checked)
    for line in filter(None, [*warnings, unread]):
        warn(line)
    return checked


def _of_gains(gains: Gains, scenario: Scenario | None) -> Gains:
    # The scenario that read_gains was given still stands for the one that it completed.
    if scenario is None or scenario is gains._read_with:
        return with_scenario(gains, gains.scenario)
    known, stated = dict(gains._exported), stated_options(scenario)
    if gains._drawing and gains._drawing.is_on_layout:
        known["cell_radius_m"] = gains.scenario.cell_radius_m
    return with_scenario(gains, scenario.replace(**{k: known[k] for k in known.keys() - stated}))


def as_gains(gains: object, scenario: Scenario | None) -> Gains:
    """What `read_gains` returned, or an array of linear gains, under a scenario."""
    if not isinstance(scenario, Scenario | None):
        raise InputError(f"scenario must be a jaxd2d.Scenario, not {type(scenario).__name__}.")
    if not isinstance(gains, Gains):
        if scenario is None:
            raise InputError(
                "An array of gains needs a Scenario, to say how many links are cellular."
            )
        # These say what their axes are.
        if isinstance(gains, dict) or hasattr(gains, "dims") or hasattr(gains, "columns"):
            return _of_gains(read_gains(gains, scenario), scenario.replace())
    if isinstance(gains, Gains):
        return _of_gains(gains, scenario)
    return _of_array(gains, scenario or Scenario())

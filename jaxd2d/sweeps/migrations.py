"""Brings a stored sweep, checkpoint or tuning of any version to the current one as it is loaded.

No other code knows what an older version held. Sweeps and their checkpoints share their versions:

1. Has no checksums and no revisions, and its metrics end at `monodegree_bound`.
2. Like 1, rounds each value to 2^-22, clips it to [0, 2^18), and sums it in five bytes. It holds
   the upper bound in a unit that follows the weights, and in place of a mean power the sum over the
   links of 1 - power share, here called `held_back`. It labels a function with its digest.
3. Has exact totals, users' metrics, and the list of what was measured.
4. Has the revision of the model, and the scheme of its digests.

A new option or built-in metric needs no new version. A file that lacks the option had its default,
and one that lacks the metric leaves it undefined.
"""

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxd2d.plugins.names import stored_name
from jaxd2d.run.exact import UNIT_BITS
from jaxd2d.run.statistics import long_names
from jaxd2d.run.tally import Tally
from jaxd2d.sim.built_in_metrics import BUILT_IN
from jaxd2d.sweeps.record import (
    TOTAL_WORDS,
    TOTALS,
    Record,
    StoredPoint,
    axis_labels,
    by_point,
    checksum,
    functions_in,
    points_of,
    totals_checksum,
)

if TYPE_CHECKING:  # a tuning is read without it
    import xarray as xr

SWEEP_VERSION, TUNING_VERSION = 4, 1

ArraysByPoint = dict[int, list[np.ndarray]]
_METRICS_OF_2 = """capacity cellular_rate d2d_rate cellular_outage d2d_outage jain_index
share_under_eta monodegree_bound upper_bound bound_gap cellular_tx_power d2d_tx_power
share_under_floor""".split()
_ROW = {name: row for row, name in enumerate(_METRICS_OF_2)}
_METRICS_OF_1 = _METRICS_OF_2[: _ROW["upper_bound"]]
_TOTALS_OF_2 = {
    "drops": (),
    "total_sums": ("total_metric", "allocator", "total_digit"),
    "total_products": ("total_metric", "allocator", "total_digit", "baseline", "total_other_digit"),
    "total_histogram": ("allocator", "kind", "rate"),
    "total_reported": ("allocator",),  # the drops that had a `monodegree_bound`
}
_FRACTION_BITS, _CLIPPED_AT = 22, 2**18
_COARSE = 100 * 2.0**-_FRACTION_BITS  # a mean under this may be off by half a percent
_FARTHEST_DEVIATIONS = 10  # from the mean, at which a drop's bound is thought possible


def current_tuning(document: dict[str, Any]) -> dict[str, Any]:
    """A tuning, of which there has been one version."""
    return document


def _version_of(record: Record) -> int:
    """By the entry that each version added, since a checksum covers those and not the number."""
    return 1 + sum(name in record for name in ("revisions", "measured", "model_revision"))


def is_as_written(version: int, text: str, stated_checksum: str | None) -> bool:
    """Whether a record's text is undamaged, as far as a file of this version can show."""
    return stated_checksum == checksum(text) or version == _version_of(json.loads(text)) == 1


def current_record(record: Record) -> Record:
    """A sweep's configuration, with the entries that its version lacks."""
    unstated: Record = {
        "revisions": {name: 1 for name in record["allocators"].values() if not stored_name(name)},
        "model_revision": 1,
        "digest_scheme": 1,
        "metrics": {},
        "measured": list(_METRICS_OF_2),
    }
    if _version_of(record) == 1 and record["options"].get("protect_sinr_db", "varied") is not None:
        unstated["faults"] = ["format version 1 did not count the links under their floor"]
    return record | {name: value for name, value in unstated.items() if name not in record}


def current_checkpoint(
    record: Record, totals: ArraysByPoint, values: ArraysByPoint
) -> tuple[Record, ArraysByPoint, ArraysByPoint]:
    """A checkpoint's record, each point's totals followed by its number, and its drops' values."""
    version, record = _version_of(record), current_record(record)
    if version >= 3:
        return record, totals, values
    points, count = points_of(record), len(_TOTALS_OF_2)
    record, tallies = _with_exact_totals(record, {i: totals[i][:count] for i in totals})
    numbers = {i: totals[i][count] if version == 2 else np.array(i) for i in totals}
    return (
        record,
        {i: [*tally.as_stored(), numbers[i]] for i, tally in tallies.items()},
        {i: [_drop_values(points[i], tallies[i], part) for part in values[i]] for i in values},
    )


def current_result(result: "xr.Dataset") -> "xr.Dataset":
    """A sweep's result, whose configuration `is_as_written`."""
    stored = json.loads(result.attrs["configuration"])
    version, record = _version_of(stored), current_record(stored)
    result = _with_every_metric(result, _METRICS_OF_1 if version == 1 else record["measured"])
    if version < 3:
        record, result = _result_of_version_3(
            _with_functions_by_name(result, record), record, version
        )
    text = json.dumps(record)
    return result.assign_attrs(
        format_version=SWEEP_VERSION, configuration=text, configuration_checksum=checksum(text)
    )


def _with_every_metric(result: "xr.Dataset", measured: list[str]) -> "xr.Dataset":
    """With NaN for each built-in metric that is newer than the file."""
    undefined = {}
    for name in (name for name in BUILT_IN if name not in measured):
        for variable, long_name in long_names({name: BUILT_IN[name]}, 1, 1).items():
            like = "capacity" + variable.removeprefix(name)
            if like in result:
                words = {"long_name": long_name, "units": BUILT_IN[name].unit}
                undefined[variable] = result[like].dims, np.nan * result[like].values, words
    return result.assign(undefined)


def _with_functions_by_name(result: "xr.Dataset", record: Record) -> "xr.Dataset":
    for axis, values in record["vary"].items():
        if functions_in(values):
            old, new = axis_labels(values, with_digests=True), axis_labels(values)
            renamed = dict(zip(old, new, strict=True))
            labels = [renamed.get(label, label) for label in result[axis].values]
            result = result.assign_coords({axis: (axis, labels, result[axis].attrs)})
    return result


def _has_its_totals(result: "xr.Dataset", record: Record, version: int) -> bool:
    """Whether a result of version 1 or 2 has not been cut down or edited."""
    sizes = {axis: len(values) for axis, values in record["vary"].items()}
    sizes |= dict.fromkeys(["allocator", "baseline"], len(record["allocators"]))
    per_drop = [f"{name}_per_drop" for name in _METRICS_OF_2 if record["per_drop"]]
    stated_checksum = result.attrs.get("totals_checksum")
    return (
        sizes.items() <= result.sizes.items()
        and all(name in result for name in (*_TOTALS_OF_2, *per_drop))
        and (version == 1 or stated_checksum == totals_checksum(result, _TOTALS_OF_2))
    )


def _result_of_version_3(
    result: "xr.Dataset", record: Record, version: int
) -> tuple[Record, "xr.Dataset"]:
    """From version 1 or 2. Totals that are not as written are left out, so none are added to."""
    old, result = result, result.drop_vars(_TOTALS_OF_2.keys() - {"drops"}, errors="ignore")
    if not _has_its_totals(old, record, version):
        return record, result
    totals = [by_point(old[name], record, dims) for name, dims in _TOTALS_OF_2.items()]
    record, tallies = _with_exact_totals(
        record, dict(enumerate(map(list, zip(*totals, strict=True))))
    )
    axes, shape = record["vary"], tuple(map(len, record["vary"].values()))

    def put(name: str, dims: tuple[str, ...], at_points: list[np.ndarray]) -> None:
        words = result[name].attrs if name in result else TOTAL_WORDS
        result[name] = (*axes, *dims), np.reshape(at_points, shape + at_points[0].shape), words
        result[name] = result[name].transpose("allocator", ...)

    stored = [tally.as_stored() for tally in tallies.values()]
    for part, (name, dims) in list(enumerate(TOTALS.items()))[1:]:
        put(name, dims, [arrays[part] for arrays in stored])
    if version == 1:  # whose mean powers follow from its outages
        moments = [tally.moments() for tally in tallies.values()]
        for kind in "cellular", "d2d":
            name = f"{kind}_tx_power"
            for part, suffix in enumerate(["", "_se", "_diff", "_diff_se"]):
                dims = ("allocator", "baseline") if "diff" in suffix else ("allocator",)
                put(name + suffix, dims, [at_point[part][_ROW[name]] for at_point in moments])
            if record["per_drop"]:
                dims = "drop", "allocator"
                outages = by_point(result[f"{kind}_outage_per_drop"], record, dims)
                pairs = zip(points_of(record), outages, strict=True)
                put(f"{name}_per_drop", dims, [_power_mw(x, kind, outage) for x, outage in pairs])
    return record, result.assign_attrs(totals_checksum=totals_checksum(result))


def _kinds(point: StoredPoint) -> dict[str, tuple[int, float]]:
    """Each kind of link, with its count and its full power in mW."""
    return {
        "cellular": (point.cellular, 10 ** (point.cellular_power_dbm / 10)),
        "d2d": (point.pairs, 10 ** (point.d2d_power_dbm / 10)),
    }


def _power_mw(point: StoredPoint, kind: str, outage: np.ndarray) -> np.ndarray:
    """The mean power of a kind of link in version 1, where every served link sent at full power."""
    links, full_mw = _kinds(point)[kind]
    return full_mw * (links - outage) / links if links else np.nan * outage


def _applies(point: StoredPoint, reported: np.ndarray, is_version_1: bool) -> np.ndarray:
    """`[metric, allocator]`."""
    has_bound = point.power_control == "none" and point.csi == "perfect" and not is_version_1
    is_bounded = [has_bound and allocator == "optimal" for allocator in point.allocators]
    has_floor = (point.protect_sinr_db, point.protect_d2d_sinr_db) != (None, None)
    special = {
        "jain_index": point.cellular + point.pairs > 0,
        "monodegree_bound": reported > 0,
        "upper_bound": is_bounded,
        "bound_gap": is_bounded,
        "share_under_floor": has_floor and not is_version_1,
    }
    for kind, (links, _) in _kinds(point).items():
        special[f"{kind}_rate"] = special[f"{kind}_tx_power"] = links > 0
    return np.array([np.broadcast_to(special.get(name, True), reported.shape) for name in _ROW])


def _with_later_metrics(array: np.ndarray) -> np.ndarray:
    """Adds the metrics that version 1 lacks. Its `held_back` is the number of unserved links."""
    held_back = {"cellular_tx_power": "cellular_outage", "d2d_tx_power": "d2d_outage"}
    later = _METRICS_OF_2[len(array) :]
    rows = (array[_ROW[held_back[name]]] if name in held_back else 0 * array[0] for name in later)
    return np.stack([*array, *rows])


def _drop_values(point: StoredPoint, tally: Tally, values: np.ndarray) -> np.ndarray:
    """`[drop, allocator, metric]`, with every metric, and NaN where one does not apply."""
    by_metric = _with_later_metrics(values.T)
    for kind in _kinds(point) if values.shape[-1] < len(_METRICS_OF_2) else ():
        row = _ROW[f"{kind}_tx_power"]
        by_metric[row] = _power_mw(point, kind, by_metric[row])
    return np.where(tally.defined.T > 0, by_metric.T, np.float32(np.nan))


def _rescale(tally: Tally, name: str, offset: int, factor: float) -> None:
    """Makes a metric's totals those of `factor` times (its value + `offset`), exactly."""
    row, (above, below), shift = _ROW[name], factor.as_integer_ratio(), offset << UNIT_BITS
    sums = tally.sums[row]
    products = tally.products[row] + shift * np.add.outer(sums, sums) + tally.drops * shift**2
    tally.products[row] = products * above**2 // below**2
    tally.sums[row] = (sums + tally.drops * shift) * above // below


def _fault(point: StoredPoint, tally: Tally) -> str | None:
    """Why these totals, still in the old units, are too coarse to add to, if they are."""
    mean, error = (dict(zip(_METRICS_OF_2, rows, strict=True)) for rows in tally.moments()[:2])
    deviation = np.nan_to_num(error["upper_bound"]) * math.sqrt(tally.drops)
    if (mean["upper_bound"] + _FARTHEST_DEVIATIONS * deviation >= _CLIPPED_AT - 1).any():
        return "its format may have clipped the upper bound"
    for kind, (links, _) in _kinds(point).items():
        outage, held_back = mean[f"{kind}_outage"], mean[f"{kind}_tx_power"]
        is_faint = (held_back != outage) & (links - held_back < _COARSE * links)
        if ((outage < links) & (is_faint | (mean[f"{kind}_rate"] < _COARSE))).any():
            return "its format rounded away rates or powers as small as these"
    return None


def _with_exact_totals(record: Record, totals: ArraysByPoint) -> tuple[Record, dict[int, Tally]]:
    """Tallies from the totals of version 1 or 2, and the record with any faults of theirs."""
    place = np.array([1 << 8 * i + UNIT_BITS - _FRACTION_BITS for i in range(5)], object)
    points, faults, tallies = points_of(record), {*record.get("faults", ())}, {}
    for index, (drops, sums, products, histogram, reported) in totals.items():
        point, is_version_1 = points[index], len(sums) < len(_METRICS_OF_2)
        tally = tallies[index] = Tally(
            int(drops),
            int(drops) * _applies(point, reported, is_version_1).astype(np.int64),
            _with_later_metrics(sums.astype(object) @ place),
            _with_later_metrics((products.astype(object) @ place).transpose(0, 1, 3, 2) @ place),
            histogram,
        )
        if fault := _fault(point, tally):
            faults.add(fault)
        largest_weight = max(point.link_weights or [1.0]) * max(point.cellular_weight, 1)
        _rescale(tally, "upper_bound", 0, largest_weight / 32)
        for kind, (links, full_mw) in _kinds(point).items():
            _rescale(tally, f"{kind}_tx_power", -links, -full_mw / max(links, 1))
    return record | {"faults": sorted(faults)}, tallies

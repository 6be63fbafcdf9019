"""What files hold of a sweep, in the current format: its configuration, and each point's work."""

import hashlib
import itertools
import json
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxd2d.options.axes import TIE
from jaxd2d.options.groups import as_dict
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.plugins.names import stored_name
from jaxd2d.run.tally import Tally

if TYPE_CHECKING:  # a tuning is read without it
    import xarray as xr

Record = dict[str, Any]  # a configuration as JSON values, which `Study.record` lists
# What wrote a record, and not what was asked for. Only a migration gives `faults`: the reasons, if
# any, why an older format's totals cannot be added to.
OF_THE_RELEASE = "revisions", "model_revision", "digest_scheme", "measured", "faults"
_NOT_COMPARED = "drops", "target_se", *OF_THE_RELEASE  # a run may go on under other values
# A result's variables for the parts of a `Tally`, each with its dimensions at one point.
TOTALS = {
    "drops": (),
    "total_defined": ("total_metric", "allocator"),
    "total_sums": ("total_metric", "allocator", "total_digit"),
    "total_products": ("total_metric", "allocator", "baseline", "total_other_digit"),
    "total_histogram": ("allocator", "kind", "rate"),
}
TOTAL_WORDS = {"long_name": "Exact total, kept for extending the run", "units": "1"}


class Work(NamedTuple):
    """One point's totals and per-drop values, of the metrics that its record has as `measured`."""

    tally: Tally
    values: list[np.ndarray]
    environments: frozenset[str]


class StoredSweep(NamedTuple):
    """What a result or a checkpoint holds."""

    record: Record
    work: dict[int, Work]  # by the number of its point


class StoredPoint(SimpleNamespace):
    """Every option's value at one point, and the names of its `allocators` and `metrics`."""


def checksum(text: str) -> str:
    """What a file keeps beside a configuration's text, to notice damage."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def totals_checksum(result: "xr.Dataset", totals: Iterable[str] = TOTALS) -> str:
    """A checksum of all that is read to extend a result."""
    digest = hashlib.sha256(result.attrs["versions"].encode(errors="replace"))
    for name in totals:
        digest.update(np.ascontiguousarray(result[name].values, "<i8").data)
    return digest.hexdigest()


def by_point(variable: "xr.DataArray", record: Record, dims: tuple[str, ...]) -> np.ndarray:
    """A variable of a result as `[point, *dims]`."""
    values = variable.transpose(*record["vary"], *dims).values
    return values.reshape(-1, *values.shape[len(record["vary"]) :])


def axis_labels(values: list[Any], with_digests: bool = False) -> np.ndarray:
    """A result's coordinates. A function goes by its name, unless another value has that too."""
    names = [stored_name(value) or value for value in values]
    if not with_digests and len(set(map(str, names))) == len(names):
        values = names
    is_text = any(isinstance(value, str | list) for value in values)
    return np.array([str(v) if is_text else np.nan if v is None else v for v in values])


def _options_of(record: Record) -> dict[str, Any]:
    """Defaults stand in for options that are newer than the file."""
    return as_dict(Scenario(), Settings()) | dict(record["options"])


def points_of(record: Record) -> list[StoredPoint]:
    """In the order of their numbers."""
    axes, points = record["vary"], []
    fixed = _options_of(record)
    fixed |= {"allocators": [*record["allocators"].values()], "metrics": [*record["metrics"]]}
    for values in itertools.product(*axes.values()):
        varied = {name: x for axis, x in zip(axes, values, strict=True) for name in axis.split(TIE)}
        points.append(StoredPoint(**fixed | varied))
    return points


def map_values(change: Callable[[Any], Any], value: Any) -> Any:
    """A record, or a part of one, with `change` applied to each single value in it."""
    if callable(value):  # a user's function, which may be a container too
        return change(value)
    if isinstance(value, dict):
        return {key: map_values(change, part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [map_values(change, part) for part in value]
    return change(value)


def functions_in(value: object) -> list[str]:
    """The users' functions in a record, or a part of one, each as its name and digest."""
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        return [function for part in parts for function in functions_in(part)]
    return [str(value)] if stored_name(value) else []


def can_compare_functions(stored: Record, asked: Record) -> bool:
    """Whether the digests in two records can show that their functions are the same."""
    return stored["digest_scheme"] == asked["digest_scheme"] or not functions_in(stored)


def _as_text(value: object) -> str:
    """Functions are compared apart, by what they compute and whatever they are called."""
    return json.dumps(map_values(lambda leaf: "a function" if stored_name(leaf) else leaf, value))


def _where_they_part(*texts: str) -> list[str]:
    """At most 100 letters of each, which take in the first that differs."""
    shared = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    skipped = max(len(list(shared)) - 80, 0)
    return [f"…{text[skipped:][:100]}" if skipped else text[:100] for text in texts]


def first_difference(stored: Record, asked: Record) -> str | None:
    """What keeps two records from being the same sweep, in words, as far as they can show."""

    def flat(record: Record) -> Record:
        rest = {k: v for k, v in record.items() if k not in ("options", *_NOT_COMPARED)}
        rest["metrics"] = dict(sorted(record["metrics"].items()))
        return rest | _options_of(record)

    old, new = flat(stored), flat(asked)
    if lacking := new["metrics"].keys() - old["metrics"].keys():
        return f"it lacks the metric {min(lacking)}, and old drops are not measured again"
    if unasked := old["metrics"].keys() - new["metrics"].keys():
        return f"it has the metric {min(unasked)}, whose function is needed to go on"
    for name in new | old:
        # As text, since the order of axes and allocators matters too.
        was, now = _as_text(old.get(name)), _as_text(new.get(name))
        if was != now:
            was, now = _where_they_part(was, now)
            return f"{name} is {was} there and {now} here"
    for name in new if can_compare_functions(stored, asked) else ():
        for before, after in zip(functions_in(old.get(name)), functions_in(new[name]), strict=True):
            if before.rpartition(" ")[2] != after.rpartition(" ")[2]:
                return f"the function {stored_name(after)} has changed, or a library under it"
    return None

"""A sweep's configuration as files hold it, and how a stored one bears on one that is asked for."""

import hashlib
import itertools
import json
from collections.abc import Callable, Iterator
from typing import Any

from jaxd2d.options.groups import as_dict
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.plugins.names import stored_name
from jaxd2d.sweeps import old_formats
from jaxd2d.sweeps.corrections import corrected

Record = dict[str, Any]
# What wrote a record, and not what was asked for. Versions 2, 3 and 4 each added one.
OF_THE_RELEASE = "revisions", "measured", "model_revision"
_NOT_COMPARED = "drops", "target_se", *OF_THE_RELEASE  # a run may go on under other values


def checksum(text: str) -> str:
    """What a file keeps beside a configuration's text, to notice damage."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def version_of(record: Record) -> int:
    """The format version that a record was written in."""
    return 1 + sum(name in record for name in OF_THE_RELEASE)


def map_values(change: Callable[[Any], Any], value: Any) -> Any:
    """A record, or a part of one, with `change` applied to each single value in it."""
    if callable(value):  # a user's function, which may be a container too
        return change(value)
    if isinstance(value, dict):
        return {key: map_values(change, each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [map_values(change, each) for each in value]
    return change(value)


def _as_text(value: Any) -> str:
    """Functions are compared apart, by what they compute and whatever they are called."""
    return json.dumps(map_values(lambda each: "a function" if stored_name(each) else each, value))


def _functions(value: Any) -> list[str]:
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        return [function for part in parts for function in _functions(part)]
    return [value] if stored_name(value) else []


def _where_they_part(*texts: str) -> list[str]:
    """At most 100 letters of each, which take in the first that differs."""
    shared = itertools.takewhile(lambda each: len(set(each)) == 1, zip(*texts, strict=False))
    skipped = max(len(list(shared)) - 80, 0)
    return ["…" * bool(skipped) + text[skipped:][:100] for text in texts]


def first_difference(stored: Record, asked: Record) -> str | None:
    """What keeps two records from being the same sweep, in words."""

    def flat(record: Record) -> Record:
        rest = {k: v for k, v in record.items() if k not in ("options", *_NOT_COMPARED)}
        rest["metrics"] = dict(sorted(record.get("metrics", {}).items()))
        # Defaults stand in for options that are newer than the file.
        return rest | as_dict(Scenario(), Settings()) | dict(record["options"])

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
    for name in new if version_of(stored) > 1 else ():
        for before, after in zip(_functions(old[name]), _functions(new[name]), strict=True):
            if before.rpartition(" ")[2] != after.rpartition(" ")[2]:
                return f"the function {stored_name(after)} has changed, or a library under it"
    return None


def unusable(stored: Record, asked: Record) -> Iterator[str]:
    """Why the stored result of the same sweep cannot even be handed back, if it cannot."""
    if version_of(stored) == 1 and _functions(stored):
        yield "format version 1 cannot show that your functions are unchanged"
    for name in asked["measured"]:
        if name not in stored.get("measured", old_formats.METRICS):
            yield f"it lacks the metric {name}"


def outdated(stored: Record, asked: Record) -> Iterator[str]:
    """Why the stored totals of the same sweep cannot be added to, if they cannot."""
    for name, revision in asked["revisions"].items():
        was = stored["revisions"].get(name) if version_of(stored) > 1 else 1
        if was is None and revision > 1:
            yield f"it does not record the revision of {name}, which a function of yours names"
        elif was not in (None, revision):
            yield f"{name} has changed from revision {was} to {revision}"
    is_floor_set = asked["options"].get("protect_sinr_db", "varied") is not None
    if version_of(stored) == 1 and is_floor_set:
        yield "format version 1 did not count the links under their floor"
    yield from corrected(stored)
    yield from unusable(stored, asked)

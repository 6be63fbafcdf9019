"""A sweep's configuration as files hold it, and how a stored one bears on one that is asked for."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

from jaxd2d.backend.functions import FUNCTION_MARK
from jaxd2d.backend.pytrees import Scenario, Settings
from jaxd2d.options.groups import as_dict

Record = dict[str, Any]
# A run may go on under other values of these.
_NOT_COMPARED = "drops", "target_se", "revisions"


def checksum(text: str) -> str:
    """What a file keeps beside a configuration's text, to notice damage."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _without_digests(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_digests(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_without_digests, value))
    is_function = isinstance(value, str) and value.startswith(FUNCTION_MARK)
    return value.rpartition(" ")[0] if is_function else value


def first_difference(stored: Record, asked: Record) -> str | None:
    """What keeps two records from being the same sweep, in words."""

    def flat(record: Record) -> Record:
        rest = {k: v for k, v in record.items() if k not in ("options", *_NOT_COMPARED)}
        # Defaults stand in for options that are newer than the file.
        found = rest | as_dict(Scenario(), Settings()) | record["options"]
        return found if "revisions" in stored else _without_digests(found)

    old, new = flat(stored), flat(asked)
    for name in new | old:
        # As text, since the order of axes and allocators matters too.
        was, now = json.dumps(old.get(name)), json.dumps(new.get(name))
        if was != now:
            return f"{name} is {was[:100]} there and {now[:100]} here"
    return None


def has_unchecked_functions(stored: Record) -> bool:
    """Whether it is of format version 1, whose digests miss some edits, and used functions."""
    return "revisions" not in stored and _without_digests(stored) != stored


def outdated(stored: Record, asked: Record) -> Iterator[str]:
    """Why the stored totals of the same sweep cannot be added to, if they cannot."""
    for name, revision in asked["revisions"].items():
        if (was := stored.get("revisions", {}).get(name, 1)) != revision:
            yield f"{name} has changed from revision {was} to {revision}"
    is_floor_set = asked["options"].get("protect_sinr_db", "varied") is not None
    if "revisions" not in stored and is_floor_set:
        yield "format version 1 did not count the links under their floor"
    if has_unchecked_functions(stored):
        yield "format version 1 cannot show that your functions are unchanged"

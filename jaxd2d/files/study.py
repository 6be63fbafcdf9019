"""Reads what to sweep from a TOML study file, or from the result of an earlier sweep."""

import tomllib
from pathlib import Path
from typing import Any

import pydantic

from jaxd2d.backend.functions import FUNCTION_MARK
from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.axes import parse_axes, plain_name
from jaxd2d.options.groups import SPECS, changed
from jaxd2d.options.limits import MAX_BINARY_BYTES, MAX_STUDY_BYTES
from jaxd2d.sweeps.result_file import load_result, record_of
from jaxd2d.system.text import HDF5_MARK, first_bytes, read_text


class _StudyFile(pydantic.BaseModel, strict=True):
    """The file's structure. The values are checked where they are used."""

    allocators: list[str] | dict[str, str] | None = None
    drops: int | float | None = None
    target_se: float | None = None
    seed: int | None = None
    per_drop: bool | None = None
    options: dict[str, Any] = {}
    vary: dict[str, Any] = {}


def is_result(path: Path) -> bool:
    """Whether a file is a stored result rather than text."""
    return first_bytes(path, MAX_BINARY_BYTES).startswith(HDF5_MARK)


def _entries(path: Path) -> dict[str, Any]:
    if is_result(path):
        result = load_result(path)
        if f'"{FUNCTION_MARK}' in result.attrs["configuration"]:
            raise InputError(f"{path} used a Python function of yours. Redo it with jaxd2d.sweep.")
        return {name: value for name, value in record_of(result).items() if name != "revisions"}
    try:
        return tomllib.loads(read_text(path, MAX_STUDY_BYTES)[0])
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _by_plain_name(entries: dict[str, Any]) -> dict[str, Any]:
    renamed = {plain_name(name): value for name, value in entries.items()}
    if len(renamed) < len(entries):
        raise InputError("A name is given twice, in two spellings.")
    return renamed


def _checked(entries: dict[str, Any]) -> _StudyFile:
    entries, settings = _by_plain_name(entries), _StudyFile.model_fields
    for name in entries.keys() - settings.keys():
        if name in SPECS:
            raise InputError(f"{name} belongs under [options] or [vary].")
        raise unknown_name("entry", name, [*settings, *SPECS])
    try:
        study = _StudyFile(**entries)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{first['loc'][0]}: {first['msg']}.") from None
    study.options = _by_plain_name(study.options)
    for name in settings.keys() & {*study.options, *study.vary}:
        raise InputError(f"{name} belongs at the top, before the first [section].")
    return study


def read_study(path: str | Path) -> dict[str, Any]:
    """The arguments of `sweep` that a study file, or a stored result, holds."""
    entries = _entries(Path(path))
    try:
        study = _checked(entries)
        scenario, settings = changed(study.options)
        found = {"scenario": scenario, "settings": settings, "vary": parse_axes(study.vary)}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return study.model_dump(exclude={"options", "vary"}, exclude_none=True) | found

"""Reads what to sweep from a TOML study file, or from the result of an earlier sweep."""

import functools
import reprlib
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.host.text import HDF5_MARK, first_bytes, read_text
from jaxd2d.options.axes import TIE, Axes, parse_axes, plain_name
from jaxd2d.options.groups import SPECS, as_given, changed
from jaxd2d.options.limits import MAX_BINARY_BYTES, MAX_STUDY_BYTES
from jaxd2d.plugins.names import name_of, stored_name
from jaxd2d.plugins.references import Named, resolved
from jaxd2d.sim.metric import Metric
from jaxd2d.sweeps.record import OF_THE_RELEASE, map_values
from jaxd2d.sweeps.result_file import load_result, record_of

_NAMES = "a list of names, or a table of them"
# What each entry at the top of a file may be: in words, as types, and the types of its members.
# The values are checked where they are used.
_ENTRIES: dict[str, tuple[str, tuple[type, ...], tuple[type, ...]]] = {
    "allocators": (_NAMES, (list, dict), (str,)),
    "metrics": (_NAMES, (list, dict), (str,)),
    "drops": ("a number", (int, float), ()),
    "target_se": ("a number, or a table of them", (int, float, dict), (int, float)),
    "seed": ("a whole number", (int,), ()),
    "per_drop": ("true or false", (bool,), ()),
    "options": ("a section, [options]", (dict,), ()),
    "vary": ("a section, [vary]", (dict,), ()),
}


def is_result(path: Path) -> bool:
    """Whether a file is a stored result rather than text."""
    return first_bytes(path, MAX_BINARY_BYTES).startswith(HDF5_MARK)


def _entries(path: Path, is_stored: bool) -> dict[str, Any]:
    if is_stored:
        record = record_of(load_result(path))
        return {k: v for k, v in record.items() if k not in OF_THE_RELEASE}
    try:
        return tomllib.loads(read_text(path, MAX_STUDY_BYTES)[0])
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _by_plain_name(entries: dict[str, Any]) -> dict[str, Any]:
    renamed = {plain_name(name): value for name, value in entries.items()}
    if len(renamed) < len(entries):
        raise InputError("A name is given twice, in two spellings.")
    return renamed


def _check_entry(name: str, value: object) -> None:
    if name not in _ENTRIES:
        if name in SPECS:
            raise InputError(f"{name} belongs under [options] or [vary].")
        raise unknown_name("entry", name, [*_ENTRIES, *SPECS])
    words, kinds, member_kinds = _ENTRIES[name]
    members = value.values() if isinstance(value, dict) else value if type(value) is list else ()
    are_members_wrong = member_kinds and any(type(member) not in member_kinds for member in members)
    if value is not None and (type(value) not in kinds or are_members_wrong):
        raise InputError(f"{name} must be {words}, not {reprlib.repr(value)}.")


def _checked(entries: dict[str, Any]) -> dict[str, Any]:
    """Every entry, with None for one that is left out."""
    study: dict[str, Any] = dict.fromkeys(_ENTRIES) | _by_plain_name(entries)
    for name, value in study.items():
        _check_entry(name, value)
    study |= {"options": _by_plain_name(study["options"] or {}), "vary": study["vary"] or {}}
    for name in _ENTRIES.keys() & {*study["options"], *study["vary"]}:
        raise InputError(f"{name} belongs at the top, before the first [section].")
    return study


class Flags(NamedTuple):
    """What was typed beside a file, and wins over it."""

    options: dict[str, Any]
    vary: Axes
    allocators: list[Any] | None = None
    metrics: list[Any] | None = None


def _names(function: Any) -> list[str]:
    """All that a result may know a function by."""
    inner = _names(function.function) if isinstance(function, Named | Metric) else []
    return [*inner, function.name if isinstance(function, Metric) else name_of(function)]


def _given_again(stored: Any, typed: list[Any] | None) -> Any:
    """Typed functions take the places that a result has for them. Any other list replaces all."""
    if not (typed and isinstance(stored, dict) and all(map(callable, typed))):
        return typed or stored
    by_name = {name: function for function in typed for name in _names(function)}
    placed = {
        label: by_name.get(label, by_name.get(name, value))
        if (name := stored_name(value))
        else value
        for label, value in stored.items()
    }
    are_all_placed = all(any(function is v for v in placed.values()) for function in typed)
    return placed if are_all_placed else typed


def _check_none_missing(asked: dict[str, Any]) -> None:
    def missing(value: Any) -> list[str]:
        return [name for leaf in jax.tree.leaves(value) if (name := stored_name(leaf))]

    places = {"allocator": asked["allocators"], "metric": asked["metrics"], **asked["options"]}
    flags = [f"--{k.replace('_', '-')} FILE.py:{n}" for k, v in places.items() for n in missing(v)]
    for axis, values in asked["vary"].items():
        if missing(values):
            texts = (f"FILE.py:{name}" if (name := stored_name(v)) else str(v) for v in values)
            flags.append(f"--vary {axis}={','.join(texts)}")
    if flags:
        raise InputError(
            "It used a Python function of yours, and a result holds no code. Run the study file or "
            f"the call of jaxd2d.sweep that made it, or add {' '.join(flags)}."
        )


def _arguments(study: dict[str, Any], flags: Flags, load: Callable[[Any], Any]) -> dict[str, Any]:
    asked = dict(study)
    for name, typed in ("allocators", flags.allocators), ("metrics", flags.metrics):
        asked[name] = _given_again(asked[name], typed)
    # An option that a flag sets or varies leaves the file's axes.
    typed_options = {*flags.options, *(name for axis in flags.vary for name in axis.split(TIE))}
    axes = _by_plain_name(study["vary"])
    asked["vary"] = {
        axis: values
        for axis, values in axes.items()
        if axis in flags.vary or not typed_options & {*axis.split(TIE)}
    } | flags.vary
    asked["options"] = {
        k: v for k, v in study["options"].items() if not (stored_name(v) and k in typed_options)
    }
    _check_none_missing(asked)
    asked |= {name: map_values(load, asked[name]) for name in ("allocators", "metrics")}
    options = {
        name: load(value) if name in SPECS and SPECS[name].takes_function else value
        for name, value in asked.pop("options").items()
    }
    scenario, settings = changed(flags.options, *changed(as_given(options)))
    asked |= {"scenario": scenario, "settings": settings, "vary": parse_axes(asked["vary"], load)}
    return {
        name: value
        for name, value in asked.items()
        if value is not None and (name, value) != ("metrics", {})
    }


def study_under(path: Path, flags: Flags) -> dict[str, Any]:
    """The arguments of `sweep` from a study file or a stored result, and the flags beside it."""
    entries = _entries(path, is_stored := is_result(path))
    # Only a study file may name code to import.
    load = (lambda value: value) if is_stored else functools.partial(resolved, folder=path.parent)
    try:
        return _arguments(_checked(entries), flags, load)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def read_study(path: str | Path) -> dict[str, Any]:
    """Reads the arguments of `sweep` from a study file, or from the result of an earlier sweep.

    A study file can name Python functions, and reading it runs their code. So look at one from
    someone else before you use it. Reading a result never runs code.

    Args:
        path: A study in TOML, which docs/sweeps.md describes, or a netCDF file that `sweep` wrote.

    Returns:
        A dictionary of keyword arguments, for `jaxd2d.sweep(**jaxd2d.read_study(path))`.

    Raises:
        InputError: If the file is invalid, or is a result that was made with a function of yours.

    Example:
        >>> import pathlib
        >>> import tempfile
        >>> import jaxd2d
        >>> text = '''
        ... drops = 500
        ... [options]
        ... pairs = 8
        ... [vary]
        ... channels = "2:6:2"
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "study.toml")
        ...     _ = path.write_text(text)
        ...     study = jaxd2d.read_study(path)
        >>> study["drops"], study["scenario"].pairs, study["vary"]
        (500, 8, {'channels': [2, 4, 6]})
    """
    return study_under(Path(path), Flags({}, {}))

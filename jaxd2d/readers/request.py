"""What a reader is asked, and what it has to tell."""

import contextlib
import dataclasses
import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxd2d.errors import InputError
from jaxd2d.host.notices import log, warn
from jaxd2d.options.file_format import FileFormat
from jaxd2d.options.limits import MAX_LINKS
from jaxd2d.options.scenario import Scenario

#: How a Python caller follows a message that names a flag.
AS_KEYWORDS = "flags are keywords of read_gains"
AS_SIZES = "-N, -M and -K are the Scenario's cellular, pairs and channels"


def as_keyword(**advised: str) -> str:
    """How a Python caller follows the advice to give a flag this value."""
    return AS_KEYWORDS + "".join(f', as in {name}="{value}"' for name, value in advised.items())


class FlagError(InputError):
    """A refusal that names a flag, and so needs a hint if it goes to a Python caller."""

    def __init__(self, message: str, hint: str = AS_KEYWORDS) -> None:
        super().__init__(message)
        self.hint = hint


@dataclasses.dataclass
class Reading:
    """How a source is to be read, and what the user is to be told once that has gone well."""

    name: str  # of the source, for messages
    format: FileFormat
    scenario: Scenario
    given: Collection[str]  # the scenario's options that the user set, which win over a source's
    seed: int = 0
    default_cellular: int | None = None  # N, where neither the user nor the source gives it
    is_from_python: bool = False
    # Received powers were measured under these options, though the scenario has tuned ones.
    before_tuning: Mapping[str, float] = dataclasses.field(default_factory=dict)
    file: tuple[Path, os.stat_result] | None = None  # as it was when opened
    advice: str = ""  # to end any error with
    summary: list[str] = dataclasses.field(default_factory=list)  # parts of the reading line
    warnings: list[str] = dataclasses.field(default_factory=list)

    def for_caller(self, message: str, hint: str) -> str:
        """A message, with how to follow it in Python if that is where it goes."""
        return f"{message} In Python, {hint}." if hint and self.is_from_python else message

    def warn(self, message: str, hint: str = "") -> None:
        """Keeps a warning for `report`. One that names a flag needs a `hint`, as an error does."""
        self.warnings.append(self.for_caller(message, hint))

    def check_unchanged(self) -> None:
        """Refuses a file that was written over. One that was replaced or deleted is still open."""
        if self.file is None or not self.file[0].exists():
            return
        then, now = self.file[1], self.file[0].stat()
        is_edited = (now.st_mtime_ns, now.st_size) != (then.st_mtime_ns, then.st_size)
        if is_edited and os.path.samestat(now, then):
            raise InputError(f"{self.name} has changed since it was read. Read it again.")

    def report(self, reading_line: str) -> None:
        """Tells that line and the warnings, without any control characters from the file."""
        lines = reading_line, *dict.fromkeys(self.warnings)
        news, *doubts = ("".join(c if c.isprintable() else " " for c in line) for line in lines)
        log.info(news)
        for doubt in doubts:
            warn(doubt)

    @contextlib.contextmanager
    def naming_errors(self) -> Iterator[None]:
        """Puts the source's name on errors."""
        try:
            yield
        except InputError as error:
            message = " ".join(str(error).splitlines())
            if self.advice:
                message = message if self.advice in message else f"{message} {self.advice}"
            elif isinstance(error, FlagError):
                message = self.for_caller(message, error.hint)
            raise InputError(
                message if self.name in message else f"{self.name}: {message}"
            ) from None

    @contextlib.contextmanager
    def reporting_damage(self) -> Iterator[None]:
        """For calls into libraries, which report a damaged file in too many ways to list."""
        with self.naming_errors():
            try:
                yield
            except InputError:
                raise
            except Exception:
                raise InputError(f"{self.name} is damaged or cut short.") from None

    def size_given(self, name: str) -> int | None:
        """The option "cellular" or "pairs", if the user set it."""
        return getattr(self.scenario, name) if name in self.given else None

    def links_given(self) -> int | None:
        """V, if the user set both N and M."""
        return self.scenario.links if {"cellular", "pairs"} <= {*self.given} else None

    def _cells(self, links: int, cellular: int | None, stated: int | None) -> int:
        cells = stated or self.scenario.cells
        if "cells" in self.given and cells != self.scenario.cells:
            raise InputError(f"It has {cells} cell(s), not {self.scenario.cells}. Leave out cells.")
        for count, noun in (links, "links"), (cellular or 0, "cellular UEs"):
            if count % cells:
                raise InputError(
                    f"It has {count} {noun}, which {cells} cells cannot share equally. Every cell "
                    "needs the same N and the same M."
                )
        return cells

    def _cellular(self, links: int, stated: int | None, has: str) -> int:
        given, pairs = self.size_given("cellular"), self.size_given("pairs")
        if None not in (given, stated) and given != stated:
            raise FlagError(f"{has} {stated} cellular UEs, not {given}. Leave out -N.", AS_SIZES)
        is_as_set = links == self.scenario.cellular + self.scenario.pairs
        usual = self.scenario.cellular if is_as_set else self.default_cellular
        choices = given, stated, None if pairs is None else max(links - pairs, 0), usual
        cellular = next((count for count in choices if count is not None), None)
        if cellular is not None and pairs is not None and cellular + pairs != links:
            raise FlagError(
                f"{has} {links} links, but -N {cellular} and -M {pairs} make {cellular + pairs}.",
                AS_SIZES,
            )
        if cellular is None or cellular > links:
            too_few = f", too few for {cellular} cellular UEs" if cellular else ""
            raise FlagError(
                f"{has} {links} links{too_few}. Say how many of them, from the first, are "
                "cellular UEs with -N (0 for none).",
                AS_SIZES,
            )
        return cellular

    def scenario_for(
        self, links: int, cellular: int | None, options: Mapping[str, Any] | None = None
    ) -> Scenario:
        """The user's scenario, completed by what a source states: its sizes, over all its cells."""
        if links > MAX_LINKS:
            raise InputError(f"It has {links:,} links, and V is at most {MAX_LINKS}.")
        cells = self._cells(links, cellular, (options or {}).get("cells"))
        has = "It has" if cells == 1 else f"Each of its {cells} cells has"
        cellular = self._cellular(links // cells, cellular and cellular // cells, has)
        taken = {name: value for name, value in (options or {}).items() if name not in self.given}
        return self.scenario.replace(**taken, cellular=cellular, pairs=links // cells - cellular)

"""The work of an unfinished sweep, kept in OUT.partial.

That is an SQLite database. Its transactions survive a kill or a full disk, saving costs only what
changed, and its lock, which dies with the process, keeps a second job off the same output.
"""

import contextlib
import io
import json
import sqlite3
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxd2d.errors import FORCE, InputError
from jaxd2d.host.storage import cannot_write, check_lockable
from jaxd2d.run.point import Point
from jaxd2d.run.tally import Tally
from jaxd2d.sweeps import migrations
from jaxd2d.sweeps.record import Record, StoredSweep, Work, checksum

_DISK_FAULTS = "SQLITE_CANTOPEN", "SQLITE_FULL", "SQLITE_IOERR", "SQLITE_PERM", "SQLITE_READONLY"
_TABLES = {
    "study": "record TEXT",
    "totals": "point INTEGER PRIMARY KEY, arrays BLOB, environments TEXT",
    "drops": "point INTEGER, start INTEGER, arrays BLOB, PRIMARY KEY (point, start)",
}


def _to_bytes(*arrays: ArrayLike) -> bytes:
    content = io.BytesIO()
    np.savez(content, *arrays)
    return content.getvalue()


def _from_bytes(content: bytes) -> list[np.ndarray]:
    return list(np.load(io.BytesIO(content), allow_pickle=False).values())


class Checkpoint:
    """Holds the lock on an output from creation until `close`."""

    def __init__(self, out: Path, force: bool) -> None:
        self.path = out.resolve().with_name(out.resolve().name + ".partial")
        self._saved_parts: dict[int, int] = {}  # of each point's per-drop values
        self._saved_text = ""  # the record that `load` met
        self._is_worth_keeping = True
        try:
            self._open()
        except sqlite3.Error as error:
            check_lockable(self.path)  # which SQLite reports as another's lock, or a disk's fault
            cause = getattr(error, "sqlite_errorname", "")
            if cause.startswith("SQLITE_BUSY"):
                raise InputError(
                    f"Another job is writing {out}. Wait, or use another --out."
                ) from None
            if cause.startswith(_DISK_FAULTS):
                raise cannot_write(self.path, error) from None
            if not force:
                raise InputError(
                    f"{self._damaged()} Delete it, or pass {FORCE} to go on without it."
                ) from None
            self.path.unlink()
            self._open()

    def _damaged(self) -> InputError:
        return InputError(f"{self.path} is damaged.")

    def _open(self) -> None:
        self._db = sqlite3.connect(self.path, timeout=0.5)
        try:
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            with self._db:
                self._db.execute("BEGIN EXCLUSIVE")
                (version,) = self._db.execute("PRAGMA user_version").fetchone()
                if version > migrations.SWEEP_VERSION:
                    raise InputError(f"{self.path} is from a newer jaxd2d. Upgrade to go on.")
                if self._db.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                    raise sqlite3.DatabaseError
                self._version = version
                for name, columns in _TABLES.items():
                    self._db.execute(f"CREATE TABLE IF NOT EXISTS {name} ({columns})")
            self._is_worth_keeping = bool(self._db.execute("SELECT 1 FROM totals").fetchone())
        except BaseException:
            self._db.close()
            raise

    def load(self) -> StoredSweep | None:
        """The saved work, if there is any."""
        if not self._is_worth_keeping:
            return None
        try:
            record = dict(json.loads(self._db.execute("SELECT record FROM study").fetchone()[0]))
            stated = record.pop("checksum", None)
            self._saved_text = json.dumps(record)
            if not migrations.is_as_written(self._version, self._saved_text, stated):
                raise self._damaged()
            rows = self._db.execute("SELECT * FROM totals").fetchall()
            totals = {index: _from_bytes(arrays) for index, arrays, _ in rows}
            values = {index: self._per_drop_values(index) for index in totals}
            record, totals, values = migrations.current_checkpoint(record, totals, values)
            work = {}
            for index, _, environments in rows:
                # The index is also among the arrays, which have checksums.
                *arrays, checked_index = totals[index]
                tally = Tally.from_stored(*arrays)
                lacks_drops = record["per_drop"] and sum(map(len, values[index])) != tally.drops
                if checked_index != index or lacks_drops:
                    raise self._damaged()
                work[index] = Work(tally, values[index], frozenset(json.loads(environments)))
        except Exception:  # from SQLite, from text that is no JSON, or from the arrays' checksums
            raise self._damaged() from None
        return StoredSweep(record, work)

    def _per_drop_values(self, index: int) -> list[np.ndarray]:
        rows = self._db.execute("SELECT arrays FROM drops WHERE point = ? ORDER BY start", (index,))
        return [_from_bytes(arrays)[0] for (arrays,) in rows]

    def goes_on_from(self, record: Record, points: dict[int, Point]) -> None:
        """Notes which points took up the saved work.

        Work that was saved under another record may be in another layout, and is saved anew.
        """
        if self._saved_text != json.dumps(record):
            self.save(record, points.items(), anew=True)
        else:
            self._saved_parts = {index: len(point.values) for index, point in points.items()}

    def save(self, record: Record, points: Iterable[tuple[int, Point]], anew: bool = False) -> None:
        """Stores the numbered points: all of them, or none. `anew` drops all else."""
        parts = dict(self._saved_parts)
        try:
            with self._db:
                for name in ["study"] if self._is_worth_keeping and not anew else _TABLES:
                    self._db.execute(f"DELETE FROM {name}")
                checked = json.dumps(record | {"checksum": checksum(json.dumps(record))})
                self._db.execute("INSERT INTO study VALUES (?)", (checked,))
                self._db.execute(f"PRAGMA user_version = {migrations.SWEEP_VERSION}")
                for index, point in points:
                    row = (
                        index,
                        _to_bytes(*point.tally.as_stored(), index),
                        json.dumps(sorted(point.environments)),
                    )
                    self._db.execute("REPLACE INTO totals VALUES (?, ?, ?)", row)
                    if new := point.values[parts.get(index, 0) :]:
                        start = point.done - sum(map(len, new))
                        self._db.execute(
                            "DELETE FROM drops WHERE point = ? AND start >= ?", (index, start)
                        )
                        values = index, start, _to_bytes(np.concatenate(new))
                        self._db.execute("INSERT INTO drops VALUES (?, ?, ?)", values)
                        parts[index] = len(point.values)
        except sqlite3.Error as error:
            raise cannot_write(self.path, error) from None
        self._saved_parts, self._is_worth_keeping = parts, True

    def set_aside(self) -> Path:
        """Copies work that cannot be added to, so that the release that made it can finish it."""
        copy = self.path.with_name(f"{self.path.name}.old")
        try:  # not as a file, since closing that would end the lock
            with contextlib.closing(sqlite3.connect(copy)) as target:
                self._db.backup(target)
        except sqlite3.Error as error:
            raise cannot_write(copy, error) from None
        return copy

    def discard(self) -> None:
        """Marks the saved work as no longer needed."""
        self._saved_parts, self._is_worth_keeping = {}, False

    def close(self) -> None:
        """Releases the lock, and removes the file if it holds nothing that is needed."""
        self._db.close()
        if not self._is_worth_keeping:
            self.path.unlink(missing_ok=True)

"""Counts the drops that a card computes, beside those that count."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

from jaxd2d.run import worker
from jaxd2d.run.batch import Rows, Sums


class Batch(NamedTuple):
    """One call of a compiled program."""

    computed: int
    counted: int


@contextlib.contextmanager
def recorded_batches() -> Iterator[list[Batch]]:
    """Gives a list that takes each batch that this process runs."""
    batches, run = [], worker._Program.run

    def recording(program: worker._Program, *arguments: Any) -> tuple[Rows, Sums, int, float]:
        rows, sums, drops, waited_s = run(program, *arguments)
        batches.append(Batch(program.ready[0] if program.in_step else drops, drops))
        return rows, sums, drops, waited_s

    with mock.patch.object(worker._Program, "run", recording):
        yield batches


def totals(batches: list[Batch]) -> Batch:
    """The sums over some batches."""
    return Batch(sum(each.computed for each in batches), sum(each.counted for each in batches))

"""The scheduler on cards that exist only as a formula for a batch's time."""

import dataclasses
import types
from concurrent.futures import Future

import numpy as np
import pytest

from jaxd2d import Scenario
from jaxd2d.kernels.batching import card_of, fitting_size
from jaxd2d.run.driver import DropRange, chunks_of
from jaxd2d.run.job import make_job
from jaxd2d.run.pacing import Batches
from jaxd2d.run.point import totals
from jaxd2d.run.worker import Chunk

COMPILE_S = 10


def device(free_bytes):
    stats = {"bytes_limit": free_bytes + 10**9, "bytes_in_use": 10**9}
    return types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)


@dataclasses.dataclass
class Rungs(DropRange):
    """Asks for a quarter more each time, as a point with a target does."""

    last: int = 0

    def add(self, chunk):
        super().add(chunk)
        if self.start == self.stop:
            self.stop = min(self.stop + self.stop // 4, self.last)


class Cards:
    def __init__(self, count=1, free_bytes=60e9, launch_s=0.04, drop_s=1e-6):
        self.batches, self.count, self.tasks = Batches(card_of(device(free_bytes))), count, []
        self.batch_s = lambda task: task.job.scenario.slots * (launch_s + drop_s * task.batch_size)

    def width(self):
        return 2 * self.count

    def submit(self, task):
        self.tasks.append(task)
        future = Future()
        future.set_result(Chunk(task.drops, None, None, np.zeros(7, int), self.batch_s(task), ""))
        return future

    def result(self, future):
        return future.result()

    @property
    def sizes(self):
        return [task.batch_size for task in self.tasks]

    def run(self, spans, job=None, by_rungs=False):
        """Takes each point from its start to its stop, and checks that little is wasted."""
        job = job or make_job(None, None, "hypergraph", 0)
        requests = [
            Rungs(job, totals(), start, 256 if by_rungs else stop, last=stop)
            for start, stop in spans
        ]
        list(chunks_of(requests, self))
        assert all(request.start == request.last for request in requests)
        assert all(0 < task.drops <= task.batch_size for task in self.tasks)
        counted = sum(stop - start for start, stop in spans)
        assert sum(task.drops for task in self.tasks) == counted
        assert sum(self.sizes) <= 1.25 * counted + 1024
        return self


@pytest.mark.parametrize(
    ("drops", "sizes"),
    [(1, [2]), (20, [20]), (10_000, [10_240]), (150_000, [81_920] * 2), (10**7, [131_072] * 77)],
)
def test_a_run_compiles_one_size_that_suits_it(drops, sizes):
    assert Cards().run([(0, drops)]).sizes == sizes


@pytest.mark.parametrize("drops", [1, 3, 100, 1025])
def test_many_small_points(drops):
    assert len({*Cards().run([(0, drops)] * 2000).sizes}) == 1 + (drops == 1)


@pytest.mark.parametrize(("points", "drops"), [(1, 1906), (1, 10**7), (60, 976), (20, 10**6)])
def test_a_stopping_target_weighs_compiling_against_small_batches(points, drops):
    cards = Cards().run([(0, drops)] * points, by_rungs=True)
    # Each rung has to wait for the last, so that is the least time that it could take.
    rungs = 1 + np.log(drops / 256) / np.log(1.25)
    least_s = points * (0.04 * rungs + 1e-6 * drops) + COMPILE_S
    assert sum(map(cards.batch_s, cards.tasks)) + COMPILE_S * len({*cards.sizes}) < 4 * least_s


@pytest.mark.parametrize("seed", range(40))
def test_no_resumed_sweep_wastes_more(seed):
    rng = np.random.default_rng(seed)
    stop, asked = int(10 ** rng.uniform(0.5, 5)), int(10 ** rng.uniform(2, 5))
    cards = Cards(rng.integers(1, 9), 10 ** rng.uniform(8, 11), drop_s=10 ** rng.uniform(-7, -3))
    job = make_job(None, None, "hypergraph", 0, batch_size=asked if seed % 2 else None)
    cards.run([(int(start), stop) for start in rng.integers(0, stop, 12)], job)
    assert max(cards.sizes) <= (job.batch_size or 2**17)


def test_the_size_that_is_asked_for_holds_however_long_it_takes():
    job = make_job(None, None, "hypergraph", 0, batch_size=1000)
    assert Cards(drop_s=1).run([(0, 50_000)], job).sizes == [1000] * 50


def test_several_cards_share_a_run_unless_it_is_too_small_to_gain():
    assert Cards(4).run([(0, 100_000)]).sizes == [28_672] * 4
    assert Cards(4).run([(0, 1000)]).sizes == [1024]


def test_batches_shrink_on_a_slow_card_and_grow_on_a_quick_one():
    slow = Cards(drop_s=1e-4).run([(0, 10**7)])
    assert max(map(slow.batch_s, slow.tasks[2:])) <= 4
    heavy = Cards(drop_s=1e-2).run([(0, 10**6)])  # as under a user's neural network
    assert max(map(heavy.batch_s, heavy.tasks[8:])) <= 4
    quick = Cards().run([(0, 10**8)], make_job(None, None, "search", 0))
    assert quick.sizes[0] < quick.sizes[-1] == 2**17


@pytest.mark.parametrize("slots", [10, 100, 10_000])
def test_a_batch_of_episodes_takes_seconds_or_about_as_long_as_one_episode(slots):
    job = make_job(Scenario(slots=slots), None, "hypergraph", 0)
    cards = Cards().run([(0, 10**6)], job)
    assert max(map(cards.batch_s, cards.tasks)) <= max(4, 2 * 0.04 * slots)
    assert min(cards.sizes) >= 2**14  # fewer would take nearly as long


def test_the_batch_follows_the_device_s_memory():
    largest = [max(Cards(free_bytes=2**n).run([(0, 2**12)]).sizes) for n in (10, 27, 40)]
    assert largest == [1, 448, 4096]  # at 130 KB a drop, in half of the memory
    memory = types.SimpleNamespace(temp_size_in_bytes=10_240 * 2**20)
    compiled = types.SimpleNamespace(memory_analysis=lambda: memory)
    fitting = [fitting_size(10_240, compiled, device(2**n)) for n in (10, 32, 40)]
    assert fitting == [1, 1280, 10_240]

"""What a slot and a step of the environment cost, in time and in memory. Needs Linux.

python -m benchmarks.episodes
"""

import os
import statistics
import tempfile
from collections.abc import Callable
from typing import Any

import jax

import jaxd2d
from benchmarks.process import command
from benchmarks.timing import Timed, machine, scenario_of
from jaxd2d.report.tables import markdown_table

ROUNDS, ROUND_S = 7, 0.4
CELL, SLOTS = scenario_of((25, 25, 25)), 100
Run = Callable[[int], Any]  # plays so many episodes


def stepping(slots: int, batch: int, in_scan: bool) -> tuple[Run, int]:
    """Vmapped steps with random actions, restarts included, and the steps in one episode of all.

    Outside a scan each step is a call of its own, which hands back all that `step` returns.
    """
    env, length = jaxd2d.Environment(CELL.replace(slots=slots)), max(slots, 10)
    start = jax.jit(jax.vmap(env.reset))(jax.random.split(jax.random.key(0), batch))

    @jax.jit
    def step(state: Any, number: Any) -> tuple[Any, ...]:
        key, of_actions = jax.random.split(jax.random.fold_in(jax.random.key(1), number))
        action = jax.random.randint(of_actions, (batch, CELL.links), -1, CELL.channels)
        return jax.vmap(env.step)(jax.random.split(key, batch), state, action)

    @jax.jit
    def scanned(start: Any) -> Any:
        def body(last: Any, number: Any) -> Any:
            obs, state, reward, *_ = step(last[1], number)
            return (obs, state), reward

        return jax.lax.scan(body, start, jax.numpy.arange(length))

    def episode() -> None:
        state = start[1]
        for number in range(length):
            state = jax.block_until_ready(step(state, number))[1]

    def run(episodes: int) -> None:
        for _ in range(episodes):
            jax.block_until_ready(scanned(start)) if in_scan else episode()

    return run, batch * length


def through(wrapper: str) -> tuple[Run, int]:
    """Episodes through a wrapper, with actions that were sampled beforehand."""
    env = getattr(jaxd2d.rl, wrapper)(CELL.replace(slots=SLOTS))
    if wrapper == "GymnasiumEnv":
        actions = [env.action_space.sample() for _ in range(SLOTS)]
    else:
        spaces = env.action_spaces.items()
        actions = [{name: each.sample() for name, each in spaces} for _ in range(SLOTS)]

    def run(episodes: int) -> None:
        for _ in range(episodes):
            env.reset()
            for action in actions:
                env.step(action)

    return run, SLOTS


def simulated(allocator: str, slots: int) -> tuple[Run, int]:
    """Episodes of `simulate`."""
    model = CELL.replace(slots=slots), None, allocator
    return (lambda drops: jaxd2d.simulate(*model, drops=drops, progress=False)), slots


def time_rows() -> list[list[str]]:
    """Steps or slots a second on one core, and the time of one over that of a `no-d2d` drop."""
    cases = {
        "A slot of `no-d2d` in `simulate`": lambda: simulated("no-d2d", SLOTS),
        "A slot of `hypergraph` in `simulate`": lambda: simulated("hypergraph", SLOTS),
        "256 environments in a `scan`": lambda: stepping(SLOTS, 256, True),
        "4,096 in a `scan`, in episodes of 10 slots": lambda: stepping(10, 4096, True),
        "256 environments, a call for each step": lambda: stepping(SLOTS, 256, False),
        "The same, in episodes of 2 slots": lambda: stepping(2, 256, False),
        "The same, in episodes of 1 slot": lambda: stepping(1, 256, False),
        "The same, with 4,096 in episodes of 10": lambda: stepping(10, 4096, False),
        "`GymnasiumEnv`": lambda: through("GymnasiumEnv"),
        "`PettingZooEnv`": lambda: through("PettingZooEnv"),
    }
    drop, rows = Timed(simulated("no-d2d", 1)[0], ROUND_S), []
    for title, make in cases.items():
        run, each = make()
        timed = Timed(run, ROUND_S)
        rounds = [(each * timed.drops_per_second(), drop.drops_per_second()) for _ in range(ROUNDS)]
        speed = statistics.median(own for own, _ in rounds)
        ratio = statistics.median(drops / own for own, drops in rounds)
        rows.append([title, f"{speed:,.0f}", f"{ratio:.1f}"])
        print(*rows[-1], flush=True)
    return rows


def memory_rows() -> list[list[str]]:
    """The peak memory of a run at 30, 30, 20, compiling included."""
    rows = []
    for slots in 1, 100, 10_000:
        flags = f"--slots {slots} --reallocate-every 10 --fairness-window 100 --colour-choice best"
        with tempfile.TemporaryDirectory() as cache:
            _, peak_mb = command(f"run --allocator hypergraph {flags} --drops 40", cache)
        rows.append([f"{slots:,}", f"{peak_mb:.0f}"])
    return rows


def main() -> None:
    """Prints both tables."""
    # First, since a child's peak counts from the memory of the process that starts it.
    print(markdown_table(["Slots", "Peak memory, MB"], memory_rows()), flush=True)
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print(markdown_table(["", "A second", "Time over a `no-d2d` drop"], time_rows()))
    print(machine())


if __name__ == "__main__":
    main()

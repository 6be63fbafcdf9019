"""Which stored sweeps hold numbers that a later release corrected. CHANGELOG.md has the details.

A sweep's record has the revision of the model that it ran on. To correct the model, raise that
revision, and list here the points whose numbers change.
"""

import itertools
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxd2d.allocators.table import built_in_with
from jaxd2d.kernels.devices import using_jax_config
from jaxd2d.kernels.failures import explaining_failures
from jaxd2d.options.axes import TIE
from jaxd2d.options.groups import as_dict
from jaxd2d.options.scenario import Scenario
from jaxd2d.options.settings import Settings
from jaxd2d.plugins.names import stored_name
from jaxd2d.radio.own_stages import own_positions
from jaxd2d.radio.randomness import drop_key, key_words
from jaxd2d.run.point import Point

MODEL_REVISION = 2
_PLACED_AT_ONCE = 1024
ONE_PLACE = "its placement puts several ends at one place, and those had independent paths"


class _Correction(NamedTuple):
    revision: int  # the first that has it
    bears_on: Callable[[SimpleNamespace], object]  # a point's options, allocators and metrics
    fault: str


def _has_links_without_floor(point: SimpleNamespace) -> bool:
    kinds = (point.protect_sinr_db, point.cellular), (point.protect_d2d_sinr_db, point.pairs)
    return len({floor_db is None for floor_db, links in kinds if links}) > 1


_CORRECTIONS = (
    _Correction(
        2,
        lambda x: (
            x.slots > 1
            and x.speed_kmh
            and x.fade_correlation is None
            and x.fading in ("rayleigh", "selective")
        ),
        "its fades did not follow Jakes's correlation beyond one slot",
    ),
    _Correction(
        2,
        lambda x: x.slots > 1 and x.fairness_window is not None,
        "its fair scheduler starved weak links",
    ),
    _Correction(
        2,
        lambda x: (
            x.slots > x.reallocate_every
            and x.cellular > x.channels
            and x.allocators & {*built_in_with("takes_turns")}
        ),
        "its baselines served the same UEs in every slot",
    ),
    _Correction(2, _has_links_without_floor, "its share_under_floor counted links with no floor"),
    _Correction(
        2,
        lambda x: x.cells > 1 and "optimal" in x.allocators and x.metrics,
        "your metrics were given an upper_bound for all its cells",
    ),
)


def revision_of(record: dict[str, Any]) -> int:
    """That of the model on which a sweep ran."""
    return int(record.get("model_revision", 1))


def corrected(record: dict[str, Any], with_doubts: bool = False) -> Iterator[str]:
    """What was wrong at some point of a stored sweep, as far as its record shows.

    `with_doubts` adds what only its placement could tell.
    """
    if not (later := [each for each in _CORRECTIONS if each.revision > revision_of(record)]):
        return
    fixed = as_dict(Scenario(), Settings()) | record["options"]
    fixed |= {"allocators": {*record["allocators"].values()}, "metrics": record.get("metrics")}
    axes, points = record["vary"], []
    for values in itertools.product(*axes.values()):
        varied = {name: x for axis, x in zip(axes, values, strict=True) for name in axis.split(TIE)}
        points.append(SimpleNamespace(**fixed | varied))
    yield from (each.fault for each in later if any(map(each.bears_on, points)))
    if with_doubts and revision_of(record) < 2 and any(stored_name(x.placement) for x in points):
        yield "any ends that its placement puts at one place had independent paths"


@jax.jit
def _places_m(seed: jax.Array, drops: jax.Array, scenario: Scenario) -> jax.Array:
    """`[drop, end, link, x and y]`."""
    keys = jax.vmap(key_words)(drop_key(seed, drops))
    positions, _ = jax.vmap(lambda key: own_positions(key, scenario))(keys)
    return jax.numpy.stack(positions, axis=1)


def _shares_places(point: Point, drops: int) -> bool:
    job, scenario = point.job, point.job.scenario
    link = np.arange(scenario.links)
    has_own_rx = (link >= scenario.all_cellular) | (link % max(scenario.cellular, 1) == 0)
    for first in range(0, drops, _PLACED_AT_ONCE):
        index = np.arange(first, min(first + _PLACED_AT_ONCE, drops), dtype=np.uint32)
        with using_jax_config(job.jax_config), explaining_failures():
            places_m = np.asarray(_places_m(np.uint32(job.seed), index, scenario)) @ [1, 1j]
        if any(
            (np.diff(np.sort(x)) == 0).any() for x in (places_m[:, 0], places_m[:, 1, has_own_rx])
        ):
            return True
    return False


def had_shared_places(record: dict[str, Any], points: list[Point], drops: dict[int, int]) -> bool:
    """Whether stored work is from before ends at one place shared their paths, and has such ends.

    Only its placement can tell, so that runs again on so many `drops` of each point.
    """
    most: dict[Scenario, tuple[int, Point]] = {}
    for index, count in drops.items() if revision_of(record) < 2 else ():
        if callable((point := points[index]).job.scenario.placement):
            scenario = point.job.scenario
            if count > most.get(scenario, (0,))[0]:
                most[scenario] = count, point
    return any(_shares_places(point, count) for count, point in most.values())

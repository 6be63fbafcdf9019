"""Every number that the paper's simulation section quotes, beside ours."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import xarray as xr

from jaxd2d.report.paper.experiments import BEST_FOUND, ETA, OPTIMAL, ORDER_ONLY, Q_THREE, Q_TWO
from jaxd2d.report.tables import markdown_table, with_error

RULE = (
    "A number counts as reproduced if ours is within 10% of it or rounds to it, give or take two "
    'standard errors, and "about 0" if ours is under 2% of the capacity. Differences between '
    "allocators have paired errors. Differences between points share drops too but are treated as "
    "independent, which overstates their errors."
)


class _Estimate(NamedTuple):
    """A mean and its standard error. `minus` takes the two errors as independent."""

    mean: float
    se: float

    def minus(self, other: Self) -> Self:
        return type(self)(self.mean - other.mean, math.hypot(self.se, other.se))

    def times(self, factor: float) -> Self:
        return type(self)(self.mean * factor, self.se * abs(factor))


class _Claim(NamedTuple):
    what: str
    paper: str
    ours: _Estimate
    is_reproduced: bool


def _mean(
    result: xr.Dataset, metric: str, allocator: str = "hypergraph", **point: int | str
) -> _Estimate:
    selected = result.sel({"allocator": allocator} | point)
    return _Estimate(selected[metric].item(), selected[f"{metric}_se"].item())


def _difference(
    result: xr.Dataset,
    metric: str,
    allocator: str = "hypergraph",
    baseline: str = "graph",
    **point: int | str,
) -> _Estimate:
    return _mean(result, f"{metric}_diff", allocator, baseline=baseline, **point)


def _about(what: str, paper: float, ours: _Estimate) -> _Claim:
    """The claim that ours is near a number of the paper's, as `RULE` defines it."""
    rounding = 0.5 * 10.0 ** -len(str(paper).partition(".")[2])
    is_close = abs(ours.mean - paper) <= max(0.1 * paper, rounding) + 2 * ours.se
    return _Claim(what, str(paper), ours, is_close)


def _holds(what: str, paper: str, ours: _Estimate, test: Callable[[float], bool]) -> _Claim:
    return _Claim(what, paper, ours, test(ours.mean))


def _no_difference(what: str, result: xr.Dataset, **point: int) -> _Claim:
    """The claim that the two algorithms have about the same capacity."""
    limit = 0.02 * _mean(result, "capacity", "hypergraph", **point).mean
    return _holds(
        what,
        "about 0",
        _difference(result, "capacity", "hypergraph", "graph", **point),
        lambda gap: abs(gap) < limit,
    )


def _capacity_claims(results: dict[str, xr.Dataset]) -> Iterator[_Claim]:
    by_n, by_m, by_k = (
        results[f"capacity_vs_{name}"] for name in ("cellular", "pairs", "channels")
    )
    yield _no_difference("Capacity, II − I, at 20, 20, 30", by_n, cellular=20)
    for name, label in ("graph", "I"), ("hypergraph", "II"):
        peak = _Estimate(by_n.capacity.sel(allocator=name).idxmax().item(), 0)
        yield _about(f"N at which {label}'s capacity peaks (M, K = 20, 30; steps of 5)", 20, peak)
    gap, base = (
        _difference(by_n, "capacity", cellular=50),
        _mean(by_n, "capacity", "graph", cellular=50),
    )
    yield _about("Capacity, II − I, at 50, 20, 30", 60, gap)
    # The gap and its base move against each other, so their relative errors are added.
    share = _Estimate(gap.mean, gap.se + abs(gap.mean) * base.se / base.mean).times(100 / base.mean)
    yield _about("The same in % of I (from the paper's conclusion)", 33, share)
    gap = _difference(by_n, "capacity", BEST_FOUND, "hypergraph", cellular=50)
    lead = _difference(
        results["capacity_vs_cellular_optimum"], "capacity", OPTIMAL, BEST_FOUND, cellular=50
    )
    best = _mean(by_n, "capacity", BEST_FOUND, cellular=50).mean + lead.mean
    shortfall = gap.minus(lead.times(-1)).times(100 / best)
    what = "II's shortfall from the optimum, in %, at 50, 20, 30"
    yield _holds(what, "very close to optimal (taken as 5)", shortfall, lambda x: x < 5)
    yield _about("Capacity, II − I, at 10, 20, 10", 63, _difference(by_m, "capacity", pairs=20))
    yield _about("Capacity, II − I, at 10, 50, 10", 130, _difference(by_m, "capacity", pairs=50))
    low, middle, high = (_mean(by_m, "capacity", pairs=m) for m in (30, 40, 50))
    bend = high.minus(middle.times(2)).minus(low.times(-1))
    yield _holds(
        "II's gain from M = 40 to 50, minus that from 30 to 40", "under 0", bend, lambda x: x < 0
    )
    yield _about("Capacity, II − I, at 30, 30, 20", 90, _difference(by_k, "capacity", channels=20))
    yield _no_difference("Capacity, II − I, at 30, 30, 50", by_k, channels=50)


def _distribution_claims(result: xr.Dataset) -> Iterator[_Claim]:
    at_20, at_30 = result.sel(channels=20), result.sel(channels=30)
    where = "at 30, 30, 20"
    for name, label in ("graph", "I"), ("hypergraph", "II"):
        rise = _mean(at_20, "cellular_outage", name).minus(_mean(at_30, "cellular_outage", name))
        yield _about(
            f"Cellular outage probability of {label}, K = 20 − K = 30", 0.3, rise.times(1 / 30)
        )
    fewest = min(_mean(at_20, "cellular_outage", name) for name in ("graph", "hypergraph"))
    yield _holds(
        f"Unserved cellular UEs {where}, the better of I and II",
        "10 or more",
        fewest,
        lambda x: x >= 10,
    )
    yield _about(
        f"Mean cellular rate, I − II, {where}", 0.8, _difference(at_20, "cellular_rate").times(-1)
    )
    outage = _difference(at_20, "cellular_outage").times(1 / 30)
    yield _about(f"Cellular outage probability, II − I, {where}", 0.15, outage)
    yield _about(f"Mean D2D rate, II − I, {where}", 3.0, _difference(at_20, "d2d_rate"))
    yield _about("Mean D2D rate, II − I, at 30, 30, 30", 2.1, _difference(at_30, "d2d_rate"))
    yield _about(
        f"D2D outage probability, I − II, {where}",
        0.4,
        _difference(at_20, "d2d_outage").times(-1 / 30),
    )
    for name, label, cellular, d2d in ("hypergraph", "II", 13.8, 6.3), ("graph", "I", 10.2, 18.3):
        yield _about(
            f"Unserved cellular UEs, {label}, {where}",
            cellular,
            _mean(at_20, "cellular_outage", name),
        )
        yield _about(f"Unserved pairs, {label}, {where}", d2d, _mean(at_20, "d2d_outage", name))


def _q_claims(by_q: xr.Dataset, paired: xr.Dataset) -> Iterator[_Claim]:
    where = "at 40, 20, 20"
    yield _about(
        f"Capacity, Q = 3 − Q = 1, {where}", 3, _difference(paired, "capacity", Q_THREE, ORDER_ONLY)
    )
    for q, label, baseline in (2, Q_TWO, ORDER_ONLY), (3, Q_THREE, Q_TWO):
        step = _difference(paired, "capacity", label, baseline).times(
            100 / _mean(paired, "capacity", baseline).mean
        )
        yield _holds(
            f"Change in % from Q = {q - 1} to {q}, {where}",
            "under 1 in size",
            step,
            lambda x: abs(x) < 1,
        )
    rise = _difference(paired, "capacity", Q_TWO, ORDER_ONLY)
    yield _holds(f"Capacity, Q = 2 − Q = 1, {where}", "over 0", rise, lambda x: x > 0)
    usual = _mean(by_q.sel({ETA: 20}), "capacity", q=2)
    for eta_db in 15, 30:
        change = _mean(by_q.sel({ETA: eta_db}), "capacity", q=2).minus(usual)
        yield _holds(
            f"Capacity, η = {eta_db} − η = 20 dB, {where}", "under 0", change, lambda x: x < 0
        )


def _claims(results: dict[str, xr.Dataset]) -> list[_Claim]:
    return [
        *_capacity_claims(results),
        *_distribution_claims(results["cdf_cellular"]),
        *_q_claims(results["capacity_vs_q"], results["ablation_40_20_20"]),
    ]


def claims_table(by_preset: dict[str, dict[str, xr.Dataset]]) -> str:
    """The Markdown table, with the presets side by side, and a line that counts it."""
    claims = {preset: _claims(results) for preset, results in by_preset.items()}
    rows = []
    for under_each_preset in zip(*claims.values(), strict=True):
        row = [under_each_preset[0].what, under_each_preset[0].paper]
        for claim in under_each_preset:
            row += [with_error(*claim.ours), "yes" if claim.is_reproduced else "no"]
        rows.append(row)
    titles = (title for preset in claims for title in (preset.capitalize(), "Reproduced"))
    table = markdown_table(["Quantity (sizes are N, M, K)", "Paper", *titles], rows)
    counts = []
    for preset, listed in claims.items():
        reproduced = sum(claim.is_reproduced for claim in listed)
        counts.append(f"The {preset} reading reproduces {reproduced} of {len(listed)}.")
    return f"{table}\n\n{' '.join(counts)}"

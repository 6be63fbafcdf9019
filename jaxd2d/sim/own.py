"""A user's metrics as records, under names that a result has room for."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxd2d.errors import InputError
from jaxd2d.options.axes import TIE
from jaxd2d.options.groups import SPECS
from jaxd2d.plugins.names import labelled, name_of
from jaxd2d.plugins.references import Named
from jaxd2d.sim.built_in_metrics import BUILT_IN
from jaxd2d.sim.metric import Metric

Function = Callable[..., Any]
Metrics = Function | Iterable[Function] | Mapping[str, Function] | None

# A metric's variables in a result are its name with each of these.
SUFFIXES = "", "_se", "_diff", "_diff_se", "_per_drop"
# The other variables and dimensions of a result, and `gap`, which plots add.
_TAKEN = """rate_cdf rate_p5 served_rate_p5 drops allocator baseline kind rate drop gap total_sums
total_products total_histogram total_defined total_reported total_metric
total_digit total_other_digit""".split()


def metric_of(function: Function) -> Metric:
    """The record of a function or a Metric, named after it unless it has a name."""
    inner = function.function if isinstance(function, Named) else function
    if not isinstance(inner, Metric):
        return Metric(function, name=name_of(function))
    if isinstance(function, Named):
        inner = dataclasses.replace(inner, function=Named(inner.function, function.name))
    return dataclasses.replace(inner, name=inner.name or name_of(inner.function))


def _variables(name: str) -> set[str]:
    return {name + suffix for suffix in SUFFIXES}


def _check_name(name: str, others: Iterable[str]) -> None:
    if name.strip(" .") != name or not name or not name.isprintable() or "/" in name:
        raise InputError(
            f"A metric cannot be called {name!r}: netCDF takes no slash, and no space or point at "
            "either end. Put the unit in jaxd2d.Metric(function, unit=...)."
        )
    if all(part in SPECS for part in name.split(TIE)):
        raise InputError(f"The metric {name!r} has the name of an option. Give it another.")
    for other in others:
        if clash := _variables(name) & _variables(other):
            raise InputError(
                f"The metric {name!r} needs the variable {min(clash, key=len)!r}, which results "
                "hold already. Give it another name."
            )


def own_metrics(metrics: Metrics) -> tuple[Metric, ...]:
    """The records of what `metrics=` was given."""
    found: dict[str, Metric] = {}
    given = labelled("metric", () if metrics is None else metrics, lambda f: metric_of(f).name)
    for name, each in given.items():
        if isinstance(each, str) and each in BUILT_IN:
            raise InputError(f"The metric {each} is built in, and always measured. Leave it out.")
        if not callable(each):
            raise InputError(
                f"A metric is a function (drop, allocation), not {each!r}. A flag or a study file "
                "names one as FILE.py:NAME or package.module:NAME."
            )
        _check_name(name, [*BUILT_IN, *_TAKEN, *found])
        metric = metric_of(each)
        words = {"name": name, "unit": metric.unit or "1", "long_name": metric.long_name or name}
        found[name] = dataclasses.replace(metric, **words)  # type: ignore[arg-type]
    return tuple(found.values())

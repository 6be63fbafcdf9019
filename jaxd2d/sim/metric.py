"""What a metric is, and the names that a user's may have."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping

from jax.typing import ArrayLike

from jaxd2d.allocators.allocation import Outcome
from jaxd2d.errors import InputError
from jaxd2d.options.axes import TIE
from jaxd2d.options.groups import SPECS
from jaxd2d.options.settings import Settings
from jaxd2d.plugins.names import labelled, name_of
from jaxd2d.plugins.pytrees import register_record
from jaxd2d.plugins.references import Named
from jaxd2d.radio.drop import Drop
from jaxd2d.sim.built_in_metrics import BUILT_IN

Function = Callable[..., ArrayLike]
Metrics = Function | Iterable[Function] | Mapping[str, Function] | None

# A metric's variables in a result are its name with each of these.
SUFFIXES = "", "_se", "_diff", "_diff_se", "_per_drop"
# The other variables and dimensions of a result, and `gap`, which plots add.
_TAKEN = """rate_cdf rate_p5 served_rate_p5 drops allocator baseline kind rate drop gap total_sums
total_products total_histogram total_defined total_reported total_metric
total_digit total_other_digit""".split()


def a_cell(cells: int) -> str:
    """The words that follow a quantity which is given for one of so many cells."""
    return " a cell" if cells > 1 else ""


def drops_noun(slots: int) -> str:
    """What a count of drops is called, if they have up to so many slots."""
    return "drops" if slots == 1 else "episodes"


@dataclasses.dataclass(frozen=True)
class Metric:
    """A quantity of your own to measure on each drop, with its name and unit.

    Pass it as `metrics=` to `simulate` or `sweep`. The result then has its mean over the drops, the
    standard error of that mean, and its paired differences between allocators. A plain function
    works there too; `Metric` adds the words that tables and plots show.

    Args:
        function: A JAX function `(drop, allocation)` that returns one finite real number. The drop
            has the true gains, whatever the allocator knew. The allocation is the one after power
            control. Its arrays are `[links]`: `channel`, `is_sending`, `power_share`, `signal_mw`,
            `interference_mw`, the linear `sinr`, and `rate` in bit/s/Hz.
        name: The name of its variable in a result. By default, the function's name.
        unit: Its unit, or "1" for none.
        long_name: What tables and plots call it. By default, its name.
        takes_settings: Whether the function takes the `Settings` as a third argument.

    Raises:
        InputError: If `function` cannot be called, or a name or the unit is not one line of text.

    Example:
        The total transmit power, where only the four UEs send, at 20 dBm each:

        >>> import jaxd2d
        >>> def sent(drop, allocation):
        ...     return (allocation.power_share * drop.full_power_mw).sum()
        >>> metric = jaxd2d.Metric(sent, unit="mW", long_name="Total transmit power")
        >>> cell = jaxd2d.Scenario(cellular=4, pairs=8, channels=4, cellular_power_dbm=20)
        >>> result = jaxd2d.simulate(cell, None, "no-d2d", metrics=metric, drops=20)
        >>> round(result.sent.item()), result.sent.units
        (400, 'mW')
    """

    function: Callable[..., ArrayLike]
    _: dataclasses.KW_ONLY
    name: str = ""
    unit: str = "1"
    long_name: str = ""
    takes_settings: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"A Metric takes a function first, not {self.function!r}.")
        for field in "name", "unit", "long_name":
            if not (isinstance(text := getattr(self, field), str) and text.isprintable()):
                raise InputError(f"A Metric's {field} must be one line of text, not {text!r}.")

    def __call__(
        self, drop: Drop, allocation: Outcome, settings: Settings | None = None
    ) -> ArrayLike:
        """Its value on one drop."""
        if self.takes_settings:
            return self.function(drop, allocation, settings or Settings())
        return self.function(drop, allocation)


register_record(Metric)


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


def user_metrics(metrics: Metrics) -> tuple[Metric, ...]:
    """The records of what `metrics=` was given."""
    records: dict[str, Metric] = {}
    given = labelled("metric", () if metrics is None else metrics, lambda f: metric_of(f).name)
    for name, function in given.items():
        if isinstance(function, str) and function in BUILT_IN:
            raise InputError(
                f"The metric {function} is built in, and always measured. Leave it out."
            )
        if not callable(function):
            raise InputError(
                f"A metric is a function (drop, allocation), not {function!r}. A flag or a study "
                "file names one as FILE.py:NAME or package.module:NAME."
            )
        _check_name(name, [*BUILT_IN, *_TAKEN, *records])
        metric = metric_of(function)
        records[name] = dataclasses.replace(
            metric, name=name, unit=metric.unit or "1", long_name=metric.long_name or name
        )
    return tuple(records.values())

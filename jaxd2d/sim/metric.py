"""What a metric is."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxd2d.allocators.allocation import Allocation
from jaxd2d.errors import InputError
from jaxd2d.options.settings import Settings
from jaxd2d.plugins.pytrees import register_record
from jaxd2d.plugins.tracing import as_array
from jaxd2d.radio.drop import Drop

RATE_UNIT = "bit/s/Hz"


def a_cell(cells: int) -> str:
    """The words that follow a quantity which is given for one of so many cells."""
    return " a cell" * (cells > 1)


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

    function: Callable[..., Any]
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

    def __call__(self, drop: Drop, allocation: Allocation, settings: Settings | None = None) -> Any:
        """Its value on one drop."""
        return self.function(drop, allocation, *[settings or Settings()] * self.takes_settings)


register_record(Metric)


def as_number(found: Any, name: str, arrays: Any = jnp) -> Any:
    """What a metric returned, as float32, unless it is no number."""
    expected = f"The metric {name} must return one real number for the drop"
    return as_array(found, expected, [()], "biuf", arrays).astype("float32")

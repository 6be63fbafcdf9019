"""The options that steer allocators."""

from dataclasses import dataclass
from typing import Any

from jaxd2d.errors import InputError
from jaxd2d.options.limits import MAX_Q, MAX_STRONG_Q
from jaxd2d.options.spec import Options, Spec, check_count, choice, number

THRESHOLDS = ("delta_c_db", "delta_d_db", "eta_c_db", "eta_d_db")


def _threshold(help: str) -> Any:
    return number(20.0, -150, 150, "dB", help)


def _parse_q(name: str, value: Any) -> int | str:
    if isinstance(value, str) and value == "all":
        return value
    return check_count(f"{name}, unless it is 'all',", value, 1, MAX_Q)


@dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """What allocators are told; the defaults are the paper's. docs/options.md lists every field.

    A pytree: choices are static, real numbers are traced.

    >>> Settings().replace(q="all", eta_d_db=15).eta_d_db
    15.0
    """

    delta_c_db: float = _threshold("SIR under which one interferer makes an edge, at the eNB.")
    delta_d_db: float = _threshold("SIR under which one interferer makes an edge, at a pair.")
    eta_c_db: float = _threshold("SIR under which Q interferers make a hyperedge, at the eNB.")
    eta_d_db: float = _threshold("SIR under which Q interferers make a hyperedge, at a pair.")
    q: int | str = Spec("Most interferers in a hyperedge: a number, or all.", _parse_q, "Q").field(
        2
    )
    rule: str = choice(
        "weak", "strong", help="Whether all or any of a hyperedge's other members block a channel."
    )
    monodegree: str = choice("exact", "greedy", "degree", help="What Algorithm II orders by.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rule == "strong" and self.q not in range(1, MAX_STRONG_Q + 1):
            raise InputError(
                f"The strong rule has to find every hyperedge, which is out of reach at q = "
                f"{self.q}. Use q up to {MAX_STRONG_Q}, or the weak rule."
            )

"""How many drops one call of a compiled program can take, on each kind of device."""

from typing import NamedTuple

from jax.stages import Compiled

from jaxd2d.kernels.devices import Device
from jaxd2d.kernels.target import works_in_step

# A CPU takes a batch's drops one by one, so its batch only spreads the cost of a call.
# That counts for more in a small cell, whose drops are quick and take little memory.
_CPU_BATCH, _SMALL_CELL_CPU_BATCH, _SMALL_CELL_LINKS = 1024, 4096, 32
# Of the gains and rows that pass between the host and a device in one call.
_CPU_BATCH_BYTES, _CARD_BATCH_BYTES = 2**23, 2**27
_MEMORY_SHARE = 0.5


class Card(NamedTuple):
    """A device that pays for a whole batch, however few of its drops count.

    Its drops are those of Algorithm II at 64 links. The numbers of them are guesses.
    """

    spare_bytes: float  # that a batch may take
    least_drops: int  # fewer take about as long, since the time goes to launching kernels
    drops_per_second: float  # until a batch has been timed

    def fitting_drops(self, working_bytes: int, passing_bytes: int) -> float:
        """How many drops there is room for, from what each takes here and on its way here."""
        return min(
            self.spare_bytes / max(working_bytes, 1), _CARD_BATCH_BYTES / max(passing_bytes, 1)
        )


def _spare_bytes(device: Device) -> float:
    stats = device.memory_stats() or {}
    return float(stats.get("bytes_limit", 2**31) - stats.get("bytes_in_use", 0)) * _MEMORY_SHARE


def card_of(device: Device) -> Card | None:
    """The device as a card; None for a CPU, unless that runs the accelerators' program."""
    if not works_in_step(device):
        return None
    return Card(_spare_bytes(device), *((1, 2e3) if device.platform == "cpu" else (2**14, 5e5)))


def cpu_batch_size(links: int, allocators: int, passing_bytes: int) -> int:
    """The same whatever batch size is asked for, so that even a program's rounding is the same."""
    most = _SMALL_CELL_CPU_BATCH if links <= _SMALL_CELL_LINKS else _CPU_BATCH
    return max(min(most // allocators, _CPU_BATCH_BYTES // max(passing_bytes, 1)), 1)


def halved(size: int) -> int:
    """The size at which two batches do the work of one."""
    return -(-size // 2)


def working_bytes(compiled: Compiled) -> int:
    """What a program takes while it runs, beside its arguments and results."""
    memory = compiled.memory_analysis()
    return int(memory.temp_size_in_bytes) if memory else 0


def fitting_size(size: int, compiled: Compiled, device: Device) -> int:
    """`size`, halved as often as it takes for the program that was compiled for it to fit."""
    most = _spare_bytes(device) * size / max(working_bytes(compiled), 1)
    while size > max(most, 1):
        size = halved(size)
    return size

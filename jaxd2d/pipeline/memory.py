"""How much memory a drop takes, on a CPU and on an accelerator."""

from jaxd2d.options.scenario import Scenario
from jaxd2d.pipeline.job import Job
from jaxd2d.pipeline.stages import padding_of

_BYTES_A_PATH_OF_OWN_FADING, _COPIES_IN_AN_EPISODE = 64, 5


def _gain_bytes(scenario: Scenario) -> int:
    """What a user's fading, gains for each channel, imperfect knowledge and time add."""
    padded, is_known_apart = padding_of(scenario, []), scenario.csi != "perfect"
    copies = (padded.channel_gains + is_known_apart) * (5 + 3 * is_known_apart)
    copies += _COPIES_IN_AN_EPISODE * max(padded.channel_gains, 1) * (scenario.slots > 1)
    return padded.links**2 * (4 * copies + _BYTES_A_PATH_OF_OWN_FADING * callable(scenario.fading))


def bytes_per_thread(scenario: Scenario) -> int:
    """About what one thread of a CPU takes at most."""
    links = padding_of(scenario, []).links
    return 160 * links**2 + _gain_bytes(scenario) + 2**24


def bytes_per_drop(job: Job) -> int:
    """No less working memory than the built-in allocators take on an accelerator."""
    padded = padding_of(job.scenario, list(job.allocators.values()))
    run, subsets = padded.of_cell if job.runs > 1 else padded, 0
    if any(each.on_host for each in job.allocators.values()) and run.most_links < run.links:
        subsets = 3**run.most_links * 16 + 2**run.most_links * 8 * run.channel_gains
    flat = run.links**3 // 4 + 12 * run.links * (run.links + run.channels)
    between_cells = 12 * padded.links**2 * (job.runs > 1)
    return job.runs * (flat + subsets) + between_cells + _gain_bytes(job.scenario)

"""Finds the options that have no effect on a job, each with the reason."""

from collections.abc import Iterable, Iterator

from jaxd2d.allocators.table import BUILT_IN, OBJECTIVE, built_in_with
from jaxd2d.options.scenario import MOVING, PLACING, THERMAL_NOISE, Scenario
from jaxd2d.options.settings import OFFSETS
from jaxd2d.plugins.names import name_of
from jaxd2d.plugins.pytrees import options_read
from jaxd2d.plugins.tracing import TracedFunction
from jaxd2d.run.job import Job

_LOG = "log-distance"
_ALWAYS_IN_SIGHT = "p1411", _LOG
# Whether some options are idle, their names, and the words that end "... has no effect".
Rule = tuple[object, str, str]


def _unread_by(placement: TracedFunction, scenario: Scenario) -> set[str]:
    """The options of the built-in placement that play no part in a user's."""
    read = options_read(placement, 1)
    read |= {"cell_radius_m"} if scenario.cells > 1 else set()  # which spaces the sites
    if scenario.slots > 1 and scenario.speed_kmh:  # links turn round at these
        read |= {"cell_radius_m", "inner_radius_m"}
    return {*PLACING} - read - {"placement"}


def _listed(names: list[str], verb: str) -> str:
    return f"only {names[0]} {verb}s" if len(names) == 1 else f"only {', '.join(names)} {verb}"


def _allocator_rules(job: Job, also_used: Iterable[str]) -> Iterator[Rule]:
    allocators, scenario = job.allocators.values(), job.scenario
    if any(record.is_plugin for record in allocators) or any(x.takes_settings for x in job.metrics):
        return  # a user's function may read any setting
    has_wmmse = job.settings.power_control == "wmmse"
    used = {
        name for record in allocators for name in record.options_at(job.links_a_run, job.settings)
    }
    used |= {*also_used, *(OBJECTIVE if has_wmmse else ())}
    for name in {name for record in BUILT_IN.values() for name in record.options} - used:
        users = [record.name for record in BUILT_IN.values() if name in record.options]
        hosts = ((record.name, record.on_host) for record in BUILT_IN.values())
        users += [f"{k} past {v.past_links} links" for k, v in hosts if v and name in v.options]
        users += ["wmmse", "colour_choice best"] if name in OBJECTIVE else []
        yield True, name, f"on these allocators' channels; {_listed(users, 'use')} it"
    yield (
        not (has_wmmse or any(record.keeps_floors for record in allocators)),
        "protect_sinr_db protect_d2d_sinr_db",
        f"on the channels; {_listed(built_in_with('keeps_floors'), 'keep')} a floor",
    )
    is_blind = not (has_wmmse or "csi" in used or any(record.reads_gains for record in allocators))
    yield is_blind, "csi csi_correlation", "on allocators that never look at the gains"
    yield job.settings.q == 1, "rule monodegree", "at q = 1, where every set is an edge"
    of_ues = "delta_c_db eta_c_db snr_slope_c cellular_weight protect_sinr_db"
    yield not scenario.cellular, of_ues, "without cellular UEs"
    yield not scenario.pairs, "delta_d_db eta_d_db snr_slope_d protect_d2d_sinr_db", "without pairs"
    is_clique = not scenario.pairs and job.runs == scenario.cells
    yield is_clique, f"delta_c_db eta_c_db snr_slope_c q rule {OFFSETS}", "without pairs"
    yield scenario.channels == 1, "colour_choice", "on one channel"


def _placement_rules(scenario: Scenario) -> Iterator[Rule]:
    if isinstance(placement := scenario.placement, TracedFunction):
        unread = " ".join(_unread_by(placement, scenario))
        yield True, unread, f"under the placement {name_of(placement)}, which does not read it"
    else:
        yield not scenario.pairs, "pair_distance_m pair_placement", "without pairs"
        is_beyond = not scenario.pairs and scenario.min_distance_m <= scenario.inner_radius_m
        yield is_beyond, "min_distance_m", "without pairs, as inner_radius_m is no less"


def _has_doppler(scenario: Scenario) -> bool:
    """Whether the fades change at a pace that follows the speed and the carrier."""
    is_moving = scenario.slots > 1 and scenario.speed_kmh > 0
    return is_moving and scenario.fading != "none" and scenario.fade_correlation is None


def _time_rules(job: Job) -> Iterator[Rule]:
    scenario = job.scenario
    yield not scenario.speed_kmh, "slot_ms", "while speed_kmh is 0"
    yield scenario.fading == "none", "fade_correlation", "without fading"
    is_held = job.settings.reallocate_every >= scenario.slots
    yield is_held, "fairness_window", "while one allocation is held for the whole episode"
    of_time = " ".join([*MOVING, "reallocate_every", "fairness_window"])
    yield scenario.slots == 1, of_time, "unless slots is over 1"


def _if_any(links: int, *stages: object) -> list[object]:
    return list(stages) if links else []


def _radio_rules(scenario: Scenario) -> Iterator[Rule]:
    at_enb, at_device = scenario.path_loss, scenario.d2d_path_loss or scenario.path_loss
    in_use = _if_any(scenario.cellular, at_enb) + _if_any(scenario.pairs, at_device)
    noise = " ".join(THERMAL_NOISE)
    yield scenario.channels == 1, "noise_band", "on one channel"
    yield scenario.noise_dbm is not None, noise, "while noise_dbm is set, as a preset may do"
    yield scenario.shadowing == "none", "shadowing_sigma_db", "unless shadowing is log-normal"
    yield scenario.csi != "stale", "csi_correlation", "unless csi is stale"
    yield scenario.fading == "none", "csi csi_correlation", "without fading"
    of_log_distance = "path_loss_exponent path_loss_at_1m_db"
    yield _LOG not in in_use, of_log_distance, "unless a path loss is log-distance"
    yield at_enb in _ALWAYS_IN_SIGHT, "enb_los", f"under {at_enb}, which has one formula"
    between_devices = f"between devices under {at_device}, which has one formula"
    yield at_device in _ALWAYS_IN_SIGHT, "los", between_devices
    yield not scenario.pairs and scenario.enb_los, "los", "without pairs, while enb_los is set"
    of_ues = "cellular_power_dbm open_loop_p0_dbm open_loop_alpha enb_los enb_height_m"
    yield not scenario.is_open_loop, "open_loop_alpha", "unless open_loop_p0_dbm is set"
    yield not scenario.cellular, of_ues, "without cellular UEs"
    yield scenario.cells == 1, "wrap_around coordination", "with one cell"
    is_replaced = not scenario.cellular and scenario.d2d_path_loss
    yield is_replaced, "path_loss", "without cellular UEs, while d2d_path_loss is set"
    yield not scenario.pairs, "d2d_power_dbm d2d_path_loss", "without pairs"
    yield from _path_rules(scenario)


def _reads(stage: object, field: str, scenario: Scenario) -> bool:
    """Whether a path loss or a fading goes by a field of the `Path` that it is given."""
    if isinstance(stage, TracedFunction):  # the path is its last argument
        return any(name[1:] == (field,) for name in stage.reads)
    if stage == _LOG:
        return field == "carrier_ghz" and scenario.path_loss_at_1m_db is None
    return True


def _path_rules(scenario: Scenario) -> Iterator[Rule]:
    user_fading = [scenario.fading] if callable(scenario.fading) else []
    at_enb = _if_any(scenario.cellular, scenario.path_loss, *user_fading)
    at_device = _if_any(scenario.pairs, scenario.d2d_path_loss or scenario.path_loss, *user_fading)

    def unread(options: str, *fields: tuple[list[object], str], is_used: bool = False) -> Rule:
        stages = [(stage, field) for readers, field in fields for stage in readers]
        names = dict.fromkeys(name_of(x) if callable(x) else str(x) for x, _ in stages)
        is_read = is_used or not stages or any(_reads(*stage, scenario) for stage in stages)
        is_replaced = options == "carrier_ghz" and _LOG in names
        why = "while path_loss_at_1m_db is set" if is_replaced else "where nothing reads it"
        return not is_read, options, f"under {' and '.join(names)}, {why}"

    both = at_enb + at_device
    yield unread("enb_height_m", (at_enb, "rx_height_m"))
    yield unread("device_height_m", (both, "tx_height_m"), (at_device, "rx_height_m"))
    yield unread("carrier_ghz", (both, "carrier_ghz"), is_used=_has_doppler(scenario))
    if all(map(callable, both)):
        sets_sigma = scenario.shadowing != "none" and scenario.shadowing_sigma_db is None
        yield unread("los enb_los", (both, "is_los"), is_used=sets_sigma)


def idle_options(job: Job, also_used: Iterable[str] = ()) -> dict[str, str]:
    """The reason for each. `also_used` are settings that the caller reads itself."""
    scenario = job.scenario
    rules = [*_allocator_rules(job, also_used), *_placement_rules(scenario)]
    rules += [*_radio_rules(scenario), *_time_rules(job)]
    return {name: why for is_idle, names, why in rules if is_idle for name in names.split()}

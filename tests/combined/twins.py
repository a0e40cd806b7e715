"""Settings that change nothing in the model, and so must change no result.

Each takes a scenario and returns the overrides that make its twin, or None if the setting would
change something in that scenario.
"""

TABLES = ("pings", "sessions", "flows", "throughput", "latency", "paths", "links", "handovers")
FIGURES = ("packets_sent", "packets_delivered", "packets_in_flight", "drops", "latency_ms")


def a_fade_of_share_1_changes_nothing(scenario):
    everywhere = {"latitude_deg": 0, "longitude_deg": 0, "radius_km": 20_100}
    fade = everywhere | {"at_s": 2.3, "duration_s": 3.1, "rate_share": 1}
    return {"fades": [*(fade.model_dump(exclude_none=True) for fade in scenario.fades), fade]}


def a_longer_duration_changes_nothing(scenario):
    if (
        scenario.traffic.sessions or scenario.traffic.offered_gbps
    ):  # their starts are spread over the duration
        return None
    return {"stop_s": scenario.run_s, "duration_s": scenario.duration_s + 31}


def another_step_on_still_orbits_changes_nothing(scenario):
    # Terminals weigh their satellites anew at each step. So the step matters if the loads, a
    # failure, a closed beam or a dish's reconfiguration can make another satellite the better one.
    if (
        scenario.motion.orbit_speed
        or scenario.ground.handover == "load"
        or scenario.failures
        or any(fade.rate_share == 0 for fade in scenario.fades)
        or scenario.access.satellite_change_share
    ):
        return None
    return {"motion.step_s": 1 if scenario.motion.step_s == 0.5 else 0.5}


TWINS = (
    a_fade_of_share_1_changes_nothing,
    a_longer_duration_changes_nothing,
    another_step_on_still_orbits_changes_nothing,
)


def differences(run, twin):
    """The names of the figures and tables in which two runs differ."""
    names = [name for name in FIGURES if run.summary[name] != twin.summary[name]]
    return names + [f"{name}.csv" for name in TABLES if _text(run, name) != _text(twin, name)]


def _text(run, table):
    return (run.folder / f"{table}.csv").read_bytes()

"""The simulator's TCP beside Linux's in the emulator: throughput and mean round trip.

    tcp_agreement.py [FOLDER] [PART...]

The parts are droptail-30, droptail-120, codel-30 and codel-120, named by queue and round trip, and
handover and path. Each is one emulation of under a minute, which needs root. On a busy machine, put
`nice -n -15` first. With a FOLDER, the emulations are kept there, and are not run again.
"""

import itertools
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

import miniorbit
from miniorbit.results.reading import Run
from miniorbit.scenario import Scenario

DURATION_S = 40
STAGGER_S = 0.75  # between the cases' starts: 40 iperf3 processes at once would stall two cores
THROUGHPUT_TARGET, ROUND_TRIP_TARGET = 0.10, 0.15
FLOWS, RATES_MBPS, ROUND_TRIPS_MS, BUFFERS_PACKETS = (1, 4), (5, 20), (30, 120), (25, 100)
Cases = dict[str, list[int]]
"""The numbers of each case's flows, by the first cells of the case's row."""


def side_by_side(part: str) -> tuple[Scenario, Cases]:
    """Eight cases at once, under one satellite. Each has two hosts, whose own links it shapes."""
    queue, rtt_ms = part.split("-")
    sites, flows, changes, cases = [], [], [], {}
    grid = itertools.product(FLOWS, RATES_MBPS, BUFFERS_PACKETS)
    for number, (count, mbps, packets) in enumerate(grid):
        ends = {"source": f"from{number}", "destination": f"to{number}"}
        sites += [{"name": name, "latitude_deg": 49, "longitude_deg": 2} for name in ends.values()]
        changes += [{"host": name, "delay_ms": int(rtt_ms) / 4} for name in ends.values()]
        bottleneck = {"direction": "down", "rate_mbps": mbps, "buffer_packets": packets}
        changes.append({"host": ends["destination"], "queue": queue, **bottleneck})
        label = f"{queue} | {count} | {mbps} | {rtt_ms} | {packets}"
        cases[label] = [*range(len(flows), len(flows) + count)]
        flows += [ends | {"start_s": number * STAGGER_S, "duration_s": DURATION_S}] * count
    settings = {
        "duration_s": DURATION_S + len(cases) * STAGGER_S,
        "constellation": {"planes": 3, "satellites_per_plane": 6, "altitude_km": 4000},
        "clusters": {"planes": 3, "slots": 6},
        "motion": {"orbit_speed": 0, "step_s": 10},
        "routing": {"update_interval_s": 10},  # nothing changes, so spare the machine
        "links": {"uplink_mbps": 10_000, "downlink_mbps": 10_000, "buffer_packets": 1000},
        "ground": {"terminals": 0, "gateways": 0, "sites": sites},
        "traffic": {"flows": flows},
        "link_changes": changes,
    }
    return Scenario.model_validate(settings), cases


def moving(part: str) -> tuple[Scenario, Cases]:
    """One flow and four over the demo's links: through handovers, or round a link that fails."""
    places = {"oslo": (59.9, 10.8), "halifax": (44.6, -63.6)}
    places |= {"perth": (-32, 115.9), "suva": (-18.1, 178.4)}
    pairs = [("oslo", "halifax"), *[("perth", "suva")] * 4]
    scenario = miniorbit.load_scenario(
        "demo",
        {
            "duration_s": DURATION_S,
            "motion.start_s": 36_800,
            "motion.start_jitter_s": 0,
            "motion.orbit_speed": 40 if part == "handover" else 0,
            "links.buffer_packets": 50,
            "ground.terminals": 0,
            "ground.gateways": 0,
            "ground.sites": [
                {"name": name, "latitude_deg": latitude, "longitude_deg": longitude}
                for name, (latitude, longitude) in places.items()
            ],
            "traffic.flows": [{"source": near, "destination": far} for near, far in pairs],
            "traffic.pings": [],
        },
    )
    if part == "path":  # the way round is longer, so the return from it reorders packets
        routes = [next(miniorbit.path(scenario, *pair)).satellites for pair in pairs[:2]]
        failures = [{"link": route[:2], "at_s": 12, "duration_s": 12} for route in routes]
        scenario = miniorbit.load_scenario(scenario, {"failures": failures})
    rest = "10 | by orbit | 50"
    return scenario, {f"{part} | 1 | {rest}": [0], f"{part} | 4 | {rest}": [1, 2, 3, 4]}


PARTS = {f"{queue}-{ms}": side_by_side for queue in ("droptail", "codel") for ms in ROUND_TRIPS_MS}
PARTS |= {"handover": moving, "path": moving}


def figures(run: Run, flows: list[int]) -> tuple[float, float, int]:
    """These flows' total Mbit/s, mean smoothed round trip, and total retransmissions."""
    totals, samples = run.tables["flows"], run.tables["tcp"]
    rtts = [ms for n, ms in zip(samples["flow"], samples["rtt_ms"], strict=True) if n in flows]
    mbps = sum(totals["received_mbps"][n] or 0 for n in flows)
    return mbps, fmean(rtts), sum(totals["retransmits"][n] or 0 for n in flows)


def rows(part: str, kept: Path, scratch: Path) -> Iterator[tuple[str, bool]]:
    """Each case's row of the table, and whether it meets both targets."""
    scenario, cases = PARTS[part](part)
    if not (kept / part).exists():
        # The kernel would take each wait of the clock for a longer round trip.
        miniorbit.emulate(scenario, "spf", out=kept / part, clock="steady")
    real = miniorbit.load_run(kept / part)
    simulated = miniorbit.simulate(real.scenario, "spf", out=scratch / f"{part}-simulated")
    for label, flows in cases.items():
        (mbps, ms, resent), (our_mbps, our_ms, our_resent) = (
            figures(run, flows) for run in (real, simulated)
        )
        faster, longer = our_mbps / mbps - 1, our_ms / ms - 1
        yield (
            f"| {label} | {mbps:.2f} | {our_mbps:.2f} | {faster:+.1%} | {ms:.1f} | {our_ms:.1f} "
            f"| {longer:+.1%} | {resent} | {our_resent} | {real.summary['fidelity']['verdict']} |",
            abs(faster) <= THROUGHPUT_TARGET and abs(longer) <= ROUND_TRIP_TARGET,
        )


def main(scratch: Path, folder: str = "", *parts: str) -> None:
    print(
        "| Case | Flows | Link Mbit/s | Empty round trip, ms | Buffer, packets | Linux Mbit/s "
        "| Simulated | Difference | Linux round trip, ms | Simulated | Difference "
        "| Linux resent | Simulated | Verdict |"
    )
    print("|---" * 14 + "|")
    met = []
    for part in parts or PARTS:
        for row, meets_targets in rows(part, Path(folder or scratch), scratch):
            print(row, flush=True)
            met.append(meets_targets)
    targets = f"{THROUGHPUT_TARGET:.0%} in throughput and {ROUND_TRIP_TARGET:.0%} in round trip"
    print(f"\n{sum(met)} of {len(met)} cases agree within {targets}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", miniorbit.InputWarning)
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), *sys.argv[1:])

"""Fed the same arrivals and changes, the links of both engines give the same departures and drops.

Each session is one packet, so the sessions' totals are each packet's fate. The emulator's side is
the shaper's own C code and its own Python, with a plain table in place of the switches.
"""

import itertools
import os
import subprocess

import numpy as np
import pytest
from bench import small
from relays import bent_pipe
from sanitized import program
from support import scenario

from miniorbit.measurements import CAUSES
from miniorbit.routing.simple_policies.spf import Spf
from miniorbit.simulator.simulation import Simulation
from miniorbit.topology.engine.layout import constant
from miniorbit.topology.engine.process import LinkEngine
from miniorbit.world import World
from miniorbit.world.motion import Motion

BEGIN_S, END_S, RUN_S = 1.5, 3.5, 9
PACKETS = 600  # of 1,500 bytes: 3.6 Mbit/s
ZERO_NS = 10**9
ECT = 2  # the IP header's ECN field, from a sender that understands marks
MODEL = {"model": "starlink", "reconfiguration_s": 1, "burst_every_s": 0.5, "loss": 0.03}
MODEL |= {"uplink_mbps": 2.3, "downlink_mbps": 2.3, "buffer_packets": 9}
USES = {
    "between satellites": ("isl_buffer", {"link": [1, 7]}, {"isl_mbps": 3.1}),
    "uplink": ("uplink", {"host": "paris"}, {"uplink_mbps": 2.3}),
    "downlink": ("downlink", {"host": "tokyo"}, {"downlink_mbps": 2.3}),
    "antenna up": ("uplink", {"host": "near"}, {"antenna_mbps": 2.3}),
    "antenna down": ("downlink", {"host": "near"}, {"antenna_mbps": 2.3}),
    "host up": ("uplink", {"host": "paris"}, {}),
    "host down": ("downlink", {"host": "tokyo"}, {}),
    "dish up": ("uplink", {"host": "paris"}, {}),
    "dish down": ("downlink", {"host": "paris"}, {}),
    "traced dish up": ("uplink", {"host": "paris"}, {}),
    "traced dish down": ("downlink", {"host": "paris"}, {}),
}
"""For each use of a link: the cause of its drops, whose settings change, and its usual rate."""


def draw(use, has_priorities, seed, folder):
    random, (_, subject, rates) = np.random.default_rng(seed), USES[use]
    ends = {"antenna up": "pop,dish", "antenna down": "dish,pop"}.get(use, "paris,tokyo")
    if "dish down" in use:  # Paris sees one satellite, so its dish never changes the path
        ends = "tokyo,paris"
    starts_s = [0.3, *np.sort(random.uniform(BEGIN_S, END_S, PACKETS))]  # the first sets up rules
    rows = [f"{ends},{at_s:.9f},0.001,1,{random.integers(1, 4)}" for at_s in starts_s]
    header = "source,destination,start_s,duration_s,rate_mbps,qos_class"
    (folder / "sessions.csv").write_text("\n".join([header, *rows]))

    def spell():
        return {"at_s": random.uniform(BEGIN_S, END_S - 0.5), "duration_s": random.uniform(0.2, 1)}

    keys = {"delay_ms": random.uniform(0, 80, 2), "loss": [0.2]}
    if use not in ("uplink", "downlink") and "dish" not in use:
        keys |= {"rate_mbps": [0.3, *random.uniform(0.5, 6, 3)], "buffer_packets": [3]}
    if "traced" in use:
        # This dish's link has no delay of its own. If the next link lost packets too, both would
        # draw a random number in the same nanosecond, and the model leaves their order open.
        del keys["loss"]
    tables = {
        "seed": seed,
        "duration_s": RUN_S,
        "motion": {"orbit_speed": 0},
        "links": {"buffer_packets": 7, "priority_queues": has_priorities, **rates},
        "traffic": {"pings": [], "sessions_file": str(folder / "sessions.csv")},
        "link_changes": [subject | spell() | {key: v} for key in keys for v in keys[key]],
    }
    if "host" in use or "dish" in use:
        tables["fades"] = [{"place": subject["host"], "rate_share": 0.4, **spell()}]
    if "dish" in use:
        tables["access"] = MODEL | {"hosts": [subject["host"]]}
        tables["ground"] = {"handover_overlap_s": 0.5}  # it must fit into a period
    if "traced" in use:
        (folder / "trace.csv").write_text(
            "time_s,delay_ms,rate_mbps,loss\n0,150,3,0\n0.2,110,0,0\n0.3,190,1.7,0.1\n0.5,30,4,0\n"
        )
        tables["access"] |= {"trace_file": str(folder / "trace.csv"), "outage_ms": 150}
    if "antenna" in use:
        return scenario(bent_pipe(RUN_S), **tables)
    return scenario(small(), failures=[{"link": [1, 0]}, {"link": [1, 2]}], **tables)


def shaped(world, path, ecn=0):
    """Runs the scenario through the shaper, along this path of satellites. Returns its tables."""
    shaper, motion = LinkEngine(world, 1), Motion(world)
    shaper.tables.header["start_ns"] = ZERO_NS
    shaper.tables.bursts["tos"] |= ecn
    os.ftruncate(shaper.memory_file, constant("MAX_FRAMES") * constant("FRAME_STRIDE"))
    ports = [0] * world.constellation.size
    for near, far in itertools.pairwise(path):
        ports[near] = world.constellation.wiring[near][far]
    files = [shaper.tables.file, shaper.memory_file]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [program("links"), *map(str, [files[0], *ports])]
    with subprocess.Popen(command, pass_fds=files, **pipes) as driver:
        while motion.next_s < RUN_S:
            motion.advance()
            shaper.update(motion)
            print(ZERO_NS + round(min(motion.next_s, RUN_S) * 1e9), file=driver.stdin, flush=True)
            under_way = next(line for line in driver.stdout if line.startswith("frames"))
    shaper.close()
    assert (driver.returncode, under_way) == (0, "frames 0\n")
    return shaper.tables


def run_both(world, ecn=0):
    """Returns the simulator's measurements and the shaper's tables, once they are seen to agree."""
    simulation = Simulation(world, Spf)
    simulation.streams.table["ecn"] = ecn
    simulation.run_until(RUN_S * 10**9)
    model = simulation.measure()
    (path,) = {tuple(change.satellites) for change in model.paths}
    real = shaped(world, path, ecn)

    assert dict(zip(CAUSES, real.header["drops"].tolist(), strict=True)) == model.drops
    assert real.bursts["delivered"].tolist() == model.bursts.delivered.tolist()
    for part in ("latency", "propagation", "transmission", "queueing"):
        expected_ms = getattr(model.bursts, f"{part}_ms")[1:]
        assert real.bursts[f"{part}_ns"][1:] / 1e6 == pytest.approx(expected_ms, abs=1e-3), part
    counts = simulation.network._queue_counts()
    assert real._queues["marks"].tolist() == counts.marks.tolist()
    assert real._queues["aqm_drops"].tolist() == counts.aqm_drops.tolist()
    assert real._queues["waited_ns"] == pytest.approx(counts.waited_ns, abs=1000 * PACKETS)
    return model


@pytest.mark.filterwarnings("ignore:access.*has no effect")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("has_priorities", [False, True])
@pytest.mark.parametrize("use", USES)
def test_each_packet_has_the_same_fate_in_both_engines(tmp_path, use, has_priorities, seed):
    model = run_both(World(draw(use, has_priorities, seed, tmp_path)))
    assert min(model.drops[USES[use][0]], model.drops["random_loss"], model.packets_delivered) > 5


# The few flow queues make packets share them, although each packet is a flow of its own.
DISCIPLINES = {
    "codel": {"codel_target_ms": 3, "codel_interval_ms": 20},
    "fq_codel": {"codel_interval_ms": 20, "fq_flows": 3, "fq_quantum_bytes": 700},
    "red": {"red_min_packets": 1.5, "red_max_packets": 6, "red_weight": 0.1},
}


@pytest.mark.filterwarnings("ignore:access.*has no effect")
@pytest.mark.parametrize("queue", DISCIPLINES)
@pytest.mark.parametrize("use", USES)
def test_managed_queues_drop_and_mark_the_same_packets_in_both_engines(tmp_path, use, queue):
    # Over the uses, each discipline meets every combination of priorities and ECN.
    # The seeds are those above. With others, the packet that sets up the rules may meet another
    # loss in each engine, because only the simulator has it wait for a controller.
    case = list(USES).index(use) + list(DISCIPLINES).index(queue)
    has_priorities, has_ecn, seed = bool(case & 1), bool(case & 2), case // 4 % 2
    links = DISCIPLINES[queue] | {"queue": queue, "ecn": has_ecn}
    model = run_both(World(scenario(draw(use, has_priorities, seed, tmp_path), links=links)), ECT)
    signals = model._ecn_marks, model.drops["aqm"]
    assert signals[not has_ecn] > 5
    assert signals[has_ecn] == 0
    assert model.packets_delivered > 5


@pytest.mark.parametrize("use", ["between satellites", "antenna up", "host down", "dish up"])
def test_a_new_discipline_takes_over_the_waiting_packets_in_both_engines(tmp_path, use):
    base = draw(use, use != "host down", 1, tmp_path)
    changes = [change.model_dump(exclude_none=True) for change in base.link_changes]
    for step, queue in enumerate(["fq_codel", "red", "codel", "fq_codel", "droptail", "red"]):
        when = {"at_s": BEGIN_S + 0.2 + 0.3 * step, "duration_s": 0.25 + 0.1 * (step % 2)}
        changes.append(USES[use][1] | when | {"queue": queue} | DISCIPLINES.get(queue, {}))
    model = run_both(World(scenario(base, link_changes=changes)))
    assert model.drops["aqm"] > 5
    assert model.packets_sent == model.packets_delivered + sum(model.drops.values())


@pytest.mark.parametrize(
    ("links", "event"),
    [
        ({"isl_mbps": 0.3}, {"failures": [{"link": [1, 7], "at_s": 2.5}]}),
        ({"uplink_mbps": 0.3}, {"fades": [{"place": "paris", "at_s": 2.5, "rate_share": 0}]}),
    ],
    ids=["between satellites", "uplink"],
)
@pytest.mark.parametrize("queue", [{}, {"queue": "fq_codel", "codel_target_ms": 9000}])
def test_the_packets_that_wait_for_a_link_are_lost_when_it_goes_down(tmp_path, links, event, queue):
    rows = "source,destination,start_s,duration_s,rate_mbps\nparis,tokyo,1.5,0.9,2\n"
    (tmp_path / "sessions.csv").write_text(rows)
    settings = scenario(
        small(),
        duration_s=RUN_S,
        motion={"orbit_speed": 0},
        links={"buffer_packets": 200, "priority_queues": True, **links, **queue},
        traffic={"pings": [], "sessions_file": str(tmp_path / "sessions.csv")},
        **event,
    )
    header = shaped(World(settings), (1, 7, 13, 12)).header
    drops = dict(zip(CAUSES, header["drops"].tolist(), strict=True))
    assert header["delivered"] == pytest.approx((2.5 - 1.5) * 0.3e6 / (8 * 1500), abs=1)
    assert drops["link_down"] == header["sent"] - header["delivered"] > 100

"""`sspf` on real switches."""

import itertools
import struct

import pytest
from bench import OPTIONS, emulate, paths_from, small
from support import ROOT, scenario
from wandering import wander

import miniorbit
from miniorbit.world import World

pytestmark = pytest.mark.emulator
PARIS_SATELLITE, TOKYO_SATELLITE = 1, 12
NSH = b"\x89\x4f"


def frames_in(capture):
    data, at = capture.read_bytes(), 24
    while at < len(data):
        (length,) = struct.unpack_from("=I", data, at + 8)
        yield data[at + 16 : at + 16 + length]
        at += 16 + length


def path_in(frame):
    """The ports that a frame's header still lists, by the layout of RFC 8300 and the manual."""
    links_left, bits = (
        int.from_bytes(frame[14:16]) >> 6 & 63,
        f"{int.from_bytes(frame[22:38]):0128b}",
    )
    return [int(bits[2 * hop : 2 * hop + 2], 2) + 1 for hop in range(links_left - 1)]


@pytest.fixture(scope="module")
def wandered(tmp_path_factory):
    """A session on a path of 63 links, through three clusters whose controllers all fail once."""
    folder = tmp_path_factory.mktemp("wandered")
    (folder / "load.csv").write_text("paris,tokyo,0,4,0.06\n")
    settings = small(
        duration_s=7,
        failures=[{"at_s": 1, "share_of_controllers": 1.0}],
        **{"clusters.planes": 1, "links.hop_limit": 63},
        **{"traffic.sessions_file": str(folder / "load.csv")},
    )
    wiring = World(settings).constellation.wiring
    path = wander(wiring, PARIS_SATELLITE, TOKYO_SATELLITE)
    link = f"{path[0]}-{path[1]}"
    app, options = ROOT / "tests/helpers/wandering.py", OPTIONS | {"trunk": "auto"}
    real = miniorbit.emulate(settings, app, out=folder / "real", capture=[link], **options)
    return real, miniorbit.simulate(settings, app, out=folder / "model"), path, wiring


def test_a_capture_shows_the_rest_of_the_path_in_the_header(wandered):
    real, _, path, wiring = wandered
    frames = list(frames_in(real.folder / f"captures/{path[0]}-{path[1]}.pcap"))
    assert {(frame[12:14], len(frame)) for frame in frames} == {(NSH, 14 + 24 + 1500)}
    links = list(itertools.pairwise(path))
    ports = [wiring[near][far] for near, far in links]
    expected = {tuple(ports[n + 1 :]) for n, link in enumerate(links) if {*link} == {*path[:2]}}
    assert {tuple(path_in(frame)) for frame in frames} == expected


def test_packets_follow_their_header_in_both_engines_and_outlive_the_controllers(wandered):
    *runs, path, _ = wandered
    for run in runs:
        assert [taken for _, taken in paths_from(run.folder, 0, 1)] == [path]
        assert (run.summary["packets_sent"], run.summary["packets_delivered"]) == (20, 20)
        assert None not in run.tables["failures"]["recover_s"]


def test_only_a_flows_ingress_gets_a_rule_or_asks_a_controller(tmp_path):
    still = {"clusters.planes": 1, "motion.orbit_speed": 0, "routing.idle_timeout_s": 600}
    settings = small(duration_s=600, **still)
    with miniorbit.network(settings, "sspf", out=tmp_path, **OPTIONS) as net:
        said = net["paris"].cmd("ping -c1 -W60", net["tokyo"].IP())
        path = net.path("paris", "tokyo")
        tables = {n: net[f"sat{n}"].dpctl("dump-flows", "-O OpenFlow13") for n in range(18)}
    assert f"ttl={61 - (len(path) - 1)} " in said
    assert {n for n, text in tables.items() if "dl_src" in text} == {path[0], path[-1]}
    assert len(path) > 2
    assert tables[path[1]].count("/0xc0000000") == 4  # a rule for each port that a header names
    clusters = World(settings).clusters
    trips = 2 * sum(clusters.hops[clusters.of[n], n] for n in (path[0], path[-1]))
    counted = miniorbit.load_run(tmp_path).summary["signalling"]["counted"]
    assert (counted["packets_without_rule"], counted["instructions"]) == (trips, trips / 2)


@pytest.mark.slow
def test_the_engines_agree_on_a_congested_scenario(tmp_path):
    settings = scenario(
        "demo",
        duration_s=12,
        motion={"orbit_speed": 20},
        links={"isl_mbps": 3, "downlink_mbps": 10, "buffer_packets": 10},
        traffic={"flows": [], "pings": [], "session_mean_s": 8, "sessions": 70, "session_mbps": 1},
    )
    real = emulate(settings, "sspf", tmp_path).summary
    model = miniorbit.simulate(settings, "sspf", out=tmp_path / "model").summary

    def figures(summary):
        ended = summary["packets_sent"] - summary["packets_in_flight"]
        return [
            sum(summary["drops"].values()) / ended,
            summary["latency_ms"]["mean"],
            summary["signalling"]["header_share_of_traffic"],
        ]

    assert figures(model)[0] > 0.01
    assert figures(real) == pytest.approx(figures(model), rel=0.1)
    announced = [run["signalling"]["counted"]["handover_announcements"] for run in (real, model)]
    assert announced[0] >= announced[1] > 0  # real orbits move on while the last packets drain

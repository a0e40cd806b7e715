"""What makes `idlb` the paper's protocol: it is proactive, geographic, and local to a cluster."""

import numpy as np
import pytest
from support import scenario, sites, table

import miniorbit
from miniorbit.routing import RemoveTableRule, TableRule
from miniorbit.routing.idlb import PublishedIdlb
from miniorbit.simulator.run import Simulation
from miniorbit.world import World

NO_SESSIONS = {"sessions": 0}


def instructions(settings):
    """For each cluster: every rule that its controller sent or removed, with the time."""
    sent = [[] for _ in range(World(settings).clusters.count)]

    class Recorded(PublishedIdlb):
        def handle(self, event, now):
            for action in super().handle(event, now):
                if isinstance(action, TableRule | RemoveTableRule):
                    sent[self.cluster].append((round(now, 1), action))
                yield action

    simulation = Simulation(World(settings), Recorded)
    simulation.run_until(round(settings.run_s * 1e9))
    return sent, simulation.measure()


def two_or_more_away(clusters, centres):
    near = {*centres, *(other for centre in centres for other in clusters.neighbours(centre))}
    return [cluster for cluster in range(clusters.count) if cluster not in near]


def quiet_p1440(**tables):
    """Eight seconds, by default with no terminals."""
    return scenario(
        "p1440",
        duration_s=8,
        **{"traffic": NO_SESSIONS, "ground": {"terminals": 0, "gateways": 0}} | tables,
    )


@pytest.fixture(scope="module")
def undisturbed():
    return instructions(quiet_p1440())[0]


@pytest.mark.parametrize(
    "failure",
    [
        {"satellite": 9 * 48 + 19},  # in the middle of a cluster
        {"satellite": 6 * 48 + 16},  # on a corner
        {"satellite": 6 * 48 + 9},  # over the pole, where it splits its cluster
        {"link": [11 * 48 + 20, 12 * 48 + 20]},  # on a border
        {"controller": 8},
    ],
)
def test_a_single_failure_two_clusters_away_changes_no_rule(undisturbed, failure):
    settings = quiet_p1440(failures=[{"at_s": 1.5, "duration_s": 4, **failure}])
    clusters, (sent, _) = World(settings).clusters, instructions(settings)
    satellites = failure.get("link") or [failure.get("satellite", 9 * 48 + 19)]
    struck = set(clusters.of[satellites].tolist())
    assert all(sent[cluster] != undisturbed[cluster] for cluster in struck)
    for cluster in two_or_more_away(clusters, struck):
        assert sent[cluster] == undisturbed[cluster]


def test_load_two_clusters_away_changes_no_rule():
    def with_rate(mbps):
        flow = {"source": "a", "destination": "b", "protocol": "udp", "rate_mbps": mbps}
        ground = {"terminals": 0, "gateways": 0, "sites": sites(a=(20, 2), b=(45, 22))}
        return quiet_p1440(ground=ground, traffic=NO_SESSIONS | {"flows": [flow] * 3})

    (light, _), (heavy, measured) = instructions(with_rate(10)), instructions(with_rate(300))
    clusters = World(with_rate(10)).clusters
    crossed = set(clusters.of[[s for change in measured.paths for s in change.satellites]].tolist())
    far = two_or_more_away(clusters, crossed)
    assert any(heavy[cluster] != light[cluster] for cluster in crossed)
    assert len(far) > 15
    assert [heavy[cluster] for cluster in far] == [light[cluster] for cluster in far]


def test_a_closed_border_is_announced_and_routed_round(tmp_path):
    border = [{"at_s": 2, "link": [5 * 48 + slot, 6 * 48 + slot]} for slot in range(8)]
    settings = quiet_p1440(
        ground={"terminals": 0, "gateways": 0, "sites": sites(a=(20, 2), b=(50, 55))},
        traffic=NO_SESSIONS | {"pings": [{"source": "a", "destination": "b", "interval_s": 0.01}]},
        failures=border,
    )
    run = miniorbit.simulate(settings, out=tmp_path)
    lost_s = [float(row["time_s"]) for row in table(run.folder, "pings") if not row["rtt_ms"]]
    assert 1.8 < min(lost_s) < max(lost_s) < 2.5
    assert run.summary["loops"] == 0


def test_a_first_ping_on_p1440_takes_at_most_100_ms_longer_than_the_rest(tmp_path):
    ends = ["frankfurt", "tokyo", "sydney", "saopaulo", "ashburn", "singapore"]
    pings = [{"source": a, "destination": b} for a, b in zip(ends[::2], ends[1::2], strict=True)]
    settings = scenario("p1440", duration_s=3, traffic=NO_SESSIONS | {"pings": pings})
    pings = miniorbit.simulate(settings, out=tmp_path).tables["pings"]
    for number in range(3):
        first, *rest = (
            ms for n, ms in zip(pings["ping"], pings["rtt_ms"], strict=True) if n == number
        )
        assert 0 <= first - np.median(rest) + 0.1 <= 100


def test_traffic_adds_no_rule_beyond_its_ingress():
    ground = {"terminals": 100, "gateways": 10}
    busy = quiet_p1440(ground=ground, traffic={"sessions": 200, "session_mbps": 2})
    (idle, _), (sent, measured) = instructions(quiet_p1440(ground=ground)), instructions(busy)
    added = [
        rule
        for a, b in zip(sent, idle, strict=True)
        for _, rule in a
        if rule not in [r for _, r in b]
    ]
    assert measured.packets_delivered > 1000
    assert {rule.pattern.in_port for rule in added} == {5}
    assert any(rule.pattern.area is not None for rule in added)


@pytest.mark.slow
def test_few_paths_on_starlink_visit_a_satellite_twice(tmp_path):
    settings = scenario("starlink", duration_s=60, traffic={"sessions": 600, "session_mbps": 5})
    paths = [
        path.split() for path in miniorbit.simulate(settings, out=tmp_path).tables["paths"]["path"]
    ]
    assert len(paths) > 500
    assert np.mean([len(set(path)) < len(path) for path in paths]) < 0.01


@pytest.mark.slow
def test_it_balances_by_its_reports():
    class Blind(PublishedIdlb):
        monitors = "nothing"

    def loss(policy):
        simulation = Simulation(
            World(scenario("p1440", stop_s=100, traffic={"sessions": 40_000})), policy
        )
        simulation.run_until(100 * 10**9)
        measured = simulation.measure()
        assert measured.details["loops"] == 0
        return sum(measured.drops.values()) / measured.packets_sent

    assert loss(PublishedIdlb) <= loss(Blind) / 3


def test_two_sessions_between_one_pair_take_different_paths(tmp_path):
    (tmp_path / "load.csv").write_text("a,b,0,100,600\na,b,0,100,600\n")
    settings = scenario(
        "p1440",
        duration_s=100,
        links={"downlink_mbps": 5000},
        ground={"terminals": 0, "sites": sites(a=(48, 2), b=(35, 139))},
        traffic=NO_SESSIONS | {"sessions_file": str(tmp_path / "load.csv")},
    )
    # On one path a sixth is lost. That lasts until the first report, a little over a second.
    assert miniorbit.simulate(settings, out=tmp_path / "run").summary["drop_rate"] < 2 / 100 / 6


def test_signalling_is_counted_in_messages_and_bytes_polls_included(tmp_path):
    settings = scenario("p1440", duration_s=3.5, traffic=NO_SESSIONS)
    signalling = miniorbit.simulate(settings, out=tmp_path).summary["signalling"]
    messages, in_bytes = signalling["counted"], signalling["counted_bytes"]
    # The paper's 14,304 are a report and an instruction for each member, 168 hops in each of 30
    # clusters, and the interface nodes' reports. A poll goes the way of an instruction.
    assert messages["polls"] == 3 * 30 * 168
    assert messages["polls"] + messages["reports"] == 3 * 14_304
    assert in_bytes["reports"] == messages["reports"] * (
        16 + 5 * 112
    )  # OpenFlow 1.3, section 7.3.5
    assert all(in_bytes[kind] >= 8 * count for kind, count in messages.items())
    assert signalling["counted_bytes_per_update"] == pytest.approx(sum(in_bytes.values()) / 3.5)

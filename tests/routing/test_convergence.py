"""The convergence time, against delays that are added up by hand."""

import pytest
from control_bench import (
    CUT,
    FIRST_CONTROLLER,
    LAST_CONTROLLER,
    delays_ms,
    source_routing_ms,
    still_grid,
    times_ms,
)
from support import ROOT

import miniorbit
from miniorbit.results.comparison import side_by_side
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.world import World

WORLD = World(still_grid(1))
DELAY = delays_ms(WORLD, without=CUT)
RELAY = """
from miniorbit.routing import Pattern, Policy, Send, TableRule, Wake

class Relay(Policy):
    monitors = "cluster"

    def on_link_change(self, event, now):
        if event.satellite == 47:
            yield Send([0], event.up)

    def on_message(self, event, now):
        yield Wake(now + 0.5, event.content)

    def on_alarm(self, event, now):
        yield TableRule([0, 19], Pattern(), out_port=1 + event.reason)

    def on_reports(self, event, now):
        if self.cluster == 3 and 1 < now < 2:
            yield TableRule([28], Pattern(), out_port=1)
"""


def simulate(folder, app, duration_s=4, **tables):
    return miniorbit.simulate(still_grid(duration_s, **tables), app, out=folder / "run")


@pytest.fixture(scope="module")
def relayed(tmp_path_factory):
    """A user's policy, which knows nothing of causes. The repair comes too late to be finished."""
    folder = tmp_path_factory.mktemp("relayed")
    (folder / "relay.py").write_text(RELAY)
    return simulate(
        folder, folder / "relay.py", failures=[{"at_s": 2.1, "duration_s": 1.6, "link": CUT}]
    )


def test_a_cause_passes_through_a_users_messages_and_alarms(relayed):
    expected = DELAY[47, LAST_CONTROLLER] + DELAY[LAST_CONTROLLER, FIRST_CONTROLLER] + 500
    expected += DELAY[FIRST_CONTROLLER, [0, 19]].max()
    assert times_ms(relayed, "failure") == [pytest.approx(expected, abs=0.01)]


def test_the_time_of_a_report_runs_from_the_poll(relayed):
    delay = delays_ms(WORLD)[LAST_CONTROLLER]
    expected = 2 * delay[WORLD.clusters.members[3]].max() + delay[28]
    assert times_ms(relayed, "report") == [pytest.approx(expected, abs=0.01)]


def test_only_changes_that_led_to_rules_and_are_over_are_counted(relayed):
    table, figures = relayed.tables["convergence"], relayed.summary["convergence_ms"]
    rows = list(zip(table["time_s"], table["kind"], table["cluster"], table["rules"], strict=True))
    assert rows == [(1, "report", 3, 1), (2.1, "failure", None, 2)]
    report, failure = table["convergence_ms"]
    assert figures["mean"] == pytest.approx((report + failure) / 2, abs=1e-3)
    assert (figures["max"], figures["count"]) == (failure, 2)
    assert figures["by_kind"]["report"] == {"mean": report, "max": report, "count": 1}


def test_a_run_is_compared_with_an_older_one_that_has_no_such_figure(relayed):
    older = miniorbit.load_run(ROOT / "tests/results/stored/format1")
    rows = side_by_side([older.summary, relayed.summary])
    longest_ms = relayed.summary["convergence_ms"]["max"]
    assert ["Convergence time, longest", "-", f"{longest_ms:.1f} ms"] in rows


@pytest.mark.parametrize("app", ["spf", "sspf"])
def test_source_routing_converges_when_the_ingress_has_its_new_rule(app, tmp_path):
    run = simulate(tmp_path, app, failures=[{"at_s": 2.3, "link": CUT}])
    assert times_ms(run, "failure") == [pytest.approx(source_routing_ms(WORLD, app), abs=0.01)]


@pytest.mark.parametrize("app", ["idlb", "idlb-plain"])
def test_idlb_converges_after_a_notice_its_wait_and_one_way_across_the_cluster(app, tmp_path):
    run = simulate(tmp_path, app, failures=[{"at_s": 2.3, "link": CUT}])
    (measured,) = times_ms(run, "failure")
    wait_ms = 1000 * Knowledge(run.scenario).cluster_delay_s
    # The nearer end's notice comes first. The other end is the cluster's farthest satellite.
    assert measured == pytest.approx(DELAY[LAST_CONTROLLER, CUT].sum() + wait_ms, abs=0.01)


def test_a_failure_is_not_missed_when_an_update_for_reports_answers_it_first(tmp_path):
    """The reports of time 2 come after the failure's notices, but before IDLB's alarm."""
    run = simulate(tmp_path, "idlb-plain", failures=[{"at_s": 2.1, "link": CUT}])
    (of_failure,), (of_report,) = times_ms(run, "failure"), times_ms(run, "report")
    assert of_failure == pytest.approx(of_report - 100, abs=0.01)


def test_a_takeover_counts_from_the_controllers_failure(tmp_path):
    run = simulate(tmp_path, "spf", 5, failures=[{"at_s": 1.5, "controller": 0}])
    (measured,) = times_ms(run, "takeover")
    assert measured > 1000 * run.tables["failures"]["recover_s"][0] > 1000


def test_a_handover_under_sspf_takes_at_least_its_batch_of_50_ms(tmp_path):
    moving = miniorbit.load_scenario(still_grid(12), {"motion.orbit_speed": 100})
    run = miniorbit.simulate(moving, "sspf", out=tmp_path / "run")
    table = run.tables["convergence"]
    when = {s for s, kind in zip(table["time_s"], table["kind"], strict=True) if kind == "handover"}
    assert when and when <= set(run.tables["handovers"]["time_s"])
    assert 50 < max(times_ms(run, "handover")) < 50 + 3 * DELAY.max()

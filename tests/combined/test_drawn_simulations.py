"""Drawn scenarios in the simulator, under `idlb` and `spf`. run_many.py tries many more."""

import pytest
from checks import CHECKS, Evidence
from orbits import Orbits
from trials import APPS, NAMES, Score, try_seed
from twins import differences

import miniorbit

pytestmark = pytest.mark.filterwarnings("ignore::miniorbit.InputWarning")
SEEDS = range(40)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("combined")


@pytest.fixture(scope="module")
def score(folder):
    total = Score()
    for seed in SEEDS:
        total.add(try_seed(seed, folder / str(seed)))
    return total


@pytest.fixture
def runs(folder, score):
    return [miniorbit.load_run(folder / str(seed) / app) for seed in SEEDS for app in APPS]


@pytest.mark.parametrize("check", NAMES)
def test_whatever_features_are_combined(score, check):
    assert [str(breach) for breach in score.breaches if breach.check == check] == []
    assert score.runs[check] >= 4, "too few scenarios meet the check's precondition"


@pytest.mark.parametrize("seed", SEEDS[:8])
def test_sspf_passes_the_same_checks(tmp_path, seed):
    assert [str(breach) for breach in try_seed(seed, tmp_path / "seed", ["sspf"]).breaches] == []


def test_most_scenarios_have_coverage_and_deliver_most_of_their_pings(runs):
    covered = [run for run in runs if not run.summary["uncovered_s"]]
    delivering = [run for run in runs if run.summary["ping"]["loss_rate"] < 0.5]
    assert len(covered) > 0.6 * len(runs)
    assert len(delivering) > 0.6 * len(runs)


def scaled(table, column, factor):
    def falsify(run):
        values = run.tables[table][column]
        values[:] = [value and factor and value * factor for value in values]

    return falsify


def one_more_sent(run):
    run.summary["packets_sent"] += 1


def one_loop(run):
    run.summary["loops"] += 1


def last_pings_left_out(run):
    for values in run.tables["pings"].values():
        del values[-10:]


FAULTS = {
    "every_packet_is_accounted_for": one_more_sent,
    "every_ping_is_counted_unless_under_way": last_pings_left_out,
    "no_packet_goes_round_a_loop": one_loop,
    "lightly_loaded_and_reachable_means_delivered": scaled("pings", "rtt_ms", None),
    "nothing_beats_light": scaled("pings", "rtt_ms", 0.9),
    "a_lightly_loaded_path_has_no_queue": scaled("pings", "rtt_ms", 1.5),
    "a_link_is_normal_again_soon_after_a_change": scaled("pings", "rtt_ms", 3),
    "class_1_never_waits_behind_a_lower_class": scaled("pings", "rtt_ms", 3),
    "a_fade_never_raises_a_rate": scaled("throughput", "mbps", 1.2),
    "nothing_leaves_a_dish_in_an_outage": scaled("pings", "rtt_ms", 0.5),
}


@pytest.mark.parametrize("check", CHECKS)
def test_each_check_notices_falsified_results(runs, check):
    def notices(run):
        orbits = Orbits(run.scenario)
        before = [verdict.holds for verdict in check(Evidence(run, orbits))]
        if not before or not all(before):
            return False
        FAULTS[check.__name__](run)
        return not all(verdict.holds for verdict in check(Evidence(run, orbits)))

    assert any(map(notices, runs))


@pytest.mark.parametrize(
    "real_change",
    [
        {
            "fades": [
                {"latitude_deg": 0, "longitude_deg": 0, "radius_km": 20_100, "rate_share": 0.9}
            ]
        },
        {"stop_s": 7.5},
        {"motion.orbit_speed": 2},
    ],
    ids=["a fade of share 0.9", "a shorter run", "moving orbits"],
)
def test_a_twin_with_a_real_change_differs(runs, tmp_path, real_change):
    run = next(run for run in runs if run.summary["ping"]["loss_rate"] < 0.5)
    changed = miniorbit.load_scenario(run.scenario, real_change)
    assert "pings.csv" in differences(run, miniorbit.simulate(changed, run.app, out=tmp_path))

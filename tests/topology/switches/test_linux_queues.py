"""Linux's own qdiscs, on the kernel back end, against the shaper's queues.

MINIORBIT_VM_SLOWDOWN=15 scripts/vm_test.sh -s tests/topology/switches/test_linux_queues.py
"""

import pytest
from bench import SLOWDOWN, checked, small
from slow_link import CASES, figures, tcp_through_bottlenecks
from support import scenario

import miniorbit

pytestmark = [pytest.mark.emulator, pytest.mark.kernel, pytest.mark.slow]
SECONDS = 15
COMPARED = ["codel", "red-ecn", "fq_codel-ecn-4"]


@pytest.mark.parametrize("has_priorities", [False, True])
def test_a_link_goes_through_every_discipline_and_the_books_balance(tmp_path, has_priorities):
    steps = [{"queue": "fq_codel"}, {"queue": "fq_codel", "buffer_packets": 50}]
    steps += [{"queue": "red", "red_weight": 0.1}, {"queue": "droptail"}]
    changes = [{"link": [1, 7], "rate_mbps": 1}]
    changes += [{"link": [1, 7], "at_s": at_s} | step for at_s, step in enumerate(steps, 2)]
    file = tmp_path / "sessions.csv"
    file.write_text("source,destination,start_s,duration_s,rate_mbps\nparis,tokyo,0.5,5.5,1.5\n")
    settings = scenario(
        small(),
        duration_s=7,
        links={"queue": "codel", "priority_queues": has_priorities},
        link_changes=changes,
        failures=[{"link": [1, 0]}, {"link": [1, 2]}],
        traffic={"sessions_file": str(file)},
    )
    options = {"backend": "kernel", "slowdown": SLOWDOWN}
    run = checked(miniorbit.emulate(settings, "spf", out=tmp_path / "run", **options))
    drops = run.summary["drops"]
    assert drops["aqm"] == sum(run.tables["queues"]["aqm_drops"]) > 20
    assert drops["isl_buffer"] > 5


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """RED gets Reno. A slowdown does not stretch CUBIC's clock, so CUBIC's window would grow 15
    times too fast for RED's slow average, and both back ends would swing at random."""
    settings = tcp_through_bottlenecks(SECONDS, COMPARED)
    flows = [flow.model_dump(exclude_none=True) for flow in settings.traffic.flows]
    flows[COMPARED.index("red-ecn")]["congestion_control"] = "reno"
    settings = miniorbit.load_scenario(settings, {"traffic.flows": flows})
    options = {"slowdown": SLOWDOWN, "clock": "steady"}
    return {
        backend: miniorbit.emulate(
            settings, "spf", out=tmp_path_factory.mktemp(backend), backend=backend, **options
        )
        for backend in ("kernel", "userspace")
    }


@pytest.mark.parametrize("case", COMPARED)
def test_tcp_fares_alike_under_linuxs_qdisc_and_under_the_shapers(runs, case):
    found = {backend: figures(run, COMPARED.index(case)) for backend, run in runs.items()}
    for backend, run in runs.items():
        shown = ", ".join(f"{key} {value:.4g}" for key, value in found[backend].items())
        print(f"{case}, {backend}: {shown}; the machine {run.summary['fidelity']['verdict']}")
    signal = "ecn_marks" if CASES[case][1].get("ecn") else "aqm_drops"
    assert min(own[signal] for own in found.values()) > 0
    is_late = any(run.summary["fidelity"]["verdict"] != "kept up" for run in runs.values())
    advice = "; the machine fell behind, so raise MINIORBIT_VM_SLOWDOWN" * is_late
    for key in ("mbps", "tcp_rtt_ms", "fairness"):
        expected = pytest.approx(found["userspace"][key], rel=0.15)
        assert found["kernel"][key] == expected, key + advice

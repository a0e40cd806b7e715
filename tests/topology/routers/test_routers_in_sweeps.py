"""The routers' keys and a template of one's own, through a sweep and `repeat`, with a fade."""

import pytest
from bench import OPTIONS, checked, small
from support import ROOT, cannot_run

import miniorbit
from miniorbit.topology._routers.checks import daemon_problem

pytestmark = [pytest.mark.emulator, pytest.mark.slow]
RUN_S, INTERVAL_S = 4, 0.1


def test_a_sweep_varies_the_hello_interval_and_its_runs_repeat(tmp_path):
    if problem := daemon_problem("bird"):
        cannot_run(problem)
    template = tmp_path / "mine.j2"
    template.write_text((ROOT / "topology/_routers/bird-ospf.j2").read_text() + "# my own\n")
    keys = {
        "duration_s": RUN_S,
        "motion.orbit_speed": 0,
        "routers.ospf_template": str(template),
        "fades": [{"place": "Paris", "at_s": 1, "duration_s": 1, "rate_share": 0.001}],
        "traffic.pings": [{"source": "paris", "destination": "tokyo", "interval_s": INTERVAL_S}],
    }
    scenario, vary = small(**keys), {"routers.hello_s": [1, 2]}
    swept = miniorbit.sweep(
        scenario, ["ospf"], out=tmp_path / "sweep", vary=vary, engine="emulate", **OPTIONS
    )
    template.unlink()
    runs = [*swept.runs, miniorbit.repeat(swept.runs[1].folder, out=tmp_path / "again")]

    links = sum(kind == "isl" for *_, kind in miniorbit.snapshot(small()).edges(data="kind"))
    for run, hello_s in zip(runs, (1, 2, 2), strict=True):
        summary = checked(run).summary
        hellos = summary["signalling"]["counted"]["hellos"]
        assert hellos == pytest.approx(2 * links * RUN_S / hello_s, rel=0.25)
        assert (summary["ping"]["sent"], summary["ping"]["lost"]) == (RUN_S / INTERVAL_S, 0)
        pings = list(zip(run.tables["pings"]["time_s"], run.tables["pings"]["rtt_ms"], strict=True))
        faded_ms = min(rtt_ms for at_s, rtt_ms in pings if 1.05 < at_s < 1.75)
        assert faded_ms > min(rtt_ms for _, rtt_ms in pings) + 10
        assert (run.folder / "inputs/ospf_template/mine.j2").read_text().endswith("# my own\n")

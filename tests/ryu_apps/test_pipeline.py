"""Table rules, flow counters and the count of loops, on real switches beside the simulator."""

import json

import pytest
from bench import OPTIONS
from support import scenario, sites

import miniorbit

pytestmark = pytest.mark.emulator
POLICY = """\
import json
from miniorbit.routing import DROP, Pattern, Policy, TableRule, connection_of

class Detours(Policy):
    '''Session 0 goes 0-1-0-1-2, session 1 goes 0-1-2-3-2, and session 2 is dropped.'''
    monitors, tells_connections_apart = "cluster", True

    def on_tick(self, event, now):
        for session in range(3):
            entering = Pattern(in_port=5, connection=connection_of(17, 1024 + session, 9))
            yield TableRule([0], entering, None, 2, 0x1000 * session + 10, counts_flows=True)
        for first, ports in ((10, [1, 2, 1, 1, 5]), (0x100A, [1, 1, 1, 2, 5]), (0x200A, [1, DROP])):
            for label, port in enumerate(ports, first):
                yield TableRule(range(4), Pattern(2, label=label), port, label=label + 1)
        yield TableRule(range(4), Pattern(label_mask=0), next_table=2)

    def on_reports(self, event, now):
        if 2.5 < now < 3.5:
            with open(%r, "w") as file:
                json.dump(sorted(event.flows_bps.items()), file)
"""


def test_both_engines_count_the_same_loops_drops_and_flows(tmp_path):
    (tmp_path / "load.csv").write_text("a,b,0,4,1.2\na,b,0,4,2.4\na,b,0,4,0.6\n")
    (tmp_path / "detours.py").write_text(POLICY % str(tmp_path / "flows.json"))
    ring = scenario(
        duration_s=5,
        constellation={"planes": 1, "inclination_deg": 90},
        clusters={"slots": 12},
        motion={"orbit_speed": 0},
        ground={"sites": sites(a=(0, 0), b=(60, 0))},
        traffic={"sessions_file": str(tmp_path / "load.csv")},
    )
    counted = []
    for engine, options in ((miniorbit.simulate, {}), (miniorbit.emulate, OPTIONS)):
        out = tmp_path / engine.__name__
        summary = engine(ring, tmp_path / "detours.py", out=out, **options).summary
        flows, rates_bps = zip(*json.loads((tmp_path / "flows.json").read_text()), strict=True)
        (tmp_path / "flows.json").unlink()
        counted.append(flows)
        assert rates_bps == pytest.approx([1.2e6, 2.4e6, 0.6e6], rel=0.2)
        assert (summary["packets_delivered"], summary["drops"]["no_route"]) == (1200, 200)
        assert summary["loops"] == (None if summary.get("backend") == "kernel" else 400)
    assert counted[0] == counted[1]

"""Programs that were written against release 0.1 keep working.

released/names.txt has a line for each of that release's modules, with the public names that the
module defined. released/examples holds its examples. Never edit either.
"""

import asyncio
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest
from bench import OPTIONS, still_route
from support import ROOT, scenario

import miniorbit
from miniorbit._former.moves import MOVES
from miniorbit.ipc import messages

RELEASED = ROOT / "tests/project/released"
IMPORT_ALL = """
import importlib, operator, sys
import os_ken.base.app_manager  # os-ken has an import cycle unless this comes first
for line in open(sys.argv[1]):
    path, *names = line.split()
    module = importlib.import_module(path)
    for name in names:
        try:
            operator.attrgetter(name)(module)
        except AttributeError:
            print(f"{path}.{name}")
"""


def test_every_released_module_and_name_imports():
    command = [sys.executable, "-c", IMPORT_ALL, RELEASED / "names.txt"]
    assert subprocess.check_output(command, text=True) == ""


def test_an_old_path_gives_the_very_module_that_moved():
    from miniorbit.topology import fidelity as old
    from miniorbit.topology.measure import fidelity as new

    assert old is new
    assert "topology.nowhere" not in MOVES
    with pytest.raises(ImportError):
        from miniorbit.topology import nowhere  # noqa: F401
    with pytest.raises(ImportError):
        from miniorbit.topology.sandbox import nothing  # noqa: F401


def test_the_released_rule_table_keeps_and_expires_rules():
    from miniorbit.simulator import rule_table

    small, large = rule_table.empty_table(4), rule_table.empty_table(8)
    for key, idle_ns in ((7, 10), (11, 1000)):
        rule = small[rule_table.find(small, key)]
        rule["key"], rule["idle"], rule["cookie"], rule["bytes"] = key, idle_ns, 1, 25
    rule_table.copy_rules(small, large)
    assert rule_table.expire_idle(large, 100).tolist() == [[7, 1]]
    assert rule_table.read_watched(large, 100, 50).tolist() == [[11, 2_000_000_000]]


def test_the_relay_takes_a_message_as_its_name_and_values():
    from miniorbit.topology.relay import Relay, WireEnd
    from miniorbit.wire import Unpacker, pack

    async def exchange():
        relay, written = Relay(), []
        emulation, controller = WireEnd(relay), WireEnd(relay)
        for end in (emulation, controller):
            end.connection_made(SimpleNamespace(is_closing=bool, write=written.append))
        sockets = {"addresses": [], "switch_sockets": [], "wire_socket": ""}
        relay.on_configure(emulation, {"cluster_of": [3], "magic": b"", "takeover_s": 1, **sockets})
        relay.on_delays(emulation, [0.02], [], set())
        relay.on_hello(controller, 3)
        controller.received(pack(("tell", "failed", "why")))
        relay.on_broadcast(emulation, "finish")
        return relay.delay_s(0), Unpacker().feed(b"".join(written))

    delay_s, (go, report, finish) = asyncio.run(exchange())
    assert (delay_s, type(go), type(finish)) == (0.02, messages.Go, messages.Finish)
    assert (report.cluster, type(report.report), report.report) == (3, messages.Failed, ("why",))


def test_a_connection_can_take_the_counters_aside():
    import os_ken.base.app_manager  # noqa: F401

    from miniorbit.ryu_apps.connection import ReadAhead
    from miniorbit.wire import OPENFLOW_HEADER, POLL_XID

    counters, other = OPENFLOW_HEADER.pack(4, 19, 8, POLL_XID), OPENFLOW_HEADER.pack(4, 19, 8, 1)
    near, far = socket.socketpair()
    with near, far:
        far.sendall(counters + other)
        aside = []
        assert (ReadAhead(near, aside.append).recv(100), aside) == (other, [counters])


def test_the_released_policy_runs_in_the_simulator(tmp_path):
    short = scenario("demo", duration_s=2, traffic={"flows": []})
    run = miniorbit.simulate(short, RELEASED / "examples/avoid_poles.py", out=tmp_path)
    assert (run.summary["ping"]["lost"], run.summary["drop_rate"]) == (0, 0)
    assert run.summary["packets_delivered"] > 30


@pytest.mark.slow
@pytest.mark.emulator
@pytest.mark.parametrize("name", ["avoid_poles.py", "plain_ryu_app.py"])
def test_the_released_apps_carry_a_ping(tmp_path, name):
    settings = still_route(2, pings=[{"interval_s": 0.2}], clusters={"planes": 6, "slots": 12})
    run = miniorbit.emulate(settings, RELEASED / "examples" / name, out=tmp_path, **OPTIONS)
    assert (run.summary["ping"]["sent"], run.summary["ping"]["lost"]) == (10, 0)


@pytest.mark.slow
@pytest.mark.emulator
@pytest.mark.parametrize(
    ("name", "said"),
    [("cut_a_link.py", "3 received"), ("own_mininet.py", "72 switches, 132 links")],
)
def test_the_released_scripts_run(tmp_path, name, said):
    private = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
    command = [*private, sys.executable, RELEASED / "examples" / name]
    assert said in subprocess.check_output(command, cwd=tmp_path, text=True)

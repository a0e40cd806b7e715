import time

from miniorbit.ipc.messages import PollCounters
from miniorbit.topology.control.polls import IdleSwitches
from miniorbit.topology.engine.tables import Tables


def test_a_switch_is_left_out_of_polls_only_after_its_last_frame_has_been_counted(monkeypatch):
    tables = Tables(3, 0, 0)
    idle = IdleSwitches(Tables(*tables.arguments))
    poll = PollCounters({0: [], 1: [], 2: []}, 1, unless_idle=frozenset({0, 1}))

    def left_out_at(time_s):
        monkeypatch.setattr(time, "monotonic", lambda: time_s)
        return idle.among(poll)

    assert left_out_at(1) == set()
    assert left_out_at(2) == {0, 1}
    tables.links["offered"][1, 4] += 1
    assert left_out_at(3) == {0}
    assert left_out_at(3.1) == {0}  # OVS may not have credited the frame yet
    assert left_out_at(4) == {0}
    assert left_out_at(5) == {0, 1}

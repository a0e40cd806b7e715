"""`idlb-plain` has none of our additions, and a key turns each of them off in `idlb`."""

import pytest
from support import scenario

from miniorbit.apps import BUILT_IN
from miniorbit.routing import Send, TableRule
from miniorbit.routing.idlb._single_flows.flows import ActiveSession
from miniorbit.simulator.run import Simulation
from miniorbit.space.ports import GROUND
from miniorbit.world import World

ADDITIONS = ("connection_counters", "sideways_exits", "announce_moves")
NONE = dict.fromkeys(ADDITIONS, False)


def crowded(**routing):
    """The demo's hot spot, on links so slow that the flows need every way out of their cluster."""
    return scenario("demo", seed=2, stop_s=6, links={"isl_mbps": 5}, routing=routing)


def additions_at_work(settings, app):
    """Which additions show in what the controllers send, and the run's measurements."""
    seen = set()

    class Watched(BUILT_IN[app]):
        def handle(self, event, now):
            for action in super().handle(event, now):
                if isinstance(action, TableRule) and action.pattern.connection is not None:
                    seen.add("connection_counters")
                if isinstance(action, Send) and isinstance(action.content, ActiveSession):
                    seen.update(self.reason_for(action.content.entry))
                yield action

        def reason_for(self, entry):
            if entry.in_port != GROUND:  # the paper has the message for a handover
                sender = self.knowledge.constellation.neighbour_lists[entry.satellite]
                direction = self.directions.of(sender[entry.in_port - 1], entry.label)
                is_ahead = entry.satellite in direction.interface_nodes
                yield "announce_moves" if is_ahead else "sideways_exits"

    simulation = Simulation(World(settings), Watched)
    simulation.run_until(round(settings.run_s * 1e9))
    return seen, simulation.measure()


@pytest.mark.parametrize("off", [None, *ADDITIONS])
def test_each_key_turns_off_its_own_addition(off):
    seen, measured = additions_at_work(crowded(**{off: False} if off else {}), "idlb")
    assert seen == set(ADDITIONS) - {off}
    assert measured.details["loops"] == 0


def test_without_its_additions_idlb_routes_as_idlb_plain():
    seen, plain = additions_at_work(crowded(), "idlb-plain")
    _, stripped = additions_at_work(crowded(**NONE), "idlb")
    assert seen == set()
    assert (plain.drops, plain.latency_sum_ms) == (stripped.drops, stripped.latency_sum_ms)
    assert plain.signalling == stripped.signalling

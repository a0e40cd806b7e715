"""The routing of a shell without links between its satellites, whichever policy is chosen."""

from miniorbit.routing.interface import events
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.policy import Actions, Policy
from miniorbit.routing.interface.table_rules import Pattern, TableRule
from miniorbit.space.ports import GROUND


class BentPipe(Policy):
    """Sends everything that comes up from the ground straight back down."""

    _is_set_up = False

    def on_tick(self, event: events.Tick, now: float) -> Actions:
        if not self._is_set_up:
            self._is_set_up, members = True, self.knowledge.clusters.members[self.cluster]
            yield TableRule(members.tolist(), Pattern(in_port=GROUND), out_port=GROUND)


def policy_for(policy: type[Policy], knowledge: Knowledge, cluster: int) -> Policy:
    """Makes a cluster's policy, with the knowledge of that cluster's shell."""
    known = knowledge.of_shell(knowledge.clusters.shell.item(cluster))
    return (policy if known.has_isls else BentPipe)(known, cluster)

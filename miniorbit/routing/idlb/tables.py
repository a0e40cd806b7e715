"""IDLB's four tables, and the labels that packets carry.

    table      matches                             does
    LABEL      from the ground: area or terminal   writes the label of the nearest cluster
               a cluster's label and a terminal    writes the label of the serving satellite
    COUNT      a port by which flows enter         keeps a counter for each flow
    DIRECTION  one flow                            sends it along a path of its own
               a satellite of this cluster         sends it towards that satellite
               any label of another cluster        marks it with the direction of that cluster
    ROUTE      a direction                         sends it towards that direction's interface nodes

Only a packet from the ground can miss all rules, so only there can it wait for the controller.
"""

from collections.abc import Iterator

from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.interface.table_rules import ANY_LABEL, DROP, Pattern, TableRule
from miniorbit.space.ports import GROUND

LABEL, COUNT, DIRECTION, ROUTE = 1, 2, 3, 4
DEFAULT, GENERAL, SPECIFIC, SINGLE_FLOW = 0, 1, 2, 3  # priorities
WHOLE_CLUSTER, FIRST_SATELLITE = 1, 2


class Labels:
    """Converts between labels and the clusters or satellites that they name.

    A label's high bits name a cluster of its shell. Its low bits are WHOLE_CLUSTER, or name one
    satellite. A switch outside that cluster looks only at the high bits, so it needs one rule
    per cluster.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        self._first, members_of = knowledge.shell_clusters[0], knowledge.clusters.members
        self._members: list[list[int]] = [members_of[c].tolist() for c in knowledge.shell_clusters]
        self._shift = (FIRST_SATELLITE + max(map(len, self._members)) - 1).bit_length()
        self.low_bits = (1 << self._shift) - 1
        self.high_bits = knowledge.max_label ^ self.low_bits
        self.of_satellite = [0] * knowledge.constellation.size
        for cluster, members in enumerate(self._members):
            for place, satellite in enumerate(members, FIRST_SATELLITE):
                self.of_satellite[satellite] = cluster << self._shift | place

    def of_cluster(self, cluster: int) -> int:
        """The label for packets to a cluster, whose serving satellite is not known yet."""
        return cluster - self._first << self._shift | WHOLE_CLUSTER

    def cluster(self, label: int) -> int:
        """The cluster that a label leads to."""
        return self._first + (label >> self._shift)

    def satellite(self, label: int) -> int | None:
        """The satellite that a label names; None for a cluster's label."""
        place = (label & self.low_bits) - FIRST_SATELLITE
        return None if place < 0 else self._members[label >> self._shift][place]


def fixed_rules(knowledge: Knowledge, cluster: int) -> Iterator[TableRule]:
    """The rules that never change: each table's default, and the counting of flows."""
    members = knowledge.clusters.members[cluster].tolist()
    labelled = Pattern(priority=DEFAULT, label_mask=ANY_LABEL)
    yield TableRule(members, labelled._replace(table=ROUTE), DROP)
    yield TableRule(members, labelled._replace(table=DIRECTION), DROP)
    yield TableRule(members, labelled._replace(table=COUNT), next_table=DIRECTION)
    entries = {GROUND: members}
    for satellite in members:
        for other, port in knowledge.constellation.wiring[satellite].items():
            if knowledge.cluster_of[other] != cluster:
                entries.setdefault(port, []).append(satellite)
    for port, satellites in entries.items():
        entering = Pattern(COUNT, GENERAL, port, label_mask=ANY_LABEL)
        yield TableRule(satellites, entering, next_table=DIRECTION, counts_flows=True)
    yield TableRule(members, labelled._replace(table=LABEL), next_table=COUNT)

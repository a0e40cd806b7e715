"""When two terminals could reach each other, worked out from the links and from no routing."""

import itertools
import math

from scipy.cluster.hierarchy import DisjointSet
from timeline import constant, during, rows

SEAMLESS_OVERLAP_S = 1.5  # a third of the overlap must be enough for the control messages
SETTLING_S = 1.5  # the time for news to reach every controller, and for the new rules to arrive
ENOUGH_HOPS = 30


class Reach:
    """A failure and a repair are breaks: they lose packets. So is a handover, or a travelling
    terminal's change of address, that has too little overlap."""

    def __init__(self, run, orbits):
        self._scenario, self._orbits = scenario, _ = run.scenario, orbits
        self._terminals, self._handovers = rows(run, "terminals"), rows(run, "handovers")
        self._failures = rows(run, "failures")
        self._number = {terminal["name"]: terminal["terminal"] for terminal in self._terminals}
        # A further antenna is named after its gateway, as in "gateway0 antenna 2".
        self._node = [self._number[t["name"].split(" antenna")[0]] for t in self._terminals]
        self._relays = {
            t["terminal"] for t in self._terminals if t["kind"] == "gateway" and scenario.relays
        }
        self._settling_s = SETTLING_S + scenario.motion.step_s + scenario.routing.update_interval_s
        self._turns = [row for row in self._handovers if self._is_foreseen_turn(row)]
        self._breaks = self._find_breaks()
        moments_s = {0, scenario.run_s, *(row["time_s"] for row in self._handovers)}
        moments_s |= {at_s for row in self._failures for at_s in (row["from_s"], row["until_s"])}
        moments_s = sorted({*filter(None, moments_s), *orbits.times_s})
        self._islands = [
            (during(from_s, until_s), self._islands_of_nodes(from_s, until_s))
            for from_s, until_s in itertools.pairwise(moments_s)
            if from_s < scenario.run_s
        ]
        self._cache = {}

    def _is_foreseen_turn(self, row):
        """Whether a gateway's antenna turns without an overlap, and only because of the orbits.

        That is no break. The traffic must have moved to any other way beforehand.
        """
        return (
            self._node[row["terminal"]] in self._relays
            and row["time_s"]
            and not row["overlap_s"]
            and self._scenario.ground.handover_overlap_s >= SEAMLESS_OVERLAP_S
            and not self._failures
            and all(fade.rate_share for fade in self._scenario.fades)
        )

    def _find_breaks(self):
        """Lists each break's start and end, and the node that it concerns, or None for all."""
        breaks = []
        for row in self._failures:
            from_s, until_s = row["from_s"], row["until_s"] or math.inf
            if row["kind"] == "controller":
                breaks.append((from_s, until_s, None))
            else:
                breaks += [(at_s, at_s, None) for at_s in (from_s, until_s) if at_s < math.inf]
        for row in self._handovers:
            node = self._node[row["terminal"]]
            if row["time_s"] and row["overlap_s"] < SEAMLESS_OVERLAP_S and row not in self._turns:
                until_s = row["time_s"] + row["overlap_s"]
                breaks.append((row["time_s"], until_s, None if node in self._relays else node))
        if self._scenario.ground.handover_overlap_s < SEAMLESS_OVERLAP_S:
            for node, times_s in self._orbits.new_addresses_s.items():
                breaks += [(at_s, at_s, node) for at_s in times_s]
        return breaks

    def _islands_of_nodes(self, from_s, until_s):
        """For each ground node, the islands that it is attached to. Gateways may join islands."""
        failed = {
            frozenset(map(int, row["subject"].split("-")))
            for row in self._failures
            if row["kind"] != "controller"
            and row["from_s"] <= from_s < (row["until_s"] or math.inf)
        }
        forwarders = DisjointSet([*self._orbits.satellites, *(~node for node in self._relays)])
        attached = {node: {~node} if node in self._relays else set() for node in self._node}
        for edge in self._orbits.edges_throughout(from_s, until_s + self._orbits.warning_s):
            if all(isinstance(end, int) for end in edge):
                if not any(parts <= edge for parts in failed):
                    forwarders.merge(*edge)
            elif not any(isinstance(end, int) for end in edge):
                gateway, pop = sorted(self._number[name] for name in edge)
                attached[pop].add(~gateway)
        serving = {
            row["terminal"]: row["new_satellite"]
            for row in self._handovers
            if row["time_s"] <= from_s
        }
        for row in self._turns:
            if from_s <= row["time_s"] <= until_s + self._settling_s:
                serving[row["terminal"]] = None
        for terminal, satellite in serving.items():
            if satellite is not None and self._node[terminal] in self._relays:
                forwarders.merge(~self._node[terminal], satellite)
            elif satellite is not None:
                attached[terminal].add(satellite)
        return {node: {forwarders[stop] for stop in stops} for node, stops in attached.items()}

    def is_unbroken(self, pair, from_s, until_s):
        """Whether the two nodes are joined for this whole time, and routing has settled."""
        if pair not in self._cache:
            cut_off = constant(self._scenario.links.hop_limit < ENOUGH_HOPS)
            for span, islands in self._islands:
                cut_off[span] |= islands[pair[0]].isdisjoint(islands[pair[1]])
            for break_s, mended_s, node in self._breaks:
                if node is None or node in pair:
                    cut_off[during(break_s, mended_s + 0.001)] = True
            self._cache[pair] = cut_off
        return not self._cache[pair][during(from_s - self._settling_s, until_s)].any()

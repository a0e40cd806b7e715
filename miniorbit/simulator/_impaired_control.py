"""Passes the simulator's rules and reports through a control channel that is slow or lossy."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from miniorbit._control_channel import DEADLINE, PATIENCE, ControlChannel
from miniorbit.arrays import Ints
from miniorbit.routing import FlowKey, Match, RemoveTableRule, Reports, Rule, TableRule
from miniorbit.routing.control import message_sizes as sizes
from miniorbit.simulator.switches import Switches


class ImpairedOrders:
    """Stands between the controllers and `Switches`, and puts each order off until it is through.

    The loop adds a switch's control delay to the time of sending. So an order is passed on as sent
    at its arrival less that delay.
    """

    def __init__(self, switches: Switches, channel: ControlChannel) -> None:
        self._switches, self._channel = switches, channel
        self.delays_ns: Sequence[int] = ()
        """Between each satellite and its controller."""
        self.last_rule_s: dict[int, float] = {}
        """By satellite: when the latest rule that was sent there arrives."""

    def install(self, at_ns: int, rule: Rule, serial: int, idle_ns: int) -> None:
        sent_ns = self._send_rule(at_ns, rule.match.satellite, sizes.RULE)
        self._switches.install(sent_ns, rule, serial, idle_ns)

    def remove(self, at_ns: int, match: Match) -> None:
        self._switches.remove(self._send_rule(at_ns, match.satellite, sizes.RULE_REMOVAL), match)

    def install_table_rule(self, at_ns: int, rule: TableRule, serial: int, idle_ns: int) -> None:
        for sent_ns, satellites in self._send_to_all(at_ns, rule.satellites, sizes.RULE):
            part = TableRule(satellites, *rule[1:])
            self._switches.install_table_rule(sent_ns, part, serial, idle_ns)

    def remove_table_rule(self, at_ns: int, removal: RemoveTableRule) -> None:
        for sent_ns, satellites in self._send_to_all(at_ns, removal[0], sizes.RULE_REMOVAL):
            self._switches.remove_table_rule(sent_ns, RemoveTableRule(satellites, removal.pattern))

    def resubmit(self, at_ns: int, packet: int, satellite: int) -> None:
        self._switches.resubmit(self._send(at_ns, satellite, sizes.HELD_PACKET), packet)

    def _send_to_all(
        self, at_ns: int, satellites: Sequence[int], size: int
    ) -> Iterable[tuple[int, list[int]]]:
        by_time: dict[int, list[int]] = {}
        for satellite in map(int, satellites):
            by_time.setdefault(self._send_rule(at_ns, satellite, size), []).append(satellite)
        return by_time.items()

    def _send_rule(self, at_ns: int, satellite: int, size: int) -> int:
        sent_ns = self._send(at_ns, satellite, size)
        self.last_rule_s[satellite] = (sent_ns + self.delays_ns[satellite]) / 1e9
        return sent_ns

    def _send(self, at_ns: int, satellite: int, size: int) -> int:
        if at_ns < 0:  # a run starts in the steady state
            return at_ns
        delay_ns = self.delays_ns[satellite]
        arrival_s = self._channel.to_switch(satellite, at_ns / 1e9, delay_ns / 1e9, size)
        return max(at_ns, round(arrival_s * 1e9) - delay_ns)


def impaired_reports(
    channel: ControlChannel,
    complete: Sequence[Reports],
    delays_ns: Sequence[int],
    peer_delays_ns: Sequence[Sequence[int]],
    now_s: float,
    interval_s: float,
) -> list[tuple[int, Reports]]:
    """When each cluster's round of reports ends, and the reports that have come by then.

    `complete` has each cluster's reports as they would be with nothing late. A controller polls its
    own satellites, and passes their reports on to the neighbours that monitor them.
    """
    cluster_of, polls = channel.settings.cluster_of, []
    for cluster, reports in enumerate(complete):
        counters = Counter(flow[0] for flow in (*reports.rates_bps, *reports.flows_bps))
        own = {
            s: (delays_ns[s] / 1e9, sizes.PORT_REPORT + counters[s] * sizes.FLOW_COUNTER)
            for s in reports.satellites.tolist()
            if cluster_of[s] == cluster
        }
        polls.append(channel.poll(own, now_s, PATIENCE * interval_s))
    rounds = []
    for cluster, reports in enumerate(complete):
        late, end_s = set(polls[cluster][0]), polls[cluster][1]
        for neighbour, nodes in _by_cluster(reports.satellites, cluster_of).items():
            if neighbour == cluster:
                continue
            (silent, sent_s), delay_s = polls[neighbour], peer_delays_ns[cluster][neighbour] / 1e9
            size = sizes.HEADER + len(nodes - silent) * sizes.PORT_REPORT
            arrival_s = channel.pass_on_reports(neighbour, cluster, sent_s, delay_s, size)
            deadline_s = max(now_s + DEADLINE * interval_s, sent_s + delay_s + 1e-9)
            late |= nodes if arrival_s > deadline_s else nodes & silent
            end_s = max(end_s, min(arrival_s, deadline_s))
        rounds.append((round(end_s * 1e9), _without(reports, late) if late else reports))
    return rounds


def _by_cluster(satellites: Ints, cluster_of: Sequence[int]) -> Mapping[int, set[int]]:
    groups: dict[int, set[int]] = {}
    for satellite in satellites.tolist():
        groups.setdefault(cluster_of[satellite], set()).add(satellite)
    return groups


def _without(reports: Reports, late: Collection[int]) -> Reports:
    in_time = ~np.isin(reports.satellites, list(late))
    rates_bps = {match: bps for match, bps in reports.rates_bps.items() if match[0] not in late}
    flows_bps: dict[FlowKey, float] = {
        flow: bps for flow, bps in reports.flows_bps.items() if flow[0] not in late
    }
    satellites, load = reports.satellites[in_time], reports.load[in_time]
    return Reports(satellites, load, rates_bps, flows_bps, _causes=reports._causes)

"""Bounds on each link's rate, delay and loss over time, worked out as the manual describes them."""

import csv
import math
from pathlib import Path

import numpy as np
from timeline import constant, during, rows, while_in_force

MEAN_RADIUS_KM = 6371
LONGEST_GRANT_WAIT = 20  # times the mean; one wait in 500 million is longer
DISH_BUFFER_PACKETS = 1000
STARLINK_JITTER_MS = 7.4  # the model's jitter, which is not added to a traced delay


class Bounds:
    """One direction of a link. Each attribute is a timeline, and rates are the scenario's."""

    def __init__(self, mbps, buffer_packets):
        self.least_mbps, self.most_mbps = constant(mbps), constant(mbps)
        self.buffer_packets = constant(buffer_packets)
        self.set_delay_ms = constant(math.nan)
        """The delay that replaces the delay of light, or NaN."""
        self.least_extra_ms, self.most_extra_ms = constant(0), constant(0)
        """What a dish adds to the delay."""
        self.may_lose, self.is_out = constant(False), constant(False)
        self.is_changed, self.is_faded = constant(False), constant(False)

    def change(self, change):
        span = while_in_force(change)
        self.is_changed[span] = True
        if change.rate_mbps is not None:
            self.least_mbps[span] = self.most_mbps[span] = change.rate_mbps
        if change.buffer_packets is not None:
            self.buffer_packets[span] = change.buffer_packets
        if change.delay_ms is not None:
            self.set_delay_ms[span] = change.delay_ms
        if change.loss:
            self.may_lose[span] = True

    def chain(self, dish):
        """Adds a dish's access link, which a packet crosses as well as the terminal's own link."""
        self.least_mbps = np.minimum(self.least_mbps, dish.least_mbps)
        self.most_mbps = np.minimum(self.most_mbps, dish.most_mbps)
        self.buffer_packets = np.minimum(self.buffer_packets, dish.buffer_packets)
        self.least_extra_ms, self.most_extra_ms = dish.least_extra_ms, dish.most_extra_ms
        self.may_lose, self.is_out = self.may_lose | dish.may_lose, dish.is_out


class LinkBounds:
    """`own[terminal, "up" or "down"]` and `isls[near, far]` hold the bounds of a run's links.

    `usual` stands for all other links: the shared uplinks and downlinks, and unchanged ISLs.
    """

    def __init__(self, run):
        self._scenario = scenario = run.scenario
        links, self._slots = scenario.links, rows(run, "reconfigurations")
        slowest_mbps = min(links.isl_mbps, links.uplink_mbps, links.downlink_mbps)
        self.usual, self.isls, self.own = Bounds(slowest_mbps, links.buffer_packets), {}, {}
        changes = sorted(scenario.link_changes, key=lambda change: change.at_s)
        for change in (change for change in changes if change.link):
            ways = [change.link, change.link[::-1]][: 1 + (change.direction == "both")]
            for way in map(tuple, ways):
                self.isls.setdefault(way, Bounds(links.isl_mbps, links.buffer_packets))
                self.isls[way].change(change)
        for terminal in rows(run, "terminals"):
            for way in ("up", "down") if terminal["kind"] not in ("antenna", "pop") else ():
                self.own[terminal["terminal"], way] = self._own_link(terminal, way, changes)

    def all(self):
        return [self.usual, *self.isls.values(), *self.own.values()]

    def _own_link(self, terminal, way, changes):
        links, access = self._scenario.links, self._scenario.access
        is_gateway = terminal["kind"] == "gateway"
        mbps = (is_gateway and links.antenna_mbps) or getattr(links, f"{way}link_mbps")
        link = Bounds(mbps, links.buffer_packets)
        for change in changes:
            if change.host == terminal["name"] and change.direction in ("both", way):
                link.change(change)
        if terminal["kind"] == "onboard":  # it has no dish, and is above the weather
            return link
        if not is_gateway and (access.all_terminals or terminal["name"] in access.hosts):
            dish = Bounds(mbps, access.buffer_packets or DISH_BUFFER_PACKETS)
            self._make_dish(dish, terminal["terminal"], way)
            link.chain(dish)
        share = constant(1)
        for fade in self._scenario.fades:
            if _great_circle_km(fade.model_dump(), terminal) <= fade.radius_km:
                span = while_in_force(fade)
                share[span] = np.minimum(share[span], fade.rate_share)
        link.is_faded = (share > 0) & (share < 1)
        share[share == 0] = 1  # a closed terminal has no satellite, which handovers.csv shows
        link.least_mbps *= share
        link.most_mbps *= share
        return link

    def _make_dish(self, link, terminal, way):
        access, rate_key = self._scenario.access, f"{way}link_mbps"
        if mbps := getattr(access, rate_key):
            link.least_mbps[:] = link.most_mbps[:] = mbps
        link.least_extra_ms[:] = access.delay_ms or 0
        link.may_lose[:] = bool(access.loss or access.burst_every_s)
        for slot in (slot for slot in self._slots if slot["terminal"] == terminal):
            later = during(slot["time_s"])
            link.least_mbps[later] = link.most_mbps[later] = slot[rate_key] or math.nan
            link.least_extra_ms[later] = slot["delay_ms"] or 0
            if slot["outage_ms"]:
                outage = during(slot["time_s"], slot["time_s"] + slot["outage_ms"] / 1000)
                link.is_out[outage] = True
                link.may_lose[outage] |= access.outage_packets == "lost"
        link.most_extra_ms[:] = link.least_extra_ms
        trace = _read_traces(access, way)
        if "rate_mbps" in trace:
            link.least_mbps[:], link.most_mbps[:] = min(trace["rate_mbps"]), max(trace["rate_mbps"])
        if "delay_ms" in trace:
            link.least_extra_ms[:] = min(trace["delay_ms"]) if access.trace_delay == "adds" else 0
            link.most_extra_ms[:] = max(trace["delay_ms"])
        link.may_lose |= any(trace.get("loss", ()))
        if "delay_ms" not in trace or access.jitter_ms != STARLINK_JITTER_MS:
            link.most_extra_ms += LONGEST_GRANT_WAIT * (access.jitter_ms or 0)


def _read_traces(access, way):
    """The values of each quantity that is traced in this direction. Later files win."""
    trace = {}
    for key in ("trace_file", "delay_file", f"{way}link_file"):
        if file := getattr(access, key):
            lines = Path(file).read_text().splitlines()
            header, *cells = csv.reader(["delay_ms"] * (key == "delay_file") + lines)
            trace |= dict(zip(header, np.array(cells, float).T, strict=True))
    return trace


def _great_circle_km(*places):
    (north, other_north), (east, other_east) = (
        [math.radians(place[key]) for place in places] for key in ("latitude_deg", "longitude_deg")
    )
    cosine = math.sin(north) * math.sin(other_north)
    cosine += math.cos(north) * math.cos(other_north) * math.cos(east - other_east)
    return MEAN_RADIUS_KM * math.acos(min(1, cosine))

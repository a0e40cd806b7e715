"""Turns what one controller knows into arrays of fixed shapes. Both engines use this code."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from miniorbit.arrays import Floats, Ints
from miniorbit.learning._paths import ISLS, Graph, delays_ms
from miniorbit.routing import CapacityChange, Loads
from miniorbit.routing.forecast import LAST_RESORT_MS, Topology
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.space.ports import PORTS

NODE_COLUMNS = ("x", "y", "z", "own", "heard", "age_s", "downlink_load", "downlink_queue")
LINK_COLUMNS = (
    *("up", "closing", "delay_ms", "capacity"),
    *("heard", "load", "queue", "own_load", "other_load"),
)
FLOW_COLUMNS = ("present", "rate", "qos_class")
PATH_COLUMNS = ("current", "delay_ms", "hops", "highest_load", "heard")
NO_LINK = -1

Observation = dict[str, NDArray[Any]]


class Layout(NamedTuple):
    """The sizes that fix the shapes of observations and actions."""

    satellites: int
    hops: int
    max_flows: int
    k: int
    """0 if the actions are link weights."""

    def blank(self) -> Observation:
        """An observation with no flows, in which nothing is known and every link is off."""
        links = ISLS * self.satellites
        return {
            "edge_index": np.zeros((2, links), np.int64),
            "nodes": np.zeros((self.satellites, len(NODE_COLUMNS)), np.float32),
            "links": np.zeros((links, len(LINK_COLUMNS)), np.float32),
            **self.no_flows(),
        }

    def no_flows(self) -> Observation:
        """The arrays that describe flows and actions, with every row unused."""
        arrays: Observation = {
            "flows": np.zeros((self.max_flows, len(FLOW_COLUMNS)), np.float32),
            "flow_ends": np.zeros((self.max_flows, 2), np.int64),
            "mask": np.zeros(
                (self.max_flows, self.k) if self.k else ISLS * self.satellites, np.int8
            ),
        }
        if self.k:
            arrays["mask"][:, 0] = 1  # learners need one allowed choice in every row
            arrays["paths"] = np.zeros((self.max_flows, self.k, len(PATH_COLUMNS)), np.float32)
            arrays["path_links"] = np.full((self.max_flows, self.k, self.hops), NO_LINK, np.int32)
        return arrays


class Flow:
    """A running flow, as the controller of its ingress keeps it."""

    def __init__(self) -> None:
        self.rate = 0.0
        """As a share of the scenario's rate for links between satellites."""
        self.qos_class = 0
        self.offer: list[list[int]] = []
        self.paths: list[list[int]] = []
        """The paths that an action chooses from: the offer, with the present path among them."""
        self.links: Ints = np.empty((0, 0), np.int64)
        """A row of link numbers for each of those paths, filled up with NO_LINK."""
        self.current = 0
        """The index of the present path."""


class _Predicted(NamedTuple):
    """The parts of an observation that follow from a topology alone."""

    nodes: NDArray[np.float32]
    links: NDArray[np.float32]
    delay_ms: Floats
    """It has one more item, which is 0, for NO_LINK."""


_predicted: WeakKeyDictionary[Topology, _Predicted] = WeakKeyDictionary()


class Observer:
    """Builds one controller's observations. Call `observe` once in each update interval."""

    def __init__(
        self, knowledge: Knowledge, cluster: int, graph: Graph, layout: Layout, phase_s: float
    ) -> None:
        """Decisions come `phase_s` after the counters are read."""
        self._knowledge, self._layout = knowledge, layout
        rates, interval_s = knowledge.rates, knowledge.settings.update_interval_s
        links = np.arange(ISLS * layout.satellites)
        self._edge_index = np.stack([links // ISLS, graph.opposite // ISLS])
        self._is_own = knowledge.clusters.of == cluster
        self._capacity = np.ones(len(links))
        self._buffers_per_bps = interval_s / (8 * rates.buffer_bytes)
        self._buffers = np.full((layout.satellites, PORTS), rates.isl_bps * self._buffers_per_bps)
        """How many full buffers each port can send in one update interval."""
        self._buffers[:, ISLS] = rates.downlink_bps * self._buffers_per_bps
        self._queue = np.zeros((layout.satellites, PORTS))
        self._earlier_share = phase_s / interval_s
        self._earlier_own_load: Floats | None = None

    def set_capacity(self, change: CapacityChange) -> None:
        """Records the new rate of one of the cluster's links."""
        satellite, column = change.satellite, change.port - 1
        self._capacity[ISLS * satellite + column] = change.rate_bps / self._knowledge.rates.isl_bps
        self._buffers[satellite, column] = change.rate_bps * self._buffers_per_bps

    def observe(
        self, topology: Topology, loads: Loads, flows: Sequence[Flow], now: float
    ) -> Observation:
        """The observation. Only the first `max_flows` of the flows get a row."""
        predicted = _predicted.get(topology) or self._predict(topology)
        nodes, links, queue = predicted.nodes.copy(), predicted.links.copy(), self._queue
        # Switches report no queue lengths. But a queue grows by whatever exceeds its link's rate.
        queue += (loads.by_port - 1) * self._buffers
        np.minimum(np.maximum(queue, 0, out=queue), 1, out=queue)
        heard = np.isfinite(loads.reported_s)
        nodes[:, 3], nodes[:, 4] = self._is_own, heard
        np.subtract(now, loads.reported_s, out=nodes[:, 5], where=heard, casting="same_kind")
        nodes[:, 6], nodes[:, 7] = loads.by_port[:, ISLS], queue[:, ISLS]
        links[:, 3], links[:, 4] = self._capacity, heard.repeat(ISLS)
        links[:, 5] = links[:, 8] = loads.by_port[:, :ISLS].ravel()
        links[:, 6] = queue[:, :ISLS].ravel()
        observation = {"edge_index": self._edge_index.copy(), "nodes": nodes, "links": links}
        observation |= self._layout.no_flows()
        if not self._layout.k:
            observation["mask"][:] = links[:, 0]
        if flows:
            self._add_flows(observation, flows, predicted.delay_ms)
        else:
            self._earlier_own_load = None
        return observation

    def _predict(self, topology: Topology) -> _Predicted:
        ephemeris, blank = self._knowledge.ephemeris, self._layout.blank()
        nodes, links, weight_ms = blank["nodes"], blank["links"], delays_ms(topology)
        positions_km = ephemeris.positions_km(topology.step * ephemeris.step_s)
        nodes[:, :3] = positions_km / np.linalg.norm(positions_km, axis=1, keepdims=True)
        is_up, delay_ms = np.isfinite(weight_ms), np.zeros(len(links) + 1)
        np.fmod(weight_ms, LAST_RESORT_MS, out=delay_ms[:-1], where=is_up)
        links[:, 0], links[:, 1] = is_up, is_up & (weight_ms >= LAST_RESORT_MS)
        links[:, 2] = delay_ms[:-1]
        predicted = _predicted[topology] = _Predicted(nodes, links, delay_ms)
        return predicted

    def _add_flows(self, observation: Observation, flows: Sequence[Flow], delay_ms: Floats) -> None:
        links, shown = observation["links"], flows[: self._layout.max_flows]
        rows = np.arange(len(flows))
        rate = np.array([flow.rate for flow in flows])
        current = np.array([flow.current for flow in flows])
        path_links = np.array([flow.links for flow in flows])
        longest = max(1, *(len(path) - 1 for flow in flows for path in flow.paths))
        path_links = path_links[:, :, :longest]
        taken = path_links[rows, current]
        carried = np.bincount(taken.ravel() + 1, rate.repeat(taken.shape[1]), len(links) + 1)
        own_load = carried[1:] / self._capacity
        # A reported interval began before the last decision, so it saw two sets of paths.
        reported = own_load * (1 - self._earlier_share)
        if self._earlier_own_load is not None:
            reported += self._earlier_own_load * self._earlier_share
        self._earlier_own_load = own_load
        links[:, 7] = own_load
        links[:, 8] = other_load = np.maximum(links[:, 5] - reported, 0)
        count = len(shown)
        observation["flows"][:count] = [(1, flow.rate, flow.qos_class) for flow in shown]
        observation["flow_ends"][:count] = [(f.paths[0][0], f.paths[0][-1]) for f in shown]
        if not self._layout.k:
            return
        path_links, paths = path_links[:count], observation["paths"][:count]
        is_link = path_links != NO_LINK
        is_new = (path_links[..., None] != taken[:count, None, None]).all(axis=3)
        expected = (own_load + other_load)[path_links]
        expected += is_new * rate[:count, None, None] / self._capacity[path_links]
        paths[rows[:count], current[:count], 0] = 1
        paths[..., 1] = delay_ms[path_links].sum(axis=2)
        paths[..., 2] = hops = is_link.sum(axis=2)
        paths[..., 3] = (expected * is_link).max(axis=2)
        paths[..., 4] = (links[:, 4][path_links] * is_link).sum(axis=2) / np.maximum(hops, 1)
        observation["path_links"][:count, :, :longest] = path_links
        observation["mask"][:count, 1:] = is_link[:, 1:, 0]

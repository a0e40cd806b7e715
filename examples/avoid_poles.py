"""A routing policy: least delay, but a hop near a pole counts double. It runs in both engines.

miniorbit compare demo --engine simulate --apps spf,examples/avoid_poles.py
"""

import math

import networkx as nx

from miniorbit.routing import SourceRouting


class AvoidPoles(SourceRouting):
    def choose_path(self, start, end, current):
        graph = self.topology.graph()
        for satellite, _, link in graph.edges(data=True):
            x, y, z = graph.nodes[satellite]["position_km"]
            if abs(z) > 2 * math.hypot(x, y):  # beyond 63° of latitude
                link["delay_ms"] *= 2
        if nx.has_path(graph, start, end):
            return nx.shortest_path(graph, start, end, "delay_ms")
        return None

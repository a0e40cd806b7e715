"""A routing policy: least delay, but a hop near a pole counts double. It runs in both engines.

miniorbit compare demo --engine simulate --apps spf,examples/avoid_poles.py
"""

import math

import networkx as nx

from miniorbit.routing import SourceRouting


class AvoidPoles(SourceRouting):
    def choose_path(self, start, end, current):
        ephemeris, topology = self.knowledge.ephemeris, self.topology
        positions = ephemeris.positions_km(topology.step * ephemeris.step_s)
        graph = nx.DiGraph()
        graph.add_nodes_from([start, end])
        for satellite, links in enumerate(self.knowledge.constellation.outgoing):
            x, y, z = positions[satellite]
            factor = 2 if abs(z) > 2 * math.hypot(x, y) else 1  # beyond 63° of latitude
            for other, link in links:
                if topology.weight_ms[link] < math.inf:
                    graph.add_edge(satellite, other, weight=factor * topology.weight_ms[link])
        if nx.has_path(graph, start, end):
            return nx.shortest_path(graph, start, end, "weight")
        return None

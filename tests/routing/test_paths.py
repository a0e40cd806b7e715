"""Path searches, against networkx."""

import itertools
from collections import Counter

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import scenario

from miniorbit.routing.forecast import NO_FAILURES
from miniorbit.routing.graphs.paths import shortest_paths
from miniorbit.routing.interface.knowledge import Knowledge
from miniorbit.routing.simple_policies.minhop import MinHop
from miniorbit.routing.simple_policies.spf import Spf

KNOWLEDGE = Knowledge(scenario("scn288"))
satellites = st.integers(0, 287)


def usable_links(step):
    links, graph = KNOWLEDGE.ephemeris.links(step), nx.DiGraph()
    for near, column in zip(*(links.up & ~links.warned).nonzero(), strict=True):
        far = KNOWLEDGE.constellation.neighbours[near, column]
        graph.add_edge(int(near), int(far), weight=links.delay_ms[near, column])
    return graph


def policy_at(kind, step):
    policy = kind(KNOWLEDGE, 0)
    policy.topology = KNOWLEDGE.forecast.topology(step, NO_FAILURES)
    return policy


@given(satellites, satellites, st.integers(0, 1200))
def test_spf_takes_the_least_delay_around_links_about_to_shut_down(start, end, step):
    graph, path = usable_links(step), policy_at(Spf, step).choose_path(start, end, None)
    assert nx.path_weight(graph, path, "weight") == pytest.approx(
        nx.dijkstra_path_length(graph, start, end)
    )


@given(satellites, satellites, st.integers(0, 1200))
def test_minhop_takes_the_fewest_hops(start, end, step):
    graph, path = usable_links(step), policy_at(MinHop, step).choose_path(start, end, None)
    assert nx.is_path(graph, path)
    assert len(path) - 1 == nx.shortest_path_length(graph, start, end)


def test_minhop_draws_each_such_path_equally_often():
    policy = policy_at(MinHop, 0)
    drawn = Counter(tuple(policy.choose_path(0, 50, None)) for _ in range(3000))
    assert set(drawn) == set(map(tuple, nx.all_shortest_paths(usable_links(0), 0, 50)))
    assert all(count == pytest.approx(3000 / 6, rel=0.15) for count in drawn.values())


@given(st.lists(st.floats(0.1, 10), min_size=48, max_size=48))
def test_k_shortest_paths_come_in_the_order_that_networkx_gives(weights):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)).to_directed()
    nx.set_edge_attributes(graph, dict(zip(graph.edges, weights, strict=True)), "weight")

    def links(node):
        return (
            None if node == 15 else [(other, data["weight"]) for other, data in graph[node].items()]
        )

    found = [cost for cost, _ in itertools.islice(shortest_paths(0, links, [0] * 16), 8)]
    expected = itertools.islice(nx.shortest_simple_paths(graph, 0, 15, "weight"), 8)
    assert found == pytest.approx([nx.path_weight(graph, path, "weight") for path in expected])

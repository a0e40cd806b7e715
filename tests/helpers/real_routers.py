"""What the tests of `ospf` and `isis` share with scripts/benchmarks/routers.py."""

import re

import networkx

from miniorbit.ground.addresses import terminal_of

RULE = re.compile(r"priority=(100|300),ip,dl_dst=([\w:]+)/\S+ actions=(.*)")


def forwarding(net, satellite):
    """What a switch really holds: by terminal, its next satellites, or "down" for a beam."""
    wiring = net[f"sat{satellite}"].intfs
    rules = sorted(RULE.findall(net[f"sat{satellite}"].dpctl("dump-flows", "--no-names")))
    found = {}
    for priority, address, actions in rules:  # so a beam replaces a route
        terminal = terminal_of(int(address.replace(":", ""), 16))
        ports = re.search(r"(?:output|members|slaves):([\d,]+)", actions)[1].split(",")
        ends = (wiring[int(port)].link for port in ports if priority == "100")
        found[terminal] = {
            end.node.satellite for link in ends for end in (link.intf1, link.intf2)
        } - {satellite} or "down"
    return found


def wrong_routes(net, graph, weight):
    """Returns the routes that are no shortest paths in `graph`, and how many routes there are.

    By hops, a route must have all the next hops of equal cost. By delay, each next hop must lie on
    a shortest path, but for the rounding of each link's cost to 0.01 ms.
    """
    graph = graph.subgraph(node for node in graph if isinstance(node, int))
    tables = {satellite: forwarding(net, satellite) for satellite in graph}
    homes = {t: s for s, table in tables.items() for t, hops in table.items() if hops == "down"}
    wrong, count = [], 0
    for terminal, home in homes.items():
        far = networkx.shortest_path_length(graph, home, weight=weight)
        for satellite in far.keys() - {home}:
            slack = 0.1 if weight else 0
            best = {
                other
                for other, link in graph[satellite].items()
                if far[other] + link.get(weight, 1) <= far[satellite] + slack
            }
            hops, count = tables[satellite].get(terminal), count + 1
            if not (hops and hops <= best if weight else hops == best):
                wrong.append((satellite, terminal, hops, best))
    return wrong, count

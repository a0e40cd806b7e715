"""Faults of IDLB that are known and not yet mended. Their breaches are counted apart.

Each function says whether its fault explains a run's breach of a check. Remove the function when
the fault has been mended.
"""

from checks import ISL_PORTS
from timeline import rows


def idlb_loops(run, check):
    return run.app == "idlb" and check == "no_packet_goes_round_a_loop"


def idlb_moves_flows_at_each_step(run, check):
    """IDLB reconsiders the flows of an overloaded link at each step, even if nothing has moved."""
    if run.app != "idlb" or check != "another_step_on_still_orbits_changes_nothing":
        return False
    paths = {(row["source"], row["destination"], row["path"]) for row in rows(run, "paths")}
    has_moved_a_flow = len(paths) > len({path[:2] for path in paths})
    loads = [row["load"] for row in rows(run, "link_loads") if row["port"] in ISL_PORTS]
    is_overloaded = max(loads, default=0) > run.scenario.routing.overload
    return has_moved_a_flow and (is_overloaded or run.summary["drops"]["isl_buffer"] > 0)


KNOWN_FAULTS = (idlb_loops, idlb_moves_flows_at_each_step)

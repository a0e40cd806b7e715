"""Draws each shell's satellites by ascending node and phase, to show how a fleet was sorted."""

import html
import json
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from miniorbit.arrays import Floats, Ints
from miniorbit.report._figures import COLOURS, Chart, Trace
from miniorbit.report.page import HERE, write_page
from miniorbit.space.constellation import NOBODY, Constellation
from miniorbit.space.fleet import Fleet
from miniorbit.world import World

AXES = {
    "xaxis": {"title": {"text": "Ascending node (°)"}, "range": [-5, 365], "dtick": 60},
    "yaxis": {"title": {"text": "Phase along the orbit (°)"}, "range": [-5, 365], "dtick": 60},
}
MOST_DRAWN_LINKS = 2500


def write_shell_plot(world: World, file: Path) -> None:
    """Write an HTML page with one chart for each shell."""
    from plotly.offline import get_plotlyjs

    data = [chart._asdict() for chart in _charts(world.constellation)]
    page = Template((HERE / "shells.html").read_text(encoding="utf-8")).substitute(
        style=(HERE / "page.css").read_text(encoding="utf-8"),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        plotly=get_plotlyjs(),
        charts_script=(HERE / "charts.js").read_text(encoding="utf-8"),
    )
    write_page(file, lambda: page)


def _charts(constellation: Constellation) -> list[Chart]:
    fleet = constellation.parts[0]
    if not isinstance(fleet, Fleet) or not fleet.shells:
        return [_chart(number, shell) for number, shell in enumerate(constellation.parts)]
    charts, in_use = [], dict(zip(fleet.numbers, constellation.parts, strict=True))
    nodes, phases = fleet.elements.node_deg, fleet.elements.angle_deg
    for number, shell in enumerate(fleet.shells):
        data = [_planes(shell.planes, nodes, phases, fleet.object_names)]
        if isinstance(part := in_use.get(number), Fleet):
            data[:0] = _links(part.neighbours, nodes[part.members], phases[part.members])
        if left_out := list(shell.left_out):
            reasons = [f"{fleet.object_names[n]}: {shell.left_out[n]}" for n in left_out]
            marker = {"color": "#000", "symbol": "x-thin-open", "size": 7}
            data.append(_points("left out", nodes[left_out], phases[left_out], reasons, marker))
        orbit = f"{shell.altitude_km:.0f} km, {shell.inclination_deg:.2f}°"
        title = f"Shell {number}{' (in use)' * (number in in_use)}: {orbit}"
        layout = (
            f"in {len(shell.planes)} planes"
            if shell.is_grid
            else "in no regular planes; colours show bands"
        )
        note = f"{shell.size:,} satellites {layout}. {len(left_out):,} left out."
        charts.append(Chart(f"shell{number}", title, note, data, AXES))
    return charts


def _chart(number: int, shell: Constellation) -> Chart:
    """Return the chart of a shell whose planes were given, and not found by sorting."""
    nodes, phases = _angles(shell)
    planes = [np.flatnonzero(shell.plane == plane) for plane in range(shell.planes)]
    names = list(map(str, range(shell.size)))
    data = [*_links(shell.neighbours, nodes, phases), _planes(planes, nodes, phases, names)]
    return Chart(f"shell{number}", f"Shell {number}: {shell.size:,} satellites", "", data, AXES)


def _angles(constellation: Constellation) -> tuple[Floats, Floats]:
    """Return each satellite's node and phase at time 0, from its position and its plane."""
    normals, positions = (
        constellation.normals(0)[constellation.plane],
        constellation.positions_km(0),
    )
    to_node = np.cross([0, 0, 1], normals)
    along = [
        np.einsum("sx,sx->s", positions, axis) for axis in (np.cross(normals, to_node), to_node)
    ]
    nodes, phases = np.arctan2(to_node[:, 1], to_node[:, 0]), np.arctan2(*along)
    return np.degrees(nodes).round(6) % 360, np.degrees(phases).round(6) % 360


def _planes(planes: list[Ints], nodes: Floats, phases: Floats, names: list[str]) -> Trace:
    members = np.concatenate(planes)
    numbers = np.repeat(np.arange(len(planes)), list(map(len, planes))).tolist()
    marker = {
        "color": [COLOURS[plane % 4] for plane in numbers],
        "size": 4 if len(members) > 500 else 7,
    }
    labels = [f"{names[n]}, plane {plane}" for n, plane in zip(members, numbers, strict=True)]
    return _points("satellites, coloured by plane", nodes[members], phases[members], labels, marker)


def _points(name: str, x: Floats, y: Floats, labels: list[str], marker: dict[str, Any]) -> Trace:
    at = {
        "x": x.round(2).tolist(),
        "y": y.round(2).tolist(),
        "text": list(map(html.escape, labels)),
    }
    return {"name": name, "mode": "markers", "marker": marker, "hoverinfo": "text", **at}


def _links(neighbours: Ints, nodes: Floats, phases: Floats) -> list[Trace]:
    """Return a trace of the links that do not wrap round the chart, unless there are too many."""
    ends = [
        (near, far)
        for near, row in enumerate(neighbours.tolist())
        for far in row
        if NOBODY < far < near
    ]
    ends = [
        (a, b) for a, b in ends if max(abs(nodes[a] - nodes[b]), abs(phases[a] - phases[b])) < 180
    ]
    x, y = (
        [v for a, b in ends for v in (round(axis[a], 2), round(axis[b], 2), None)]
        for axis in (nodes, phases)
    )
    line = {"color": "#c8ced4", "width": 1}
    trace = {"name": "links", "mode": "lines", "line": line, "hoverinfo": "skip", "x": x, "y": y}
    return [trace] * (len(ends) <= MOST_DRAWN_LINKS)

"""Lets a Cubic and a BBR download compete for a Starlink dish's link, through its handovers.

It runs once with a drop-tail queue and once with FQ-CoDel, and plots the two side by side.

sudo .venv/bin/python examples/cubic_and_bbr.py [SECONDS]
"""

import sys
from pathlib import Path

import plotly.graph_objects as go
from plotly.subplots import make_subplots

import miniorbit

QUEUES = ("droptail", "fq_codel")
COLOURS = {"cubic": "#0072B2", "bbr": "#D55E00"}

seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 60
downloads = [{"source": "pop", "destination": "dish", "congestion_control": c} for c in COLOURS]
figure = make_subplots(2, 2, "all", "rows", column_titles=QUEUES, x_title="Time (s)")
for column, queue in enumerate(QUEUES, 1):
    settings = {"stop_s": seconds, "traffic.flows": downloads, "access.queue": queue}
    run = miniorbit.emulate(miniorbit.load_scenario("starlink-dish", settings))
    samples, pings = run.tables["throughput"], run.tables["pings"]
    for flow, (algorithm, colour) in enumerate(COLOURS.items()):
        own = [row for row, number in enumerate(samples["flow"]) if number == flow]
        x, y = ([samples[key][row] for row in own] for key in ("time_s", "mbps"))
        line = go.Scatter(x=x, y=y, name=algorithm, line_color=colour, showlegend=column == 1)
        figure.add_trace(line, 1, column)
        print(f"{queue}, {algorithm}: {run.tables['flows']['received_mbps'][flow]:.2f} Mbit/s")
    line = go.Scatter(x=pings["time_s"], y=pings["rtt_ms"], line_color="black", showlegend=False)
    figure.add_trace(line, 2, column)
    rtt_ms, verdict = run.summary["ping"]["rtt_p50_ms"], run.summary["fidelity"]["verdict"]
    print(f"{queue}, ping: median RTT {rtt_ms:.0f} ms; the machine {verdict}")

dish, handovers = run.tables["terminals"]["name"].index("dish"), run.tables["handovers"]
for time_s, terminal in zip(handovers["time_s"], handovers["terminal"], strict=True):
    if terminal == dish and time_s > 0:
        figure.add_vline(time_s, line_dash="dot", line_color="grey", line_width=1, opacity=1)
figure.update_yaxes(title="Download (Mbit/s)", rangemode="tozero", row=1, col=1)
figure.update_yaxes(title="Ping beside them (ms)", rangemode="tozero", row=2, col=1)
figure.update_layout(title="Dotted lines are the dish's handovers", template="simple_white")
figure.write_html(page := Path(run.folder, "cubic_and_bbr.html"))
print(f"The plot is {page}")

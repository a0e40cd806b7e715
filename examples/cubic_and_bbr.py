"""Downloads to a Starlink dish with Cubic and with BBR, over the same link, and plots both.

sudo .venv/bin/python examples/cubic_and_bbr.py [SECONDS]
"""

import sys
from pathlib import Path

import plotly.graph_objects as go
from plotly.subplots import make_subplots

import miniorbit

seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 60
figure = make_subplots(rows=2, shared_xaxes=True, x_title="Time (s)")
for algorithm, colour in (("cubic", "#0072B2"), ("bbr", "#D55E00")):
    download = {"source": "pop", "destination": "dish", "congestion_control": algorithm}
    settings = {"stop_s": seconds, "traffic.flows": [download]}
    run = miniorbit.emulate(miniorbit.load_scenario("starlink-dish", settings))
    for row, (table, column) in enumerate((("throughput", "mbps"), ("pings", "rtt_ms")), 1):
        x, y = run.tables[table]["time_s"], run.tables[table][column]
        line = go.Scatter(x=x, y=y, name=algorithm, line_color=colour, showlegend=row == 1)
        figure.add_trace(line, row, 1)
    mbps, rtt_ms = run.summary["iperf"]["tcp_mbps"], run.summary["ping"]["rtt_p50_ms"]
    verdict = run.summary["fidelity"]["verdict"]
    print(f"{algorithm}: {mbps:.1f} Mbit/s, median RTT {rtt_ms:.0f} ms; the machine {verdict}")

for time_s in run.tables["reconfigurations"]["time_s"][1:]:
    figure.add_vline(time_s, line_dash="dot", line_color="grey", line_width=1, opacity=1)
figure.update_yaxes(title="Download (Mbit/s)", rangemode="tozero", row=1)
figure.update_yaxes(title="Ping beside it (ms)", rangemode="tozero", row=2)
figure.update_layout(title="Dotted lines are reconfigurations", template="simple_white")
figure.write_html(page := Path(run.folder, "cubic_and_bbr.html"))
print(f"The plot is {page}")

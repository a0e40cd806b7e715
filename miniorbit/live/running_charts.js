// The live view's three charts. meters.py gives their series.
const SERIES_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8250df"];
const EMPTY_CHARTS = { rtt: "No pings yet", throughput: "No traffic yet", drops: "No drops" };
let chartTurn = 0;

// Draws one chart for each new state, in turn, because drawing takes processor time from the run.
function drawCharts(charts, { all = false } = {}) {
  if (!window.Plotly) return;
  const names = Object.keys(EMPTY_CHARTS), due = names[chartTurn++ % names.length];
  for (const name of names.filter((name) => all || name === due || !$(name).data)) {
    const data = charts[name].map(({ name: label, x, y }) => ({
      x, y, mode: "lines", line: { width: 1.5 },
      name: label.replace(/&/g, "&amp;").replace(/</g, "&lt;"), // Plotly reads tags in its labels
    }));
    const lost = name === "rtt" ? charts.rtt.flatMap(({ x, y }) => x.filter((_, n) => y[n] === null)) : [];
    if (lost.length) data.push({ x: lost.slice(-100), y: lost.map(() => 0), name: "lost", mode: "markers", marker: { symbol: "x-thin-open", color: "#d1242f", size: 6 }, cliponaxis: false });
    const axis = { gridcolor: "#eaeef2", zeroline: false, visible: data.length > 0 };
    Plotly.react($(name), data, {
      xaxis: { ...axis, range: charts.span, ticksuffix: " s" },
      yaxis: { ...axis, rangemode: "tozero" },
      width: $(name).clientWidth, height: $(name).clientHeight, margin: { l: 40, r: 12, t: 20, b: 20 },
      font: { size: 11, family: "system-ui, sans-serif" }, colorway: SERIES_COLOURS,
      showlegend: true, legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", font: { size: 10 }, itemwidth: 30 },
      annotations: data.length ? [] : [{ text: EMPTY_CHARTS[name], showarrow: false, font: { color: "#57606a", size: 13 } }],
    }, { staticPlot: true });
  }
}

// The live view's four charts. meters.py gives their series.
const SERIES_COLOURS = [
  "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8250df", "#7f7f7f", "#A6761D", "#556B2F", "#800020",
];
const EMPTY_CHARTS = { rtt: "No pings in this time", throughput: "No traffic in this time", drops: "No drops", queues: "No busy queues" };
const PLOT_PX = 140, LEGEND_ROW_PX = 19;
let chartTurn = 0;

// Draws one chart for each new state, in turn, because drawing takes processor time from the run.
function drawCharts(charts, { all = false } = {}) {
  if (!window.Plotly) return;
  const names = Object.keys(EMPTY_CHARTS), due = names[chartTurn++ % names.length];
  for (const name of names.filter((name) => all || name === due || !$(name).data)) {
    const plot = $(name), colours = coloursOf(plot, charts[name]);
    const data = charts[name].map(({ name: label, x, y }, n) => ({
      x, y, mode: "lines", line: { width: 1.5, color: colours[n] },
      name: label.replace(/&/g, "&amp;").replace(/</g, "&lt;"), // Plotly reads tags in its labels
    }));
    if (name === "rtt") data.push(...pingMarks(charts.rtt, colours));
    if (name === "queues") data.push(...queueMarks(charts.queues));
    const listed = data.filter((trace) => trace.showlegend !== false).length;
    const height = PLOT_PX + LEGEND_ROW_PX * Math.max(0, Math.ceil(listed / 2) - 1);
    plot.style.height = `${height}px`;
    const axis = { gridcolor: "#eaeef2", zeroline: false, visible: data.length > 0 };
    Plotly.react(plot, data, {
      xaxis: { ...axis, range: charts.span, ticksuffix: " s" },
      yaxis: { ...axis, rangemode: "nonnegative", autorangeoptions: { include: 0 } },
      width: plot.clientWidth, height, margin: { l: 40, r: 12, t: 20, b: 20 },
      font: { size: 11, family: "system-ui, sans-serif" },
      showlegend: true, legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", font: { size: 10 }, itemwidth: 30 },
      annotations: data.length ? [] : [{ text: EMPTY_CHARTS[name], showarrow: false, font: { color: "#57606a", size: 13 } }],
    }, { staticPlot: true });
    const losses = charts[name].filter(({ lost }) => lost).map(({ name: pair, sent, lost }) => `${pair} lost ${count(lost)} of ${count(sent)}.`);
    update($(`${name}-note`), [...losses, charts.notes[name] ?? ""].join(" ").trim());
  }
}

// A series keeps its colour while others come and go.
function coloursOf(plot, series) {
  const keys = series.map(({ name }, n) => `${series.slice(0, n).filter((other) => other.name === name).length} ${name}`);
  const colours = (plot.colours = new Map([...(plot.colours ?? [])].filter(([key]) => keys.includes(key))));
  for (const key of keys.filter((key) => !colours.has(key)))
    colours.set(key, SERIES_COLOURS.find((colour) => ![...colours.values()].includes(colour)));
  return keys.map((key) => colours.get(key));
}

// Crosses on a queue's line where it has dropped packets, and rings where it has marked some.
function queueMarks(series) {
  const kinds = [["drops", "drops", "x-thin-open", "#d1242f"], ["marks", "ECN marks", "circle-open", "#24292f"]];
  return kinds.map(([key, name, symbol, color]) => {
    const [x, y] = ["x", "y"].map((axis) => series.flatMap((queue) => queue[axis].filter((_, n) => queue[key][n])));
    return { x, y, name, mode: "markers", marker: { symbol, color, size: 6 }, cliponaxis: false };
  }).filter((trace) => trace.x.length);
}

// Crosses for the lost pings, and dots for the replies between two losses, which no line would show.
function pingMarks(series, colours) {
  const lost = series.flatMap(({ x, y }) => x.filter((_, n) => y[n] === null));
  const dots = series.map(({ x, y }, number) => {
    const alone = [...y.keys()].filter((n) => y[n] !== null && (y[n - 1] ?? y[n + 1] ?? null) === null);
    return { x: alone.map((n) => x[n]), y: alone.map((n) => y[n]), mode: "markers", marker: { color: colours[number], size: 3 }, showlegend: false };
  });
  const crosses = { x: lost, y: lost.map(() => 0), name: "lost", mode: "markers", marker: { symbol: "x-thin-open", color: "#d1242f", size: 6 }, cliponaxis: false };
  return [...dots, crosses].filter((trace) => trace.x.length);
}

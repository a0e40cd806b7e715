// Draws each chart when it is first scrolled near the visible part of the page.
function drawChart(plot, chart) {
  const axis = { gridcolor: "#eaeef2", linecolor: "#57606a", zeroline: false, automargin: true };
  const layout = {
    ...chart.layout,
    xaxis: { ...axis, ...chart.layout.xaxis },
    yaxis: { ...axis, ...chart.layout.yaxis },
    font: { family: "Helvetica, Arial, sans-serif", size: 13 },
    margin: { l: 70, r: 16, t: 34, b: 50 },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" },
  };
  plot.drawn ??= Plotly.newPlot(plot, chart.data, layout, { responsive: true, displayModeBar: false });
  return plot.drawn;
}

const charts = JSON.parse(document.getElementById("charts-data").textContent);
for (const chart of charts) {
  const figure = (chart.figure = document.createElement("figure"));
  document.getElementById(chart.pair ? "pair-charts" : chart.layout.meta === "sweep" ? "sweep-charts" : "charts").append(figure);
  const add = (tag, properties, parent = figure) =>
    parent.appendChild(Object.assign(document.createElement(tag), properties));
  figure.id = `chart-${chart.name}`;
  const save = add("button", { textContent: "Save as SVG" }, add("h2", { textContent: chart.title }));
  const plot = add("div", { className: "plot" });
  add("p", { className: "note", textContent: chart.note });
  save.onclick = async () => {
    await drawChart(plot, chart);
    Plotly.downloadImage(plot, { format: "svg", filename: chart.name, width: 640, height: 380 });
  };
  const near = (entries) => entries.some((entry) => entry.isIntersecting) && drawChart(plot, chart);
  new IntersectionObserver(near, { rootMargin: "300px" }).observe(plot);
}

// A chart of one pair of hosts is shown only while that pair is chosen.
const pairs = [...new Set(charts.map((chart) => chart.pair).filter(Boolean))];
if (pairs.length) {
  const choice = document.getElementById("pair");
  for (const pair of pairs) choice.add(new Option(pair));
  document.getElementById("pairs").hidden = false;
  choice.onchange = () => {
    for (const chart of charts) chart.figure.hidden = Boolean(chart.pair) && chart.pair !== pairs[choice.selectedIndex];
  };
  choice.onchange();
}

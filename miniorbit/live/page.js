// The live view's main script: it asks the server for the state, and fills in the page.
const RETRY_MS = 2500, PACES = [0.1, 0.3, 1, 3, 10, 30, 100, 1e6], MOST_LISTED = 20;
let world, sky, state;

// Sets the page up for a run. `compare` has several, and what the user has chosen stays for the next.
function begin() {
  const earlier = sky;
  sky = new Sky(world, earlier?.view);
  if (earlier) return;
  for (const [n, id] of ["source", "destination"].entries()) {
    $(id).replaceChildren(...world.hosts.map((host) => new Option(nameOf(host), host)));
    $(id).selectedIndex = n;
  }
  $("traffic").hidden = world.hosts.length < 2;
  $("rate").value = Math.min(world.linkMbps / 2, 5 / world.rateScale);
  $("number").max = world.clusters.length - 1;
  $("scaled").textContent = world.rateScale === 1 ? "" : `before the rate scale of ${world.rateScale}`;
  document.querySelector("main").hidden = false;
}

function showFailures() {
  const buttons = [
    ...state.dead.map((satellite) => [`Repair satellite ${satellite}`, { action: "repair", satellite }]),
    ...sky.cutLinks().map(([satellite, neighbour]) => [`Restore link ${satellite}-${neighbour}`, { action: "restore", satellite, neighbour }]),
  ];
  const more = buttons.length > MOST_LISTED ? [`and ${count(buttons.length - MOST_LISTED)} more`] : [];
  update($("broken"), ...buttons.slice(0, MOST_LISTED).map((button) => actionButton(...button)), ...more);
}

function showEvents() {
  const events = state.events.filter(({ kind }) => ["", kind].includes($("kinds").value)).slice(0, 60);
  update($("events"), ...events.map(({ kind, time, text }) =>
    element("li", { className: kind }, element("span", { className: "note" }, `${time.toFixed(1)} s`), text)));
}

function showHeader() {
  const nouns = state.engine === "emulate" ? ["real switch", "real switches"] : ["simulated satellite"];
  update($("title"), `${state.app} on ${counted(world.clusters.length, ...nouns)}`);
  $("notice").hidden = !state.notice;
  update($("notice"), state.notice);
  update($("clock"), `${state.time.toFixed(1)}${world.endsS ? ` of ${count(world.endsS)}` : ""} s`);
  update($("progress"), state.progress);
  update($("health"), state.health.words);
  $("health").className = state.health.keeps_up ? "" : "behind";
  $("pause").hidden = false;
  update($("pause"), (state.paused ? "Resume" : "Pause") + (state.pace === null ? " the orbits" : ""));
  $("pace").parentElement.hidden = state.pace === null;
  if (state.pace !== null && document.activeElement !== $("pace")) {
    const paces = [...new Set([...PACES, state.pace])].sort((a, b) => a - b);
    update($("pace"), ...paces.map((pace) => new Option(pace === PACES.at(-1) ? "fastest" : `${pace}×`, pace)));
    $("pace").value = state.pace;
  }
  $("protocol").options[1].disabled = state.engine !== "emulate";
  update($("iperf"), state.engine === "emulate" ? "iperf3" : "Send");
  update($("totals"), `${count(state.totals.dropped)} in all, in ${counted(state.totals.hops, "hop")}`);
}

async function show(fresh) {
  const isNew = fresh.run && fresh.run !== world?.run;
  if (isNew) (world = await ask("world")), begin();
  if (fresh.run && fresh.run !== world.run) return; // the next run has just begun
  state = fresh;
  if (state.run) {
    await sky.show(state);
    for (const part of [showHeader, showPath, showFailures, showEvents]) part();
    if (!document.hidden || state.phase !== "running") drawCharts(state.charts, { all: state.phase !== "running" });
  }
  if (state.phase !== "running") return announce(`${state.app ?? "miniorbit"}: ${state.doing}…`);
  announce();
  if (!document.hidden) sky.inspector.refresh();
}

// The server holds each request until it has a new state, or for a second.
async function poll() {
  try {
    while (state?.phase !== "ended") {
      const response = await fetch(`state?after=${state?.serial ?? 0}&page=${PAGE}`);
      if (!response.ok) throw new TypeError(response.statusText);
      if (response.status !== 204) await show(await response.json()); // 204: nothing is new
    }
    await offerReport();
  } catch (error) {
    if (!(error instanceof TypeError)) console.error(error);
    const where = state?.report ? ` Its report is ${state.report}.` : state?.folder ? ` Look for its results in ${state.folder}.` : "";
    announce(`The run has ended, or cannot be reached.${where}`);
    setTimeout(poll, RETRY_MS);
  }
}

// Starts a ping or a flow between the hosts in the form.
async function start(event, action) {
  event.preventDefault();
  if (!$("pinging").reportValidity()) return;
  const [source, destination] = ["source", "destination"].map((id) => Number($(id).value));
  if (await act({ ...action, source, destination, duration_s: $("seconds").valueAsNumber })) choosePair([source, destination]);
}

$("pause").onclick = () => act({ action: state.paused ? "resume" : "pause" });
$("pace").onchange = () => act({ action: "pace", pace: Number($("pace").value) });
$("kinds").onchange = showEvents;
$("pinging").onsubmit = (event) => start(event, { action: "ping" });
$("sending").onsubmit = (event) =>
  start(event, { action: "iperf", protocol: $("protocol").value, rate_mbps: $("rate").value ? $("rate").valueAsNumber : null });
// After the run's end no new state comes that would draw the charts.
for (const cause of ["load", "resize"]) addEventListener(cause, () => state?.run && drawCharts(state.charts, { all: true }));
requestAnimationFrame(function animate(now) {
  sky?.animate(now);
  requestAnimationFrame(animate);
});
poll();

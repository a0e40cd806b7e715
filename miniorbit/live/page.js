// The live view's main script: it asks the server for the state, and fills in the page.
const POLL_MS = 250, PACES = [0.1, 0.3, 1, 3, 10, 30, 100, 1e6], MOST_LISTED = 20;
let world, sky, state, chosenPair;

const nameOf = (node) => world.ground[node][0];
const pairName = (ends) => ends.map(nameOf).join(" to ");

// Sets the page up for a run. `compare` has several, one after the other.
function begin() {
  sky = new Sky(world);
  chosenPair = undefined;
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

function choosePair(ends) {
  chosenPair = ends;
  if (ends) sky.view.face(...ends.map((node) => sky.groundPlace(node)));
  showPath();
}

function showPath() {
  const isOffered = state.paths.some((path) => String(path.ends) === String(chosenPair));
  const areHosts = (ends) => ends.every((end) => world.hosts.includes(end));
  const sessionHasEnded = chosenPair && !isOffered && !areHosts(chosenPair);
  if (state.paths.length && (chosenPair === undefined || sessionHasEnded)) {
    if (areHosts(state.paths[0].ends)) return choosePair(state.paths[0].ends);
    chosenPair = state.paths.at(-1).ends; // without moving the map, since sessions come and go
  }
  const pairs = [...new Set([...state.paths.map((path) => path.ends), chosenPair].filter(Boolean).map(String))];
  if (document.activeElement !== $("flow") || $("flow").value !== String(chosenPair ?? "")) {
    update($("flow"), new Option("none", ""), ...pairs.map((pair) => new Option(pairName(pair.split(",")), pair)));
    $("flow").value = String(chosenPair ?? "");
  }
  const stops = state.paths.find((path) => String(path.ends) === String(chosenPair))?.stops;
  sky.path = chosenPair && { ends: chosenPair, stops };
  sky.isStale = true;
  if (!stops) return update($("path"), element("span", { className: "note" }, chosenPair ? "No packet of this pair has arrived lately." : "Choose a path, or start a ping."));
  const parts = stops.flatMap((stop, n) => {
    if (stop < 0) return [` [${nameOf(~stop)}] `];
    const neighbour = stops[n + 1], title = `Cut link ${stop}-${neighbour}`;
    const scissors = actionButton("✂", { action: "cut", satellite: stop, neighbour }, { className: "acts link scissors", title, ariaLabel: title });
    return [linkButton(stop, () => sky.inspector.choose({ satellite: stop })), ...(neighbour >= 0 ? [scissors] : [])];
  });
  update($("path"), element("b", {}, `${pairName(chosenPair)}, ${hopsOf(stops)} hops:`), ...parts);
}

function showFailures() {
  const buttons = [
    ...state.dead.map((satellite) => [`Repair satellite ${satellite}`, { action: "repair", satellite }]),
    ...sky.cutLinks().map(([satellite, neighbour]) => [`Restore link ${satellite}-${neighbour}`, { action: "restore", satellite, neighbour }]),
  ];
  $("broken").hidden = !buttons.length;
  const more = buttons.length > MOST_LISTED ? [`and ${count(buttons.length - MOST_LISTED)} more`] : [];
  update($("broken"), ...buttons.slice(0, MOST_LISTED).map((button) => actionButton(...button)), ...more);
}

function showEvents() {
  const events = state.events.filter(({ kind }) => ["", kind].includes($("kinds").value)).slice(0, 60);
  update($("events"), ...events.map(({ kind, time, text }) =>
    element("li", { className: kind }, element("span", { className: "note" }, `${time.toFixed(1)} s`), text)));
}

function showHeader() {
  const where = state.engine === "emulate" ? "real switches" : "simulated satellites";
  update($("title"), `${state.app} on ${count(world.clusters.length)} ${where}`);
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
  update($("totals"), `${count(state.totals.dropped)} in all, in ${count(state.totals.hops)} hops`);
}

function announce(...parts) {
  $("banner").hidden = !parts.length;
  update($("banner"), ...parts);
  for (const control of document.querySelectorAll(".acts")) control.disabled = parts.length > 0;
}

// The server goes when the run has ended, so the page keeps the report in memory.
async function offerReport() {
  const words = state.error ? `The run has stopped early: ${state.error}` : "The run has ended.";
  announce(words);
  if (!state.report) return;
  const href = URL.createObjectURL(await (await fetch("report")).blob());
  announce(`${words} Its report is ${state.report}.`,
    element("a", { id: "open-report", href, target: "_blank" }, "Open the report"), element("a", { href, download: "report.html" }, "Save it"));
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

async function poll() {
  try {
    const response = await fetch(`state?after=${state?.serial ?? 0}`);
    if (!response.ok) throw new Error(response.statusText);
    const fresh = response.status === 204 ? null : await response.json(); // 204: nothing is new
    if (fresh) await show(fresh);
    if (state?.phase === "ended") return await offerReport();
    setTimeout(poll, POLL_MS);
  } catch (error) {
    if (!(error instanceof TypeError)) console.error(error);
    announce(`The run has ended, or cannot be reached.${state?.folder ? ` Its results are in ${state.folder}.` : ""}`);
    setTimeout(poll, 10 * POLL_MS);
  }
}

$("pause").onclick = () => act({ action: state.paused ? "resume" : "pause" });
$("pace").onchange = () => act({ action: "pace", pace: Number($("pace").value) });
$("kinds").onchange = showEvents;
$("flow").onchange = () => {
  choosePair($("flow").value ? $("flow").value.split(",").map(Number) : null);
  $("flow").blur(); // the list is kept still while it has the focus
};
$("traffic").onsubmit = async (event) => {
  event.preventDefault();
  const [source, destination] = ["source", "destination"].map((id) => Number($(id).value));
  const flow = { protocol: $("protocol").value, rate_mbps: $("rate").value ? $("rate").valueAsNumber : null };
  const action = { action: event.submitter.id, source, destination, duration_s: $("seconds").valueAsNumber };
  if (await act(action.action === "iperf" ? { ...action, ...flow } : action)) choosePair([source, destination]);
};
requestAnimationFrame(function animate(now) {
  sky?.animate(now);
  requestAnimationFrame(animate);
});
poll();

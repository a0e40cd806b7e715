// The list of pairs, and the chosen pair's path in words. routes.py gives their data.
const MOST_PAIRS_LISTED = 200;
let chosenPair, isUsersChoice = false; // the pair is undefined until one is chosen, and null for none

const nameOf = (node) => world.ground[node][0];
const pairName = (ends) => ends.map(nameOf).join(" to ");
const areHosts = (ends) => ends.every((end) => world.hosts.includes(end));
const offerOf = (ends) => state.pairs.find((offer) => String(offer.ends) === String(ends));

function choosePair(ends, { byUser = true } = {}) {
  [chosenPair, isUsersChoice] = [ends, byUser];
  if (ends) sky.view.face(...ends.map((node) => sky.groundPlace(node)));
  showPath();
}

function showPath() {
  const sessionHasEnded = chosenPair && !isUsersChoice && !areHosts(chosenPair) && !offerOf(chosenPair);
  if (state.pairs.length && (chosenPair === undefined || sessionHasEnded)) {
    if (areHosts(state.pairs[0].ends)) return choosePair(state.pairs[0].ends, { byUser: false });
    chosenPair = state.paths.at(-1)?.ends; // without moving the map, since sessions come and go
  }
  listPairs();
  const { stops, why } = offerOf(chosenPair) ?? {};
  sky.path = chosenPair && { ends: chosenPair, stops };
  sky.isStale = true;
  if (!chosenPair) return update($("path"), element("span", { className: "note" }, "Choose a path, or start a ping."));
  if (!stops) {
    const idle = areHosts(chosenPair) ? "This pair has no traffic now." : "This session is not running, or is not among those that the page follows.";
    return update($("path"), element("b", {}, `${pairName(chosenPair)}:`), element("span", {}, why ?? idle));
  }
  const parts = stepsOf(chosenPair, stops, world.ground).flatMap((step, n, steps) => {
    if (typeof step === "string") return [element("span", { className: "ground" }, step)];
    const neighbour = steps[n + 1], title = `Cut link ${step}-${neighbour}`;
    const scissors = actionButton("✂", { action: "cut", satellite: step, neighbour }, { className: "acts link scissors", title, ariaLabel: title });
    return [linkButton(step, () => sky.inspector.choose({ satellite: step })), ...(typeof neighbour === "number" ? [scissors] : [])];
  });
  update($("path"), element("b", {}, `${pairName(chosenPair)}, ${hopsInWords(stops)}:`), ...parts);
}

// While the list has the focus, new pairs go to its end and no pair leaves, so that nothing moves.
function listPairs() {
  const list = $("flow"), isHeld = document.activeElement === list && list.length < MOST_PAIRS_LISTED;
  const held = isHeld ? [...list.options].map((option) => option.value) : [];
  const pairs = new Set([...held, ...state.pairs.map((offer) => offer.ends), chosenPair].filter(Boolean).map(String));
  update(list, new Option("none", ""), ...[...pairs].map((pair) => new Option(pairName(pair.split(",")), pair)));
  if (list.value !== String(chosenPair ?? "")) list.value = String(chosenPair ?? "");
}

$("flow").onchange = () => choosePair($("flow").value ? $("flow").value.split(",").map(Number) : null);

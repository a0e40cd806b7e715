// The panel under the map, about the chosen satellite or cluster. details.py gives its data.
const DIRECTION_COLOURS = [ // as many as there are sets of a cluster's four neighbours
  "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#F0E442", "#7B3294", "#00E5FF", "#A6761D",
  "#76FF03", "#FF0000", "#0000FF", "#FF00FF", "#FFB000", "#556B2F", "#800020",
];

class Inspector {
  constructor(redraw) {
    Object.assign(this, { redraw, chosen: {}, askedAt: 0 });
    update($("details"));
    $("find").onsubmit = (event) => (event.preventDefault(), this.choose({ satellite: $("number").valueAsNumber }));
  }

  // Chooses {satellite}, {cluster} or nothing.
  choose(chosen) {
    Object.assign(this, { chosen, areas: undefined, askedAt: 0 });
    update($("details"));
    this.redraw();
    this.refresh();
  }

  // Asks for the details again, unless that was done a moment ago.
  async refresh() {
    const { chosen } = this, [kind] = Object.keys(chosen);
    if (!kind || performance.now() < this.askedAt + (kind === "cluster" ? 1900 : 900)) return;
    this.askedAt = Infinity;
    let parts;
    try {
      const facts = await ask(`${kind}/${chosen[kind]}`);
      const index = facts.areas && (await unpack(facts.areas, Int16Array));
      if (chosen !== this.chosen) return;
      parts = kind === "cluster" ? this.cluster(facts, index) : this.satellite(facts);
    } catch (error) {
      parts = $("details").firstChild ? null : [element("p", {}, error.message)];
    }
    if (chosen !== this.chosen) return;
    if (parts) update($("details"), ...parts);
    this.askedAt = performance.now();
  }

  link(kind, number) {
    return linkButton(`${kind} ${number}`, () => this.choose({ [kind]: number }));
  }

  heading(text, ...buttons) {
    return element("h2", {}, text, ...buttons, element("button", { onclick: () => this.choose({}) }, "Close"));
  }

  satellite(facts) {
    const { satellite, works } = facts, more = facts.terminalCount - facts.terminals.length;
    const ports = facts.ports.map(({ number, name, neighbour, state, delayMs, load, packets, drops }) => {
      const isIsl = neighbour !== undefined, action = state === "failed" ? "restore" : "cut";
      return [
        `${number} ${name}`, isIsl ? this.link("satellite", neighbour) : "ground", state ?? "", isIsl ? `${delayMs.toFixed(1)} ms` : "",
        `${(100 * load).toFixed(0)}%`, count(packets), count(drops),
        isIsl && works ? actionButton(action, { action, satellite, neighbour }, { className: "acts link" }) : "",
      ];
    });
    const rules = facts.rules.filter((rule) => this.showsUnused || rule.at(-1) > 0).map(([number, priority, match, actions, packets, bytes]) =>
      [number, priority, packets === null ? "–" : count(packets), count(bytes), match || "any", actions]);
    const which = !this.showsUnused ? "Only those that have matched packets are shown. " : facts.ruleCount > rules.length ? `These ${rules.length} are the busiest. ` : "";
    const toggle = () => (Object.assign(this, { showsUnused: !this.showsUnused, askedAt: 0 }), this.refresh());
    return [
      this.heading(`Satellite ${satellite}${works ? "" : " (failed)"}`, actionButton(works ? "Fail it" : "Repair it", { action: works ? "fail" : "repair", satellite })),
      element("p", {}, ...(facts.router ? [`Its router is ${facts.router.daemon.toUpperCase()}. `]
        : ["It is in ", this.link("cluster", facts.cluster), ", whose controller is on ", this.link("satellite", facts.controller), `, ${facts.controlDelayMs} ms away. `]),
        facts.terminalCount ? `It serves ${facts.terminals.join(", ")}${more ? ` and ${more} more` : ""}.` : "It serves no terminal.",
        facts.computer ? ` Its computer is the host ${facts.computer}.` : ""),
      element("div", { id: "ports", className: "scrolls" }, table(["Port", "To", "State", "Delay", "Load", "Packets", "Drops", ""], ports)),
      ...(facts.router ? this.router(facts.router) : []),
      element("p", {}, `Its flow table has ${counted(facts.ruleCount, "rule")}. ${which}`, linkButton(this.showsUnused ? "Hide the unused rules" : "Show the unused rules too", toggle)),
      element("div", { id: "rules" }, table(["Table", "Priority", "Packets", "Bytes", "Match", "Actions"], rules)),
    ];
  }

  router({ neighbours, routes, routeCount }) {
    const rows = routes.map(([name, address, next]) =>
      [name, address, element("span", {}, ...next.flatMap((far, n) => [n ? " or " : "", this.link("satellite", far)]))]);
    return [
      element("p", {}, "The daemon lists these neighbours:"),
      element("pre", { id: "neighbours", className: "scrolls" }, neighbours),
      element("p", {}, `It has routes to ${counted(routeCount, "terminal")}.${routeCount > rows.length ? ` These are the first ${rows.length}.` : ""}`),
      element("div", { id: "routerRoutes" }, table(["Terminal", "Address", "Next hop"], rows)),
    ];
  }

  cluster({ cluster, size, controller, directions }, index) {
    this.colours ??= new Map(); // a direction keeps its colour while the table changes
    const colours = (directions ?? []).map((next) => {
      const key = `${cluster}:${next}`, taken = [...this.colours.keys()].filter((other) => other.startsWith(`${cluster}:`));
      if (next[0] === cluster || !next.length) return next.length ? "#000000" : "#ffffff";
      if (!this.colours.has(key)) this.colours.set(key, DIRECTION_COLOURS[taken.length % DIRECTION_COLOURS.length]);
      return this.colours.get(key);
    });
    this.areas = index && { index, colours };
    this.redraw();
    const legend = (directions ?? []).map((next, n) => element("span", {}, element("i", { style: `background: ${colours[n]}55` }),
      next[0] === cluster ? "its own areas" : next.length ? `on to cluster ${next.join(" or ")}` : "no way"));
    return [
      this.heading(`Cluster ${cluster}`),
      element("p", {}, `It has ${counted(size, "satellite")}, ringed on the map. `,
        ...(controller === null ? ["Routers take no notice of clusters."] : ["Its controller is on ", this.link("satellite", controller), "."])),
      element("p", {}, directions ? "The map shows its geographic switching table: where it sends the packets for each area." : "This app has no geographic switching table to show here."),
      element("p", { id: "directions" }, ...legend),
    ];
  }
}

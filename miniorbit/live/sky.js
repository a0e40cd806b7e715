// The live map. It moves the satellites on between the server's states, and draws only when
// something has visibly changed, because the run needs the processor more.
const LEAST_MOVE_PX = 0.4, MOST_USERS_WITH_BEAMS = 300;

class Sky {
  // The `view` of an earlier run's map is taken over, with all that the user has set.
  constructor(world, view) {
    const redraw = () => (this.isStale = true);
    view = Object.assign(view ?? new MapView(world, redraw), { redraw });
    Object.assign(this, { world, view, inspector: new Inspector(redraw), frames: 0 });
    this.map = new ConstellationMap($("map"), world, this.view);
    this.map.onpick = (chosen) => this.inspector.choose(chosen);
    this.users = Object.values(world.ground).filter(([, kind]) => kind === "user").length;
  }

  groundPlace(node) {
    if (node in this.world.carriers) return placeOf(this.from[this.world.carriers[node]]);
    return this.state.moved[node] ?? this.world.ground[node][2][0];
  }

  // Takes a new state from the server.
  async show(state) {
    const [positions, links, loads, beams] = await Promise.all([
      unpack(state.positions, Int16Array), unpack(state.links, Uint8Array), unpack(state.loads, Uint8Array), unpack(state.beams, Int16Array),
    ]);
    const size = this.world.clusters.length, vector = (n) => vectorOf([positions[2 * n] / 100, positions[2 * n + 1] / 100]);
    const [from, to] = [0, size].map((first) => Array.from({ length: size }, (_, s) => vector(first + s)));
    const degreesAhead = Math.hypot(...from[0].map((part, i) => part - to[0][i])) / RADIAN;
    Object.assign(this, { state, links, loads, beams, from, to, degreesAhead, cameAt: performance.now(), isStale: true });
  }

  // Called each time before the browser paints.
  animate(now) {
    if (!this.state) return;
    const { state, from, to, view } = this;
    const share = state.phase === "running" ? Math.max(0, Math.min((now - this.cameAt) / 1000 / state.aheadS, 1)) : 0;
    if (!this.isStale && (share - this.share) * this.degreesAhead * this.map.projection?.perDegree < LEAST_MOVE_PX) return;
    Object.assign(this, { share, isStale: false, frames: this.frames + 1 });
    const { satellite, cluster } = this.inspector.chosen, beams = [];
    const showsAll = this.users <= MOST_USERS_WITH_BEAMS * view.zoom ** 2;
    this.beams.forEach((serving, beam) => {
      const node = this.world.nodes[beam >> 1];
      if (serving >= 0 && (showsAll || serving === satellite || this.world.ground[node][1] !== "user")) beams.push([node, serving]);
    });
    this.map.draw({
      places: from.map(([x, y, z], s) => placeOf([x + (to[s][0] - x) * share, y + (to[s][1] - y) * share, z + (to[s][2] - z) * share])),
      states: this.links, loads: this.loads, seam: state.seam, dead: state.dead, controllers: state.controllers,
      groundPlace: (node) => this.groundPlace(node),
      path: this.path, areas: this.inspector.areas,
      satellite: satellite < from.length ? satellite : undefined, cluster, beams,
    });
  }

  // The links that have been cut, each as its two satellites. A failed satellite's are left out.
  cutLinks() {
    const { neighbours } = this.world, dead = new Set(this.state.dead), cut = [];
    this.links.forEach((state, link) => {
      const ends = state === LINK_FAILED ? [link >> 2, neighbours[link]] : [];
      if (ends[0] < ends[1] && !ends.some((end) => dead.has(end))) cut.push(ends);
    });
    return cut;
  }
}

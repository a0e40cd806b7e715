// The map of a constellation, which the report and the live view share. It needs projection.js.
const CLUSTER_COLOURS = ["#0072B2", "#009E73", "#56B4E9", "#CC79A7", "#E69F00", "#555555"];
const FIBRE_COLOUR = "#8250df", FAILED_COLOUR = "#d1242f", PATH_COLOUR = "#19c3d6", BEAM_COLOUR = "#2da44e80";
const LOAD_STOPS = [[255, 222, 140], [247, 148, 61], [207, 58, 75], [122, 23, 110], [40, 11, 84]];
const LINK_OFF = 1, LINK_FAILED = 2; // as in backdrop.py
const LOAD_STEPS = 10, MANY_SATELLITES = 400;
const AREA_DEG = 3, AREA_COLUMNS = 120, AREA_ROWS = 58; // as in ground/areas.py

// Decodes an array that backdrop.py has packed, into a typed array of the class Kind.
async function unpack(text, Kind) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let n = 0; n < bytes.length; n++) bytes[n] = letters.charCodeAt(n);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Kind(await new Response(stream).arrayBuffer());
}

function loadColour(percent) {
  const at = Math.min(percent / 25, 3.999), [low, high] = LOAD_STOPS.slice(Math.floor(at));
  return `rgb(${low.map((part, i) => Math.round(part + (high[i] - part) * (at % 1)))})`;
}

const count = (number) => number.toLocaleString("en");
const counted = (number, noun, plural = `${noun}s`) => `${count(number)} ${number === 1 ? noun : plural}`;

// In a path, a negative stop is on the ground: it is the node with the number ~stop.
function hopsInWords(stops) {
  const hops = stops.filter((stop, n) => stop >= 0 && stops[n + 1] >= 0).length;
  return hops ? counted(hops, "hop") : "no hop between satellites";
}

// A path's steps for a reader: a number for each satellite, and words for what is on the ground.
// A path that only crosses satellites needs no words.
function stepsOf(ends, stops, ground) {
  if (stops.length && stops.every((stop) => stop >= 0)) return stops;
  return [~ends[0], ...stops, ~ends[1]].flatMap((stop, n, all) => {
    if (stop >= 0) return [stop];
    const [name, kind] = ground[~stop], title = { gateway: "gateway ", pop: "PoP " }[kind] ?? "";
    return [...(all[n - 1] < 0 ? ["fibre"] : []), `[${title}${name}]`];
  });
}

// What the maps of one page look at. It reads the page's controls for the view, shell and links.
class MapView {
  constructor(world, redraw) {
    const $ = (id) => document.getElementById(id);
    Object.assign(this, { redraw, lon: 10, lat: 25, zoom: 1 });
    $("shell").replaceChildren(...["all", ...world.shells.map((shell) => shell.name)].map((name) => new Option(name)));
    $("shell").parentElement.hidden = world.shells.length < 2;
    $("fibre").hidden = !world.fibres.length;
    $("users").hidden = !Object.values(world.ground).some(([, kind]) => kind === "user");
    $("computers").hidden = !Object.keys(world.carriers).length;
    $("scale").style.background = `linear-gradient(to right, ${[0, 25, 50, 75, 100].map(loadColour)})`;
    $("idle").checked = world.shells.length < 2;
    const read = () => {
      Object.assign(this, { globe: $("view").value === "globe", shell: $("shell").selectedIndex - 1, showsIdle: $("idle").checked });
      this.byShell = this.shell < 0 && world.shells.length > 1;
      $("colouring").textContent = this.byShell ? "shell" : "cluster";
    };
    read();
    $("view").onchange = $("shell").onchange = $("idle").onchange = window.onresize = () => (read(), this.redraw());
    $("zoom-in").onclick = () => this.magnify(1.5);
    $("zoom-out").onclick = () => this.magnify(1 / 1.5);
  }

  magnify(factor) {
    this.zoom = Math.max(1, Math.min(40, this.zoom * factor));
    this.redraw();
  }

  // Turns the map to the middle between two places, and zooms in if they are close together.
  face(from, to) {
    const apart = Math.max(Math.abs(wrapped(to[0] - from[0])), 2 * Math.abs(to[1] - from[1]));
    this.lon = wrapped(from[0] + wrapped(to[0] - from[0]) / 2);
    this.lat = (from[1] + to[1]) / 2;
    this.zoom = apart < 5 ? 12 : apart < 30 ? 4 : 1;
  }
}

class ConstellationMap {
  // `world` is backdrop.py's data, and `ground`: each node's name, kind and track, by its number.
  constructor(canvas, world, view) {
    Object.assign(this, { canvas, world, view, pen: canvas.getContext("2d", { alpha: false }) });
    this.earth = document.createElement("canvas"); // drawn again only when the view changes
    this.tags = [];
    let dragged = 0;
    canvas.onpointerdown = (event) => ((dragged = 0), canvas.setPointerCapture(event.pointerId));
    canvas.onpointermove = (event) => {
      if (!event.buttons || !this.projection) return;
      const { perDegree, lat } = this.projection;
      dragged += Math.abs(event.movementX) + Math.abs(event.movementY);
      view.lon = wrapped(view.lon - event.movementX / perDegree);
      view.lat = Math.max(-90, Math.min(90, lat + event.movementY / perDegree));
      view.redraw();
    };
    canvas.onclick = (event) => dragged < 5 && this.onpick?.(this.pick(event.offsetX, event.offsetY));
    canvas.onwheel = (event) => {
      if (!event.ctrlKey) return; // a plain wheel scrolls the page, and a pinch counts as Ctrl
      event.preventDefault();
      view.magnify(Math.exp(-Math.sign(event.deltaY) / 6));
    };
  }

  // Returns the satellite at a point of the canvas, or else the cluster there.
  pick(x, y) {
    const tag = this.tags.find((tag) => Math.abs(tag.x - x) < 12 && Math.abs(tag.y - y) < 8);
    if (tag) return { cluster: tag.cluster };
    let satellite = null, least = 80;
    this.points?.forEach((point, number) => {
      const distance = Math.hypot(point.x - x, point.y - y);
      if (point.seen && distance < least && this.shows(number)) [satellite, least] = [number, distance];
    });
    if (satellite === null) return {};
    return least < this.dotRadius + 5 ? { satellite } : { cluster: this.world.clusters[satellite] };
  }

  shows(satellite) {
    const [from, until] = this.world.shells[this.view.shell]?.range ?? [0, Infinity];
    return from <= satellite && satellite < until;
  }

  // Draws a scene. It has each satellite's `places`, each link's `states` and `loads`, the `seam`,
  // `groundPlace(node)`, and maybe a `path`. The live view adds `beams` (pairs of a node and a
  // satellite), `dead`, `controllers`, the chosen `satellite` or `cluster`, and `areas`.
  draw(scene) {
    const { canvas, pen, view, world } = this, ratio = window.devicePixelRatio, width = canvas.clientWidth;
    const height = Math.round(view.globe ? Math.min(width, 620) : width / 2);
    if (!width) return;
    const projection = (this.projection = new Projection(view, width, height));
    const key = [width, height, ratio, view.globe, view.lon, view.lat, view.zoom].join();
    if (key !== this.earthKey || scene.areas !== this.areas) this.drawEarth(ratio, scene.areas);
    this.earthKey = key;
    if (canvas.width !== this.earth.width || canvas.height !== this.earth.height)
      Object.assign(canvas, { width: this.earth.width, height: this.earth.height });
    pen.resetTransform();
    pen.drawImage(this.earth, 0, 0);
    pen.scale(ratio, ratio);

    const size = scene.places.length, ground = (node) => projection.point(scene.places[world.carriers[node]] ?? scene.groundPlace(node));
    const spacing = projection.perDegree * Math.sqrt(41253 / size); // between satellites, in pixels
    this.dotRadius = Math.max(1, Math.min(4, spacing / 9));
    this.points = scene.places.map((place) => projection.point(place));
    if (scene.seam !== null) {
      const steps = [scene.seam, scene.seam + 180].flatMap((lon) => [-89, -45, 0, 45].map((lat) => [[lon, lat], [lon, Math.min(lat + 45, 89)]]));
      this.lines(steps.map((step) => step.map((place) => projection.point(place))), "#57606a", 1.2, [7, 6]);
    }
    const stops = scene.path?.stops ? [~scene.path.ends[0], ...scene.path.stops, ~scene.path.ends[1]] : [];
    const corners = stops.map((stop) => (stop < 0 ? ground(~stop) : this.points[stop]));
    const path = corners.slice(1).map((corner, n) => [corners[n], corner]);
    const bold = size < MANY_SATELLITES ? Math.min(1.4, width / 500) : Math.min(1.4, spacing / 25);
    pen.lineCap = "round";
    this.lines(path, PATH_COLOUR, 4 + 5 * bold); // a halo, so that the links' loads show on top
    pen.lineCap = "butt";
    this.drawLinks(scene, bold);
    this.lines((scene.beams ?? []).filter(([, s]) => this.shows(s)).map(([node, s]) => [ground(node), this.points[s]]), BEAM_COLOUR, 0.7);
    this.lines(world.fibres.map((ends) => ends.map(ground)), FIBRE_COLOUR, 0.7);
    this.lines(path.filter((_, n) => stops[n] < 0 && stops[n + 1] < 0), FIBRE_COLOUR, 2);
    this.drawGround(ground);
    this.drawSatellites(scene, stops);
    this.drawTags(scene, spacing);
    this.labelled = [];
    for (const node of [...stops.slice(1, -1).filter((stop) => stop < 0).map((stop) => ~stop), ...(scene.path?.ends ?? [])]) {
      this.drawNodes([ground(node)], world.ground[node][1], true);
      this.label(ground(node), world.ground[node][0]);
    }
    if (scene.satellite !== undefined) this.label(this.points[scene.satellite], `sat ${scene.satellite}`);
  }

  // Draws the oceans and the land. `areas` has `colours`, and an `index` into them for each area.
  drawEarth(ratio, areas) {
    const { earth, projection } = this;
    Object.assign(earth, { width: projection.width * ratio, height: projection.height * ratio });
    const pen = earth.getContext("2d", { alpha: false });
    pen.scale(ratio, ratio);
    pen.fillStyle = "#fff";
    pen.fillRect(0, 0, projection.width, projection.height);
    const fill = (fillStyle, trace) => (pen.beginPath(), trace(), Object.assign(pen, { fillStyle }).fill());
    fill("#f1f6fb", () => projection.outline(pen));
    for (const shape of this.world.coast) fill("#dde1d8", () => projection.polygon(pen, shape));
    (this.areas = areas)?.colours.forEach((colour, n) =>
      fill(colour + "55", () => {
        for (let cell = 0; cell < AREA_ROWS * AREA_COLUMNS; cell++) {
          if (areas.index[1 + cell] !== n) continue; // area 0 is the south cap
          const first = cell, south = Math.floor(cell / AREA_COLUMNS) * AREA_DEG - 87, north = south + AREA_DEG;
          while ((cell + 1) % 4 && areas.index[2 + cell] === n) cell++; // up to four areas at once
          const west = (first % AREA_COLUMNS) * AREA_DEG - 180, east = west + (cell + 1 - first) * AREA_DEG;
          projection.polygon(pen, [west, south, east, south, east, north, west, north]);
        }
      }),
    );
  }

  // Draws the links between satellites, coloured by the load of their busier direction.
  drawLinks({ states, loads }, bold) {
    const { points, view } = this, { neighbours } = this.world, isMany = points.length >= MANY_SATELLITES;
    const idle = [], off = [], failed = [], loaded = Array.from({ length: LOAD_STEPS + 1 }, () => []);
    for (let link = 0; link < neighbours.length; link++) {
      const satellite = link >> 2, other = neighbours[link];
      if (other < satellite || !this.shows(satellite)) continue;
      const load = Math.max(loads[link], loads[4 * other + ((link & 3) ^ 1)]);
      const kind = states[link] ? (states[link] === LINK_OFF ? off : failed) : load >= 2 ? loaded[Math.round((load * LOAD_STEPS) / 100)] : idle;
      kind.push([points[satellite], points[other]]);
    }
    if (view.showsIdle) {
      this.lines(idle, isMany ? "#cfd8e2" : "#c3cdd8", 0.6);
      if (!isMany || view.zoom > 1) this.lines(off, "#b4bcc5", 0.7, [1, 4]);
    }
    loaded.forEach((lines, step) => {
      const load = (100 * step) / LOAD_STEPS;
      this.lines(lines, loadColour(load), Math.max(0.9, bold * (1 + load / 45)));
    });
    this.lines(failed, FAILED_COLOUR, 2, [3, 3]);
  }

  drawGround(ground) {
    this.nodesByKind ??= Object.entries(this.world.ground).reduce((kinds, [node, [, kind]]) => ((kinds[kind] ??= []).push(node), kinds), {});
    const isShown = (node) => !(node in this.world.carriers) || this.shows(this.world.carriers[node]);
    for (const [kind, nodes] of Object.entries(this.nodesByKind)) this.drawNodes(nodes.filter(isShown).map(ground), kind, false);
  }

  // Draws ground nodes in the shape that the legend gives their kind. Those on the path are larger.
  drawNodes(points, kind, areOnPath) {
    const small = this.projection.width < 500 ? 0.7 : 1;
    if (kind === "user") this.marks(points, "#8d9a86", areOnPath ? 4 : 0.7 * Math.min(2, Math.sqrt(this.view.zoom)));
    else if (kind === "onboard") this.squares(points, areOnPath ? "#000" : "#57606a", this.dotRadius + (areOnPath ? 3 : 1.5));
    else if (kind === "pop") this.marks(points, FIBRE_COLOUR, areOnPath ? 5 : 2.6 * small);
    else this.marks(points, areOnPath ? "#000" : "#57606a", areOnPath ? 5 : 2.6 * small, true);
  }

  // Draws the outline of a square round each point.
  squares(points, colour, radius) {
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: Math.min(1.2, radius / 4) });
    for (const { x, y, seen } of points) if (seen) this.pen.strokeRect(x - radius, y - radius, 2 * radius, 2 * radius);
  }

  drawSatellites({ dead = [], satellite, cluster }, stops) {
    const { points, world, dotRadius } = this, groups = CLUSTER_COLOURS.map(() => []);
    world.shells.forEach(({ range: [from, until] }, shell) => {
      for (let s = from; s < until && this.shows(s); s++)
        groups[(this.view.byShell ? shell : world.clusterColours[world.clusters[s]]) % groups.length].push(points[s]);
    });
    const ringed = points.filter((_, s) => s === satellite || world.clusters[s] === cluster);
    this.marks(ringed, "#000", dotRadius + (ringed.length > 1 ? 1.5 : 4));
    this.marks(stops.filter((stop) => stop >= 0).map((stop) => points[stop]), "#000", dotRadius + 1.2);
    groups.forEach((group, n) => this.marks(group, CLUSTER_COLOURS[n], dotRadius));
    for (const number of dead) this.label(points[number], "✕", FAILED_COLOUR, true);
  }

  // Writes each cluster's number beside its controller, where there is room for that.
  drawTags({ controllers = [] }, spacing) {
    const { pen, view, world } = this, shown = controllers.filter((s) => this.shows(s));
    const hasRoom = !view.byShell && spacing * Math.sqrt(world.clusters.length / shown.length) > 60;
    this.tags = (hasRoom ? shown : []).filter((s) => this.points[s].seen)
      .map((s) => ({ x: this.points[s].x + 16, y: this.points[s].y - 11, cluster: world.clusters[s] }));
    Object.assign(pen, { font: "600 10px system-ui, sans-serif", textAlign: "center" });
    for (const { x, y, cluster } of this.tags) {
      pen.fillStyle = CLUSTER_COLOURS[world.clusterColours[cluster]];
      pen.fillRect(x - 12, y - 6, 24, 12);
      pen.fillStyle = "#fff";
      pen.fillText(`c${cluster}`, x, y + 4);
    }
  }

  lines(pairs, strokeStyle, lineWidth, dash = []) {
    const pen = Object.assign(this.pen, { strokeStyle, lineWidth, lineJoin: "round" });
    pen.setLineDash(dash);
    pairs.forEach(([from, to], n) => {
      if (n % 16 === 0) pen.beginPath(); // short paths are drawn faster than one long path
      this.projection.arc(pen, from, to);
      if (n % 16 === 15 || n === pairs.length - 1) pen.stroke();
    });
    pen.setLineDash([]);
  }

  marks(points, fillStyle, radius, triangle = false) {
    const pen = Object.assign(this.pen, { fillStyle });
    for (const { x, y, seen } of points) {
      if (!seen) continue;
      if (radius < 2 && !triangle) {
        pen.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
        continue;
      }
      pen.beginPath();
      if (triangle) for (const [dx, dy] of [[0, -1.2], [1, 0.7], [-1, 0.7]]) pen.lineTo(x + dx * radius, y + dy * radius);
      else pen.arc(x, y, radius, 0, 7);
      pen.fill();
    }
  }

  label({ x, y, seen }, text, fillStyle = "#000", centred = false) {
    if (!seen) return;
    const left = x > this.projection.width * 0.85, textAlign = centred ? "center" : left ? "right" : "left";
    Object.assign(this.pen, { font: "600 13px system-ui, sans-serif", textAlign, fillStyle, lineWidth: 3, strokeStyle: "#fff" });
    const at = centred ? [x, y + 5] : [x + (left ? -7 : 7), y + 16];
    while (!centred && this.labelled.some(([x, y]) => Math.abs(x - at[0]) < 60 && Math.abs(y - at[1]) < 13)) at[1] += 5;
    if (!centred) this.labelled.push(at);
    for (const draw of ["strokeText", "fillText"]) this.pen[draw](text, ...at);
  }
}

// The world map: one canvas for each app, flat or as a globe. atlas.py packs its data.
(async (atlas) => {
  const $ = (id) => document.getElementById(id);
  if (!atlas) return $("atlas").remove();

  const CLUSTER_COLOURS = ["#0072B2", "#009E73", "#56B4E9", "#CC79A7", "#E69F00", "#555555"];
  const FIBRE_COLOUR = "#8250df";
  const LOAD_STOPS = [[255, 222, 140], [247, 148, 61], [207, 58, 75], [122, 23, 110], [40, 11, 84]];
  // OFF is a link state from atlas.py. FORE and RIGHT are columns among a satellite's four links.
  const OFF = 1, FORE = 0, RIGHT = 3, RADIAN = Math.PI / 180;

  // Decodes an array that atlas.py packed, into a typed array of the class Kind.
  async function unpack(text, Kind) {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Kind(await new Response(stream).arrayBuffer());
  }
  const positions = await unpack(atlas.positions, Int16Array);
  const states = await unpack(atlas.links, Uint8Array);
  const size = atlas.clusters.length;
  const facing = { lon: 40, lat: 35 };

  function loadColour(percent) {
    const at = Math.min(percent / 25, 3.999), [low, high] = LOAD_STOPS.slice(Math.floor(at));
    return `rgb(${low.map((part, i) => Math.round(part + (high[i] - part) * (at % 1)))})`;
  }

  // The unit vector from the Earth's centre to a place.
  const vector = ([lon, lat]) => [
    Math.cos(lat * RADIAN) * Math.cos(lon * RADIAN),
    Math.cos(lat * RADIAN) * Math.sin(lon * RADIAN),
    Math.sin(lat * RADIAN),
  ];

  // Points along the great circle, so that links bend as they should on a flat map.
  function arc(from, to) {
    const apart = Math.max(Math.abs(from[0] - to[0]), Math.abs(from[1] - to[1]));
    const pieces = Math.min(24, Math.ceil(apart / 8));
    if (pieces < 2) return [from, to];
    const a = vector(from), b = vector(to);
    return Array.from({ length: pieces + 1 }, (_, n) => {
      const [x, y, z] = a.map((part, i) => part + ((b[i] - part) * n) / pieces);
      return [Math.atan2(y, x) / RADIAN, Math.atan2(z, Math.hypot(x, y)) / RADIAN];
    });
  }

  // Draws on one canvas, as a flat map or a globe. A place is [longitude, latitude] in degrees.
  class Painter {
    constructor(canvas, globe) {
      const ratio = window.devicePixelRatio, width = canvas.clientWidth;
      const height = globe ? Math.min(width * 0.8, 640) : width / 2;
      Object.assign(canvas, { width: width * ratio, height: height * ratio });
      Object.assign(this, { pen: canvas.getContext("2d"), globe, width, height, radius: height / 2 - 4 });
      this.pen.scale(ratio, ratio);
      this.pen.lineJoin = this.pen.lineCap = "round";
    }

    // Returns a place's x and y on the canvas, and whether it is visible.
    // Places on the far side of the globe are moved to its rim.
    project([lon, lat]) {
      if (!this.globe) return [((lon + 180) / 360) * this.width, ((90 - lat) / 180) * this.height, true];
      const [x, y, z] = vector([lon - facing.lon, lat]), tilt = facing.lat * RADIAN;
      const up = z * Math.cos(tilt) - x * Math.sin(tilt), seen = x * Math.cos(tilt) + z * Math.sin(tilt) > 0;
      const scale = this.radius / (seen ? 1 : Math.hypot(y, up) || 1);
      return [this.width / 2 + scale * y, this.height / 2 - scale * up, seen];
    }

    earth() {
      const { pen } = this;
      pen.beginPath();
      if (this.globe) pen.arc(this.width / 2, this.height / 2, this.radius, 0, 7);
      else pen.rect(0, 0, this.width, this.height);
      pen.fillStyle = "#f1f6fb";
      pen.fill();
      Object.assign(pen, { fillStyle: "#e0e3dc", strokeStyle: "#c3c8bf", lineWidth: 0.6 });
      for (const shape of atlas.coast) {
        const points = Array.from({ length: shape.length / 2 }, (_, n) => this.project(shape.slice(2 * n, 2 * n + 2)));
        if (!points.some((point) => point[2])) continue;
        pen.beginPath();
        for (const [x, y] of points) pen.lineTo(x, y);
        pen.fill();
        pen.stroke();
      }
    }

    lines(lines, strokeStyle, lineWidth, dash = []) {
      const pen = Object.assign(this.pen, { strokeStyle, lineWidth });
      pen.setLineDash(dash);
      pen.beginPath();
      for (const line of lines) {
        const points = line.map((place) => this.project(place));
        points.forEach(([x, y, seen], n) => {
          const [lastX, lastY, lastSeen] = points[n - 1] ?? [];
          if (!seen || !lastSeen) return pen.moveTo(x, y);
          if (!this.globe && Math.abs(x - lastX) > this.width / 2) {
            const shift = Math.sign(lastX - x) * this.width; // across the date line
            pen.lineTo(x + shift, y);
            pen.moveTo(lastX - shift, lastY);
          }
          pen.lineTo(x, y);
        });
      }
      pen.stroke();
      pen.setLineDash([]);
    }

    mark(place, colour, radius, triangle = false) {
      const [x, y, seen] = this.project(place), { pen } = this;
      if (!seen) return;
      pen.beginPath();
      if (triangle) for (const [dx, dy] of [[0, -1.2], [1, 0.7], [-1, 0.7]]) pen.lineTo(x + dx * radius, y + dy * radius);
      else pen.arc(x, y, radius, 0, 7);
      pen.fillStyle = colour;
      pen.fill();
    }

    label(place, text) {
      const [x, y, seen] = this.project(place), left = x > this.width * 0.85;
      if (!seen) return;
      Object.assign(this.pen, { font: "600 13px system-ui, sans-serif", textAlign: left ? "right" : "left" });
      Object.assign(this.pen, { lineWidth: 4, strokeStyle: "#fff", fillStyle: "#000" });
      for (const draw of ["strokeText", "fillText"]) this.pen[draw](text, x + (left ? -7 : 7), y + 16);
    }
  }

  // Draws the links between satellites, coloured by the load of their busier direction.
  // at(satellite) gives a satellite's place in this frame.
  function drawLinks(painter, app, frame, at, [from, until], hidesIdle) {
    const idle = [], off = [], failed = [], loaded = [], first = frame * size * 4;
    for (let satellite = from; satellite < until; satellite++) {
      for (const column of [FORE, RIGHT]) {
        const link = satellite * 4 + column, other = atlas.neighbours[link];
        if (other < 0) continue;
        const line = arc(at(satellite), at(other)), state = states[first + link];
        const load = Math.max(app.loads[first + link], app.loads[first + other * 4 + (column ^ 1)]);
        if (state) (state === OFF ? off : failed).push(line);
        else if (load >= 2) loaded.push([load, line]);
        else idle.push(line);
      }
    }
    const bold = size < 400 ? 1.7 : 0.8;
    painter.lines(hidesIdle ? [] : idle, size < 400 ? "#b9c4d0" : "#d3dbe4", 0.6);
    painter.lines(hidesIdle ? [] : off, "#8c959f", 0.8, [1, 3]);
    painter.lines(failed, "#d55e00", 1.6, [1, 3]);
    for (const [load, line] of loaded.sort((a, b) => a[0] - b[0]))
      painter.lines([line], loadColour(load), bold * (1 + load / 30));
  }

  // Redraws every app's map at the time that the slider shows.
  function draw() {
    const frame = Number($("time").value), time = atlas.times[frame], chosen = $("flow").selectedIndex - 1;
    const at = (s) => [positions[(frame * size + s) * 2] / 100, positions[(frame * size + s) * 2 + 1] / 100];
    const placeOf = ([, , track]) => track[frame] ?? track[0];
    const flow = atlas.flows[chosen], running = flow && flow.span[0] <= time && time <= flow.span[1];
    const shell = $("shell").selectedIndex - 1, byShell = shell < 0 && atlas.shells.length > 1;
    $("colouring").textContent = byShell ? "shell" : "cluster";
    $("clock").textContent = `${time.toFixed(atlas.times.at(-1) < 200 ? 1 : 0)} s`;
    for (const app of atlas.apps) {
      const painter = new Painter(app.canvas, $("view").value === "globe");
      painter.earth();
      for (const site of Object.values(atlas.ground))
        if (site[1] === "user") painter.mark(placeOf(site), "#9aa392", 0.7);
      for (const side of atlas.seam ? [0, 180] : []) {
        const lon = ((((atlas.seam[frame] + side + 180) % 360) + 360) % 360) - 180;
        painter.lines([Array.from({ length: 37 }, (_, n) => [lon, 5 * n - 90])], "#57606a", 1.3, [7, 6]);
      }
      for (const [number, { range }] of atlas.shells.entries()) {
        if (shell >= 0 && number !== shell) continue;
        drawLinks(painter, app, frame, at, range, byShell && size >= 400);
        for (let s = range[0]; s < range[1]; s++) {
          const colour = byShell ? number : atlas.clusterColours[atlas.clusters[s]];
          painter.mark(at(s), CLUSTER_COLOURS[colour % 6], size < 400 ? 3.2 : 1.2);
        }
      }
      painter.lines(atlas.fibres.map((ends) => arc(...ends.map((end) => placeOf(atlas.ground[end])))), FIBRE_COLOUR, 0.7);
      for (const site of Object.values(atlas.ground))
        if (site[1] !== "user") painter.mark(placeOf(site), site[1] === "pop" ? FIBRE_COLOUR : "#3d444d", 2.6, site[1] !== "pop");

      const path = running ? app.paths[chosen].findLast(([since]) => since <= time)?.[1] : undefined;
      app.caption.textContent = !flow ? "" : path ? `${hops(path)} hops: satellites ${brief(path)}` : "no packets of this flow now";
      const ends = flow ? flow.ends.map((end) => atlas.ground[end]) : [];
      if (path) {
        const stops = [~flow.ends[0], ...path, ~flow.ends[1]];
        const places = stops.map((stop) => (stop < 0 ? placeOf(atlas.ground[~stop]) : at(stop)));
        const line = places.slice(1).map((place, n) => arc(places[n], place));
        painter.lines(line, "#fff", 3.2);
        painter.lines(line, "#000", 1.8);
        painter.lines(line.filter((_, n) => stops[n] < 0 && stops[n + 1] < 0), FIBRE_COLOUR, 2.2);
      }
      const gateways = (path ?? []).filter((stop) => stop < 0).map((stop) => atlas.ground[~stop]);
      for (const end of [...gateways, ...ends]) {
        painter.mark(placeOf(end), "#000", 5, true);
        painter.label(placeOf(end), end[0]);
      }
    }
  }

  // In a path, a negative stop is a gateway: the ground node with the number ~stop.
  const hops = (path) => path.filter((stop, n) => stop >= 0 && path[n + 1] >= 0).length;
  const brief = (path) =>
    (path.length > 12 ? [...path.slice(0, 5), "…", ...path.slice(-5)] : path)
      .map((stop) => (stop < 0 ? `[${atlas.ground[~stop][0]}]` : stop))
      .join(" ");

  // Shows the selected flow. If it is not running at the slider's time, moves to its last frame.
  function chooseFlow() {
    const [from, until] = atlas.flows[$("flow").selectedIndex - 1]?.span ?? [0, Infinity];
    const time = atlas.times[$("time").value];
    if (time < from || time > until) $("time").value = atlas.times.findLastIndex((t) => t <= until);
    draw();
  }

  for (const app of atlas.apps) {
    const figure = $("maps").appendChild(document.createElement("figure"));
    const caption = figure.appendChild(document.createElement("figcaption"));
    caption.appendChild(document.createElement("b")).textContent = app.name;
    app.caption = Object.assign(caption.appendChild(document.createElement("span")), { className: "note" });
    app.canvas = figure.appendChild(document.createElement("canvas"));
    app.loads = await unpack(app.loads, Uint8Array);
    app.canvas.onpointermove = (event) => {
      if (!event.buttons || $("view").value !== "globe") return;
      facing.lon -= event.movementX / 3;
      facing.lat = Math.max(-90, Math.min(90, facing.lat + event.movementY / 3));
      draw();
    };
  }
  for (const name of ["none", ...atlas.flows.map((flow) => flow.name)]) $("flow").add(new Option(name));
  for (const name of ["all", ...atlas.shells.map((shell) => shell.name)]) $("shell").add(new Option(name));
  $("shell").parentElement.hidden = atlas.shells.length < 2;
  $("fibre").hidden = !atlas.fibres.length;
  $("scale").style.background = `linear-gradient(to right, ${[0, 25, 50, 75, 100].map(loadColour)})`;
  $("time").max = atlas.times.length - 1;
  $("time").value = Math.floor(atlas.times.length / 2);
  const middle = atlas.times[$("time").value];
  $("flow").selectedIndex = 1 + Math.max(atlas.flows.length ? 0 : -1, atlas.flows.findIndex((flow) => flow.span[1] >= middle));

  let playing = null;
  $("play").onclick = () => {
    $("play").textContent = playing ? "Play" : "Pause";
    playing = playing ? clearInterval(playing) : setInterval(() => {
      $("time").value = (Number($("time").value) + 1) % atlas.times.length;
      draw();
    }, 150);
  };
  $("time").oninput = $("view").onchange = $("shell").onchange = window.onresize = draw;
  $("flow").onchange = chooseFlow;
  chooseFlow();
  $("atlas").dataset.ready = "yes";
})(report.atlas);

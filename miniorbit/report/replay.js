// Plays a finished run on one map for each app. atlas.py packs the data.
(async (atlas) => {
  const $ = (id) => document.getElementById(id);
  if (!atlas) return $("atlas").remove();
  const size = atlas.clusters.length, view = new MapView(atlas, draw);
  const chosenFlow = () => atlas.flows[$("flow").selectedIndex - 1];
  const groundPlace = (node) => {
    const frame = Number($("time").value), at = 2 * (frame * size + atlas.carriers[node]), track = atlas.ground[node][2];
    return node in atlas.carriers ? [0, 1].map((axis) => atlas.orbits[0].positions[at + axis] / 100) : track[frame] ?? track[0];
  };

  // A path in words. Of a long row of satellites, it names the first and the last five.
  function brief(ends, stops) {
    const rows = [[]];
    for (const step of stepsOf(ends, stops, atlas.ground)) typeof step === "number" ? rows.at(-1).push(step) : rows.push(step, []);
    const named = (row) => `satellite${row.length > 1 ? "s" : ""} ${(row.length > 12 ? [...row.slice(0, 5), "…", ...row.slice(-5)] : row).join(" ")}`;
    return rows.filter((row) => row.length).map((row) => (Array.isArray(row) ? named(row) : row)).join(" ");
  }

  // Redraws every app's map at the time that the slider shows.
  function draw() {
    const frame = Number($("time").value), time = atlas.times[frame], flow = chosenFlow();
    $("clock").textContent = `${time.toFixed(atlas.times.at(-1) < 200 ? 1 : 0)} s${time < atlas.warmup ? ", warm-up" : ""}`;
    for (const app of atlas.apps.filter((app) => app.map)) {
      const { positions, seam } = atlas.orbits[app.orbits], first = frame * size;
      const stops = app.paths[atlas.flows.indexOf(flow)]?.findLast(([since]) => since <= frame)?.[1];
      app.caption.textContent = !flow ? "" : stops ? `${hopsInWords(stops)}: ${brief(flow.ends, stops)}` : "no packets of this flow arrive now";
      app.map.draw({
        places: Array.from({ length: size }, (_, s) => [positions[2 * (first + s)] / 100, positions[2 * (first + s) + 1] / 100]),
        states: app.links.subarray(4 * first),
        loads: app.loads.subarray(4 * first),
        seam: seam[frame],
        path: flow && { ends: flow.ends, stops },
        groundPlace,
      });
    }
  }

  // Shows the selected flow. If it is not running at the slider's time, moves to its last snapshot.
  function chooseFlow() {
    const flow = chosenFlow(), [from, until] = flow?.span ?? [0, Infinity], time = atlas.times[$("time").value];
    if (time < from || time > until) $("time").value = atlas.times.findLastIndex((t) => t <= until);
    if (flow) view.face(...flow.ends.map(groundPlace));
    draw();
  }

  for (const orbits of atlas.orbits) orbits.positions = await unpack(orbits.positions, Int16Array);
  for (const app of atlas.apps) {
    const figure = $("maps").appendChild(document.createElement("figure"));
    const caption = figure.appendChild(document.createElement("figcaption"));
    caption.appendChild(document.createElement("b")).textContent = app.name;
    app.caption = Object.assign(caption.appendChild(document.createElement("span")), { className: "note" });
    app.loads = await unpack(app.loads, Uint8Array);
    app.links = await unpack(app.links, Uint8Array);
    app.map = new ConstellationMap(figure.appendChild(document.createElement("canvas")), atlas, view);
  }
  for (const name of ["none", ...atlas.flows.map((flow) => flow.name)]) $("flow").add(new Option(name));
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
  $("time").oninput = draw;
  $("flow").onchange = chooseFlow;
  chooseFlow();
  $("atlas").dataset.ready = "yes";
})(JSON.parse(document.getElementById("atlas-data").textContent));

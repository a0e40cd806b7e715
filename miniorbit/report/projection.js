// Turns places on the Earth into points on a canvas, for a flat map or a globe.
// A place is [longitude, latitude] in degrees.
const RADIAN = Math.PI / 180;
const wrapped = (degrees) => degrees - 360 * Math.round(degrees / 360);

// The unit vector from the Earth's centre to a place, and the reverse.
const vectorOf = ([lon, lat]) => [
  Math.cos(lat * RADIAN) * Math.cos(lon * RADIAN),
  Math.cos(lat * RADIAN) * Math.sin(lon * RADIAN),
  Math.sin(lat * RADIAN),
];
const placeOf = ([x, y, z]) => [Math.atan2(y, x) / RADIAN, Math.atan2(z, Math.hypot(x, y)) / RADIAN];

// The place that lies this share of the way from one place to another, along the great circle.
function between(from, to, share) {
  const a = vectorOf(from), b = vectorOf(to);
  return placeOf(a.map((part, i) => part + (b[i] - part) * share));
}

class Projection {
  // The view has `globe`, `zoom`, and the `lon` and `lat` of its middle.
  constructor(view, width, height) {
    Object.assign(this, view, { width, height });
    this.radius = (Math.min(width, height) / 2 - 4) * view.zoom;
    this.perDegree = view.globe ? this.radius * RADIAN : (width / 360) * view.zoom;
    const spare = Math.max(0, 90 - height / 2 / this.perDegree);
    if (!view.globe) this.lat = Math.max(-spare, Math.min(spare, view.lat));
    this.sinTilt = Math.sin(this.lat * RADIAN);
    this.cosTilt = Math.cos(this.lat * RADIAN);
  }

  // Returns the place with its x and y, and whether it is seen. The globe's far side is at its rim.
  point([lon, lat]) {
    const { width, height, perDegree } = this, east = wrapped(lon - this.lon);
    if (!this.globe) return { lon, lat, x: width / 2 + east * perDegree, y: height / 2 - (lat - this.lat) * perDegree, seen: true };
    const flat = Math.cos(lat * RADIAN), z = Math.sin(lat * RADIAN);
    const near = flat * Math.cos(east * RADIAN), right = flat * Math.sin(east * RADIAN);
    const up = z * this.cosTilt - near * this.sinTilt, seen = near * this.cosTilt + z * this.sinTilt > 0;
    const scale = this.radius / (seen ? 1 : Math.hypot(right, up) || 1);
    return { lon, lat, x: width / 2 + scale * right, y: height / 2 - scale * up, seen };
  }

  // Adds the great circle between two points to the pen's path.
  arc(pen, from, to) {
    if (!from.seen && !to.seen) return;
    const apart = Math.max(Math.abs(wrapped(from.lon - to.lon)) * (this.globe ? Math.cos(from.lat * RADIAN) : 1), Math.abs(from.lat - to.lat));
    const pieces = Math.min(16, Math.ceil(apart / (from.seen && to.seen ? 14 : 3))) || 1;
    let last = from;
    if (from.seen) pen.moveTo(from.x, from.y);
    for (let n = 1; n <= pieces; n++) {
      const next = n === pieces ? to : this.point(between([from.lon, from.lat], [to.lon, to.lat], n / pieces));
      if (!this.globe && Math.abs(next.x - last.x) > 180 * this.perDegree) {
        const shift = Math.sign(last.x - next.x) * 360 * this.perDegree; // across the map's edge
        pen.lineTo(next.x + shift, next.y);
        pen.moveTo(last.x - shift, last.y);
      }
      if (next.seen) pen[last.seen ? "lineTo" : "moveTo"](next.x, next.y);
      last = next;
    }
  }

  // Adds a polygon to the pen's path. Its corners are alternating longitudes and latitudes.
  polygon(pen, corners) {
    const points = [];
    for (let n = 0; n < corners.length; n += 2) points.push(this.point([corners[n], corners[n + 1]]));
    if (!points.some((point) => point.seen)) return;
    for (const turn of this.globe ? [0] : [-360, 0, 360]) {
      const xs = points.map((p) => (this.globe ? p.x : this.width / 2 + (p.lon + turn - wrapped(this.lon)) * this.perDegree));
      if (xs.every((x) => x < 0) || xs.every((x) => x > this.width)) continue;
      points.forEach((point, n) => pen[n ? "lineTo" : "moveTo"](xs[n], point.y));
      pen.closePath();
    }
  }

  outline(pen) {
    if (this.globe) pen.arc(this.width / 2, this.height / 2, this.radius, 0, 7);
    else pen.rect(0, 0, this.width, this.height);
  }
}

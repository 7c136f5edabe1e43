// The attitude in three dimensions. Drag to look around; a double click puts the view back.

import { drawEarth, drawSphere, drawSun } from "./backdrop.js";
import { AXES, circle, label, paint, stroke, surface, theme, trace } from "./canvas.js";
import { $, fillReadout, fixed, write } from "./dom.js";
import { skin, spacecraft } from "./spacecraft.js";
import { BASIS, DEG, across, cross, dot, ring, rotate, scale, sum, unit } from "./vectors.js";

const HOME = { azimuth: 50 * DEG, elevation: 20 * DEG };
const SPACE = "#05080f";
const canvas = $("#scene");
let camera = { ...HOME };
let model = {};

canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
canvas.ondblclick = () => (camera = { ...HOME });
canvas.onpointermove = ({ buttons, movementX, movementY }) => {
  if (!buttons) return;
  camera.azimuth -= movementX * 0.008;
  camera.elevation = Math.min(Math.max(camera.elevation + movementY * 0.008, -0.3), 1.2);
};

export function showAttitude(store) {
  const { attitude, truth, environment } = store.state.latest;
  const shown = attitude ? attitude.valid && attitude : truth;
  const cameras = store.sensors.filter((sensor) => sensor.sees_stars);
  if (model.scenario !== store.scenario) {
    model = { scenario: store.scenario, faces: spacecraft(cameras) };
  }
  showNumbers(shown?.q, environment);
  const [pen, width, height] = surface(canvas);
  const view = makeView(pen, width, height, environment);
  pen.fillStyle = SPACE;
  pen.fillRect(0, 0, width, height);
  if (environment) drawEarth(pen, view, environment);
  else drawSphere(pen, view);

  const things = shown ? parts(pen, view, shown.q, cameras, store) : [];
  if (environment?.sun) things.push([dot(environment.sun, view.out), () => drawSun(pen, view, environment)]);
  for (const [, draw] of things.sort((a, b) => a[0] - b[0])) draw();
  if (!shown) view.tag("No valid attitude", ...view.project([0, 0, 0]).slice(0, 2), theme.muted);
  drawCompass(pen, view);
  for (const tag of view.tags) label(pen, ...tag);

  const source = attitude || !truth ? "estimate" : "truth";
  write($("#view-note"), `${source}, ${environment ? "zenith up" : "north up, no orbit"}`);
}

/** The camera keeps the zenith up, and faces along the orbit, or north if the velocity is not known. */
function makeView(pen, width, height, environment) {
  const zenith = environment ? unit(environment.position) : BASIS[2];
  const front = environment ? across(zenith, environment.velocity ?? BASIS[2]) : BASIS[0];
  const { azimuth, elevation } = camera;
  const level = sum(scale(front, Math.cos(azimuth)), scale(cross(zenith, front), Math.sin(azimuth)));
  const out = sum(scale(level, Math.cos(elevation)), scale(zenith, Math.sin(elevation)));
  const right = cross(zenith, level);
  const up = cross(out, right);
  const size = Math.min(width * 0.44, height * 0.41);
  const middle = height * (environment ? 0.45 : 0.5);
  const project = (v) => [width / 2 + size * dot(v, right), middle - size * dot(v, up), dot(v, out)];
  const tags = [];
  const tag = (text, x, y, colour) => {
    const margin = Math.min(text.length * 0.28 + 0.3, width / 2);
    x = Math.min(Math.max(x, margin), width - margin);
    while (tags.some((other) => Math.abs(other[1] - x) < 2 && Math.abs(other[2] - y) < 0.95)) y += 0.5;
    tags.push([text, x, y, { colour, align: "center", size: 0.95, weight: 600, halo: SPACE }]);
  };
  return { width, height, size, right, up, out, project, tag, tags };
}

/** Everything fixed to the body, as [depth, draw]. */
function parts(pen, view, q, cameras, store) {
  const light = store.state.latest.environment?.sun ?? unit(sum(view.out, view.up, view.right));
  const things = model.faces.flatMap((face) => {
    const normal = unit(rotate(q, face.normal));
    const facing = dot(normal, view.out);
    if (face.solid && facing <= 0) return [];
    const points = face.points.map((point) => view.project(rotate(q, point)));
    const glow = 0.3 + 0.28 * Math.abs(facing) + 0.5 * Math.max(Math.sign(facing) * dot(normal, light), 0);
    const draw = () => {
      trace(pen, [...points, points[0]]);
      paint(pen, `rgb(${scale(face.colour, glow)})`);
      stroke(pen, `rgb(${scale(face.colour, glow + 0.35)})`, 0.06);
    };
    // The box is drawn at depth 0, and whatever stands on it by the side that it stands on.
    return [[face.solid ? 0 : depth(view, q, scale(sum(...face.points), 0.25)), draw]];
  });
  BASIS.forEach((axis, i) => {
    things.push([depth(view, q, scale(axis, 0.9)), () => drawAxis(pen, view, q, i)]);
  });
  for (const sensor of cameras) {
    const axis = rotate(sensor.mount, BASIS[2]);
    const good = !["warning", "error"].includes(store.health(sensor.name)?.level);
    things.push([depth(view, q, axis), () => drawCone(pen, view, q, axis, sensor, good)]);
  }
  return things;
}

/** A point's distance from the centre: negative if the face of the box below it is turned away. */
function depth(view, q, point) {
  const exits = BASIS.map((axis, i) => skin(scale(axis, point[i])));
  const i = exits.indexOf(Math.min(...exits));
  const side = Math.sign(point[i] * dot(rotate(q, BASIS[i]), view.out)) || 1;
  return side * (2 + side * dot(rotate(q, point), view.out));
}

function drawAxis(pen, view, q, i) {
  const along = (length) => view.project(rotate(q, scale(BASIS[i], length)));
  const colour = theme[AXES[i]];
  const reach = i === 1 ? 0.92 : 0.66;
  const [from, to] = [along(i === 1 ? 0.78 : skin(BASIS[i])), along(reach)];
  trace(pen, [from, to]);
  stroke(pen, colour, 0.14);
  const angle = Math.atan2(to[1] - from[1], to[0] - from[0]);
  const fromTip = (turn, length) => [
    to[0] + length * Math.cos(angle + turn),
    to[1] + length * Math.sin(angle + turn),
  ];
  trace(pen, [fromTip(0, 0.4), fromTip(2.3, 0.4), fromTip(-2.3, 0.4)]);
  paint(pen, colour);
  view.tag(`+${AXES[i]}`, ...fromTip(0, 1.2), colour);
}

function drawCone(pen, view, q, axis, sensor, good) {
  const place = (point) => view.project(rotate(q, point));
  const half = Math.min(sensor.fov_deg / 2, 60) * DEG;
  const apex = place(scale(axis, skin(axis) + 0.1));
  const mouth = scale(axis, 0.3 + 0.6 * Math.cos(half));
  const rim = ring(mouth, axis, 0.6 * Math.sin(half), 32).map(place);
  const colour = good ? theme.text : theme.warning;
  rim.slice(1).forEach((point, i) => {
    trace(pen, [apex, rim[i], point]);
    paint(pen, `${colour}24`);
  });
  trace(pen, rim);
  stroke(pen, colour, 0.09, good ? [] : [0.3, 0.25]);
  const [x, y] = place(mouth);
  trace(pen, [apex, [x, y]]);
  stroke(pen, colour, 0.07);
  circle(pen, x, y, 0.15);
  paint(pen, colour);
  const above = Math.min(...rim.map((point) => point[1])) - 0.75;
  view.tag(`${good ? "" : "▲ "}${sensor.name.slice(0, 16)}`, x, above, colour);
}

function drawCompass(pen, view) {
  BASIS.forEach((axis, i) => {
    const at = (length) => [2.6 + length * dot(axis, view.right), 2.6 - length * dot(axis, view.up)];
    trace(pen, [at(0), at(1.3)]);
    stroke(pen, theme.muted);
    label(pen, AXES[i].toUpperCase(), ...at(1.85), { align: "center", size: 0.75 });
  });
  label(pen, "ICRF", 4.9, 1, { size: 0.75 });
}

function showNumbers(q, environment) {
  const z = q ? rotate(q, BASIS[2]) : [NaN, NaN, NaN];
  const angle = (to) => (to ? Math.acos(Math.min(Math.max(dot(z, unit(to)), -1), 1)) / DEG : NaN);
  const degrees = (value) => (Number.isFinite(value) ? `${fixed(value, 3)}°` : "–");
  fillReadout($("#quaternion"), [
    ...[..."xyzw"].map((part, i) => [`q ${part}`, fixed(q?.[i], 6)]),
    ["+z RA", degrees((+(Math.atan2(z[1], z[0]) / DEG).toFixed(3) + 360) % 360)],
    ["+z Dec", degrees(90 - angle(BASIS[2]))],
    ["+z to Sun", degrees(angle(environment?.sun))],
    ["+z to nadir", degrees(180 - angle(environment?.position))],
  ]);
}

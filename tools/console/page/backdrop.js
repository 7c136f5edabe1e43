// What lies behind the spacecraft: the Earth, or without an orbit the celestial sphere.

import { circle, label, paint, stroke, theme, trace } from "./canvas.js";
import { BASIS, DEG, dot, ring, scale, unit } from "./vectors.js";

// Not to scale: only the directions of the Earth and the Sun, and so day and night, are true.
const EARTH_RADIUS = 3;
const EARTH_DISTANCE = 4.1;
const SHADE_PIXELS = 48;
const shade = new OffscreenCanvas(SHADE_PIXELS, SHADE_PIXELS);

function graticule(stepDeg, count) {
  const lines = [];
  for (let angle = 0; angle < 180; angle += stepDeg) {
    const [cos, sin] = [Math.cos(angle * DEG), Math.sin(angle * DEG)];
    lines.push(ring([0, 0, 0], [cos, sin, 0], 1, count), ring([0, 0, cos], BASIS[2], sin, count));
  }
  return lines;
}

const GLOBE = graticule(15, 96);
const SPHERE = graticule(30, 48);

/** Stroke the parts of lines on a sphere that face the viewer (side 1) or away (side -1). */
function drawLines(pen, view, lines, [x, y], radius, side, colour) {
  pen.beginPath();
  for (const line of lines) {
    let down = false;
    for (const point of line) {
      const seen = side * dot(point, view.out) > -0.02;
      const place = [x + radius * dot(point, view.right), y - radius * dot(point, view.up)];
      if (seen && down) pen.lineTo(...place);
      else if (seen) pen.moveTo(...place);
      down = seen;
    }
  }
  stroke(pen, colour, 0.06);
}

export function drawSphere(pen, view) {
  const centre = view.project([0, 0, 0]);
  drawLines(pen, view, SPHERE, centre, view.size, -1, "#56c2ff20");
  circle(pen, centre[0], centre[1], view.size);
  stroke(pen, "#56c2ff38");
}

export function drawEarth(pen, view, { position, sun }) {
  const [x, y] = view.project(scale(unit(position), -EARTH_DISTANCE));
  const radius = EARTH_RADIUS * view.size;
  const air = pen.createRadialGradient(x, y, radius, x, y, radius * 1.04);
  air.addColorStop(0, "#56b4ff90");
  air.addColorStop(0.3, "#3c82e630");
  air.addColorStop(1, "#3c82e600");
  circle(pen, x, y, radius * 1.04);
  paint(pen, air);
  pen.save();
  circle(pen, x, y, radius);
  pen.clip();
  shadeEarth(view, x, y, radius, [view.right, view.up, view.out].map((axis) => dot(axis, sun)));
  pen.drawImage(shade, 0, 0, view.width, view.height);
  drawLines(pen, view, GLOBE, [x, y], radius, 1, "#bfe0ff24");
  pen.restore();
  label(pen, "Earth", x, view.height - 1, { align: "center", colour: theme.text, size: 0.9 });
}

function shadeEarth(view, x, y, radius, light) {
  const image = new ImageData(SHADE_PIXELS, SHADE_PIXELS);
  for (let i = 0; i < SHADE_PIXELS ** 2; i++) {
    const u = (((i % SHADE_PIXELS) / SHADE_PIXELS) * view.width - x) / radius;
    const v = (y - (i / SHADE_PIXELS ** 2) * view.height) / radius;
    const lit = dot([u, v, Math.sqrt(Math.max(1 - u * u - v * v, 0))], light);
    const day = Math.min(Math.max(lit * 1.6 + 0.2, 0), 1);
    image.data.set([8 + 22 * day, 17 + 80 * day, 38 + 135 * day, 255], 4 * i);
  }
  shade.getContext("2d").putImageData(image, 0, 0);
}

export function drawSun(pen, view, { sun, eclipse }) {
  const [x, y, depth] = view.project(scale(sun, 1.02));
  trace(pen, [view.project(scale(sun, 0.3)), [x, y]]);
  stroke(pen, "#ffd76a70", 0.07, [0.2, 0.35]);
  const glow = pen.createRadialGradient(x, y, 0.4, x, y, 2.2);
  glow.addColorStop(0, "#ffd76a90");
  glow.addColorStop(1, "#ffd76a00");
  circle(pen, x, y, 2.2);
  if (!eclipse) paint(pen, glow);
  circle(pen, x, y, 0.55);
  paint(pen, eclipse ? "#000" : "#fff2c4");
  stroke(pen, "#ffd76a");
  view.tag(eclipse ? "Sun, eclipsed" : depth < -0.5 ? "Sun, beyond" : "Sun", x, y + 1.35, "#ffd76a");
}

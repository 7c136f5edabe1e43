// A generic spacecraft in body axes, as flat faces: a box, two solar wings and a baffle a tracker.

import { BASIS, cross, ring, rotate, scale, sum } from "./vectors.js";

const HALF = [0.17, 0.15, 0.2];
const FOIL = [214, 170, 88];
const RADIATOR = [196, 206, 220];
const CELLS = [44, 84, 178];
const BAFFLE = [120, 132, 152];

function rectangle(centre, u, v, colour) {
  const corners = [[1, 1], [-1, 1], [-1, -1], [1, -1]];
  return { points: corners.map(([a, b]) => sum(centre, scale(u, a), scale(v, b))), colour };
}

function box() {
  return [0, 1, 2].flatMap((i) => {
    const [normal, u, v] = [i, (i + 1) % 3, (i + 2) % 3].map((j) => scale(BASIS[j], HALF[j]));
    const colour = i === 1 ? RADIATOR : FOIL;
    return [1, -1].map((sign) => ({
      ...rectangle(scale(normal, sign), scale(u, sign), v, colour),
      solid: true,
    }));
  });
}

function wing(side) {
  const faces = [rectangle([0, side * 0.21, 0], [0, 0.06, 0], [0, 0, 0.012], RADIATOR)];
  for (const along of [0.35, 0.52, 0.69]) {
    for (const z of [-0.075, 0.075]) {
      faces.push(rectangle([0, side * along, z], [0, 0.08, 0], [0, 0, 0.07], CELLS));
    }
  }
  return faces;
}

/** How far from the centre a direction leaves the box. */
export function skin(direction) {
  return Math.min(...direction.map((value, i) => HALF[i] / Math.abs(value)));
}

function baffle(mount) {
  const axis = rotate(mount, BASIS[2]);
  const inner = ring(scale(axis, skin(axis)), axis, 0.025, 10);
  const outer = ring(scale(axis, skin(axis) + 0.1), axis, 0.045, 10);
  return inner.slice(1).map((point, i) => ({
    points: [inner[i], point, outer[i + 1], outer[i]],
    colour: BAFFLE,
  }));
}

/** A face has points, a colour and a normal. A `solid` one is seen only from outside. */
export function spacecraft(cameras) {
  const faces = [...box(), ...wing(1), ...wing(-1), ...cameras.flatMap((c) => baffle(c.mount))];
  return faces.map((face) => {
    const [a, b, c] = face.points;
    return { ...face, normal: cross(sum(b, scale(a, -1)), sum(c, scale(b, -1))) };
  });
}

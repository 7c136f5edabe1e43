// The panels that are text: calibration, health and events.

import { $, element, figure, fill, fillTable, fixed, write } from "./dom.js";
import { ARCSEC } from "./vectors.js";

/** Values with their 1σ, each to the digits that its σ supports. */
function estimates(values, sigmas, unit) {
  return values.map((value, i) => {
    const sigma = sigmas[i] / unit;
    const decimals = Math.min(Math.max(1 - Math.floor(Math.log10(sigma || 1)), 0), 5);
    return `${fixed(value / unit, decimals)}±${fixed(sigma, decimals)}`;
  });
}

function gyroRows({ bias, bias_sigma, scale, scale_sigma, misalignment, misalignment_sigma }) {
  const rows = [["Gyro bias", "deg/h", ...estimates(bias, bias_sigma, ARCSEC)]];
  if (scale_sigma.some(Boolean)) rows.push(["Gyro scale", "ppm", ...estimates(scale, scale_sigma, 1e-6)]);
  if (misalignment_sigma.some(Boolean)) {
    const terms = estimates(misalignment, misalignment_sigma, 1e-6);
    rows.push(["Skew xy xz yz", "µrad", ...terms.slice(0, 3)], ["Skew yx zx zy", "µrad", ...terms.slice(3)]);
  }
  return rows;
}

function noiseRows(noise) {
  const short = (value) => (Number.isFinite(value) ? value.toExponential(1).replace("-", "−") : "–");
  const kinds = [["arw", "ARW", "rad/√s"], ["rrw", "RRW", "rad/s^1.5"], ["scale_walk", "Scale walk", "1/√s"]];
  return kinds.filter(([key]) => noise[key]).map(([key, name, unit]) => {
    const [low, high] = noise[`${key}_bounds`].map(short);
    return [name, unit, short(noise[key]), `3σ: ${low} to ${high}`];
  });
}

export function showCalibration(store) {
  const { calibration, noise } = store.state.latest;
  const rows = [
    ...(calibration ? gyroRows(calibration) : []),
    ...store.family("alignment").map(([name, { theta, cov }]) => {
      const sigmas = [0, 4, 8].map((i) => Math.sqrt(cov[i]));
      return [`${name} alignment`, "arcsec", ...estimates(theta, sigmas, ARCSEC)];
    }),
    ...store.family("mag_bias").map(([name, { bias, sigma }]) => {
      const [unit, size] = store.sensors.find((each) => each.name === name)?.shown_unit ?? ["", 1];
      return [`${name} bias`, unit, ...estimates(bias, sigma, size)];
    }),
    ...(noise ? noiseRows(noise) : []),
  ];
  const body = $("#calibration tbody");
  fillTable(body, rows.length ? rows : [["No estimate", "", "–", "–", "–"]]);
  for (const { cells } of body.rows) cells[3].colSpan = 6 - cells.length;
}

export function showHealth({ state }) {
  const count = (value) => (value > 0 ? [`${value}`, "warning"] : fixed(value, 0));
  fillTable(
    $("#health tbody"),
    state.health.map((row) => [
      row.name,
      [row.state, row.level],
      fixed(row.rate_hz, 1),
      fixed(row.fused * 100, 0),
      figure(row.nis),
      fixed(row.tick_time * 1e6, 0),
      fixed(row.lateness_p99 * 1e3, 2),
      count(row.overruns),
      count(row.lost),
      count(row.late + row.malformed),
    ]),
  );
  write($("#health-note"), state.malformed ? `${state.malformed} unreadable on the bus` : "");
}

let listed;

export function showEvents({ events }) {
  if (events === listed) return;
  listed = events;
  const line = () => element("li", {}, element("time"), element("b"), element("span"));
  fill($("#events ol"), events.toReversed(), line, ({ children }, event) => {
    write(children[0], `${fixed(event.t, 1)} s`);
    write(children[1], event.source, event.name === "fault_started" ? "fault" : event.level);
    const subject = `${event.source} `;
    write(children[2], event.text.slice(event.text.startsWith(subject) ? subject.length : 0));
  });
}

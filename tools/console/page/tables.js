// The panels that are text: calibration, actuators, health and events.

import { $, element, figure, fill, fillTable, fixed, write } from "./dom.js";
import { ARCSEC } from "./vectors.js";

const RPM = Math.PI / 30;

const decimalsFor = (sigma) => Math.min(Math.max(1 - Math.floor(Math.log10(sigma || 1)), 0), 5);

/** Values with their 1σ, each to the digits that its σ supports. */
function estimates(values, sigmas, unit) {
  return values.map((value, i) => {
    const sigma = sigmas[i] / unit;
    const decimals = decimalsFor(sigma);
    return `${fixed(value / unit, decimals)}±${fixed(sigma, decimals)}`;
  });
}

function gyroRows(name, { bias, bias_sigma, scale, scale_sigma, misalignment, misalignment_sigma }) {
  const rows = [[`${name} bias`, "deg/h", ...estimates(bias, bias_sigma, ARCSEC)]];
  if (scale_sigma.some(Boolean)) rows.push([`${name} scale`, "ppm", ...estimates(scale, scale_sigma, 1e-6)]);
  if (misalignment_sigma.some(Boolean)) {
    const [xy, xz, yz, yx, zx, zy] = estimates(misalignment, misalignment_sigma, 1e-6);
    const matrix = [["", xy, xz], [yx, "", yz], [zx, zy, ""]];
    rows.push(...matrix.map((terms, i) => [`${name} skew of ${"xyz"[i]}`, "µrad", ...terms]));
  }
  return rows;
}

function noiseRows(noise) {
  const short = (value) => (Number.isFinite(value) ? value.toExponential(1).replace("-", "−") : "–");
  const kinds = [["arw", "Gyro ARW", "rad/√s"], ["rrw", "Gyro RRW", "rad/s^1.5"], ["scale_walk", "Gyro scale walk", "1/√s"]];
  return kinds.filter(([key]) => noise[key]).map(([key, name, unit]) =>
    [name, unit, short(noise[key]), noise[`${key}_bounds`].map(short).join(" to ")]);
}

export function showCalibration(store) {
  const { calibration, noise } = store.state.latest;
  const vectors = [
    ...(calibration ? gyroRows("Gyro", calibration) : []),
    ...store.family("gyro_calibration").flatMap((gyro) => gyroRows(...gyro)),
    ...store.family("alignment").map(([name, { theta, cov }]) => {
      const sigmas = [0, 4, 8].map((i) => Math.sqrt(cov[i]));
      return [`${name} alignment`, "arcsec", ...estimates(theta, sigmas, ARCSEC)];
    }),
    ...store.family("mag_bias").map(([name, { bias, sigma }]) => {
      const [unit, size] = store.sensors.find((each) => each.name === name)?.shown_unit ?? ["", 1];
      return [`${name} bias`, unit, ...estimates(bias, sigma, size)];
    }),
    ...store.family("scale").map(([name, { scale, sigma }]) => [`${name} scale`, "ppm", ...estimates(scale, sigma, 1e-6)]),
  ];
  const scalars = [
    ...store.family("clock_offset").map(([name, { offset, sigma }]) => {
      const bounds = [-3, 3].map((times) => fixed((offset + times * sigma) / 1e-3, decimalsFor(sigma / 1e-3)));
      return [`${name} clock offset`, "ms", ...estimates([offset], [sigma], 1e-3), bounds.join(" to ")];
    }),
    ...(noise ? noiseRows(noise) : []),
  ];
  fillTable($("#vectors tbody"), vectors.length ? vectors : [["No estimate", "", "–", "–", "–"]]);
  fillTable($("#scalars tbody"), scalars);
  $("#scalars").hidden = !scalars.length;
}

export function showActuators({ actuators, state }) {
  $("#actuators").hidden = !actuators.length;
  fillTable($("#actuators tbody"), actuators.map(({ name, type, max_momentum_nms, max_dipole_am2 }) => {
    const { speed, momentum, dipole } = state.latest[`${type}/${name}`] ?? {};
    const share = Math.abs(max_momentum_nms ? momentum / max_momentum_nms : dipole / max_dipole_am2);
    const gauge = (cell) => {
      if (!cell.firstChild) cell.append(element("meter"), element("span"));
      cell.firstChild.value = share || 0;
      // A wheel at its limit gives no more torque that way. A magnetorquer often works at its own.
      write(cell.lastChild, `${fixed(share * 100, 0)}%`, max_momentum_nms && share > 0.9 ? "warning" : undefined);
    };
    return max_momentum_nms
      ? [name, gauge, `${fixed(momentum * 1e3, 3)} mN m s`, `${fixed(speed / RPM, 0)} rpm`]
      : [name, gauge, `${fixed(dipole, 3)} A m²`, ""];
  }));
}

/** A cell with a sensor's switch, which moves only once the run has obeyed. */
const switchFor = (row, store, controls) => (cell) => {
  const box = cell.firstChild ?? cell.appendChild(element("input", { type: "checkbox" }));
  box.hidden = !store.sensors.some(({ name, is_used }) => name === row.name && is_used);
  Object.assign(box, { checked: !row.off, disabled: !controls.enabled, ariaLabel: `Use ${row.name}` });
  box.onclick = (event) => {
    event.preventDefault();
    controls.send(row.off ? "enable" : "disable", { sensor: row.name });
  };
};

export function showHealth(store, controls) {
  const { health, malformed } = store.state;
  $("#health").classList.toggle("replayed", !!store.scenario?.replay);
  fillTable(
    $("#health tbody"),
    health.map((row) => [
      row.name,
      row.trouble ? [row.trouble, "warning"] : [row.state, row.level],
      switchFor(row, store, controls),
      fixed(row.rate_hz, 1),
      fixed(row.fused * 100, 0),
      figure(row.nis),
      fixed(row.tick_time * 1e6, 0),
      fixed(row.lateness_p99 * 1e3, 2),
      ...["overruns", "lost", "dropped"].map((key) => [fixed(row[key], 0), row.rising.includes(key) ? "warning" : undefined]),
    ]),
  );
  write($("#health-note"), malformed ? `${malformed} unreadable on the bus` : "");
}

let listed;

export function showEvents(store) {
  const { events } = store;
  if (events === listed) return;
  listed = events;
  const line = () => element("li", {}, element("time"), element("b"), element("span"));
  fill($("#events ol"), events.toReversed(), line, ({ children }, event) => {
    write(children[0], `${store.utc(event.t).slice(11, 21)}${fixed(event.t, 1).padStart(8)} s`);
    write(children[1], event.source, event.name === "fault_started" ? "fault" : event.level);
    const subject = `${event.source} `;
    write(children[2], event.text.slice(event.text.startsWith(subject) ? subject.length : 0));
  });
}

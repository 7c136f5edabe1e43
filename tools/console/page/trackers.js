// A card for each tracker: its field of stars, TASTE against the χ² limit, and its σ per axis.

import { AXES, circle, label, paint, stroke, surface, theme, trace } from "./canvas.js";
import { DASHES, drawChart } from "./chart.js";
import { $, element, figure, fill, fillReadout, fixed, write } from "./dom.js";
import { ARCSEC, DEG, sigmas } from "./vectors.js";

function card() {
  const plot = (name, ariaLabel) =>
    element("div", { className: `plot ${name}` }, element("canvas", { role: "img", ariaLabel }));
  return element(
    "article",
    {},
    plot("field", "The stars in the field of view"),
    element("h3", {}, element("b"), element("span")),
    plot("test", "The χ² test of each frame"),
    element("dl", { className: "readout" }),
  );
}

export function showTrackers(store, allStale) {
  const cameras = store.sensors.filter((sensor) => sensor.sees_stars).map(({ name }) => name);
  const rows = store.state.health.filter(({ name }) => cameras.includes(name));
  $("#trackers").hidden = !!store.scenario && !rows.length;
  // All the cards first, as each one's size depends on how many there are.
  fill($("#trackers .scroll"), rows, card, () => {});
  fill($("#trackers .scroll"), rows, card, (node, row) => {
    const sensor = store.sensors.find(({ name }) => name === row.name) ?? {};
    const current = (family) => (!row.silent && store.state.latest[`${family}/${row.name}`]) || {};
    const [frame, picture] = [current(row.type), current("frame")];
    write($("h3 b", node), row.name);
    write($("h3 span", node), row.state, row.level);
    node.classList.toggle("stale", !!row.silent && !allStale);
    node.classList.toggle("blind", frame.valid === false);
    showSigmas($(".readout", node), frame, sensor, frame.valid ? current("precision") : {});
    if (picture.preview) drawPicture($(".field canvas", node), picture, store.state.t);
    else drawField($(".field canvas", node), frame, sensor.fov_deg ?? 20);
    drawTest($(".test canvas", node), store, row.name, frame);
  });
}

/** What the camera sees. A ring marks an identified star, and a dashed one any other spot. */
function drawPicture(canvas, { t, width, height, columns, preview, centroids, star_ids }, now) {
  const [pen, room, depth] = surface(canvas);
  const levels = atob(preview);
  const image = new ImageData(columns || 1, Math.ceil(levels.length / (columns || 1)));
  for (let i = 0; i < levels.length; i++) {
    image.data.fill(2 * levels.charCodeAt(i), 4 * i, 4 * i + 3)[4 * i + 3] = 255;
  }
  const small = new OffscreenCanvas(image.width, image.height);
  small.getContext("2d").putImageData(image, 0, 0);
  const size = Math.min(room / width, (depth - 1.2) / height);
  const left = (room - size * width) / 2;
  pen.drawImage(small, left, 0, size * width, size * height);
  star_ids.forEach((id, i) => {
    circle(pen, left + size * centroids[2 * i], size * centroids[2 * i + 1], 0.35);
    stroke(pen, id ? theme.good : theme.muted, 0.06, id ? [] : DASHES[2]);
  });
  const age = now - t > 2 ? `, ${fixed(now - t, 0)} s ago` : "";
  canvas.ariaLabel = `${star_ids.filter(Boolean).length} of ${star_ids.length} identified${age}`;
  label(pen, canvas.ariaLabel, room / 2, size * height + 0.75, { align: "center" });
}

/** The view out along +z, with +x to the right and so +y down. */
function drawField(canvas, frame, fovDeg) {
  const [pen, width, height] = surface(canvas);
  const radius = Math.min(width, height - 1.1) / 2 - 0.1;
  const [x, y] = [width / 2, (height - 1.1) / 2];
  circle(pen, x, y, radius);
  paint(pen, "#05080f");
  stroke(pen, "#3a4c69", 0.1);
  circle(pen, x, y, radius / 2);
  stroke(pen, theme.line, 0.06);
  for (const [u, v] of [[radius, 0], [0, radius]]) {
    trace(pen, [[x - u, y - v], [x + u, y + v]]);
    stroke(pen, theme.line, 0.06);
  }
  label(pen, "x", x + radius - 0.6, y - 0.5, { size: 0.72 });
  label(pen, "y", x + 0.25, y + radius - 0.7, { size: 0.72 });

  const stars = frame.star_obs ?? (frame.valid && frame.obs) ?? [];
  for (let i = 0; i < stars.length; i += 3) {
    const [u, v, w] = stars.slice(i, i + 3);
    const off = Math.hypot(u, v);
    const reach = (radius * Math.atan2(off, w)) / ((fovDeg / 2) * DEG) / (off || 1);
    circle(pen, x + u * reach, y + v * reach, 0.42);
    stroke(pen, theme.muted, 0.06);
    circle(pen, x + u * reach, y + v * reach, 0.15);
    paint(pen, "#fff");
  }
  const count = stars.length / 3 || frame.n_stars;
  if (!stars.length && "valid" in frame) {
    const text = frame.valid ? "Quaternion only" : "No solution";
    label(pen, text, x, y - radius / 4, { align: "center", halo: "#05080f" });
  }
  const caption = count ? `${count} star${count > 1 ? "s" : ""}, ${fovDeg}° field` : "";
  label(pen, caption, x, y + radius + 0.75, { align: "center" });
}

/** A tracker that reports no TASTE still has the estimator's test of its innovations. */
function drawTest(canvas, store, name, frame) {
  const taste = store.series.get(`taste/${name}`);
  const series = taste ?? store.series.get(`nis/${name}`);
  const { pen, box } = drawChart(canvas, series, store.span, {
    lines: [
      { channel: 1, colour: theme.muted, dash: DASHES[1] },
      { channel: 0, colour: theme.text },
    ],
    timeAxis: false,
    top: 1.5,
    left: 2.4,
    empty: "No TASTE",
  });
  if (!series) return;
  // A frame that fails the test is invalid, but its TASTE is news.
  const tested = frame.valid || frame.reason === "taste";
  const [value, limit] = [0, 1].map((channel) => (tested ? store.current(series, channel) : NaN));
  const text = `${value > limit ? "▲ " : ""}${taste ? "TASTE" : "NIS"} ${figure(value)}`;
  canvas.ariaLabel = `${text}, χ² limit ${figure(limit)}`;
  label(pen, text, box.left, 0.7, { colour: value > limit ? theme.warning : theme.text, weight: 600 });
  label(pen, `- - χ² limit ${figure(limit)}`, box.right, 0.7, { align: "right" });
}

function showSigmas(list, frame, sensor, precision) {
  const measured = frame.valid && frame.inv_cov;
  const assumed = frame.valid && !measured && sensor.attitude_sigma_arcsec;
  const values = measured ? sigmas(frame.inv_cov).map((sigma) => sigma / ARCSEC) : assumed || [];
  const arcsec = (value) => (Number.isFinite(value) ? `${figure(value)}″` : "–");
  fillReadout(list, [
    ...AXES.map((axis, i) => [`σ ${axis}`, arcsec(values[i])]),
    assumed ? ["σ from", "scenario"] : ["σ per star", arcsec(precision.sigma / ARCSEC)],
  ]);
}

// The middle of the page: errors or innovations per axis, mode probabilities and gyro bias.

import { AXES, label, theme } from "./canvas.js";
import { DASHES, commonRange, drawChart } from "./chart.js";
import { $, element, figure, fill, fillTabs, fixed, write } from "./dom.js";

let wish = null;

/** What the three strips can show, by the key of its series, the most telling first. */
function sources(store) {
  const { truth, attitude } = store.state.latest;
  const named = (family) =>
    [...store.series.keys()].filter((key) => key.startsWith(`${family}/`)).sort();
  const name = (key) => key.slice(key.indexOf("/") + 1);
  const error = { title: "Error against truth", note: "estimate − truth, body axes; band ±3σ", unit: "arcsec", band: true };
  const all = [
    { ...error, key: "error", tab: "Error" },
    ...named("error").map((key) => ({ ...error, key, tab: `${name(key)} error` })),
    ...named("innovation").map((key) => ({
      key,
      tab: `${name(key)} innovation`,
      title: "Innovations",
      note: `sensor axes; the shaded band is ±3σ${truth ? "" : "; there is no truth"}`,
      unit: "arcsec",
      band: true,
    })),
    { key: "bound", tab: "3σ", title: "Attitude knowledge", note: "3σ, body axes", unit: "arcsec" },
    { key: "rate", tab: "Rate", title: "Body rate", note: "corrected for gyro errors", unit: "deg/s" },
  ];
  const present = all.filter(({ key }) => store.series.has(key) || (key === "error" && truth && attitude));
  return present.length ? present : all.slice(0, 1);
}

export function showErrors(store) {
  const options = sources(store);
  const source = options.find(({ key }) => key === wish) ?? options[0];
  const series = store.series.get(source.key);
  const tabs = options.map(({ key, tab }) => [key, tab]);
  fillTabs($("#sources"), tabs, source.key, (key) => (wish = key));
  write($("#errors-title"), source.title);
  write($("#errors-note"), source.note);
  const charts = AXES.map((axis, i) => ({
    lines: [{ channel: i, colour: theme[axis] }],
    band: source.band ? i + 3 : undefined,
    symmetric: source.band,
  }));
  const range = commonRange(series, store.span, charts);
  document.querySelectorAll("#errors canvas").forEach((canvas, i) => {
    const colour = theme[AXES[i]];
    const { pen, box } = drawChart(canvas, series, store.span, {
      ...charts[i],
      range,
      timeAxis: i === 2,
      top: 1.4,
      empty: i === 1 && "No estimate in this span of time",
    });
    label(pen, AXES[i], box.left, 0.65, { colour, size: 1.05, weight: 700 });
    label(pen, source.unit, box.left + 1.1, 0.7);
    if (!series) return;
    const [value, bound] = [store.current(series, i), source.band ? store.current(series, i + 3) : NaN];
    canvas.ariaLabel = `${source.title}, ${AXES[i]}: ${figure(value)} ${source.unit}, scale ${range.join(" to ")}`;
    const outside = Math.abs(value) > bound;
    const right = { align: "right", size: 0.92, colour: outside ? theme.warning : theme.text };
    const text = `${outside ? "▲ outside  " : ""}${figure(value)}`;
    label(pen, text, box.right - (source.band ? 5.6 : 0), 0.7, { ...right, weight: 600 });
    if (source.band) label(pen, `3σ ${figure(bound)}`, box.right, 0.7, { ...right, colour: theme.muted });
  });
}

function showLines(panel, store, series, names, colours, format, range) {
  const lines = names.map((_, i) => ({ channel: i, colour: colours[i % 3], dash: DASHES[i % 3] }));
  fill($(".legend", panel), names, () => element("li"), (item, name, i) => {
    write(item, format(name, store.current(series, i))).style.color = lines[i].colour;
  });
  drawChart($("canvas", panel), series, store.span, { lines, range, top: 0.8, left: 3, empty: "No estimate" });
}

export function showModes(store) {
  const series = store.series.get("modes");
  const names = Array.from(
    { length: series?.channels ?? 0 },
    (_, i) => store.scenario?.filters[i] ?? `filter ${i + 1}`,
  );
  const colours = [theme.muted, theme.accent, theme.text];
  showLines($("#modes"), store, series, names, colours, (name, value) => `${name} ${fixed(value, 2)}`, [0, 1]);
}

export function showBias(store) {
  const colours = AXES.map((axis) => theme[axis]);
  // Its figures are in the calibration table, with their σ.
  showLines($("#bias"), store, store.series.get("bias"), AXES, colours, (name) => name);
}

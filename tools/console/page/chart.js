// Strip charts against time. Rows that share a column merge into their lowest and highest value.

import { label, labelWidth, paint, stroke, surface, theme, trace } from "./canvas.js";

export const DASHES = [[], [0.5, 0.3], [0.14, 0.24]];
const COLUMN_REM = 0.16;

/** One scale for several charts of a series, given the options of each. */
export function commonRange(series, span, charts) {
  const ends = charts.flatMap((options) => extent(series, span, thin(series, span, options, 200)));
  return roundRange(Math.min(...ends), Math.max(...ends), charts[0].symmetric);
}

function thin(series, span, { lines, band }, count) {
  const thinned = (channel) => (series ? columns(series, channel, span, count) : []);
  return { drawn: lines.map((line) => thinned(line.channel)), bounds: band === undefined ? [] : thinned(band) };
}

function extent(series, span, { drawn, bounds }) {
  const inView = (runs) => runs.flat(2).filter(({ t }) => t >= span[0]);
  return fit(settled(inView(drawn), inView(bounds), series), inView(bounds));
}

/**
 * Draw `lines` of a series: each has a channel, a colour and perhaps a dash. `band` is a channel
 * to shade from minus to plus. The scale is `range`, or else fits the data and includes zero.
 */
export function drawChart(canvas, series, span, options) {
  const { lines, range, timeAxis = true, top = 0.6, left = 3.2, empty } = options;
  const [pen, width, height] = surface(canvas);
  const box = { left, right: width - 0.3, top, bottom: height - (timeAxis ? 1.7 : 0.5) };
  const count = Math.max((box.right - box.left) / COLUMN_REM, 1);
  const { drawn, bounds } = thin(series, span, options, count);
  const [low, high] = range ?? roundRange(...extent(series, span, { drawn, bounds }), options.symmetric);
  const ticks = box.bottom - box.top > 2.6 ? [low, (low + high) / 2, high] : [low, high];
  box.left = Math.max(left, ...ticks.map((value) => labelWidth(pen, tick(value)) + 0.6));
  const x = (t) => box.left + ((t - span[0]) / (span[1] - span[0])) * (box.right - box.left);
  const y = (value) => {
    const share = Math.min(Math.max((value - low) / (high - low), -1), 2);
    return box.bottom - share * (box.bottom - box.top);
  };

  drawGrid(pen, box, span, ticks, x, y, timeAxis);
  if (empty && !drawn.flat().length) {
    label(pen, empty, (box.left + box.right) / 2, (box.top + box.bottom) / 2, {
      align: "center", size: 0.9, halo: theme.panel,
    });
  }
  pen.save();
  pen.beginPath();
  pen.rect(box.left, box.top - 0.1, box.right - box.left, box.bottom - box.top + 0.2);
  pen.clip();
  for (const run of bounds) drawBand(pen, run, x, y, lines[0].colour);
  lines.forEach((line, i) => drawn[i].forEach((run) => drawLine(pen, run, x, y, line)));
  pen.restore();
  return { pen, box };
}

/** One channel as runs of {t, low, high}; a gap in the data starts a new run. */
function columns(series, channel, [start, end], count) {
  const step = (end - start) / count;
  const runs = [];
  let last, before = NaN, pace = Infinity;
  for (let row = 0; row < series.length; row++) {
    const t = series.time(row);
    const interval = t - before;
    const gap = interval > Math.max(4 * pace, 3 * step, 1);
    if (interval > 0) pace = interval;
    before = t;
    if (t < start - 2 * Math.min(pace, end - start) || t > end + step) continue;
    const [low, high] = [series.low(row, channel), series.high(row, channel)];
    if (Number.isNaN(low + high)) {
      last = undefined;
    } else if (last && !gap && Math.floor(t / step) === Math.floor(last.t / step)) {
      last.low = Math.min(last.low, low);
      last.high = Math.max(last.high, high);
    } else {
      if (!last || gap) runs.push([]);
      runs.at(-1).push((last = { t, low, high }));
    }
  }
  return runs;
}

/** Without a filter's first second, which would flatten the rest, unless it leaves the band. */
function settled(points, bounds, series) {
  const early = bounds.filter(({ t }) => t < series.time(0) + 1);
  if (early.length > bounds.length / 5) return points;
  const widths = new Map(early.map(({ t, high }) => [t, high]));
  return points.filter(({ t, low, high }) => !(Math.max(high, -low) <= widths.get(t)));
}

/** The ends that hold every value, and the band apart from its widest moments. */
function fit(points, bounds) {
  const widths = bounds.map((point) => point.high).sort((a, b) => a - b);
  const usual = widths[Math.floor(widths.length * 0.9)] ?? 0;
  let [low, high] = [0, Math.max(usual, bounds.at(-1)?.high ?? 0)];
  for (const point of points) [low, high] = [Math.min(low, point.low), Math.max(high, point.high)];
  return [low, high];
}

function roundRange(low, high, symmetric) {
  const reach = roundUp(Math.max(high, -low) * 1.05 || 1);
  return [symmetric || low < 0 ? -reach : 0, symmetric || high > 0 || !low ? reach : 0];
}

function roundUp(value, steps = [1, 1.5, 2, 3, 4, 6, 8, 10]) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * (steps.find((step) => step * power >= value) ?? 10);
}

function tick(value) {
  const size = Math.abs(value);
  const plain = !size || (size >= 1e-3 && size < 1e5);
  return (plain ? `${+value.toPrecision(4)}` : value.toExponential(1)).replaceAll("-", "−");
}

function drawGrid(pen, box, [start, end], ticks, x, y, timeAxis) {
  for (const value of ticks) {
    trace(pen, [[box.left, y(value)], [box.right, y(value)]]);
    stroke(pen, value ? theme.grid : theme.line);
    label(pen, tick(value), box.left - 0.4, y(value), { align: "right" });
  }
  const step = roundUp(((end - start) * 4.5) / Math.max(box.right - box.left, 5), [1, 2, 5, 10]);
  for (let t = Math.ceil(start / step) * step; t <= end; t += step) {
    trace(pen, [[x(t), box.top], [x(t), box.bottom]]);
    stroke(pen, theme.grid);
    if (timeAxis && x(t) < box.right - 1.3) {
      label(pen, `${+t.toFixed(3)} s`, x(t), box.bottom + 1.05, { align: "center" });
    }
  }
}

function drawBand(pen, run, x, y, colour) {
  const edges = [1, -1].map((sign) => run.map((point) => [x(point.t), y(sign * point.high)]));
  trace(pen, [...edges[0], ...edges[1].toReversed()]);
  paint(pen, `${colour}1c`);
  for (const edge of edges) {
    trace(pen, edge);
    stroke(pen, `${colour}80`, 0.07);
  }
}

function drawLine(pen, run, x, y, { colour, dash = [] }) {
  const upper = run.map((point) => [x(point.t), y(point.high)]);
  const lower = run.map((point) => [x(point.t), y(point.low)]);
  if (run.length === 1) {
    pen.fillStyle = colour;
    pen.fillRect(upper[0][0] - 0.1, upper[0][1] - 0.1, 0.2, lower[0][1] - upper[0][1] + 0.2);
  } else if (dash.length) {
    trace(pen, [...upper, ...lower.toReversed()]);
    paint(pen, colour);
    trace(pen, upper);
    stroke(pen, colour, 0.12, dash);
  } else {
    trace(pen, upper.flatMap((point, i) => (lower[i][1] - point[1] > 0.03 ? [point, lower[i]] : [point])));
    stroke(pen, colour, 0.1);
  }
}

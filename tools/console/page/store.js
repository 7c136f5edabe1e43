// All that the page knows. Each series is a ring of fixed size, so memory stays flat.

const ROWS = 6000;
const EVENTS = 200;

/** Rows of a time, then the lowest and highest value of each channel. */
class Series {
  length = 0;
  #start = 0;

  constructor(width) {
    this.width = width;
    this.channels = (width - 1) / 2;
    this.data = new Float64Array(ROWS * width);
  }

  push(row) {
    if (this.length < ROWS) this.length++;
    else this.#start = (this.#start + 1) % ROWS;
    const offset = this.#offset(this.length - 1);
    for (let i = 0; i < this.width; i++) this.data[offset + i] = row[i] ?? NaN;
  }

  #offset(row) {
    return ((this.#start + row) % ROWS) * this.width;
  }

  time(row) {
    return this.data[this.#offset(row)];
  }

  low(row, channel) {
    return this.data[this.#offset(row) + 1 + 2 * channel];
  }

  high(row, channel) {
    return this.data[this.#offset(row) + 2 + 2 * channel];
  }

  /** The value of largest size in the newest row. */
  latest(channel) {
    const [low, high] = [this.low(this.length - 1, channel), this.high(this.length - 1, channel)];
    return -low > high ? low : high;
  }
}

export class Store {
  series = new Map();
  events = [];
  scenario = null;
  state = { t: 0, quiet_s: null, latest: {}, health: [], alarms: [], faults: [] };
  windowS = 60;

  take(frame) {
    if (frame.reset) {
      this.series.clear();
      this.events = [];
      if (JSON.stringify(frame.scenario) !== JSON.stringify(this.scenario)) {
        this.scenario = frame.scenario;
      }
    }
    for (const [key, rows] of Object.entries(frame.rows)) {
      if (!this.series.has(key)) this.series.set(key, new Series(rows[0].length));
      for (const row of rows) this.series.get(key).push(row);
    }
    if (frame.events.length) this.events = [...this.events, ...frame.events].slice(-EVENTS);
    this.state = frame.state;
  }

  get sensors() {
    return this.scenario?.sensors ?? [];
  }

  get actuators() {
    return this.scenario?.actuators ?? [];
  }

  /** The UTC of a time of the run, to 0.1 s in ISO form, or "" before the epoch is known. */
  utc(t) {
    return this.scenario ? new Date(this.scenario.epoch_ms + Math.round(t * 10) * 100).toISOString() : "";
  }

  /** The span of time that the plots show. It fills from the left, and then scrolls. */
  get span() {
    const start = Math.max(this.state.t - this.windowS, Math.min(this.state.t, 0));
    return [start, start + this.windowS];
  }

  /** A series' newest value, or NaN once the series has stopped. */
  current(series, channel) {
    if (!series) return NaN;
    const [newest, before] = [1, 2].map((back) => series.time(Math.max(series.length - back, 0)));
    const patience = Math.max(3 * (newest - before), 2, this.state.clock?.speed ?? 0);
    const flatOut = this.state.clock?.speed === 0 && !this.state.clock.paused;
    return flatOut || this.state.t - newest < patience ? series.latest(channel) : NaN;
  }

  health(name) {
    return this.state.health.find((row) => row.name === name);
  }

  /** The newest message of each topic of a family, as [name, message]. */
  family(prefix) {
    return Object.entries(this.state.latest)
      .filter(([topic]) => topic.startsWith(`${prefix}/`))
      .map(([topic, message]) => [topic.slice(prefix.length + 1), message]);
  }
}

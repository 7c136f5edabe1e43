// All that the page knows. Each series is a ring of fixed size, so memory stays flat.

const ROWS = 6000;
const EVENTS = 200;
// The server's state looks back a minute at least, and its history starts 10 s before that.
const LEAST_SPAN_S = 60;
const MARGIN_S = 5;

const tenth = (t) => Math.floor(Math.round(t * 1e4) / 1000);

/** Rows of a time, then the lowest and highest value of each channel. Row 0 is the first in view. */
class Series {
  length = 0;
  #start = 0;
  #count = 0;
  #first = 0;

  constructor(width) {
    this.width = width;
    this.channels = (width - 1) / 2;
    this.data = new Float64Array(ROWS * width);
  }

  /** There is one row for each tenth of a second, so these replace all from their first tenth on. */
  update(rows) {
    this.#first = 0;
    while (this.#count && tenth(this.time(this.#count - 1)) >= tenth(rows[0][0])) this.#count--;
    for (const row of rows) {
      if (this.#count < ROWS) this.#count++;
      else this.#start = (this.#start + 1) % ROWS;
      const offset = this.#offset(this.#count - 1);
      for (let i = 0; i < this.width; i++) this.data[offset + i] = row[i] ?? NaN;
    }
  }

  /** Bring the rows between two times into view, and return how many they are. */
  view(start, end) {
    let [first, last] = [(this.#first = 0), this.#count];
    while (first < last && this.time(first) < start) first++;
    while (first < last && this.time(last - 1) > end) last--;
    this.#first = first;
    return (this.length = last - first);
  }

  #offset(row) {
    return ((this.#start + this.#first + row) % ROWS) * this.width;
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
  #kept = new Map();
  series = new Map();
  events = [];
  scenario = null;
  state = { t: 0, quiet_s: null, latest: {}, health: [], alarms: [], faults: [] };
  windowS = 60;

  take(frame) {
    if (frame.reset) {
      this.#kept.clear();
      this.events = [];
      if (JSON.stringify(frame.scenario) !== JSON.stringify(this.scenario)) {
        this.scenario = frame.scenario;
      }
    }
    for (const [key, rows] of Object.entries(frame.rows)) {
      if (this.#kept.get(key)?.width !== rows[0].length) this.#kept.set(key, new Series(rows[0].length));
      this.#kept.get(key).update(rows);
    }
    if (frame.events.length) this.events = [...this.events, ...frame.events].slice(-EVENTS);
    this.state = frame.state;
  }

  /** Limit `series` to the time shown, so that no panel depends on how the page came there. */
  view() {
    const { t } = this.state;
    const start = t - Math.max(this.windowS, LEAST_SPAN_S) - MARGIN_S;
    this.series = new Map([...this.#kept].filter(([, series]) => series.view(start, t + 0.1)));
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
    // A fast run's topics lag behind each other. A replay's do not.
    const clock = this.scenario?.replay ? null : this.state.clock;
    const patience = Math.max(3 * (newest - before), 2, clock?.speed ?? 0);
    const flatOut = clock?.speed === 0 && !clock.paused;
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

// An Open MCT plug-in for `starloop feed --openmct`:  openmct.install(await starloop());
// It adds the tree of telemetry, live and past values, limits, and the clock "starloop".

const NAMESPACE = "starloop", TYPE = "starloop.telemetry";
const POLL_MS = 100, RETRY_MS = 1000;
const TIME = { key: "utc", name: "Time", format: "utc", hints: { domain: 1 } };
const TRUTHS = [{ value: 0, string: "false" }, { value: 1, string: "true" }];
const TOO_LOW = { name: "Low", cssClass: "is-limit--lwr is-limit--yellow" };
const TOO_HIGH = { name: "High", cssClass: "is-limit--upr is-limit--yellow" };

// Keys stand in the address bar, so they keep only the plainest characters of a name.
const keyOf = (topic) =>
  topic.replace(/[^\w/]/g, (letter) => `-${letter.charCodeAt(0).toString(16)}-`).replace("/", ".");

function valueOf({ key, name, unit, type }, _, siblings) {
  // A plot's axis shows only the name.
  const value = { key: `value.${key}`, source: key, name, ...(unit && { unit, name: `${name} (${unit})` }) };
  if (type === "text" || type === "map") return { ...value, format: "string", hints: {} };
  const form = type === "bool" ? { format: "enum", enumerations: TRUTHS } : {};
  // Without a range, an object of many values opens as a table and not as a plot.
  return { ...value, ...form, hints: siblings.length > 1 ? {} : { range: 1 } };
}

/** Every object by its key: a folder for each topic, with its points and one table of them all. */
function treeOf(dictionary) {
  const tree = new Map();
  const add = (key, parent, object) => {
    const location = parent ? `${NAMESPACE}:${parent}` : "ROOT";
    tree.set(key, { identifier: { namespace: NAMESPACE, key }, location, ...object });
  };
  add("root", null, { name: "Starloop", type: "folder" });
  for (const [topic, points] of Object.entries(dictionary)) {
    const folder = keyOf(topic);
    const addTelemetry = (key, name, shown, notes) => add(`${folder}~${key}`, folder, {
      name: `${topic} ${name}`, type: TYPE, notes, topic, points: shown,
      telemetry: { values: [TIME, ...shown.map(valueOf)] },
    });
    add(folder, "root", { name: topic, type: "folder" });
    const own = points.filter(({ key }) => key !== "t" && key !== "seq");
    addTelemetry("all", "(all fields)", [...own, ...points.filter((point) => !own.includes(point))]);
    for (const point of own) addTelemetry(point.key, point.name, [point], point.meaning);
  }
  return tree;
}

/** The messages that have a value for this object. Open MCT wants numbers for true and false. */
const dataFor = ({ points }, messages) => messages.flatMap((message) => {
  const plain = (value) => (typeof value === "boolean" ? Number(value) : value);
  const present = points.filter(({ key }) => key in message);
  const values = Object.fromEntries(present.map(({ key }) => [key, plain(message[key])]));
  return present.length ? [{ utc: message.utc, ...values }] : [];
});

/** The least that Open MCT asks of a clock. */
function runClock() {
  const listeners = new Map();
  let now = Date.now();
  return {
    key: "starloop", name: "Starloop", cssClass: "icon-clock",
    description: "The epoch plus the time of the run or the replay",
    currentValue: () => now,
    on: (_, listener, context) => listeners.set(listener, context),
    off: (_, listener) => listeners.delete(listener),
    tick(time) {
      if (time === now) return;
      now = time;
      listeners.forEach((context, listener) => listener.call(context, now));
    },
  };
}

export default async function starloop(feed = new URL(".", import.meta.url)) {
  const clock = runClock(), subscriptions = new Set(), watchers = new Set();
  let tree = treeOf({}), place = {}, subscribed = 0;

  async function get(route, query = [], signal = AbortSignal.timeout(10000)) {
    const answer = await fetch(new URL(`${route}?${new URLSearchParams(query)}`, feed), { signal });
    if (!answer.ok) throw new Error(await answer.text());
    return answer.json();
  }

  const isChild = (object, parent) => object.location === `${NAMESPACE}:${parent.identifier.key}`;

  /** Take what is new. Returns the feed's answer, or nothing if it must be asked again. */
  async function poll() {
    const before = subscribed, topics = new Set([...subscriptions].map(({ object }) => object.topic));
    const query = [["label", place.label], ["next", place.next ?? 0]];
    const news = await get("live", [...query, ...[...topics].map((topic) => ["topic", topic])]);
    if (news.edition !== place.edition) {
      const old = tree;
      tree = new Map([...old, ...treeOf(await get("dictionary"))]);
      for (const object of [...tree.values()].filter(({ identifier }) => !old.has(identifier.key))) {
        watchers.forEach(({ parent, listener, context }) =>
          isChild(object, parent) && listener.call(context, object.identifier));
      }
    }
    // A view that has just subscribed would miss these messages.
    if (before !== subscribed) return undefined;
    place = news;
    if (news.now !== null) clock.tick(news.now);
    for (const { object, callback } of subscriptions) {
      const data = dataFor(object, news.data[object.topic] ?? []);
      if (data.length) callback(data);
    }
    return news;
  }

  async function follow(openmct, indicator) {
    for (;;) {
      let wait = POLL_MS;
      try {
        const news = await poll();
        if (news?.skipped) {
          openmct.notifications.info(`This page fell behind by ${news.skipped} messages.`);
        }
        if (news?.afresh) {
          // A seek, a loop or a new run. Setting the bounds makes every view ask for its history.
          openmct.objectViews.emit("clearData");
          if (openmct.time.isRealTime()) openmct.time.setClockOffsets(openmct.time.getClockOffsets());
          else openmct.time.setBounds(openmct.time.getBounds());
        }
        indicator.text(place.now !== null ? "Starloop: connected" : "Starloop: waiting for a run");
        indicator.statusClass(place.now !== null ? "s-status-on" : "s-status-caution");
      } catch {
        indicator.text("Starloop: the feed does not answer");
        indicator.statusClass("s-status-error");
        wait = RETRY_MS;
      }
      await new Promise((resolve) => setTimeout(resolve, wait));
    }
  }

  await poll().catch(() => {});

  return (openmct) => {
    const isOurs = (object) => object.type === TYPE;
    openmct.types.addType(TYPE, { name: "Starloop telemetry", cssClass: "icon-telemetry" });
    openmct.time.addClock(clock);
    openmct.objects.addRoot({ namespace: NAMESPACE, key: "root" });
    openmct.objects.addProvider(NAMESPACE, { get: async ({ key }) => structuredClone(tree.get(key)) });
    openmct.composition.addProvider({
      appliesTo: ({ identifier, type }) => identifier.namespace === NAMESPACE && type === "folder",
      load: async (parent) =>
        [...tree.values()].filter((object) => isChild(object, parent)).map((child) => child.identifier),
      on: (parent, event, listener, context) =>
        event === "add" && watchers.add({ parent, listener, context }),
      off: (parent, event, listener, context) => watchers.forEach((watcher) =>
        watcher.listener === listener && watcher.context === context && watchers.delete(watcher)),
    });
    openmct.telemetry.addProvider({
      supportsRequest: isOurs,
      supportsSubscribe: isOurs,
      supportsBatching: isOurs,
      supportsLimits: isOurs,
      async request(object, { start, end, strategy, signal }) {
        const query = [["topic", object.topic], ["start", start], ["end", end]];
        if (strategy === "latest") query.push(["latest", 1]);
        if (object.points.length === 1) query.push(["point", object.points[0].key]);
        return dataFor(object, await get("history", query, signal));
      },
      subscribe(object, callback) {
        const subscription = { object, callback };
        subscriptions.add(subscription);
        subscribed += 1;
        return () => subscriptions.delete(subscription);
      },
      getLimitEvaluator: ({ points }) => ({
        evaluate(datum, value) {
          const { key, low, high } = points.find((point) => point.key === value?.source) ?? {};
          if (datum[key] < (low ?? -Infinity)) return TOO_LOW;
          return datum[key] > (high ?? Infinity) ? TOO_HIGH : undefined;
        },
      }),
      getLimits: ({ points }) => ({
        async limits() {
          const lines = ["low", "high"].flatMap((side) => {
            const limited = points.filter((point) => point[side] !== null);
            const values = limited.map((point) => [`value.${point.key}`, point[side]]);
            return limited.length ? [[side, { color: "yellow", ...Object.fromEntries(values) }]] : [];
          });
          return lines.length ? { WARNING: Object.fromEntries(lines) } : {};
        },
      }),
    });
    const indicator = openmct.indicators.simpleIndicator();
    indicator.iconClass("icon-telemetry");
    openmct.indicators.add(indicator);
    openmct.on("start", () => follow(openmct, indicator));
  };
}

// Frames go into the store as they come; the page is drawn from the store at its own pace.

import { showAlarms } from "./alarms.js";
import { Controls } from "./controls.js";
import { showHeader } from "./header.js";
import { Link } from "./link.js";
import { showBias, showErrors, showModes } from "./plots.js";
import { showAttitude } from "./scene.js";
import { Store } from "./store.js";
import { showActuators, showCalibration, showEvents, showHealth } from "./tables.js";
import { showTrackers } from "./trackers.js";

const PERIOD_MS = 100;
const PANELS = [showAttitude, showErrors, showModes, showBias, showCalibration, showActuators, showEvents];

const store = new Store();
const link = new Link(
  (frame) => {
    if (frame.state.run !== store.state.run) controls.forget();
    store.take(frame);
    controls.hear([...frame.events, ...frame.state.answers]);
  },
  (reason) => controls.answer(reason, "error"),
);
const controls = new Controls(store, link);

function draw() {
  store.view();
  link.askFor(store.windowS);
  const status = showHeader(store, link);
  const stale = status === "stale" || status === "lost";
  const estimatorSilent = store.health("estimator")?.state === "silent";
  for (const node of document.querySelectorAll(".estimated, #trackers, #actuators, #health")) {
    node.classList.toggle("stale", stale || (estimatorSilent && node.matches(".estimated")));
  }
  controls.show(!stale);
  showAlarms(store, controls);
  showHealth(store, controls);
  showTrackers(store, stale);
  for (const show of PANELS) show(store);
}

function loop() {
  const start = performance.now();
  try {
    draw();
  } finally {
    // A slow machine draws less often, and a hidden tab not at all.
    const rest = Math.max(PERIOD_MS - 15, 4 * (performance.now() - start));
    setTimeout(() => requestAnimationFrame(loop), rest);
  }
}

loop();

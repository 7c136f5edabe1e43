// The top of the page: whether the data is fresh, and the figures that matter most.

import { $, figure, fillTabs, fixed, write } from "./dom.js";
import { ARCSEC, DEG } from "./vectors.js";

const WINDOWS = [[15, "15 s"], [60, "1 min"], [180, "3 min"], [600, "10 min"]];
const STALE_S = 3;
// A paused run says little: only its scenario, every few seconds.
const STALE_PAUSED_S = 6;

/** The state of the link (waiting, seeking, live, paused, stale or lost), its label, and any warning. */
function freshness({ state, scenario }, link) {
  const unheard = (performance.now() - link.heard) / 1000;
  const age = fixed(unheard + state.quiet_s, 0);
  if (unheard > STALE_S || (!link.open && state.quiet_s !== null)) {
    return ["lost", "✕ No link", `STALE: no link to the console's server, reconnecting. The data is ${age} s old.`];
  }
  if (state.quiet_s === null) return ["waiting", "○ Waiting"];
  if (state.seeking) return ["seeking", "… Seeking"];
  const { paused, speed } = state.clock ?? {};
  if (state.quiet_s > (paused ? STALE_PAUSED_S : STALE_S)) {
    return ["stale", "▲ Stale", `STALE: nothing on the bus for ${age} s. The run has ended or cannot be reached.`];
  }
  if (paused) return ["paused", `❚❚ Paused${scenario?.replay ? " replay" : ""}`];
  const pace = speed === 0 ? " max" : speed && (speed !== 1 || scenario?.replay) ? ` ${speed}×` : "";
  return ["live", `${scenario?.replay ? "▶ Replay" : "● Live"}${pace}`];
}

/** Returns the state of the link. */
export function showHeader(store, link) {
  const [status, mode, warning] = freshness(store, link);
  document.body.dataset.link = status;
  write($("#mode"), mode);
  write($("#stale"), warning ?? "").hidden = !warning;
  write($("#estimator"), store.scenario?.estimator ?? "Attitude console");
  fillTabs($("#windows"), WINDOWS, store.windowS, (seconds) => (store.windowS = seconds));
  showFigures(store, status);
  return status;
}

function showFigures(store, status) {
  const { state, series } = store;
  const isUnknown = status === "waiting" || (state.seeking && !state.clock);
  const utc = isUnknown ? "" : store.utc(state.t);
  write($("#date"), `UTC ${utc.slice(0, 10)}`);
  write($("#utc"), utc.slice(11, 19) || "–");
  write($("#time"), isUnknown ? "–" : fixed(state.t, 1));

  const { attitude } = state.latest;
  const valid = attitude?.valid;
  const validity = valid ? ["Valid", "info"] : attitude ? ["Invalid", "error"] : ["None", "idle"];
  const doubted = valid && state.alarms.some(({ name }) => name === "inconsistent");
  write($("#validity"), ...(doubted ? ["Inconsistent", "warning"] : validity));
  const errors = [0, 1, 2].map((i) => store.current(series.get("error"), i));
  write($("#error"), figure(valid ? Math.hypot(...errors) : NaN));
  const variance = valid ? attitude.cov[0] + attitude.cov[4] + attitude.cov[8] : NaN;
  write($("#knowledge"), figure((3 * Math.sqrt(variance)) / ARCSEC));
  write($("#rate"), fixed(valid ? Math.hypot(...attitude.rate) / DEG : NaN, 3));
}

// The bar under the header: alarms, which can be acknowledged, and faults, which can be cleared.

import { $, element, fill, fixed, mark, write } from "./dom.js";

/** Each item has a text and a level, and perhaps a button with its label and its action. */
function fillBar(list, items, enabled) {
  const create = () => element("li", {}, element("span"), element("button"));
  fill(list, items, create, (node, { text, level, label = "", action, acknowledged }) => {
    const [words, button] = mark(node, level).children;
    node.classList.toggle("acknowledged", !!acknowledged);
    write(words, text);
    Object.assign(write(button, label), { hidden: !label, disabled: !enabled, onclick: action });
  });
}

export function showAlarms({ state, scenario }, controls) {
  const alarms = state.alarms.map(({ key, level, source, name, text, acknowledged }) => {
    const subject = name === "inconsistent" ? "Inconsistent with the scenario" : source;
    return {
      text: `${text.startsWith(subject) ? "" : `${subject}: `}${text}${acknowledged ? " (acknowledged)" : ""}`,
      level: level === "info" ? "warning" : level,
      label: acknowledged ? "" : "Acknowledge",
      action: () => controls.link.command("acknowledge", { key }),
      acknowledged,
    };
  });
  if (state.behind) alarms.push({ text: "The console is behind the bus", level: "warning" });
  if (Number.isFinite(state.gap_t)) {
    const text = `The replay's history cannot be reached: alarms and faults from before ${fixed(state.gap_t, 1)} s are not shown`;
    alarms.push({ text, level: "warning" });
  }
  const hasData = scenario && Object.keys(state.latest).length;
  const calm = hasData
    ? { text: "No alarms", level: "info" }
    : { text: scenario ? "Waiting for data" : "Waiting for a run or a replay on the bus", level: "idle" };
  fillBar($("#alarms"), alarms.length ? alarms : [calm], controls.enabled);

  const faults = state.faults.map(({ sensor, kind, t }) => ({
    text: `Injected fault: ${sensor} ${kind.replaceAll("_", " ")}, since ${fixed(t, 1)} s`,
    level: "fault",
    label: scenario?.replay ? "" : "Clear",
    action: () => controls.send("clear", { sensor, kind }),
  }));
  fillBar($("#faults"), faults, controls.enabled);

  const unseen = alarms.filter(({ acknowledged }) => !acknowledged).length;
  document.title = `${unseen ? `(${unseen}) ` : ""}Starloop console`;
}

// Pause and step; faults, slews and a reset of the filter in a run; speed and seek in a replay.

import { $, element, fixed, write } from "./dom.js";
import { BASIS } from "./vectors.js";

const SPEEDS = [0.1, 0.25, 0.5, 1, 2, 5, 10, 30, 100];
const PATIENCE_MS = 5000;
const [pace, fault, slew, transport] = ["#pace", "#fault", "#slew", "#transport"].map((id) => $(id).elements);

function offer(select, options) {
  const chosen = select.value;
  select.replaceChildren(...options.map(([value, text]) => element("option", { value }, text)));
  if (options.some(([value]) => value === chosen)) select.value = chosen;
}

export class Controls {
  enabled = false;
  #scenario;
  #awaited = null;
  #seeking = false;
  #speed;

  constructor(store, link) {
    Object.assign(this, { store, link });
    for (const form of document.forms) form.addEventListener("submit", (e) => e.preventDefault());
    // The second click of a double click would undo the first, repeat it, or hit the next button.
    addEventListener("click", (event) => {
      if (event.detail < 2 || !event.target.closest("button, [type=checkbox]")) return;
      event.preventDefault();
      event.stopPropagation();
    }, { capture: true });
    $("#transport").onsubmit = () => this.send("seek", { t: transport.time.valueAsNumber });
    $("#fault").onsubmit = () => this.#inject();
    fault.sensor.onchange = () => this.#offerKinds();
    fault.kind.onchange = () => this.#offerSize();
    $("#slew").onsubmit = () =>
      this.send("slew", {
        axis: BASIS[slew.axis.selectedIndex],
        angle_deg: slew.angle.valueAsNumber,
        duration_s: slew.duration.valueAsNumber,
      });
    pace.pause.onclick = () => this.send(store.state.clock?.paused ? "resume" : "pause");
    pace.step.onclick = () => this.send("step");
    pace.restart.onclick = () => this.send("reset");
    transport.speed.onchange = () => this.send("speed", { speed: +transport.speed.value || "max" });
    transport.seek.oninput = () => (this.#seeking = true);
    transport.seek.onblur = () => (this.#seeking = false);
    transport.seek.onchange = () => {
      const { start, end } = store.scenario.replay;
      this.#seeking = false;
      this.send("seek", { t: Math.min(Math.max(transport.seek.valueAsNumber, start), end) });
    };
  }

  /** Look among new events for the answer to the last command. */
  hear(events) {
    const answer = events.find(({ id }) => id && id === this.#awaited?.id);
    if (answer) this.answer(answer.text, answer.ok ? "info" : "error");
  }

  /** A new run has begun. */
  forget() {
    this.answer("");
    transport.time.value = "";
  }

  answer(text, level) {
    this.#awaited = null;
    write($("#answer"), text, level);
  }

  show(live) {
    const { scenario } = this.store;
    if (scenario !== this.#scenario) this.#arrange((this.#scenario = scenario));
    this.enabled = live && this.link.mayCommand;
    $("#controls fieldset").disabled = !this.enabled;
    write(pace.pause, !this.store.state.clock?.paused ? "Pause" : scenario?.replay ? "Play" : "Resume");
    const locked = this.link.open && !this.link.mayCommand;
    const note = locked ? "locked: open the address with the token" : scenario ? "" : "no scenario yet";
    write($("#controls-note"), note);
    if (scenario?.replay) this.#showTransport(scenario.replay);
    if (this.#awaited && performance.now() > this.#awaited.until) {
      write($("#answer"), `No answer to ${this.#awaited.name} yet`, "warning");
    }
  }

  /** Send a command, unless the same one still waits for its answer. Steps add up. */
  send(name, args = {}) {
    const text = JSON.stringify([name, args]);
    const isAwaited = text === this.#awaited?.text && performance.now() < this.#awaited.until;
    if (isAwaited && name !== "step") return;
    const id = this.link.command(name, args);
    this.#awaited = { id, name, text, until: performance.now() + PATIENCE_MS };
    write($("#answer"), `${name} sent`, "idle");
  }

  #arrange(scenario) {
    const emulated = this.#devices.filter(({ faults }) => faults.length);
    $("#pace").hidden = !scenario;
    pace.restart.hidden = !!scenario?.replay;
    $("#transport").hidden = !scenario?.replay;
    $("#fault").hidden = !emulated.length || !!scenario.replay;
    $("#slew").hidden = !scenario?.can_slew || !!scenario.replay;
    offer(fault.sensor, emulated.map(({ name }) => [name, name]));
    this.#offerKinds();
  }

  get #devices() {
    return [...this.store.sensors, ...this.store.actuators];
  }

  get #faults() {
    return this.#devices.find(({ name }) => name === fault.sensor.value)?.faults ?? [];
  }

  get #fault() {
    return this.#faults.find(({ kind }) => kind === fault.kind.value) ?? {};
  }

  #offerKinds() {
    offer(fault.kind, this.#faults.map(({ kind }) => [kind, kind.replaceAll("_", " ")]));
    this.#offerSize();
  }

  #offerSize() {
    const { kind, key, label = "Size", size = "" } = this.#fault;
    write($("#size-label"), label);
    Object.assign(fault.size, { value: size, disabled: !key });
    fault.duration.disabled = kind === "spike"; // it lasts one sample
  }

  #inject() {
    const { kind, key } = this.#fault;
    const args = { sensor: fault.sensor.value, kind };
    if (key) args[key] = fault.size.valueAsNumber;
    if (fault.duration.value && !fault.duration.disabled) args.duration_s = fault.duration.valueAsNumber;
    this.send("inject", args);
  }

  #showTransport({ start, end }) {
    const { t, clock } = this.store.state;
    Object.assign(transport.seek, { min: start, max: end });
    if (!this.#seeking) transport.seek.value = t;
    write($("#span"), `Position: ${fixed(transport.seek.valueAsNumber, 1)} s of ${fixed(end, 1)} s`);
    if (clock && clock.speed !== this.#speed) {
      this.#speed = clock.speed;
      const speeds = [...new Set([...SPEEDS, clock.speed || 1])].sort((a, b) => a - b);
      offer(transport.speed, [...speeds.map((speed) => [`${speed}`, `${speed}×`]), ["0", "max"]]);
      transport.speed.value = `${clock.speed}`;
    }
  }
}

"""Timers of the code that the loop and the ground tools really run."""

from typing import Any, Final

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.errors import RunError
from starloop.fsw.devices.gyro import Gyro
from starloop.fsw.estimator.codes import FUSED
from starloop.fsw.estimator.io.configure import configured
from starloop.fsw.estimator.io.inbox import AT, Inbox
from starloop.fsw.estimator.loop import run
from starloop.fsw.jit import kernel
from starloop.fsw.jit.records import as_matrix
from starloop.fsw.maths.quest import quest
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import Scenario, parse_scenario
from starloop.tools.analysis.extract import attitude_samples, gyro_rates
from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.smooth.smoother import smooth
from starloop.tools.ground.passes.backward import run_passes
from starloop.tools.ground.passes.filtering import ForwardPass, Options
from starloop.tools.validation.bench.result import Timer, per_step

RATE_HZ: Final = 100
_TICKS: Final = 1000
_BLOCKS: Final = 10


def tumbling(kind: str, duration_s: float, trackers: int = 1, **tracker: Any) -> Scenario:
    """A gyro sample and a tracker frame at every tick, while turning about all axes."""
    gyro = {"type": "gyro", "scale_sigma_ppm": 1000, "misalignment_sigma_urad": 1000}
    frames = {"type": "tracker", "rate_hz": RATE_HZ, "output": "quaternion", **tracker}
    return parse_scenario({
        "duration_s": duration_s,
        "estimator": {"kind": kind, "rate_hz": RATE_HZ},
        "world": {"profile": [{"mode": "spin", "rate_deg_per_s": [0.5, -0.3, 0.8]}]},
        "sensors": {"gyro": gyro, **{f"st{k + 1}": frames for k in range(trackers)}},
    })  # fmt: skip


def estimator_tick(kind: str, ticks_a_call: int = _TICKS) -> Timer:
    """The estimator's whole tick: checks, propagation, gate, update, mixing and output."""
    scenario = tumbling(kind, _BLOCKS * _TICKS / RATE_HZ)
    inbox = Inbox(scenario)
    for batches in simulate(scenario, estimate=False):
        for batch in batches:
            if batch.topic in inbox.topics:
                inbox.add_batch(batch, 0)
    rows = inbox.take(_BLOCKS * _TICKS - 1)
    starts = np.arange(ticks_a_call, _BLOCKS * _TICKS, ticks_a_call)
    calls = np.split(rows, rows[:, AT["tick"]].searchsorted(starts))

    def timer() -> float:
        memory = configured(scenario)
        inputs = as_matrix(memory.inputs)

        def work() -> None:
            for block in calls:
                inputs[: len(block)] = block
                run(memory, len(block), ticks_a_call, False)

        cost = per_step(work, _BLOCKS * _TICKS)
        if memory.health.innovations[0].reason != FUSED:
            raise RunError("the benchmark's filter is not fusing its measurements")
        return cost

    return timer


def star_frames() -> tuple[Floats, Floats, Floats]:
    """Observed and reference directions and weights of frames of six stars."""
    topics = _flown(tumbling("mekf6", 200, rate_hz=10, output="full", max_stars=6)).topics
    frames = topics["tracker/st1"].take(topics["tracker/st1"]["n_stars"] == 6)
    obs, ref = (frames[name][:, :18].reshape(-1, 6, 3).copy() for name in ("star_obs", "star_ref"))
    return obs, ref, np.full(6, frames["sigma"][0] ** -2)


def quest_timers(obs: Floats, ref: Floats, weights: Floats) -> tuple[Timer, Timer]:
    """Compiled, and called from Python."""
    pairs = list(zip(obs, ref, strict=True))
    return (
        lambda: per_step(lambda: _solve_all(obs, ref, weights), len(obs)),
        lambda: per_step(lambda: [quest(o, r, weights, 6) for o, r in pairs], len(obs)),
    )


def smoother_timers() -> tuple[Timer, Timer]:
    """The compiled passes, and the whole call on a flight. Every step has a measurement."""
    scenario = tumbling("mekf6", 500)
    # A gyro whose matrix is known leaves six states.
    flight = _flown(scenario.model_copy(update={"sensors": {**scenario.sensors, "gyro": Gyro()}}))
    gyro, frames = gyro_rates(flight), attitude_samples(flight, "st1")
    assert gyro and frames

    def passes() -> float:
        forward = ForwardPass({"st1": frames}, {"gyro": gyro}, Options(), frames.t)
        return per_step(lambda: run_passes(forward), len(frames.t))

    return passes, lambda: per_step(lambda: smooth(flight), len(frames.t))


def chain(scenario: Scenario, steps: int) -> Timer:
    """All of `simulate` but its scoring, set-up included."""
    return lambda: per_step(lambda: sum(map(len, simulate(scenario))), steps)


def _flown(scenario: Scenario) -> Flight:
    blocks = simulate(scenario, estimate=False)
    return Flight.from_batches(scenario, (batch for batches in blocks for batch in batches))


@kernel
def _solve_all(obs: Floats, ref: Floats, weights: Floats) -> float:
    """The sum uses every output, so that the compiler can drop none of the work."""
    total = 0.0
    for i in range(len(obs)):
        _, q, taste, f = quest(obs[i], ref[i], weights, 6)
        total += q[0] + q[1] + q[2] + q[3] + taste + sum(f[0]) + sum(f[1]) + sum(f[2])
    return total

"""Compiling or loading every kernel before the first tick."""

import gc
import os
import signal
from collections.abc import Callable
from functools import partial

from starloop.bus.batch import Batch
from starloop.fsw.estimator.estimator import Estimator
from starloop.fsw.jit.machine_code import NotCompiledError, only_cached
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.runtime.processes.system import become_child, drop_inherited_files
from starloop.fsw.scenario import Scenario

Rehearsal = Callable[[Scenario, list[Batch]], None]


def warm_up(scenario: Scenario, rehearse: Rehearsal = lambda *_: None) -> None:
    """Load the scenario's kernels, and those of `rehearse`. Forked children inherit them."""
    moment = _a_moment_of(scenario)

    def play(estimate: bool = True) -> None:
        rehearse(moment, [batch for block in simulate(moment, estimate) for batch in block])

    try:
        with only_cached():
            play()
    except NotCompiledError:
        jobs = partial(Estimator, moment), partial(play, estimate=False)
        for pid in [_compile_aside(job) for job in jobs]:
            os.waitpid(pid, 0)
        play()


def _compile_aside(job: Callable[[], object]) -> int:
    """The compiler never gives its memory back, so it runs in a process that ends."""
    if pid := os.fork():
        return pid
    try:
        become_child("compiler", signal.SIGKILL)
        drop_inherited_files()
        gc.disable()
        job()
    finally:
        os._exit(0)  # the parent meets any error again, and reports it


def _a_moment_of(scenario: Scenario) -> Scenario:
    ours = {"external": False, "phase_s": 0.0, "latency_s": 0.0, "rate_hz": 100.0}
    sensors = {name: sensor.model_copy(update=ours) for name, sensor in scenario.sensors.items()}
    # Nadir pointing has a kernel of its own, and may not come until later.
    nadir = [segment for segment in scenario.world.profile if segment.mode == "nadir"][:1]
    world = scenario.world.model_copy(
        update={"external": False, "rate_hz": 100.0, "profile": nadir}
    )
    estimator = scenario.estimator.model_copy(update={"rate_hz": 100.0})
    return scenario.model_copy(
        update={"duration_s": 0.05, "sensors": sensors, "world": world, "estimator": estimator}
        | {"participants": []}
    )

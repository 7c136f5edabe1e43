"""All that surrounds a launcher: its folder, ports, kernels, console and signals."""

import contextlib
import itertools
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import zmq

from starloop.bus.errors import InputError, RunError
from starloop.bus.log import log
from starloop.bus.recording.container import Container
from starloop.bus.recording.thinning import Thinning
from starloop.bus.security import Access
from starloop.bus.server import Server
from starloop.bus.signals import on_stop_signal
from starloop.fsw.runtime.launcher.main_loop import Conduct, Launcher
from starloop.fsw.runtime.launcher.relay import Watch
from starloop.fsw.runtime.participant import UserCode, with_participants
from starloop.fsw.runtime.parts import parts_of
from starloop.fsw.runtime.processes.folder import socket_folder
from starloop.fsw.runtime.processes.logger import continuations_of
from starloop.fsw.runtime.processes.plan import Plan, local_ports
from starloop.fsw.runtime.processes.system import Tuning
from starloop.fsw.runtime.warmup import warm_up
from starloop.fsw.scenario import Scenario


@dataclass(frozen=True)
class Setup:
    """How a scenario is to be run. An infinite speed is lockstep."""

    speed: float = 1.0
    out: Path | None = None
    participants: tuple[UserCode, ...] = ()
    telemetry: str | None = None
    inbound: str | None = None
    console: Callable[[str, str], contextlib.AbstractContextManager[str]] | None = None
    """Serves a display for the two endpoints, and gives its address."""
    access: Access = field(default_factory=Access)
    tuning: Tuning = field(default_factory=Tuning)
    conduct: Conduct = field(default_factory=Conduct)
    thinning: Thinning = field(default_factory=dict)


def launch(scenario: Scenario, setup: Setup, watch: Watch) -> dict[str, Any]:
    """Run to the end, or until a signal. It forks, so it needs a process to itself."""
    parts = with_participants(scenario, parts_of(scenario, bool(setup.out)), setup.participants)
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(socket_folder())
        stack.callback(zmq.Context.instance().destroy)  # waits for what is still being sent
        ports = Server(setup.telemetry, setup.inbound, setup.access, local_ports(folder))
        stack.callback(ports.close)
        log.info(f"telemetry on {ports.telemetry}, commands on {ports.inbound}")
        if setup.console:
            url = stack.enter_context(setup.console(*local_ports(folder)))
            log.info(f"the console is at {url}")
        warm_up(scenario, watch.rehearse)
        older = set(_continuations(setup.out))
        plan = Plan(scenario, parts, setup.speed, folder, setup.out, setup.tuning, setup.thinning)
        launcher = Launcher(plan, ports, watch, setup.conduct)
        on_stop_signal(lambda _: launcher.ask_to_stop())
        try:
            launcher.run()
        except RunError:
            if setup.out and launcher.started_at > 0 and not launcher.recording_faults:
                log.info(f"{setup.out} holds the run up to its failure")
            raise
        wall_s = time.monotonic() - launcher.started_at
    result = watch.result()
    files = (
        [setup.out, *(p for p in _continuations(setup.out) if p not in older)] if setup.out else []
    )
    faults = launcher.recording_faults
    if setup.out and not faults and not _is_closed(setup.out):
        faults = [f"{setup.out} was not closed"]
    ending = {"wall_s": wall_s, "files": files, "recording_faults": faults}
    return result | {"passed": result["passed"] and not faults} | ending


def _is_closed(out: Path) -> bool:
    """Asked of the file itself, since the launcher may not have heard how the logger ended."""
    try:
        return Container(out, lambda *_: None).finished if out.is_file() else out.exists()
    except InputError:
        return False


def _continuations(out: Path | None) -> Iterator[Path]:
    return itertools.takewhile(os.path.lexists, continuations_of(out) if out else ())

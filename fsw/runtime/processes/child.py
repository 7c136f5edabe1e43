"""Starting the process of one part."""

import gc
import os
import signal
import sys
import traceback
from typing import Final

from starloop.bus.errors import InputError, RunError, UserCodeError
from starloop.bus.log import log
from starloop.bus.signals import STOP_SIGNALS
from starloop.fsw.runtime.parts import Part, Stage
from starloop.fsw.runtime.processes.lockstep import Lockstep
from starloop.fsw.runtime.processes.logger import Logger
from starloop.fsw.runtime.processes.paced import PacedEstimator, PacedSensor, PacedWorld
from starloop.fsw.runtime.processes.plan import Plan, local_ports
from starloop.fsw.runtime.processes.system import (
    ask_for_short_turns,
    become_child,
    drop_inherited_files,
)
from starloop.fsw.runtime.processes.worker import END_SIGNAL, Worker
from starloop.fsw.runtime.standalone import host_participant

_PACED: Final = {
    Stage.WORLD: PacedWorld,
    Stage.SENSORS: PacedSensor,
    Stage.ESTIMATOR: PacedEstimator,
}
# A child that ends with one of these would only do the same again if it were restarted.
BAD_INPUT, USERS_CODE_FAILED = 2, 3


def fork(plan: Plan, part: Part) -> int:
    """Start a child and return its id. It shares the kernels that this process has loaded."""
    parent = os.getpid()
    sys.stderr.flush()
    gc.freeze()
    # Until the child has its own handlers, a signal would run the launcher's.
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    if pid := os.fork():
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        return pid
    status = 1
    try:
        _run(plan, part, parent)
        status = 0
    except (InputError, RunError, OSError) as error:
        log.error(f"{part.name}: {error}")
        status = {InputError: BAD_INPUT, UserCodeError: USERS_CODE_FAILED}.get(type(error), 1)
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(status)


def _run(plan: Plan, part: Part, parent: int) -> None:
    is_logger = part.stage == Stage.LOGGER
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    become_child(part.name, END_SIGNAL if is_logger else signal.SIGKILL)
    drop_inherited_files()
    plan.tuning.apply(part.name, urgent=not is_logger)
    if part.supplied:
        return host_participant(plan.scenario, plan.parts, part, *local_ports(plan.folder))
    if not plan.lockstep and part.name in ("estimator", plan.scenario.gyro_name):
        ask_for_short_turns()
    kind: type[Worker] = Logger if is_logger else Lockstep if plan.lockstep else _PACED[part.stage]
    kind(plan, part, parent).run()

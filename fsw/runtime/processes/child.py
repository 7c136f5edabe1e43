"""Starting one process of the table."""

import gc
import os
import signal
import sys
import traceback
from typing import Final

from starloop.bus.errors import InputError
from starloop.bus.log import log
from starloop.fsw.runtime.processes.lockstep import Stepped
from starloop.fsw.runtime.processes.logger import Logger
from starloop.fsw.runtime.processes.paced import PacedEstimator, PacedSensor, PacedWorld
from starloop.fsw.runtime.processes.plan import Plan, Role
from starloop.fsw.runtime.processes.system import (
    ask_for_short_turns,
    become_child,
    drop_inherited_files,
)
from starloop.fsw.runtime.processes.worker import Worker

_PACED: Final = {"world": PacedWorld, "sensor": PacedSensor, "estimator": PacedEstimator}
_SIGNALS: Final = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


def fork(plan: Plan, role: Role) -> int:
    """Start a child and return its id. It shares the kernels that this process has loaded."""
    parent = os.getpid()
    sys.stderr.flush()
    gc.freeze()
    # Until the child has its own handlers, a signal would run the launcher's.
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    if pid := os.fork():
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
        return pid
    status = 1
    try:
        _run(plan, role, parent)
        status = 0
    except (InputError, OSError) as error:
        log.error(f"{role.name}: {error}")
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(status)


def _run(plan: Plan, role: Role, parent: int) -> None:
    is_logger = role.job == "logger"
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
    become_child(role.name, signal.SIGTERM if is_logger else signal.SIGKILL)
    drop_inherited_files()
    plan.tuning.apply(role.name, urgent=not is_logger)
    if not plan.lockstep and role.name in ("estimator", plan.scenario.gyro_name):
        ask_for_short_turns()
    kind: type[Worker] = Logger if is_logger else Stepped if plan.lockstep else _PACED[role.job]
    kind(plan, role, parent).run()

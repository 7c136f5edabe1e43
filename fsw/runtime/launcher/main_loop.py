"""One run, from starting its processes to closing its recording."""

import dataclasses
import math
import os
import select
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

from starloop.bus.codec import MalformedError, unpack
from starloop.bus.errors import InputError, RunError
from starloop.bus.log import log
from starloop.bus.server import SCENARIO_S, SETTLE_S, Server
from starloop.bus.sockets import readable
from starloop.fsw.runtime.conditions import failure
from starloop.fsw.runtime.inbound import InboundChecks, RefusedCommandError
from starloop.fsw.runtime.launcher.commander import Commander
from starloop.fsw.runtime.launcher.relay import Relay, Watch
from starloop.fsw.runtime.launcher.silence import SilenceAlarm
from starloop.fsw.runtime.launcher.supervisor import Supervisor
from starloop.fsw.runtime.launcher.timekeeper import Blocks, RealTime, Timekeeper
from starloop.fsw.runtime.launcher.turns import Turns, name_acks
from starloop.fsw.runtime.processes.mesh import DONE, TO
from starloop.fsw.runtime.processes.plan import LAUNCHER, Plan
from starloop.fsw.runtime.processes.worker import HEALTH_S, HEARTBEAT_S
from starloop.fsw.runtime.standalone import READY

_SUPERVISE_S, _COMPLAINT_S, _FINISH_S = 0.05, 1.0, 10.0
_DISMISS_S: Final = 2.0
# Messages taken from the mesh and from outside in one turn. A flood cannot hold up the loop.
_MESH_TURN, _INBOUND_TURN = 200, 20


@dataclass(frozen=True)
class Conduct:
    """`timeout_s` is lockstep's patience with a participant. The run ends if `parent` does."""

    paused: bool = False
    timeout_s: float = 20.0
    parent: int | None = None


class Launcher:
    """The one process that the outside talks to. It keeps time, forwards, and supervises."""

    def __init__(self, plan: Plan, server: Server, watch: Watch, conduct: Conduct) -> None:
        self._plan, self._server, self._watch, self._conduct = plan, server, watch, conduct
        self._relay = relay = Relay(plan, server, watch)
        self._supervisor = supervisor = Supervisor(plan, relay.report)
        self._keeper: Timekeeper
        if not plan.lockstep:
            self._keeper = RealTime(plan, relay, supervisor)
        elif plan.externals or plan.feedback:
            self._keeper = Turns(plan, relay, supervisor, conduct.timeout_s)
        else:
            self._keeper = Blocks(plan, relay, supervisor)
        relay.now = self._keeper.now
        self._commander = Commander(plan.scenario, relay, self._keeper)
        self._checks = InboundChecks(plan.scenario, plan.parts, plan.speed)
        self._meter, self._alarm = self._checks.meter, SilenceAlarm(plan, relay, self._checks)
        self._sockets = [relay.mesh.inbox, relay.mesh.out, *server.sockets]
        self._descriptors = [socket.fileno() for socket in self._sockets]
        self._due: dict[str, float] = {}
        self._chores_at = 0.0
        self._finishing = False
        self._stops = 0
        self.started_at, self.recording_faults = math.nan, relay.recording_faults

    def ask_to_stop(self) -> None:
        """For a signal handler. The first call ends the run in good order, the second at once."""
        self._stops += 1

    def run(self) -> None:
        try:
            # Before the logger, so that a mistake in a user's file leaves `--out` as it was.
            self._supervisor.start_participants()
            ready = {(READY + name).encode() for name in self._supervisor.participants}
            self._await(lambda: ready <= self._server.prefixes or self._stops > 0)
            if not self._stops:
                self._supervisor.start()
            self._plan.tuning.apply(LAUNCHER, urgent=True)
            self._await(lambda: self._supervisor.ready or self._stops > 0)
            self._await_subscribers()
            if self._stops:
                raise RunError("stopped before the run began")
            self._supervisor.started, self.started_at = True, time.monotonic()
            self._keeper.start(self._conduct.paused)
            self._loop()
            self._finish()
        except (InputError, RunError) as error:
            if self._supervisor.started:
                self._relay.say("event", **failure(error))
            raise
        finally:
            self._relay.hand_over(math.inf, now=True)
            self._supervisor.close()
            self._server.publish_end(self._keeper.now(), LAUNCHER, "The run has ended")
            self._supervisor.dismiss_participants(0.0 if self._stops > 1 else _DISMISS_S)
            self._relay.mesh.close()
            self._watch.clear()

    def _loop(self) -> None:
        keeper = self._keeper
        while not (keeper.clock.limit >= keeper.end and keeper.is_still()):
            if self._stops:
                if keeper.end > keeper.committed():
                    keeper.stop()
                if self._stops > 1 or len(self._supervisor.children) < len(self._plan.processes):
                    return
            self._serve(keeper.work())

    def _await_subscribers(self) -> None:
        """Give the clients that are already running the time to connect, so they miss nothing."""
        server, plan, patience_s = self._server, self._plan, self._conduct.timeout_s
        since = server.opened_at
        if plan.lockstep and (
            who := name_acks(p for p in plan.externals.values() if not p.supplied)
        ):
            log.info(f"waiting for {who}")
            self._await(lambda: server.subscribed_at < math.inf or self._stops > 0, patience_s)
            if (since := server.subscribed_at) == math.inf and not self._stops:
                raise RunError(f"timed out after {patience_s:g} s at t = 0 s, waiting for {who}")
        self._await(lambda: time.monotonic() >= since + SETTLE_S or self._stops > 0)

    def _finish(self) -> None:
        """Collect the last messages of the components, and only then close the recording."""
        self._finishing = True
        self._alarm.sum_up()
        self._keeper.finish()
        self._await_end(set(self._plan.processes) - {"logger"})
        self._relay.say(f"health/{LAUNCHER}", **self._meter.report())
        self._relay.hand_over(math.inf, now=True)
        self._await_end({"logger"})
        logger = self._supervisor.children.get("logger")
        if logger and logger.done < math.inf and self._stops < 2:
            self._relay.report("process_died", "error", "logger", "logger did not close its file")

    def _await_end(self, names: set[str]) -> None:
        children = self._supervisor.children

        def is_over() -> bool:
            if self._stops > 1 or (
                len(children) < len(self._plan.processes) and "logger" not in names
            ):
                return True  # those that come after a missing one would wait for it
            return all(children[name].done == math.inf for name in names & children.keys())

        self._await(is_over, _FINISH_S)

    def _await(self, condition: Callable[[], bool], patience_s: float = math.inf) -> None:
        deadline = time.monotonic() + patience_s
        while not condition() and time.monotonic() < deadline:
            self._serve(deadline)

    def _serve(self, wake: float) -> None:
        """Wait for a message or for `wake`, and deal with what has come."""
        mesh, server = self._relay.mesh, self._server
        taking = self._supervisor.started and not self._finishing
        # The inbound port is asked even while it must wait: only then does it greet its clients.
        ready = [s for s in self._sockets if readable(s) and (taking or s is not server.inbox)]
        if not ready:
            wait_s = max(min(wake, self._chores_at) - time.monotonic(), 0.0)
            select.select(self._descriptors, (), (), wait_s)
        began = time.monotonic()
        for _ in range(_INBOUND_TURN if taking else 0):
            if not (frames := server.receive()):
                break
            self._take(frames)
        for _ in range(_MESH_TURN):
            if not (received := mesh.receive()):
                break
            topic, body = received
            if topic.startswith(DONE):
                self._supervisor.hear(topic[len(DONE) :], unpack(body))
            else:
                self._relay.forward(topic, body)
        if any(socket is not mesh.inbox and socket is not server.inbox for socket in ready):
            self._greet()
        logger = self._supervisor.children.get("logger")
        if logger and logger.ready and not self._finishing:
            self._relay.hand_over(self._keeper.now())
        if began >= self._chores_at:
            self._chores()
        self._meter.tick(time.monotonic() - began)

    def _take(self, frames: list[bytes]) -> None:
        try:
            admitted = self._checks.admit(frames, self._keeper.now())
        except MalformedError as error:
            self._meter.counts["malformed"] += 1
            # Each of the run's own topics has its complaint, and all others share one.
            topic = frames[0][:80].decode(errors="replace")
            known = topic if topic in self._checks.rates_hz else ""
            if isinstance(error, RefusedCommandError):
                self._commander.refuse(error.label, str(error))
            elif self._is_due(f"malformed {known}", _COMPLAINT_S):
                text = f"dropped a message on {topic!r}: {error}"
                self._relay.report("malformed", "warning", LAUNCHER, text)
            if invalid := self._checks.admit_as_invalid(frames, self._keeper.now()):
                self._relay.publish(*invalid)
            return
        if not admitted:
            return
        topic, message = admitted
        if topic == "command":
            self._commander.obey(message)
        elif not topic.startswith("ack/"):
            self._relay.publish(topic, message)
            self._alarm.hear(topic, self._keeper.now(), self._keeper.paused)
            self._keeper.hear(topic, message["t"])
        else:
            if message.get("emulated"):
                self._commander.note_emulator(topic.removeprefix("ack/"))
            self._keeper.hear(topic, message["t"])

    def _greet(self) -> None:
        """Answer the children and the clients that have just connected."""
        mesh = self._relay.mesh
        for name in mesh.newcomers():
            if child := self._supervisor.children.get(name):
                kept, newest = self._plan.parts[name].remembers, self._relay.newest
                mesh.tell(
                    TO + name,
                    start_s=self._keeper.restart_t() if child.deaths else 0.0,
                    commands=self._commander.history,
                    last={topic: unpack(newest[topic]) for topic in kept if topic in newest},
                    restarts=len(child.deaths),
                    clock=dataclasses.asdict(self._keeper.clock),
                )
                self._keeper.repeat()
        wanted = [b"scenario".startswith(prefix) for prefix in self._server.subscriptions()]
        if any(wanted):
            self._due["scenario"] = self._chores_at = 0.0
        address = self._server.authenticate()
        if address is not None and self._is_due("key", _COMPLAINT_S):
            text = f"refused a client at {address}: its key is not on the allow-list"
            self._relay.report("client_refused", "warning", LAUNCHER, text)

    def _chores(self) -> None:
        self._chores_at = time.monotonic() + _SUPERVISE_S
        if self._conduct.parent and os.getppid() != self._conduct.parent:
            self._stops = max(self._stops, 1)
        self._supervisor.check(lambda: self._stops > 0 or self._finishing)
        if not self._finishing:
            self._alarm.check(self._keeper.now())
        if self._is_due("scenario", SCENARIO_S):
            conditions = self._relay.conditions.as_map()
            self._relay.say("scenario", json=self._plan.scenario.to_json(), conditions=conditions)
        if self._supervisor.started and self._is_due("watch", HEARTBEAT_S):
            self._watch.update(self._keeper.now())
        if self._is_due("health", HEALTH_S) and not self._finishing:
            self._relay.say(f"health/{LAUNCHER}", **self._meter.report())

    def _is_due(self, chore: str, period_s: float) -> bool:
        if (now := time.monotonic()) < self._due.get(chore, 0.0):
            return False
        self._due[chore] = now + period_s
        return True

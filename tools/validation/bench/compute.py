"""The rows that run in this process."""

from collections.abc import Callable
from importlib.util import find_spec

from starloop.fsw.scenario import load_scenario
from starloop.tools.validation.bench import ours, peers
from starloop.tools.validation.bench.result import Result, Timer, interleaved


def _beside(
    package: str, peer: Callable[[], Timer], *timers: Timer
) -> tuple[float | None, list[float]]:
    """The peer's cost, if it is installed, and ours."""
    if find_spec(package) is None:
        return None, interleaved(*timers)
    theirs, *costs = interleaved(peer(), *timers)
    return theirs, costs


def _basilisk(name: str) -> Timer:
    from starloop.tools.validation.bench import basilisk

    timer: Timer = getattr(basilisk, name)
    return timer


def filter_step() -> Result:
    timers = ours.estimator_tick("mekf15"), ours.estimator_tick("mekf15", 1)
    peer, (compiled, called) = _beside("Basilisk", lambda: _basilisk("filter_step"), *timers)
    note = "Ours is a whole tick. The peer has 6 states, and models the dynamics instead of a gyro."
    work = "15-state step, propagate and update"
    return Result(work, compiled, "Basilisk's inertialUKF", peer, note, 3, from_python_us=called)


def imm_step() -> Result:
    timers = ours.estimator_tick("imm"), ours.estimator_tick("imm", 1)
    peer, (compiled, called) = _beside("filterpy", peers.filterpy_imm, *timers)
    note = "Ours is a whole tick. The peer mixes three linear filters of 15 states each."
    work = "6/9/15 IMM step with mixing"
    return Result(work, compiled, "FilterPy's IMMEstimator", peer, note, 100, from_python_us=called)


def quest() -> Result:
    frames = ours.star_frames()
    peer, compiled, called = interleaved(peers.scipy_align(*frames), *ours.quest_timers(*frames))
    note = "The peer uses an SVD, and checks its arguments."
    work = "QUEST with TASTE and inverse covariance, 6 stars"
    return Result(work, compiled, "scipy's align_vectors", peer, note, 100, from_python_us=called)


def smoother() -> Result:
    peer, (passes, whole) = _beside("filterpy", peers.filterpy_rts, *ours.smoother_timers())
    note = "Ours is both passes; from Python, with the set-up. The peer is a linear backward pass."
    work = "Smoother, per step, 6 states"
    return Result(work, passes, "FilterPy's RTS pass", peer, note, 10, from_python_us=whole)


def chain() -> Result:
    timer = ours.chain(ours.tumbling("imm", 300), 300 * ours.RATE_HZ)
    peer, (whole,) = _beside("Basilisk", lambda: _basilisk("chain_step"), timer)
    note = (
        "Per step, with a tracker that gives noisy quaternions at 100 Hz. Ours runs the IMM on a "
        "given motion; the peer runs 6 states and integrates a rigid body."
    )
    work = "World, gyro, tracker and filter at 100 Hz"
    peer_name = "Basilisk's spacecraft, IMU, tracker and UKF"
    return Result(work, whole, peer_name, peer, note, 2, from_python_us=whole)


def longer() -> Result:
    scenarios = [load_scenario("demo", [f"duration_s={seconds}"]) for seconds in (600, 6000)]
    timers = [ours.chain(s, round(s.duration_s * ours.RATE_HZ)) for s in scenarios]
    usual, tenfold = interleaved(*timers, rounds=3)
    return Result("demo for 6,000 s", tenfold, "600 s", usual, "Per tick.", allowance=1.25)


def wider() -> Result:
    tracker = {"rate_hz": 10, "output": "full", "latency_s": 0.1}
    timers = [ours.chain(ours.tumbling("imm", 200, n, **tracker), 2000 * n) for n in (2, 20)]
    usual, tenfold = interleaved(*timers, rounds=3)
    return Result("20 trackers", tenfold, "2 trackers", usual, "Per frame.", allowance=1.25)

"""What a run of rejected measurements means.

- The sensor is isolated if it has left an estimate that it used to agree with, and that another
  sensor and the gyro still support.
- The sensors are in dispute if another contradicts it, but the evidence does not say who is right.
- The filter is lost if no sensor contradicts it.
"""

import math
from typing import Final

from starloop.fsw.estimator.fdir import explanations, monitoring
from starloop.fsw.estimator.fdir.estimate import Core, Estimate, RunState
from starloop.fsw.estimator.fdir.explanations import LINEAR, is_live
from starloop.fsw.estimator.fdir.records import DRIFT, JUMP, Integrity, Watch
from starloop.fsw.estimator.model import states
from starloop.fsw.estimator.model.measurements import (
    degrees_of_freedom,
    mount_of,
    observed,
    to_inertial,
)
from starloop.fsw.estimator.model.records import (
    COSINE,
    QUATERNION,
    VECTOR,
    Measurement,
    Model,
    SensorModel,
)
from starloop.fsw.estimator.model.states import Filter
from starloop.fsw.estimator.settings import Settings
from starloop.fsw.jit import routine
from starloop.fsw.jit.records import Array
from starloop.fsw.maths import linear as la
from starloop.fsw.maths import rotations as rot
from starloop.fsw.maths.linear import Mat, Vec
from starloop.fsw.units import TIME_TOLERANCE_S

_AGREEING_REJECTIONS: Final = 4
_CONTRADICTION_SIGMAS: Final = 8.0
# A first rejection with this many times the gate's NIS is a step, not a drift.
_ABRUPT: Final = 3.0
# A sensor that has been fused so often has agreed with the estimate.
_ESTABLISHED: Final = 10
# It has moved, and not the estimate, if it asks for this many times all corrections since.
_BEYOND_STEERING: Final = 4.0
# With nothing fused for this many times `lost_after_s`, even an isolated sensor is heard again.
_AMNESTY: Final = 120.0
# The longest time for which the attitude from before a lone sensor's jump stays within `cov`.
_JUMP_MEMORY_S: Final = 60.0


@routine
def note_fused(
    model: Model, settings: Settings, estimate: Estimate, number: int, m: Measurement
) -> None:
    """Call this before the update."""
    watches, t = estimate.watches, estimate.state.t
    watch = watches[number]
    watch.heard_t = watch.fused_t = t
    watch.rejections, watch.steered = 0, estimate.integrity.steered
    watch.confirmations += 1
    estimate.integrity.confirmations += 1
    for k in range(len(watches)):
        other = watches[k]
        if k == number:
            continue
        if watch.isolated:
            if not other.isolated and is_live(model, estimate.state, k, other.fused_t):
                watch.isolated = other.rejections > 0
        elif other.rejections and not other.contradicted:
            other.contradicted = _contradicts(model, settings, estimate, number, m, other)
            other.isolated = other.isolated or (
                other.contradicted and _has_moved(estimate.integrity, other)
            )


@routine
def note_rejected(core: Core, number: int, m: Measurement, h: Mat) -> bool:
    """Returns whether the filter is lost, and if so readies it to start again."""
    estimate, settings = core.estimate, core.settings
    state, watch, coasting = estimate.state, estimate.watches[number], estimate.motion.coasting
    f, sensor = monitoring.monitored_filter(estimate.bank, coasting), core.model.sensors[number]
    rate = _own_rate(watch, f, sensor, m, state.t)
    offset = _note_claim(settings, state, watch, f, sensor, m)
    size = la.norm(offset)
    if m.kind == VECTOR:  # no attitude explains a vector of the wrong length
        variance = m.cov[0] + sensor.bias_variance / la.dot(la.vec(m.ref), la.vec(m.ref))
        wrong_length = (la.norm(observed(f, sensor, m)) - 1) ** 2
        size = max(size, math.sqrt(wrong_length))
        if wrong_length > settings.limits[1] * (variance + sensor.scale_variance):
            watch.contradicted = True
    if watch.contradicted and _has_moved(estimate.integrity, watch) and watch.agreeing:
        watch.isolated = True
    if watch.isolated:
        forgotten = _BEYOND_STEERING**2 * la.trace(states.block_cov(f, 0)) > size**2
        if not forgotten and state.t - state.fused_t < _AMNESTY * settings.lost_after:
            return False

    if not watch.agreeing and la.norm(la.vec(f.residual)) < 3 * LINEAR:
        dof = degrees_of_freedom(m)
        if (
            watch.rejections > 2
            and watch.confirmations < _ESTABLISHED
            and settings.test_sigmas < math.inf
        ):
            # It has never been as precise as the scenario says.
            explanations.contradict(core, number)
            monitoring.raise_noise(watch, 0.5 * math.log(f.nis / dof))
            explanations.loosen(
                estimate.bank, la.mat_scale(la.mat(watch.cov), math.exp(watch.noise))
            )
        elif monitoring.watch_noise(settings, estimate, number, f.nis, dof):
            explanations.contradict(core, number)
    if coasting:
        monitoring.adapt_agility(core, la.vec(watch.whitened), la.vec(watch.tests.last), 1)
        la.put(watch.tests.last, la.vec(watch.whitened))
    if not _has_insisted(core.model, settings, estimate, number):
        return False
    if watch.contradicted and (m.kind == VECTOR or _is_upheld(core.model, state, estimate.watches)):
        _dispute(core, number, m, size, la.apply_transposed(h, la.vec(f.residual)))
        return False
    _give_up(core, number, offset, la.apply_transposed(h, la.vec(f.residual)))
    missed = (
        la.norm(la.sub(rate, explanations.steady_rate(core.model, estimate.bank, estimate.motion)))
        * core.model.sensors[number].period
    )
    if missed > LINEAR and (coasting or estimate.integrity.open >> DRIFT & 1):
        explanations.match_rate(core.model, estimate.bank, estimate.motion, rate)
    return True


@routine
def disputed_variance(model: Model, estimate: Estimate) -> float:
    """The square of the largest correction that a sensor in good standing keeps asking for.

    For a time that includes the way back from a lone sensor's jump.
    """
    integrity, largest = estimate.integrity, 0.0
    if integrity.named >> JUMP & 1:
        largest = la.norm(rot.to_rotvec(rot.quat(integrity.jump))) ** 2
    for number in range(len(model.sensors)):
        watch = estimate.watches[number]
        if watch.isolated or watch.outvoted:
            continue
        largest = max(largest, la.dot(la.vec(watch.tests.suspicion), la.vec(watch.tests.suspicion)))
        if watch.rejections > 1:
            # Nonsense agrees with itself now and then, but neither from the start nor for long.
            insists = watch.agreeing >= min(max(watch.rejections - 2, 1), 3)
            if (insists or _outlasts(integrity, watch)) and is_live(
                model, estimate.state, number, watch.heard_t
            ):
                offset = la.sub(la.vec(watch.seen), la.vec(watch.ref))
                largest = max(largest, la.dot(offset, offset))
    return largest


@routine
def _own_rate(watch: Watch, f: Filter, sensor: SensorModel, m: Measurement, t: float) -> Vec:
    """The body rate between this rejected attitude and the one before; NaN for other kinds."""
    turn = rot.difference(rot.quat(m.value), rot.quat(watch.value))
    rot.put_quat(watch.value, rot.quat(m.value))
    per_s = 1 / (t - watch.heard_t) if m.kind == QUATERNION and watch.rejections else math.nan
    return la.scale(la.apply_transposed(rot.matrix(mount_of(f, sensor)), turn), per_s)


@routine
def _note_claim(
    settings: Settings,
    state: RunState,
    watch: Watch,
    f: Filter,
    sensor: SensorModel,
    m: Measurement,
) -> Vec:
    """Add to the run of rejections. Returns the correction that it asks for, in inertial axes."""
    seen, ref, cov = _claim(f, sensor, m)
    offset, whitened = la.sub(seen, ref), la.apply(la.mat(f.whitener), la.vec(f.residual))
    before = la.sub(la.vec(watch.seen), la.vec(watch.ref))
    if la.norm(offset) > 3 and la.dot(offset, before) < 0:  # half a turn, one way or the other
        before = la.scale(before, -1.0)
    # A correction that grows keeps its direction.
    agrees = _is_near(offset, before) or la.angle_between(whitened, la.vec(watch.whitened)) < 0.5
    watch.agreeing = watch.agreeing + 1 if watch.rejections and agrees else 0
    watch.heard_t = state.t
    if not watch.rejections:
        watch.since, watch.contradicted = watch.heard_t, False
        watch.abrupt = f.nis > _ABRUPT * settings.limits[3]
        la.put(watch.first_offset, offset)
        la.put(watch.first_residual, la.vec(f.residual))
    watch.rejections += 1
    la.put(watch.seen, seen)
    la.put(watch.ref, ref)
    la.put(watch.whitened, whitened)
    la.put(watch.residual, la.vec(f.residual))
    la.put_mat(watch.claim_cov, cov)
    return offset


@routine
def _has_moved(integrity: Integrity, watch: Watch) -> bool:
    steered = integrity.steered - watch.steered
    asked = la.norm(la.sub(la.vec(watch.seen), la.vec(watch.ref)))
    established = watch.confirmations >= _ESTABLISHED and not watch.outvoted
    return established and asked > _BEYOND_STEERING * steered


@routine
def _outlasts(integrity: Integrity, watch: Watch) -> bool:
    """Whether a sensor has been rejected far more often than any has confirmed the estimate."""
    return watch.rejections > _AGREEING_REJECTIONS * (integrity.confirmations - 1)


@routine
def _has_insisted(model: Model, settings: Settings, estimate: Estimate, number: int) -> bool:
    """Whether it has asked for long enough, and every other sensor has had its say."""
    watches = estimate.watches
    watch, needed, patience = watches[number], _AGREEING_REJECTIONS, settings.lost_after
    if estimate.motion.coasting and not watch.contradicted:
        needed, patience = 2, 0.0
    if watch.agreeing < needed and not (
        watch.rejections > needed and _outlasts(estimate.integrity, watch)
    ):
        return False
    if watch.heard_t - watch.since < patience - TIME_TOLERANCE_S:
        return False
    for k in range(len(watches)):
        other = watches[k]
        awaited = other.heard_t < watch.since + TIME_TOLERANCE_S and not other.rejections
        if awaited and not other.isolated and is_live(model, estimate.state, k, other.heard_t):
            return False
    return True


@routine
def _is_upheld(model: Model, state: RunState, watches: Array[Watch]) -> bool:
    """Whether any sensor still agrees with the estimate."""
    for k in range(len(model.sensors)):
        watch = watches[k]
        if watch.rejections < 2 and is_live(model, state, k, watch.fused_t):
            return True
    return False


@routine
def _dispute(core: Core, number: int, m: Measurement, size: float, turn: Vec) -> None:
    """`turn` is the correction that the sensor asks for, in body axes."""
    watch = core.estimate.watches[number]
    watch.isolated = False
    explanations.contradict(core, number)
    if not watch.outvoted:
        explanations.open_clocks(
            core.model,
            core.estimate,
            number,
            size,
            explanations.manoeuvre(core.estimate.motion, core.estimate.watches, number),
        )
        if not watch.abrupt:
            explanations.open_gyro(
                core.model, core.tracks, core.estimate, number, 0.0, _growth(watch)
            )
    if m.kind == VECTOR:
        explanations.open_vector_bias(
            core.model,
            core.estimate.bank,
            core.estimate.integrity,
            number,
            size * la.norm(la.vec(m.ref)),
        )
    elif size > 2 * LINEAR:
        explanations.turn_mount(core.model, core.estimate.bank, number, turn)
    explanations.open_mounts(
        core.model, core.estimate, number, size, la.norm(la.vec(watch.whitened))
    )
    watch.rejections = 0


@routine
def _give_up(core: Core, number: int, offset: Vec, turn: Vec) -> None:
    """A correction that grows, or that built up unseen, puts the gyro in doubt."""
    estimate, period = core.estimate, core.model.sensors[number].period
    state, integrity, watch = estimate.state, estimate.integrity, estimate.watches[number]
    growth, unseen_s = _growth(watch), watch.since - watch.fused_t
    stepped = growth * (watch.heard_t - watch.since) < 0.2 * la.norm(offset)
    if stepped and unseen_s < 5 * period and watch.abrupt:
        _note_jump(estimate, number, turn)
        growth = 0.0
    elif stepped:
        growth = la.norm(offset) / min(state.t - watch.fused_t, state.t - state.started_t)
    if growth and not estimate.motion.coasting:
        explanations.contradict(core, number)
        explanations.open_gyro(core.model, core.tracks, estimate, number, 0.0, 2 * growth)
        change = explanations.manoeuvre(estimate.motion, estimate.watches, number)
        explanations.open_clocks(core.model, estimate, number, la.norm(offset), change)
    elif stepped and 2 * la.norm(la.vec(watch.change)) > la.norm(la.vec(watch.stepped)) > la.norm(
        offset
    ):
        # A step in the rate makes a sensor jump whose clock is off, here by less than a second.
        explanations.contradict(core, number)
        explanations.open_clocks(
            core.model, estimate, number, la.norm(offset), la.norm(la.vec(watch.stepped))
        )
    integrity.confirmations = 0


@routine
def _note_jump(estimate: Estimate, number: int, turn: Vec) -> None:
    """With no second sensor to see it too, a jump may be the sensor's own."""
    state, integrity, watches = estimate.state, estimate.integrity, estimate.watches
    for k in range(len(watches)):
        if k != number and watches[k].rejections and not watches[k].isolated:
            return
    if integrity.named >> JUMP & 1:
        jump = rot.compose(rot.quat(integrity.jump), rot.from_rotvec(turn))
        if la.norm(rot.to_rotvec(jump)) < 0.2 * la.norm(turn):  # it has jumped back
            integrity.jump_until = state.t
    elif integrity.confirmations >= _ESTABLISHED:
        jump = rot.from_rotvec(turn)
        integrity.jump_until = state.t + min(state.t - state.started_t, _JUMP_MEMORY_S)
        integrity.named |= 1 << JUMP
        finding = integrity.findings[JUMP]
        finding.sensor, finding.size = number, la.norm(turn)
    else:
        return
    rot.put_quat(integrity.jump, jump)


@routine
def _growth(watch: Watch) -> float:
    """How fast the correction has changed beyond its noise, in whichever axes it changed less."""
    inertial = la.sub(la.sub(la.vec(watch.seen), la.vec(watch.ref)), la.vec(watch.first_offset))
    own = la.sub(la.vec(watch.residual), la.vec(watch.first_residual))
    change = min(la.dot(inertial, inertial), la.dot(own, own))
    if la.norm(la.vec(watch.residual)) > 3:  # half a turn, one way or the other
        other_way = la.add(la.vec(watch.residual), la.vec(watch.first_residual))
        change = min(change, la.dot(other_way, other_way))
    noise = 6 * la.trace(la.mat(watch.claim_cov))
    return math.sqrt(max(change - noise, 0.0)) / max(watch.heard_t - watch.since, 1e-3)


@routine
def _is_near(v: Vec, before: Vec) -> bool:
    return la.norm(la.sub(v, before)) < 0.5 * la.norm(v)


@routine
def _claim(f: Filter, sensor: SensorModel, m: Measurement) -> tuple[Vec, Vec, Mat]:
    """A direction as seen and as known, or an attitude's turn and zero; and the noise. Inertial."""
    axes = to_inertial(f, sensor)
    cov = la.congruent(axes, la.mat(m.cov))
    if m.kind == QUATERNION:
        return la.apply(axes, la.vec(f.residual)), la.ZERO, cov
    ref = la.unit(la.vec(m.ref))
    if m.kind == COSINE:  # the nearest direction that has this cosine
        expected, cos = la.apply_transposed(axes, ref), min(max(m.value[0], -1.0), 1.0)
        stretch = math.sqrt((1 - cos**2) / max(1 - expected[2] ** 2, 1e-12))
        return la.apply(axes, (expected[0] * stretch, expected[1] * stretch, cos)), ref, cov
    return la.apply(axes, la.unit(observed(f, sensor, m))), ref, cov


@routine
def _contradicts(
    model: Model,
    settings: Settings,
    estimate: Estimate,
    number: int,
    m: Measurement,
    suspect: Watch,
) -> bool:
    """Whether this good measurement rules out the attitude that a rejected sensor claims."""
    f = monitoring.monitored_filter(estimate.bank, estimate.motion.coasting)
    seen, ref, cov = _claim(f, model.sensors[number], m)
    claim, claim_ref = la.vec(suspect.seen), la.vec(suspect.ref)
    if m.kind == COSINE:
        return False
    if m.kind == QUATERNION:
        # A drifting gyro can pass unseen about one tracker's boresight while another sees it.
        both = la.mat_add_scaled(cov, la.mat(suspect.claim_cov), 1.0)
        apart = la.norm(la.apply(la.whitener(both), la.sub(claim, seen)))
        return la.norm(claim_ref) > 0 or apart**2 > settings.limits[3] or suspect.abrupt
    if la.norm(claim_ref) == 0:
        gap = la.angle_between(la.apply_transposed(rot.matrix(rot.from_rotvec(claim)), seen), ref)
    else:
        gap = la.angle_between(seen, claim) - la.angle_between(ref, claim_ref)
    noise = (
        max(f.variance[0], f.variance[1], f.variance[2]) + la.trace(la.mat(suspect.claim_cov)) / 3
    )
    return abs(gap) > _CONTRADICTION_SIGMAS * math.sqrt(noise)

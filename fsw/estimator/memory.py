"""Everything that the estimator's kernels read and write, as one block of memory.

`configure` sizes its spans for the scenario.
"""

from typing import Final

from starloop.bus.messages import FUSION_REASONS
from starloop.fsw.estimator.fdir.records import INTEGRITY, UNIT, WATCH
from starloop.fsw.estimator.filter.bank import BANK
from starloop.fsw.estimator.filter.mixing import MIXER
from starloop.fsw.estimator.model.dynamics import MOTION
from starloop.fsw.estimator.model.gyro import TRACK
from starloop.fsw.estimator.model.records import MEASUREMENT, MODEL
from starloop.fsw.estimator.model.states import FILTER
from starloop.fsw.jit import record_type
from starloop.fsw.jit.block import span

# Levels of angle random walk, rate random walk and scale-factor walk that `identify_noise` tries.
NOISE_GRID: Final = (14, 4, 3)
HYPOTHESES: Final = NOISE_GRID[0] * NOISE_GRID[1] * NOISE_GRID[2]

(
    FUSED, STARTED, INVALID, OUTLIER, TASTE, STUCK, LATE, EARLY, DUPLICATE, DISABLED, COVARIANCE,
    WAITING,
) = range(len(FUSION_REASONS))  # fmt: skip
# In place of a sensor's number.
COMMAND: Final = -1
ENABLE, DISABLE, RESET = range(3)
# Why the filter had to start.
FIRST, ORDERED, CONTRADICTED, UNCERTAIN, GYRO_GAP, DIVERGED = range(6)
# What keeps it from starting.
NO_SAMPLES, ONE_DIRECTION, GYRO_DRIFT, SENSOR_ERRORS, DIRECTIONS_DISAGREE = range(5)
# Events. All but the last four are alarms, which RECOVERED clears.
(
    IS_STALE, IS_STUCK, IS_REJECTED, IS_INVALID, IS_SATURATED, IS_ISOLATED, IS_LOST,
    IS_INCONSISTENT, RECOVERED, HAS_STARTED, IS_WAITING, IS_ANOMALOUS,
) = range(12)  # fmt: skip

# What Python exchanges with the kernel is all floats: numpy moves plain matrices far faster.
INPUT: Final = record_type(
    tick=float,
    sensor=float,
    seq=float,
    t=float,
    valid=float,
    value=(float, 4),  # q; obs; cosine; rate and dt; or a command and its sensor
    ref=(float, 3),
    n_stars=float,
    taste=float,
    sigma=float,
    more=(float, 16),  # inv_cov, or a gyro's channels
)
ATTITUDE: Final = record_type(
    t=float,
    valid=float,
    q=(float, 4),
    rate=(float, 3),
    bias=(float, 3),
    cov=(float, 9),
    inv_cov=(float, 9),
    mode_prob=(float, 3),
)
INNOVATION: Final = record_type(
    sensor=float,
    t=float,
    residual=(float, 3),
    variance=(float, 3),
    nis=float,
    dof=float,
    reason=float,
)
EVENT: Final = record_type(t=float, sensor=float, what=float, detail=float, other=float, size=float)
# A status is a row of these, then the precision of each sensor with its error, and then for each
# state its estimate and three columns of its row of the covariance, from the diagonal on.
STATUS: Final = record_type(t=float, noise=(float, 9))  # each noise level with its two bounds
STATUS_HEAD: Final = STATUS.itemsize // 8

# A direction seen before the filter has started, in the axes that the gyro alone holds still.
_SIGHTING: Final = record_type(
    seen=(float, 3),
    ref=(float, 3),
    variance=float,
    own=float,
    t=float,
    wander=float,
    sensor=int,
)
_STATE: Final = record_type(
    t=float,
    done=int,  # the next entry of the timeline to run
    guessed=bool,  # the rate has been unknown for a time since the last measurement
    started=bool,
    starts=int,
    cause=int,
    started_t=float,
    fused_t=float,
    rescued_t=float,
    lost_t=float,
    obstacle=int,
    rough=bool,  # a vector's errors are so large that the filter is not linear at first
    wander=float,  # before the start: how far the gyro may have drifted in all, 1σ
    sighted=int,
    clock_rate=(float, 3),  # the rate without its jitter, from which a clock offset is learnt
    sightings=(_SIGHTING, (3,)),
)
# All that the measurements so far have led to. This is what the timeline saves and goes back to.
_ESTIMATE: Final = record_type(
    state=_STATE,
    bank=BANK,
    motion=MOTION,
    integrity=INTEGRITY,
    watches=span(WATCH),
    units=span(UNIT),
    packed_end=int,  # of a checkpoint: where its covariances end
)
# `t` is the true time, as far as it is known; the time tag is in the innovation.
_ENTRY: Final = record_type(
    t=float, sensor=int, reported=bool, measurement=MEASUREMENT, innovation=INNOVATION
)
# What the scenario says of a sensor's messages.
_SPEC: Final = record_type(
    used=bool,
    period=float,
    clock_offset=float,
    sigma=float,
    cov=(float, 9),  # of an attitude that brings none
    longest=float,  # see ScaledSensor
    typical=float,
)
# A sensor's health, by its messages as they arrive.
_MONITOR: Final = record_type(
    disabled=bool,
    alarms=int,
    arrived_t=float,
    last_t=float,
    intervals=(float, 2),
    last=(float, 4),
    changes=int,
    repeats=int,
    invalids=int,
    score=float,
    taste=float,  # fading sums
    dof=float,
    dof_weight=float,
    vendor_sigma=float,
)
_IDENTIFIER: Final = record_type(
    model=MODEL,  # with the scenario's noise, while the main one is tuned
    motion=MOTION,
    part=MOTION,
    filters=span(FILTER),  # none, unless `identify_noise`
    weights=span(float),
    prior=span(float),
    evidence=span(float),
    places=span(int, 2),  # of each filter on the three grids
    marginal=(float, max(NOISE_GRID)),
    lowest=(float, 3),  # of each grid, as a multiple of the nominal level
    ratio=(float, 3),
    nominal=(float, 3),
    estimate=(float, 9),
    starts=int,
    t=float,
    weighed_t=float,
)
# Entries and checkpoints are numbered from the first ever, and the oldest are overwritten.
_TIMELINE: Final = record_type(
    entries=span(_ENTRY),
    checkpoints=span(_ESTIMATE),  # the last is not part of the ring
    covariances=span(float, 2),  # theirs, packed into one row
    unreported=int,
    end=int,
    mask=int,
    oldest=int,
    latest=int,
    outdated=bool,  # the estimate must go back to the latest checkpoint
)
_SETTINGS: Final = record_type(
    rate_hz=float,
    status_ticks=int,
    max_delay=float,
    window=float,  # how far back the timeline reaches, not counting a gyro sample's own length
    max_window=float,
    lost_after=float,
    valid_variance=float,
    lost_variance=float,
    quantum_variance=float,
    test_limits=(float, 4),  # of the tests of the innovations, by degrees of freedom
    test_sigmas=float,  # the same for a normal distribution
    top_jerk=float,  # with no gyro: of the most agile filter, in rad/s^2.5
    unknown_rate=float,
    count=int,  # the filters of `estimator.kind`; those with their guard; and the states of each
    running=int,
    sizes=(int, 4),
    switches=bool,
    mixes_states=bool,
    mean_stay=float,  # 0: `transition` is fixed, and applies once a measurement
    transition=(float, (3, 3)),
    limits=span(float),
)

MEMORY: Final = record_type(
    model=MODEL,
    estimate=_ESTIMATE,
    mixer=MIXER,
    tracks=span(TRACK),
    specs=span(_SPEC),
    monitors=span(_MONITOR),
    timeline=_TIMELINE,
    identifier=_IDENTIFIER,
    pair=(float, (2, 2, 3)),  # QUEST's arguments
    pair_weights=(float, 2),
    incoming=_ENTRY,
    offered=MEASUREMENT,
    scratch=span(float, 2),  # one row, with room for all covariances of the estimate
    chosen=span(int),  # a list of states
    blank=record_type(integrity=INTEGRITY, watch=WATCH),
    tick=int,
    now=float,
    late=int,
    announced_starts=int,
    announced_causes=int,
    announced_wait=bool,
    announced_anomalies=int,
    in_doubt=bool,
    was_valid=bool,
    is_lost=bool,
    reports_are_out=bool,  # on board: the caller has had its chance to read them
    n_innovations=int,
    n_events=int,
    n_statuses=int,
    inputs=span(INPUT),
    attitudes=span(ATTITUDE),
    innovations=span(INNOVATION),
    events=span(EVENT),
    statuses=span(float, 2),
    settings=_SETTINGS,
)

"""Everything that the estimator's kernels read and write, as one preallocated record.

Pages that a scenario never touches cost nothing.
"""

from typing import Final

from starloop.bus.messages import FUSION_REASONS
from starloop.fsw.estimator.bank import BANK
from starloop.fsw.estimator.filter import FILTER, MAX_STATES
from starloop.fsw.estimator.gyro import TRACK
from starloop.fsw.estimator.measurements import MEASUREMENT, SENSOR
from starloop.fsw.maths.jit import padded_record_type, record_type
from starloop.fsw.maths.simd import WIDTH
from starloop.fsw.scenario.model import MAX_SENSORS

# Limits of one call of the kernel.
MAX_INPUTS: Final = 2048
MAX_TICKS: Final = 1024
MAX_STATUSES: Final = 128
# Limits of the timeline.
MAX_ENTRIES: Final = 4096
POOL_ROWS: Final = 2**18
SAVED_WATCHES: Final = 2**15

MAX_TASTE_DOF: Final = 1023
# Levels of angle random walk, rate random walk and scale-factor walk that `identify_noise` tries.
NOISE_GRID: Final = (14, 4, 3)
HYPOTHESES: Final = NOISE_GRID[0] * NOISE_GRID[1] * NOISE_GRID[2]

(
    FUSED, STARTED, INVALID, OUTLIER, TASTE, STUCK, LATE, EARLY, DUPLICATE, DISABLED, COVARIANCE,
    WAITING,
) = range(len(FUSION_REASONS))  # fmt: skip
# In place of a sensor's number.
COMMAND, WAYPOINT = -1, -2
ENABLE, DISABLE, RESET = range(3)
# Why the filter had to start.
FIRST, ORDERED, CONTRADICTED, UNCERTAIN, GYRO_GAP, DIVERGED = range(6)
# Events. The first six are alarms, which RECOVERED clears.
IS_STALE, IS_STUCK, IS_REJECTED, IS_INVALID, IS_SATURATED, IS_LOST, RECOVERED, HAS_STARTED = range(
    8
)

# What Python exchanges with the kernel is all floats: numpy moves plain matrices far faster.
INPUT: Final = record_type(
    tick=float,
    sensor=float,
    seq=float,
    t=float,
    valid=float,
    value=(float, 4),  # q; obs; rate and dt; or a command and its sensor
    ref=(float, 3),
    n_stars=float,
    taste=float,
    sigma=float,
    inv_cov=(float, 9),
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
EVENT: Final = record_type(t=float, sensor=float, what=float, detail=float)
STATUS: Final = record_type(
    t=float,
    x=(float, MAX_STATES),
    blocks=(float, 3 * MAX_STATES),  # the 3×3 blocks on the covariance's diagonal
    noise=(float, 9),  # each level with its two bounds
    precision=(float, 2 * MAX_SENSORS),
)

# A direction seen before the filter has started, in the axes that the gyro alone holds still.
_SIGHTING: Final = record_type(
    seen=(float, 3), ref=(float, 3), variance=float, t=float, wander=float, sensor=int
)
# With the bank and the watches, this is what the timeline saves and goes back to.
_STATE: Final = record_type(
    t=float,
    cursor=int,
    reading=(float, 3),
    doubt=float,
    started=bool,
    starts=int,
    cause=int,
    started_t=float,
    fused_t=float,
    wander=float,  # before the start: how far the gyro may have drifted in all, 1σ
    sighted=int,
    sightings=(_SIGHTING, (3,)),
)
# A sensor's standing with the filter.
_WATCH: Final = record_type(
    heard_t=float,
    fused_t=float,
    since=float,  # the first of the current rejections
    rejections=int,
    agreeing=int,  # how many of them in a row told the same story
    abrupt=bool,  # the first of them was far beyond the gate
    convicted=bool,
    seen=(float, 3),  # inertial axes; for a tracker, the turn that it asks for
    ref=(float, 3),
    first_offset=(float, 3),
    whitened=(float, 3),
    cov=(float, 9),  # of the last rejected measurement, inertial axes
)
_ENTRY: Final = record_type(
    t=float, sensor=int, reported=bool, measurement=MEASUREMENT, innovation=INNOVATION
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
_IDENTIFIER: Final = padded_record_type(
    filters=(FILTER, (HYPOTHESES,)),
    weights=(float, HYPOTHESES),
    prior=(float, HYPOTHESES),
    evidence=(float, HYPOTHESES),
    levels=(int, (HYPOTHESES, 3)),
    marginal=(float, max(NOISE_GRID)),
    lowest=(float, 3),  # of each grid, as a multiple of the nominal level
    ratio=(float, 3),
    nominal=(float, 3),
    nominal_walk=(float, MAX_STATES),
    estimate=(float, 9),
    enabled=bool,
    starts=int,
    cursor=int,
    t=float,
    weighed_t=float,
)
# Entries are numbered from the first ever; `first` is the oldest kept, `done` the next to run.
_TIMELINE: Final = record_type(
    entries=(_ENTRY, (MAX_ENTRIES,)),
    states=(_STATE, (MAX_ENTRIES + 1,)),
    watches=(_WATCH, (SAVED_WATCHES,)),
    first=int,
    done=int,
    unreported=int,
    end=int,
    mask=int,
    slot_rows=int,
    outdated=bool,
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
    gyro=int,  # -1 if there is none
    n_sensors=int,
    limits=(float, MAX_TASTE_DOF + 1),
)

MEMORY: Final = padded_record_type(
    bank=BANK,
    identifier=_IDENTIFIER,
    pool=(float, (POOL_ROWS, WIDTH)),  # the timeline's saved filters
    settings=_SETTINGS,
    sensors=(SENSOR, (MAX_SENSORS,)),
    state=_STATE,
    watches=(_WATCH, (MAX_SENSORS,)),
    monitors=(_MONITOR, (MAX_SENSORS,)),
    pair=(float, (2, 2, 3)),  # QUEST's arguments
    pair_weights=(float, 2),
    incoming=_ENTRY,
    tick=int,
    now=float,
    late=int,
    announced_starts=int,
    was_valid=bool,
    is_lost=bool,
    n_innovations=int,
    n_events=int,
    n_statuses=int,
    track=TRACK,
    timeline=_TIMELINE,
    inputs=(INPUT, (MAX_INPUTS,)),
    attitudes=(ATTITUDE, (MAX_TICKS,)),
    innovations=(INNOVATION, (MAX_INPUTS + MAX_ENTRIES,)),
    events=(EVENT, (8 * MAX_INPUTS,)),
    statuses=(STATUS, (MAX_STATUSES,)),
)

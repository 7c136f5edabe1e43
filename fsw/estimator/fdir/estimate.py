"""The estimate, which is the filters with what fault detection knows, and what updates it."""

from starloop.fsw.estimator.fdir.records import Integrity, Unit, Watch
from starloop.fsw.estimator.filter.acquisition import Acquisition, DirectionPair
from starloop.fsw.estimator.filter.bank import Bank
from starloop.fsw.estimator.filter.mixing import Mixer
from starloop.fsw.estimator.model.dynamics import Motion
from starloop.fsw.estimator.model.gyro import Track
from starloop.fsw.estimator.model.records import Measurement, Model
from starloop.fsw.estimator.settings import Settings
from starloop.fsw.jit.records import Array, Floats3, Matrix, Record


class RunState(Record):
    """How far the estimate has come, and how it started."""

    t: float
    done: int  # the next entry of the timeline to run
    rate_unknown: bool  # for a time since the last measurement, no gyro has bounded the rate
    started: bool
    starts: int
    cause: int  # of the last start, or of the next
    started_t: float
    fused_t: float
    guard_restart_t: float
    lost_t: float
    clock_rate: Floats3  # the rate without its jitter, from which a clock offset is learnt
    acquisition: Acquisition


class Estimate(Record):
    """All that the measurements so far have led to. The timeline saves and restores it."""

    state: RunState
    bank: Bank
    motion: Motion
    integrity: Integrity
    watches: Array[Watch]
    units: Array[Unit]
    packed_end: int  # of a checkpoint: where its covariances end


class Workspace(Record):
    """Room for intermediate results, since a kernel cannot allocate."""

    mixer: Mixer
    pair: DirectionPair
    measurement: Measurement
    scratch: Matrix  # one row, with room for all covariances of the estimate
    chosen: Array[int]  # a list of states


class Core(Record):
    """What propagation and fusion work on. A routine that needs less takes the parts instead."""

    model: Model
    settings: Settings
    tracks: Array[Track]
    estimate: Estimate
    work: Workspace

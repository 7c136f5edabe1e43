"""How large each part of the estimator's memory is, for a scenario."""

import math
from typing import Final, NamedTuple

from starloop.fsw.estimator.filter.mixing import mixer_shapes
from starloop.fsw.estimator.filter.noise import HYPOTHESES
from starloop.fsw.estimator.model.blocks import Tier
from starloop.fsw.estimator.model.layout import Layout
from starloop.fsw.estimator.publication import STATUS_HEAD
from starloop.fsw.estimator.timeline.rewinding import BURSTS, CHECKPOINT_S
from starloop.fsw.jit.block import Shapes, under
from starloop.fsw.jit.simd import WIDTH
from starloop.fsw.scenario import Scenario

# The last tier of each filter.
_SMALL_TO_LARGE: Final = (Tier.BASE, Tier.SCALE, Tier.MISALIGNMENT)
TIERS: Final = {
    **{
        kind: (tier,)
        for kind, tier in zip(("mekf6", "mekf9", "mekf15"), _SMALL_TO_LARGE, strict=True)
    },
    **dict.fromkeys(("mmae", "imm"), _SMALL_TO_LARGE),
}


class Capacity(NamedTuple):
    """The room beyond what a scenario needs. It changes what is refused, but no estimate."""

    inputs: int
    """This and the next two are for one call of the kernel."""
    ticks: int
    statuses: int
    ahead_s: float
    """How early samples may come."""
    least_samples: int
    least_entries: int
    checkpoints: int
    """This and the next are upper limits. With less, a late measurement takes more work."""
    checkpoint_bytes: int
    stars: int


DESKTOP: Final = Capacity(2048, 1024, 128, 1.0, 4096, 256, 2**16, 2**24, 511)
ONBOARD: Final = Capacity(1, 1, 0, 0.0, 32, 32, 5, 0, 200)


def window(scenario: Scenario) -> float:
    options = scenario.estimator
    lags = [gyro.latency_s for gyro in scenario.gyros.values()]
    offsets = [sensor.clock_offset_s for sensor in scenario.sensors.values()]
    return options.max_delay_s + 1 / options.rate_hz + max(lags, default=0) + max(0, *offsets)


def status_ticks(scenario: Scenario) -> int:
    return max(round(scenario.estimator.rate_hz), 1)


def filter_sizes(scenario: Scenario, layout: Layout) -> list[int]:
    """The states of each filter of `estimator.kind`, and of their guard if they need one."""
    tiers = TIERS[scenario.estimator.kind]
    lacking = (p for p in layout.blocks if tiers[-1] < p.tier <= Tier.CONSIDERED)
    guarded = any(placed.sigma.any() or placed.walk.any() for placed in lacking)
    guard = [Tier.CONSIDERED] if guarded else []
    return [layout.size(tier) for tier in (*tiers, *guard)]


def shapes(scenario: Scenario, layout: Layout, capacity: Capacity) -> Shapes:
    """The rings are sized for the nominal rates. Small rings stay in the processor's cache."""
    options, gyros, sensors = scenario.estimator, scenario.gyros.values(), len(scenario.sensors)
    hypotheses = HYPOTHESES if options.identify_noise and gyros else 0
    if hypotheses:  # they are tuned at each checkpoint, so the timeline must be the same everywhere
        capacity = DESKTOP._replace(
            inputs=capacity.inputs, ticks=capacity.ticks, statuses=capacity.statuses
        )
    reach = window(scenario) + 1.5 / min((gyro.rate_hz for gyro in gyros), default=math.inf)
    # A clock that is known to run behind makes its samples wait.
    behind_s = -min(0, *(sensor.clock_offset_s for sensor in scenario.sensors.values()))
    # The rings go back to the oldest checkpoint. If there is room for only two, the newer must age
    # by `reach` before the older is dropped, so they are that far apart. Dropping one and adding
    # one each wait for a tick, and the next tick's samples arrive before either.
    span = 2 * (reach + capacity.ahead_s + behind_s) + 3 / options.rate_hz
    per_s = max((gyro.rate_hz for gyro in gyros), default=0)
    samples = _power_of_two(span * per_s, capacity.least_samples, 2**17)
    per_s = sum(sensor.rate_hz for sensor in scenario.attitude_sensors.values())
    entries = _power_of_two(span * per_s, capacity.least_entries, 2**15)

    states, sizes = layout.size(Tier.MOTION), filter_sizes(scenario, layout)
    checkpoints = min(max(math.ceil(reach / CHECKPOINT_S), 2) + BURSTS + 3, capacity.checkpoints)
    # The covariances of a checkpoint at their largest. There must be room for two.
    packed = max(sum(n * (n + 1) // 2 for n in bank) for bank in (sizes, [states] * 3))
    packed += 2 * states + 3 * WIDTH
    ring = max(min(checkpoints * packed, capacity.checkpoint_bytes // 8), 2 * packed)
    estimate = {
        **under("bank.filters", layout.filter_shapes()),
        **{"bank.filters": max(len(sizes), 3), "motion.readings": len(gyros), "watches": sensors},
        "units": len(gyros) + sum(len(gyro.channel_matrix) for gyro in gyros),
    }
    checkpoint = estimate | dict.fromkeys(("bank.filters.cov", "bank.filters.rows"), (0, 0))
    model = layout.model_shapes()
    identifier = {
        **under("model", model if hypotheses else dict.fromkeys(model, 0)),
        **under("filters", layout.filter_shapes(TIERS[options.kind][-1])),
        **dict.fromkeys(("motion.readings", "part.readings"), len(gyros)),
        **dict.fromkeys(("filters", "weights", "prior", "log_likelihoods"), hypotheses),
        "places": (hypotheses, 3),
    }
    channels = max((len(gyro.channel_matrix) for gyro in gyros), default=0)
    status_width = STATUS_HEAD + 2 * sensors + 4 * layout.total
    core = {
        **under("model", model),
        **under("estimate", estimate),
        **under("work.mixer", mixer_shapes(layout.size(Tier.MISALIGNMENT), states)),
        "work.scratch": (1, packed),
        "work.chosen": states,
        "settings.limits": 2 * capacity.stars + 2,
        "tracks": len(gyros),
        "tracks.samples": samples,
        "tracks.residuals": (samples, channels),
        "tracks.parity": (channels, channels),
    }
    return {
        **under("core", core),
        **under("timeline.checkpoints", checkpoint),
        **under("identifier", identifier),
        "timeline.checkpoints": checkpoints + 1,
        "timeline.covariances": (1, ring),
        "timeline.entries": entries,
        "admission.specs": sensors,
        "health.monitors": sensors,
        "inputs": capacity.inputs,
        "attitudes": capacity.ticks,
        "health.innovations": capacity.inputs + entries,
        "health.events": 4 * max(capacity.inputs, sensors + 4),
        "statuses": (
            min(capacity.ticks // status_ticks(scenario) + 1, capacity.statuses),
            status_width,
        ),
    }


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return min(2 ** math.ceil(math.log2(max(wanted, least))), most)

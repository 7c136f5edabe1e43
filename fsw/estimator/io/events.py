"""The estimator's events, in words."""

from typing import Final

from starloop.bus.messages import FUSION_REASONS, Message
from starloop.fsw.devices.kinds import AttitudeSensor
from starloop.fsw.estimator import codes as code
from starloop.fsw.estimator.fdir import records as cause
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import ARCSEC, DEG, DEG_PER_H, PPM

_ALARMS: Final = {
    code.IS_STALE: ("stale", "is not reporting", "reports again"),
    code.IS_STUCK: ("stuck", "repeats one value, and is not used", "is no longer stuck"),
    code.IS_REJECTED: ("rejected", "keeps being rejected", "is being fused again"),
    code.IS_INVALID: ("invalid", "marks its samples invalid", "gives valid samples again"),
    code.IS_SATURATED: ("saturated", "is saturated", "is back within its range"),
    code.IS_ISOLATED: ("rejected", "is isolated as faulty", "is no longer isolated"),
}
_REJECTIONS: Final = {
    "outlier": "it disagrees with the estimate",
    "taste": "its TASTE is too high",
    "covariance": "its inv_cov is not positive definite",
    "late": "its time tags are older than estimator.max_delay_s",
    "early": "its time tags lie in the future",
}
_RESTARTS: Final = {
    code.COMMANDED: "it was reset",
    code.CONTRADICTED: "the sensors kept disagreeing with it",
    code.UNCERTAIN: "it had become too uncertain",
    code.GYRO_GAP: "the motion changed abruptly while there was no gyro",
    code.DIVERGED: "its state was no longer finite",
}
_OBSTACLES: Final = {
    code.NO_SAMPLES: "no attitude sensor has given a usable sample. Check that their data arrives, "
    "is marked valid, and is not older than estimator.max_delay_s",
    code.ONE_DIRECTION: "it has not seen two directions that are far enough apart. That takes a "
    "tracker, two direction sensors, or a direction that moves along an [orbit]",
    code.GYRO_DRIFT: "it sees one direction at a time, and the gyro may drift further than that "
    "direction turns. Add a sensor, or lower sensors.{gyro}.bias_sigma_deg_per_h",
    code.SENSOR_ERRORS: "the sensors' declared errors leave the attitude too uncertain. Calibrate "
    "them, and lower {priors}",
    code.DIRECTIONS_DISAGREE: "the measured directions are not as far apart as the modelled ones. "
    "Check the epoch, the [orbit] and each sensor's mount, or raise {priors}",
}
_ANOMALY: Final = (
    "The innovations of {sensor} have failed a test. The filter is weighing the possible causes, "
    "and cov covers them"
)
_JUMP_ACCEPTED: Final = (
    "cov no longer allows for the jump, which nothing has confirmed. Unless the body did turn, or "
    "the sensor has jumped back, the attitude is off by that much"
)
_CAUSES: Final = {
    cause.MOUNT: "{pair} disagree by {angle}. The likeliest cause is a wrong or drifting mount: "
    "check {mounts}, or set misalignment_sigma_arcsec and estimator.align. An error that wanders "
    "belongs in correlated",
    cause.OUTVOTED: "{sensor} disagrees by {angle} with the others, which agree, so it no longer "
    "counts for the attitude. Check {mounts}",
    cause.CLOCK: "The time tags of {sensor} seem {milliseconds} against {clock}. Set "
    "sensors.{sensor}.clock_offset_sigma_s, or the same key of the sensor whose clock is wrong",
    cause.VECTOR_BIAS: "{sensor} seems to have a bias of {vector}. Raise "
    "sensors.{sensor}.{bias_key}",
    cause.DRIFT: "The gyro's rate seems off by {size_deg_per_h:.3g}°/h, as after a step in its "
    "bias. Raise sensors.{gyro}.bias_sigma_deg_per_h or rrw_rad_per_s_sqrt_s; if it comes with "
    "slews, raise scale_sigma_ppm and check the signs of its axes",
    cause.GAIN: "The gyro's rate seems off by {size_ppm:.0f} ppm of the body's. Raise "
    "sensors.{gyro}.scale_sigma_ppm and misalignment_sigma_urad{lone}",
    cause.GYRO_AXES: "The gyro's axes do not match the attitude sensors'{sign}. Check the signs, "
    "order, units and scale of the gyro's axes, and sensors.{gyro}.mount{lone}",
    cause.CORRELATED: "The errors of {sensor} seem correlated in time. Set sensors.{sensor}"
    ".correlated; if the error is constant or grows, check its mount",
    cause.GYRO_NOISE: "The gyro's noise seems higher than the scenario says. Raise sensors.{gyro}"
    ".arw_rad_per_sqrt_s or set estimator.identify_noise; otherwise set "
    "sensors.{sensor}.correlated",
    cause.SENSOR_NOISE: "The noise of {sensor} seems about {size:.1f} times what the scenario "
    "says. Raise sensors.{sensor}.{noise_key}",
    cause.JUMP: "{sensor} jumped by {angle}, and no other sensor can tell whether the body did. "
    "Its mount may have moved, or the gyro missed a turn. The filter follows the sensor, and cov "
    "covers the old attitude too for up to a minute",
    cause.GYROS_DISAGREE: "The gyros or their channels disagree, and the attitude sensors cannot "
    "tell which is wrong. Check each gyro's mount, noise, scale_sigma_ppm and bias_sigma_deg_per_h",
    cause.UNCLEAR: "The innovations of {sensor} contradict the scenario, and the cause is not "
    "clear yet. Check its mount, clock_offset_sigma_s and correlated, and the gyro's noise",
}


def describe(
    scenario: Scenario, number: int, what: int, detail: int, other: int, size: float
) -> Message:
    """The fields of an event, but for its time and seq."""
    source = "estimator"
    if what == code.IS_INCONSISTENT:
        name, level = "inconsistent", "warning"
        text = _of_cause(scenario, number, detail, other, size)
    elif what == code.IS_ANOMALOUS:
        name, level = "anomaly", "warning"
        text = _ANOMALY.format(sensor=list(scenario.sensors)[number])
    elif number < 0:
        name, level, text = _of_filter(scenario, what, detail, other)
    else:
        source = list(scenario.sensors)[number]
        name, level, text = _of_sensor(source, what, detail)
    return {"name": name, "level": level, "source": source, "text": text}


def _of_sensor(sensor: str, what: int, detail: int) -> tuple[str, str, str]:
    if what == code.RECOVERED:
        return "recovered", "info", f"{sensor} {_ALARMS[detail][2]}"
    text = f"{sensor} {_ALARMS[what][1]}"
    if what == code.IS_REJECTED:
        text += f": {_REJECTIONS[FUSION_REASONS[detail]]}"
    elif what == code.IS_ISOLATED:
        unit = "channel" if detail >= 0 else "gyro"
        text = f"Channel {detail + 1} of {text}" if detail >= 0 else text
        text += f": the attitude sensors agree with the other {unit}s, and not with it"
    return _ALARMS[what][0], "warning", text


def _of_filter(scenario: Scenario, what: int, detail: int, causes: int) -> tuple[str, str, str]:
    if what == code.RECOVERED and detail == code.IS_INCONSISTENT:
        text = "The data agrees with the scenario again"
        return "consistent", "info", _JUMP_ACCEPTED if causes >> cause.JUMP & 1 else text
    if what == code.RECOVERED:
        return "recovered", "info", "The attitude is valid again"
    if what == code.IS_WAITING:
        keys = (_key(sensor, "bias_sigma") for sensor in scenario.attitude_sensors.values())
        priors = " or ".join(dict.fromkeys([*filter(None, keys), "misalignment_sigma_arcsec"]))
        if detail == code.GYRO_DRIFT and not scenario.gyro_name:
            detail = code.ONE_DIRECTION
        why = _OBSTACLES[detail].format(gyro=scenario.gyro_name, priors=priors)
        return "waiting", "warning", f"The filter cannot start: {why}"
    if detail == code.FIRST and what == code.HAS_STARTED:
        return "started", "info", "The filter has started from the sensors"
    why = _RESTARTS.get(detail, _RESTARTS[code.DIVERGED])
    if what == code.IS_LOST:
        return "lost", "error", f"The filter has lost the attitude: {why}"
    return "restarted", "warning", f"The filter has restarted from the sensors: {why}"


def _of_cause(scenario: Scenario, number: int, found: int, other: int, size: float) -> str:
    names = list(scenario.sensors)
    name, sensor = names[number], scenario.sensors[names[number]]
    pair = sorted([name, names[other]]) if found == cause.MOUNT and other >= 0 else [name]
    unit = sensor.offset_key.label.partition(", ")[2]
    lone = len(scenario.attitude_sensors) == 1
    return _CAUSES[found].format(
        sensor=name,
        gyro=scenario.gyro_name,
        size=size,
        size_ppm=size / PPM,
        size_deg_per_h=size / DEG_PER_H,
        angle=f"{size / ARCSEC:.3g}″" if size < 0.25 * DEG else f"{size / DEG:.3g}°",
        milliseconds=f"{abs(size) * 1e3:.3g} ms {'late' if size > 0 else 'early'}",
        clock="the gyro's" if scenario.gyro_name else "the others'",
        vector=f"{size / sensor.offset_key.unit:.4g} {unit}".strip(),
        pair=" and ".join(pair),
        mounts=" and ".join(f"sensors.{each}.mount" for each in pair),
        sign=f": its {'xyz'[other]} axis seems to have the wrong sign" if 0 <= other < 3 else "",
        lone=f", or check sensors.{name}.mount" if lone else "",
        bias_key=_key(sensor, "bias_sigma"),
        noise_key=sensor.noise_key if isinstance(sensor, AttitudeSensor) else "",
    )


def _key(sensor: object, start: str) -> str:
    """The sensor's key that starts so. The rest of it is the unit."""
    return next((key for key in vars(sensor) if key.startswith(start)), "")

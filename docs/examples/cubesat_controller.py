"""Detumbles by B-dot, then points with the wheels while the magnetorquers dump their momentum.

starloop simulate cubesat_control \
    --participant controller=docs/examples/cubesat_controller.py:Controller
"""

import numpy as np

# As in the scenario. All of its sensors are mounted along the body's axes.
INERTIA = np.array([0.042, 0.040, 0.007])  # kg m²
MAX_DIPOLE = 0.3  # A m²

HANDOVER_RATE = np.radians(2)  # from B-dot to the wheels
SLEW_RATE = np.radians(1.5)
BDOT_GAIN = 2e5  # A m² for each T/s
RATE_GAIN, ANGLE_GAIN = 0.6, 0.15  # 1/s: critically damped, at 0.3 rad/s
ON_S = 0.8  # the magnetorquers are off again when the magnetometer takes its next sample
# Momentum along the field cannot be dumped, and too high a gain only keeps it there. The field
# turns twice an orbit, so four times the orbital rate damps it critically.
DUMP_GAIN = 4 * 1.12e-3 / ON_S  # 1/s


class Controller:
    def __init__(self):
        self.pointing, self.mag = False, None

    def __call__(self, run, t):
        attitude = run.latest("attitude")
        stored = np.array([run.latest(f"wheel/rw_{axis}")["momentum"] for axis in "xyz"])
        self.pointing |= attitude["valid"] and np.linalg.norm(attitude["rate"]) < HANDOVER_RATE
        if self.pointing:
            drive(run, "rw", t, -body_torque(attitude, stored))

        before, self.mag = self.mag, run.latest("mag/mag")
        if before and self.mag["t"] > before["t"] and before["valid"] and self.mag["valid"]:
            field = np.array(self.mag["obs"])
            if self.pointing:
                dipole = DUMP_GAIN * np.cross(stored, field) / (field @ field)
            else:
                dipole = -BDOT_GAIN * (field - before["obs"]) / (self.mag["t"] - before["t"])
            drive(run, "mtq", t, dipole / max(np.abs(dipole).max() / MAX_DIPOLE, 1))
            drive(run, "mtq", self.mag["t"] + ON_S, np.zeros(3))


def body_torque(attitude, stored):
    """Towards the inertial axes, the short way round. With no attitude: to rest."""
    q, rate = np.array(attitude["q"]), np.array(attitude["rate"])
    wanted = -2 * ANGLE_GAIN * q[:3] * np.copysign(attitude["valid"], q[3])
    wanted /= max(np.linalg.norm(wanted) / SLEW_RATE, 1)
    return INERTIA * RATE_GAIN * (wanted - rate) + np.cross(rate, INERTIA * rate + stored)


def drive(run, kind, t, values):
    for axis, value in zip("xyz", values, strict=True):
        run.publish(f"drive/{kind}_{axis}", t=t, value=value)

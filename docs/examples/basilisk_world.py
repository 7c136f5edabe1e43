"""Basilisk as the world: its orbit and its attitude, under the `torque` of a controller.

pip install bsk
starloop simulate closed_loop --set world.external=true \
    --participant truth=docs/examples/basilisk_world.py:World \
    --participant controller=docs/examples/damper.py:damper
"""

import contextlib

import numpy as np
from Basilisk.simulation import extForceTorque, spacecraft
from Basilisk.utilities import SimulationBaseClass, orbitalMotion, simIncludeGravBody
from scipy.spatial.transform import Rotation

from starloop.tools.api import InputError

STEP_NS = 10_000_000  # the estimator's period must be a multiple of this


class World:
    def __init__(self):
        self.craft, self.control = spacecraft.Spacecraft(), extForceTorque.ExtForceTorque()
        self.craft.addDynamicEffector(self.control)
        self.gravity = simIncludeGravBody.gravBodyFactory()
        earth = self.gravity.createEarth()
        earth.isCentralBody = True
        self.gravity.addBodiesTo(self.craft)

        orbit = orbitalMotion.ClassicElements()
        orbit.a, orbit.e = 6_800e3, 0.001
        orbit.i, orbit.Omega, orbit.omega, orbit.f = np.radians([51.6, 30, 0, 40])
        hub = self.craft.hub
        hub.r_CN_NInit, hub.v_CN_NInit = orbitalMotion.elem2rv(earth.mu, orbit)
        hub.mHub, hub.IHubPntBc_B = 100.0, np.diag([10.0, 12.0, 8.0]).tolist()
        hub.omega_BN_BInit = np.radians([[1.0], [-2.0], [2.0]]).tolist()

        self.simulation = SimulationBaseClass.SimBaseClass()
        task = self.simulation.CreateNewTask("step", STEP_NS)
        self.simulation.CreateNewProcess("all").addTask(task)
        for model in (self.control, self.craft):
            self.simulation.AddModelToTask("step", model)
        self.simulation.InitializeSimulation()

    def __call__(self, run, t):
        with contextlib.suppress(InputError):  # there is no torque yet
            self.control.extTorquePntB_B = [[part] for part in run.latest("torque")["torque"]]
        self.simulation.ConfigureStopTime(round(t * 1e9))
        self.simulation.ExecuteSimulation()
        state = self.craft.scStateOutMsg.read()
        # Starloop works out the Sun, the eclipse and the field, as they are not given here.
        run.publish("environment", t=t, position=state.r_BN_N, velocity=state.v_BN_N)
        q = Rotation.from_mrp(state.sigma_BN).as_quat()
        run.publish("truth", t=t, q=q, rate=state.omega_BN_B)

"""Timers of Basilisk: a tumbling spacecraft, an IMU, a star tracker and its inertial UKF."""

from typing import Any, Final

import numpy as np
from Basilisk.architecture import messaging
from Basilisk.fswAlgorithms import inertialUKF, stComm
from Basilisk.simulation import imuSensor, spacecraft, starTracker
from Basilisk.utilities import SimulationBaseClass

from starloop.bus.errors import RunError
from starloop.fsw.units import ARCSEC, DEG
from starloop.tools.validation.bench.result import per_step

_STEP_NS: Final = 10_000_000
_STEPS: Final = 10_000
_INERTIA: Final = np.diag([10.0, 12.0, 8.0])
_SIGMA: Final = 5 * ARCSEC


def chain_step(with_filter: bool = True) -> float:
    """µs for one step at 100 Hz, set-up left out."""
    simulation = SimulationBaseClass.SimBaseClass()
    simulation.CreateNewProcess("all").addTask(simulation.CreateNewTask("step", _STEP_NS))
    craft = spacecraft.Spacecraft()
    craft.hub.IHubPntBc_B = _INERTIA.tolist()
    craft.hub.omega_BN_BInit = [[0.5 * DEG], [-0.3 * DEG], [0.8 * DEG]]
    imu, tracker, decoder = imuSensor.ImuSensor(), starTracker.StarTracker(), stComm.stComm()
    imu.PMatrixGyro, tracker.PMatrix = (np.eye(3) * 3e-5).tolist(), (np.eye(3) * _SIGMA).tolist()
    imu.scStateInMsg.subscribeTo(craft.scStateOutMsg)
    tracker.scStateInMsg.subscribeTo(craft.scStateOutMsg)
    decoder.dcm_BP = np.eye(3).ravel().tolist()
    decoder.stSensorInMsg.subscribeTo(tracker.sensorOutMsg)
    decoder.stAttOutMsg.write(messaging.STAttMsgPayload())  # the filter reads it as it starts
    ukf, _inputs = _filter(decoder.stAttOutMsg)
    for model in [craft, imu, tracker, decoder, ukf][: 4 + with_filter]:
        simulation.AddModelToTask("step", model)
    simulation.InitializeSimulation()
    simulation.ConfigureStopTime(_STEPS * _STEP_NS)
    cost = per_step(simulation.ExecuteSimulation, _STEPS)
    true = craft.scStateOutMsg.read().sigma_BN
    if with_filter and not np.allclose(true, ukf.navStateOutMsg.read().sigma_BN, atol=1e-3):
        raise RunError("the benchmark's Basilisk filter is not following its spacecraft")
    return cost


def filter_step() -> float:
    """The filter cannot run alone on changing inputs, so this is what it adds to the chain."""
    return chain_step() - chain_step(with_filter=False)


def _filter(attitudes: Any) -> tuple[Any, list[Any]]:
    """The filter, and its constant inputs, which the caller must keep alive."""
    ukf = inertialUKF.inertialUKF()
    ukf.alpha, ukf.beta, ukf.kappa, ukf.switchMag = 0.02, 2.0, 0.0, 1.2
    ukf.stateInit = [0.0] * 6
    ukf.covarInit = np.diag([1e-4] * 6).ravel().tolist()
    ukf.qNoise = np.diag([1e-12] * 6).ravel().tolist()
    source = inertialUKF.STMessage()
    source.noise = (np.eye(3) * (_SIGMA / 4) ** 2).ravel().tolist()
    ukf.STDatasStruct.STMessages, ukf.STDatasStruct.numST = [source], 1
    ukf.STDatasStruct.STMessages[0].stInMsg.subscribeTo(attitudes)
    vehicle = messaging.VehicleConfigMsgPayload()
    vehicle.ISCPntB_B = _INERTIA.ravel().tolist()
    inputs = [
        messaging.VehicleConfigMsg().write(vehicle),
        messaging.RWArrayConfigMsg().write(messaging.RWArrayConfigMsgPayload()),
        messaging.RWSpeedMsg().write(messaging.RWSpeedMsgPayload()),
        messaging.AccDataMsg().write(messaging.AccDataMsgPayload()),
    ]
    ports = ukf.massPropsInMsg, ukf.rwParamsInMsg, ukf.rwSpeedsInMsg, ukf.gyrBuffInMsg
    for port, message in zip(ports, inputs, strict=True):
        port.subscribeTo(message)
    return ukf, inputs

"""Wheels, magnetorquers and the torques of the environment."""

import numpy as np
import pytest
from emulation import MOUNT, angles, command, scenario_with
from harness import peer
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from starloop.bus.errors import InputError
from starloop.fsw.emulators import emulator_of
from starloop.fsw.runtime.commands import check_command, emulated_in
from starloop.fsw.units import ARCSEC, RPM
from starloop.fsw.world.atmosphere import density
from starloop.fsw.world.ephemeris import EARTH_RADIUS_M, Ephemeris
from starloop.fsw.world.world import World

INERTIA = np.array([[0.042, 0.001, -0.002], [0.001, 0.038, 0.0015], [-0.002, 0.0015, 0.009]])
AXES = np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1], [1, -1, 1]]) / np.sqrt(3)
WHEEL_INERTIA = 0.03 / (6000 * RPM)
ROD = {"type": "magnetorquer", "axis": [0, 3, 4], "max_dipole_am2": 0.2}


def craft(actuators, duration_s=10, faults=(), sensor=None, **world):
    world = {"inertia_kg_m2": INERTIA.tolist(), "gravity_gradient": False, "rate_hz": 10} | world
    tables = {"actuators": actuators, "duration_s": duration_s, "faults": list(faults)}
    return scenario_with(sensor, world=world, **tables)


def pyramid(**keys):
    return {f"rw{k}": {"type": "wheel", "axis": a.tolist(), **keys} for k, a in enumerate(AXES)}


def drive(name, t, value):
    return f"drive/{name}", {"t": t, "seq": 0, "value": value}


def fly(scenario, inputs=(), **start):
    world = World(scenario, **start)
    for topic, message in inputs:
        world.push_message(topic, message)
    return {batch.topic: batch for batch in world.advance(scenario.duration_s)}


def momenta(out):
    return np.stack([out[f"wheel/rw{k}"]["momentum"] for k in range(4)], axis=1)


def random_drives(seed, duration_s):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, duration_s, duration_s // 5))
    return [drive(f"rw{rng.integers(4)}", t, rng.normal(0, 0.003)) for t in times]


@pytest.mark.parametrize("seed", range(3))
def test_the_total_momentum_is_conserved_through_saturation_friction_and_faults(seed):
    wheels = pyramid(coulomb_friction_nm=2e-5, viscous_friction_nm_per_rpm=1e-8)
    seized = {"sensor": "rw1", "kind": "friction", "friction_nm": 0.01, "start_s": 300}
    scenario = craft(wheels, 600, [seized], initial_rate_deg_per_s=[0.3, -0.1, 0.2])
    out = fly(scenario, random_drives(seed, 600))
    truth, stored = out["truth"], momenta(out)
    total = Rotation.from_quat(truth["q"]).apply(truth["rate"] @ INERTIA + stored @ AXES)
    assert np.abs(stored).max() == pytest.approx(0.03, rel=1e-12)
    assert np.abs(np.diff(stored[:3000], axis=0)).max() < 0.1 * 0.0021
    assert np.abs(total - total[0]).max() < 1e-9 * np.linalg.norm(total[0])


def test_a_wheel_slew_agrees_with_basilisk():
    peer("Basilisk")
    from Basilisk.architecture import messaging
    from Basilisk.simulation import reactionWheelStateEffector, spacecraft
    from Basilisk.utilities import SimulationBaseClass, simIncludeRW

    start, push = np.array([4e-3, -2e-3, 1e-3, 0]), np.array([4e-5, -1e-5, 2e-5, -6e-5])
    legs = [(0, push), (20, -push), (40, 0 * push)]
    wheels = pyramid()
    for wheel, momentum in zip(wheels.values(), start.tolist(), strict=True):
        wheel["initial_momentum_nms"] = momentum
    inputs = [drive(name, t, u[k]) for t, u in legs for k, name in enumerate(wheels)]
    out = fly(craft(wheels, 60), inputs)

    simulation, body = SimulationBaseClass.SimBaseClass(), spacecraft.Spacecraft()
    simulation.CreateNewProcess("all").addTask(simulation.CreateNewTask("step", 10_000_000))
    # Basilisk's hub includes the spin inertia of balanced wheels.
    body.hub.IHubPntBc_B = (INERTIA + WHEEL_INERTIA * AXES.T @ AXES).tolist()
    factory, effector = (
        simIncludeRW.rwFactory(),
        reactionWheelStateEffector.ReactionWheelStateEffector(),
    )
    for axis, momentum in zip(AXES, start, strict=True):
        rpm = float(momentum / WHEEL_INERTIA / RPM)
        factory.create("custom", axis.tolist(), Omega=rpm, Js=WHEEL_INERTIA, u_max=0.002)
    factory.addToSpacecraft("wheels", effector, body)
    order, log = messaging.ArrayMotorTorqueMsg(), body.scStateOutMsg.recorder(100_000_000)
    effector.rwMotorCmdInMsg.subscribeTo(order)
    for model in (body, effector, log):
        simulation.AddModelToTask("step", model)
    simulation.InitializeSimulation()
    # The effector reads an order after the body's step, so that it acts from that step's end.
    for (_, torques), end_s in zip(legs, (19.99, 39.99, 60), strict=True):
        payload = messaging.ArrayMotorTorqueMsgPayload()
        payload.motorTorque = torques.tolist()
        order.write(payload)
        simulation.ConfigureStopTime(round(end_s * 1e9))
        simulation.ExecuteSimulation()

    q = out["truth"]["q"]
    apart = angles(q, Rotation.from_mrp(log.sigma_BN).as_quat()).max()
    assert angles(q, q[0]).max() > 0.3
    assert apart < ARCSEC
    speeds = [out[f"wheel/{name}"]["speed"][-1] for name in wheels]
    assert speeds == pytest.approx(effector.rwSpeedOutMsg.read().wheelSpeeds[:4], abs=1e-6)


def test_friction_brings_a_wheel_to_rest_as_the_closed_form_says_and_holds_it():
    coulomb, viscous = 1e-4, 1e-7
    keys = {"coulomb_friction_nm": coulomb, "viscous_friction_nm_per_rpm": viscous}
    wheel = {"type": "wheel", "initial_momentum_nms": 0.02, **keys}
    scenario = craft({"rw": wheel}, 200, inertia_kg_m2=1000)
    out = fly(scenario, [drive("rw", 150, 0.9 * coulomb)])["wheel/rw"]
    floor, tau = coulomb / viscous * RPM, WHEEL_INERTIA * RPM / viscous
    expected = np.maximum((4000 * RPM + floor) * np.exp(-out["t"] / tau) - floor, 0)
    assert np.abs(out["speed"] - expected).max() < 0.05
    assert np.abs(out["speed"][1000:]).max() < 1e-9


@pytest.mark.parametrize(
    ("fault", "torque"),
    [
        ({"kind": "dropout"}, 0),
        ({"kind": "stuck"}, 1e-3),
        ({"kind": "gain_step", "gain": -1}, -2e-3),
        ({"kind": "friction", "friction_nm": 5e-4}, 1.5e-3),
    ],
)
def test_a_fault_changes_a_wheels_torque_whether_scheduled_or_commanded(fault, torque):
    wheel, inputs = {"rw": {"type": "wheel"}}, [drive("rw", 0, 1e-3), drive("rw", 3, 1.0)]
    scheduled = fly(
        craft(wheel, 6, [fault | {"sensor": "rw", "start_s": 2, "duration_s": 2}]), inputs
    )
    torques = np.diff(scheduled["wheel/rw"]["momentum"]) * 10
    assert torques[[19, 35, 40]] == pytest.approx([1e-3, torque, 2e-3], abs=1e-12)
    assert scheduled["event"]["name"].tolist() == ["fault_started", "fault_ended"]

    scenario, args = craft(wheel, 6), fault | {"sensor": "rw"}
    check_command(scenario, "inject", args, emulated_in(scenario))
    inputs += [("command", command(2, "inject", **args)), ("command", command(4, "clear"))]
    assert (fly(scenario, inputs)["truth"]["q"] == scheduled["truth"]["q"]).all()


def test_magnetic_and_drag_torques_agree_with_scipys_integrator():
    areas, centre, own = np.array([0.03, 0.02, 0.01]), [0.01, -0.02, 0.03], [0.01, 0, -0.02]
    drag = {"area_m2": areas.tolist(), "centre_m": centre, "density_kg_per_m3": 1e-11}
    wheel = {"type": "wheel", "initial_momentum_nms": 1e-3}
    scenario = craft(
        {"rod": ROD, "rw": wheel}, 300, initial_q=MOUNT, drag=drag, residual_dipole_am2=own
    )
    ephemeris = Ephemeris(scenario)

    def slope(t, state, dipole, air):
        a, rate = state[:9].reshape(3, 3), state[9:]
        position, velocity, _, field = ephemeris.sample(np.array([t])).reshape(4, 3)
        v = a @ (velocity - np.cross([0, 0, 7.292115e-5], position))
        area = areas @ np.abs(v) / np.linalg.norm(v)
        force = -0.5 * air * 2.2 * area * np.linalg.norm(v) * v
        torque = np.cross(centre, force) + np.cross(dipole, a @ field)
        change = np.linalg.solve(INERTIA, torque - np.cross(rate, INERTIA @ rate + [0, 0, 1e-3]))
        return [*-np.cross(rate, a.T).T.ravel(), *change]

    def miss(*args):
        start = [*Rotation.from_quat(MOUNT).as_matrix().T.ravel(), 0, 0, 0]
        end = solve_ivp(slope, (0, 300), start, args=args, rtol=1e-8, atol=1e-11).y[:, -1]
        return angles(q, Rotation.from_matrix(end[:9].reshape(3, 3).T).as_quat())

    q = fly(scenario, [drive("rod", 0, -5.0)])["truth"]["q"][-1]
    dipole = np.add(own, [0, -0.12, -0.16])
    assert miss(dipole, 1e-11) < 1e-5
    assert miss(dipole, 0) > 1e-2


def test_the_density_follows_the_published_scale_heights():
    for base_km, at_base, scale_km in ((200, 2.789e-10, 37.105), (500, 6.967e-13, 63.822)):
        found = density((0.0, 0.0, EARTH_RADIUS_M + (base_km + 30) * 1e3))
        assert found == pytest.approx(at_base * np.exp(-30 / scale_km), rel=1e-3, abs=0)


def test_a_magnetometer_feels_the_dipole_that_acts():
    def obs(rod):
        half = {"sensor": "rod", "kind": "gain_step", "start_s": 6}
        scenario = craft({"rod": rod}, 10, [half], {"type": "mag", "mount": MOUNT})
        sensor = emulator_of(scenario, "it")
        for topic, batch in fly(scenario, [drive("rod", 2, 9.0), drive("rod", 8, 0)]).items():
            if topic in sensor.inputs:
                sensor.push(batch)
        return sensor.advance(10)[0]["obs"]

    stray = obs(ROD | {"stray_field_nt_per_am2": {"it": [1000, 0, -500]}}) - obs(ROD)
    dipole = np.repeat([0, 0.2, 0.1, 0], [21, 40, 20, 20])
    assert stray * 1e9 == pytest.approx(np.outer(dipole, [1000, 0, -500]), abs=1e-6)


def test_the_results_depend_neither_on_the_blocks_nor_on_a_restart():
    fault = {"sensor": "rw0", "kind": "gain_step", "start_s": 11.03}
    scenario, inputs = craft(pyramid(), 60, [fault]), random_drives(5, 60)
    whole, world = fly(scenario, inputs), World(scenario)
    for topic, message in inputs:
        world.push_message(topic, message)
    cut = [b for t in np.arange(0.37, 60, 0.37) for b in world.advance(t) if b.topic == "truth"]
    assert (np.vstack([b["q"] for b in cut]) == whole["truth"]["q"][:600]).all()

    last = {topic: list(b.messages())[300] for topic, b in whole.items() if len(b) > 600}
    again = fly(scenario, inputs, start_s=32.0, last=last)
    assert np.abs(momenta(again) - momenta(whole)[320:]).max() < 1e-12


@pytest.mark.parametrize(
    ("tables", "text"),
    [
        ({"actuators": {"a": {"type": "whel"}}}, "actuators.a.type: unknown value 'whel'.*wheel"),
        ({"actuators": {"a": {"type": "wheel", "max_torque": 1}}}, "a.max_torque: .*max_torque_nm"),
        ({"actuators": {"a": {"type": "wheel", "axis": [0, 0, 0]}}}, "a.axis: has zero length"),
        ({"actuators": {"it": ROD}}, "actuators.it: a sensor has the same name"),
        ({"actuators": {"a": ROD}, "world": {"profile": [{"mode": "nadir"}]}}, "rigid_body"),
        ({"world": {"residual_dipole_am2": [1, 0, 0]}}, "rigid_body"),
        ({"actuators": {"a": ROD | {"stray_field_nt_per_am2": {"it": [1, 0, 0]}}}}, "no magnetom"),
        ({"actuators": {"a": ROD}, "faults": [{"sensor": "a", "kind": "friction"}]}, "cannot have"),
        ({"faults": [{"sensor": "it", "kind": "gain_step"}]}, "cannot have"),
    ],
)
def test_a_mistake_is_refused_with_its_key(tables, text):
    with pytest.raises(InputError, match=text):
        scenario_with(**tables)

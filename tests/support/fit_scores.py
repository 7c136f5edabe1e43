"""A fit against the true values of an `unknown_spacecraft`, and the replay of its files."""

import tomllib

import numpy as np
from scipy.spatial.transform import Rotation
from unknown_spacecraft import ARCSEC, START

from starloop.bus.codec import unpack
from starloop.bus.recording import Recording
from starloop.fsw.scenario import parse_scenario
from starloop.tools.files.importing.importer import import_files
from starloop.tools.files.recordings.origin import recorded_scenario
from starloop.tools.replay.estimation import Estimation

DEG_PER_H = ARCSEC


def file_axes(tables, name):
    """From the gyro's axes in the scenario to the columns of its file."""
    return np.array(tables.get("data", {}).get(name, {}).get("channel_axes", np.eye(3)), float)


def whole_gyro(fitted):
    """Whether the fit claims to know the gyro's axes."""
    return fitted.calibration.handed


def body_axes(craft, fitted, as_written=False):
    """From the simulation's body axes to those that the fit has chosen.

    The gyro's are known only so well. The estimator's are `as_written` in the first mount.
    """
    if fitted.frame == "truth":
        return Rotation.identity()
    name = (
        fitted.frame if whole_gyro(fitted) and not as_written else fitted.calibration.model.anchor
    )
    true, tables = craft.true[name], tomllib.loads(fitted.toml)
    stated = Rotation.from_quat(tables["sensors"][name]["mount"])
    if "mount" in true:
        return stated * true["mount"].inv()
    return stated * Rotation.from_matrix(file_axes(tables, name).T @ true["axes"])


def scores(craft, fitted):
    """Each written value's error over its stated σ, and each noise level over the true one."""
    tables, to_fit = tomllib.loads(fitted.toml), body_axes(craft, fitted)
    clock = craft.true.get(fitted.clock, {"offset": 0.0})["offset"]
    errors, levels = {}, {}
    for name, keys in tables["sensors"].items():
        true, found, mount = (
            craft.true[name],
            fitted.findings[name],
            Rotation.from_quat(keys["mount"]),
        )
        own = {}
        if name != fitted.clock:
            late = keys["clock_offset_s"] - tables.get("data", {}).get(name, {}).get(
                "time_offset_s", 0
            )
            own["clock_offset_s"] = late - (true["offset"] - clock)
        if "matrix" in true and not whole_gyro(fitted):
            levels[name, "arw"] = np.array(keys["arw_rad_per_sqrt_s"]) / true["arw"]
        elif "matrix" in true:
            axes = file_axes(tables, name).T
            matrix = axes @ true["matrix"] @ (to_fit.inv() * mount).as_matrix() - np.eye(3)
            own["scale_ppm"] = keys["scale_ppm"] - np.diag(matrix) * 1e6
            own["bias_deg_per_h"] = keys["bias_deg_per_h"] - axes @ true["bias"] / DEG_PER_H
            skew = matrix[[0, 0, 1, 1, 2, 2], [1, 2, 2, 0, 0, 1]]
            own["misalignment_urad"] = keys["misalignment_urad"] - skew * 1e6
            levels[name, "arw"] = np.array(keys["arw_rad_per_sqrt_s"]) / true["arw"]
        else:
            if name != fitted.frame:
                own["mount"] = (mount * (to_fit * true["mount"]).inv()).as_rotvec() / ARCSEC
            if "bias" in true:
                own["bias_nt"] = keys["bias_nt"] - true["bias"]
                own["scale_ppm"] = keys["scale_ppm"] - true["scale"] * 1e6
            key = next(
                k for k in ("attitude_sigma_arcsec", "sigma_arcsec", "sigma_nt") if k in keys
            )
            levels[name, "white"] = np.array(keys[key]) / true["sigma"]
            own[key] = np.array(keys[key]) - true["sigma"]
        errors |= {(name, key): np.ravel(error / found[key].sigma) for key, error in own.items()}
    return errors, levels


def true_scenario(craft, fitted):
    """For a gyro and trackers, with the true values known exactly, in the fit's axes and time."""
    tables, to_fit = tomllib.loads(fitted.toml), body_axes(craft, fitted, as_written=True)
    clock = craft.true.get(fitted.clock, {"offset": 0.0})["offset"]
    tables["estimator"].pop("align", None)
    for name, keys in tables["sensors"].items():
        true = craft.true[name]
        own = {"type": keys["type"], "rate_hz": keys["rate_hz"]}
        own["clock_offset_s"] = true["offset"] - clock
        if "matrix" in true:
            axes = file_axes(tables, name).T
            own["mount"] = (
                (to_fit * Rotation.from_matrix(axes @ true["axes"]).inv()).as_quat().tolist()
            )
            own["scale_ppm"] = (
                (np.diag(axes @ true["matrix"] @ (axes @ true["axes"]).T) - 1) * 1e6
            ).tolist()
            own["bias_deg_per_h"] = (axes @ true["bias"] / DEG_PER_H).tolist()
            own |= {"bias_sigma_deg_per_h": 0.01, "arw_rad_per_sqrt_s": true["arw"]}
            own["rrw_rad_per_s_sqrt_s"] = true["rrw"]
        else:
            own["mount"] = (to_fit * true["mount"]).as_quat().tolist()
            own["attitude_sigma_arcsec"] = true["sigma"].tolist()
            if term := true["correlated"]:
                own["correlated"] = [{"sigma_arcsec": list(term[0]), "tau_s": term[1]}]
        tables["sensors"][name] = own
    return parse_scenario(tables)


def replayed(scenario, files, folder):
    """The valid attitudes as columns, the summary, and the recording's scenario."""
    out = folder / "replayed.mcap"
    imported = import_files(scenario, files, out, {})
    recording = Recording(out)
    estimation = Estimation(recording, recorded_scenario(recording, ()), False)
    played = estimation.source({"attitude"}, None, np.inf, None)
    rows = [row for _, entry in played if (row := unpack(entry.payload))["valid"]]
    columns = {key: np.array([row[key] for row in rows]) for key in ("t", "q", "cov")}
    return columns, estimation.summary(), imported


def replay_errors(craft, fitted, scenario, after_s=20.0):
    """In arcsec and the fit's body axes; their NEES; and the summary."""
    rows, summary, imported = replayed(scenario, craft.files, craft.folder)
    start = np.datetime64(imported.scenario.start.replace(tzinfo=None), "us")
    clock = craft.true.get(fitted.clock, {"offset": 0.0})["offset"]
    t = rows["t"] + (start - START) / np.timedelta64(1, "s") - clock
    true = craft.attitude(t) * body_axes(craft, fitted, as_written=True).inv()
    errors = (true.inv() * Rotation.from_quat(rows["q"])).as_rotvec()[t > after_s]
    weighted = np.linalg.solve(rows["cov"][t > after_s].reshape(-1, 3, 3), errors[:, :, None])
    return errors / ARCSEC, np.sum(errors * weighted[:, :, 0], axis=1), summary

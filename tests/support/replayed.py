"""The estimator's output on imported files, and its error against a truth that it never saw."""

import numpy as np
from estimation import by_topic
from scipy.spatial.transform import Rotation
from telemetry_files import invoke

from starloop.bus.recording import Recording
from starloop.fsw.estimator.estimator import Estimator
from starloop.tools.files.recordings.origin import recorded_scenario

# χ²(3) passes this once in a million.
WRONG_NEES = 30.7


class Replayed:
    def __init__(self, folder, scenario, paths, *settings):
        out = folder / "imported.mcap"
        data = [f"--data={name}={path}" for name, path in paths.items()]
        invoke(
            "import", scenario, *data, *(f"--set={s}" for s in settings), "--out", out, "--force"
        )
        self.recording = Recording(out)
        scenario = recorded_scenario(self.recording)
        estimator = Estimator(scenario)
        for batch in self.recording.batches(estimator.inputs):
            estimator.push(batch)
        self.topics = by_topic(estimator.advance(scenario.duration_s) + estimator.finish())
        attitude = self.topics["attitude"]
        self.t, self.valid, self.q = attitude["t"], attitude["valid"], attitude["q"]
        self.cov, self.events = (
            attitude["cov"].reshape(-1, 3, 3),
            [*self.topics["event"].messages()],
        )

    def texts(self, name):
        return [event["text"] for event in self.events if event["name"] == name]

    def judged(self, truth):
        """Against a Rotation for each tick."""
        self.errors = (Rotation.from_quat(self.q).inv() * truth).as_rotvec()
        self.nees = np.einsum("ni,nij,nj->n", self.errors, np.linalg.inv(self.cov), self.errors)
        return self

    @property
    def confidently_wrong(self):
        return np.mean(self.valid & (self.nees > WRONG_NEES))

    def rms_arcsec(self, start_s=0.0):
        return (
            np.degrees(np.sqrt(np.mean(self.errors[self.valid & (self.t >= start_s)] ** 2))) * 3600
        )

    def mean_nees(self, start_s=0.0):
        return self.nees[self.valid & (self.t >= start_s)].mean()


def flown(folder, flight):
    run = Replayed(folder, *flight.write(folder))
    return run.judged(flight.attitude(run.t))

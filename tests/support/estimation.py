"""Running the estimator on simulated data that a test may first edit."""

from collections import defaultdict

import numpy as np
from emulation import turns

from starloop.bus.batch import Batch
from starloop.fsw.estimator.estimator import Estimator
from starloop.fsw.runtime.inline import simulate
from starloop.fsw.scenario import load_scenario
from starloop.fsw.units import ARCSEC


def shipped(name, *settings, **top):
    return load_scenario(name, [*settings, *(f"{key}={value}" for key, value in top.items())])


def by_topic(batches):
    """One batch for each topic."""
    parts = defaultdict(list)
    for batch in batches:
        parts[batch.topic].append(batch)
    return {
        topic: some[0]
        if len(some) == 1
        else Batch.from_messages(topic, [m for batch in some for m in batch.messages()])
        for topic, some in parts.items()
    }


def sensed(scenario):
    """The truth and the sensors' messages."""
    blocks = simulate(scenario, estimate=False, block_s=scenario.duration_s)
    return by_topic(batch for batches in blocks for batch in batches)


class Run:
    """The estimator's output by topic, with its error against the truth."""

    def __init__(self, scenario, data=None, commands=()):
        self.data = data or sensed(scenario)
        self.estimator = estimator = Estimator(scenario)
        for topic in set(estimator.inputs) & set(self.data):
            estimator.push(self.data[topic])
        for message in commands:
            estimator.push_message("command", message)
        self.topics = by_topic(estimator.advance(scenario.duration_s) + estimator.finish())
        self.attitude = self.topics["attitude"]
        self.t = self.attitude["t"]

    def __getitem__(self, topic):
        return self.topics[topic]

    def errors(self, start=0.0, end=np.inf):
        """Rotation vectors from the estimate to the truth, and the rows that they belong to."""
        rows = (self.t >= start - 1e-9) & (self.t <= end + 1e-9)
        truth = self.data["truth"]
        true_q = truth["q"][truth["t"].searchsorted(self.t[rows] - 1e-9)]
        return turns(self.attitude["q"][rows], true_q), rows

    def worst_arcsec(self, start=0.0, end=np.inf):
        return np.linalg.norm(self.errors(start, end)[0], axis=1).max() / ARCSEC

    def nees(self, start=0.0, end=np.inf):
        errors, rows = self.errors(start, end)
        inverse = np.linalg.inv(self.attitude["cov"][rows].reshape(-1, 3, 3))
        return np.einsum("ni,nij,nj->n", errors, inverse, errors)

    def events(self, source):
        """(name, t) of each."""
        events = self.topics["event"].messages()
        return [(event["name"], event["t"]) for event in events if event["source"] == source]

    def reasons(self, sensor, start=0.0, end=np.inf):
        messages = self.topics[f"innovation/{sensor}"].messages()
        return [m["reason"] for m in messages if start <= m["t"] <= end]

    def filters(self):
        """The state and covariance of each filter in the bank."""
        return filters_of(self.estimator)


def filters_of(estimator):
    bank = estimator.memory.core.estimate.bank
    filters = bank.filters[: bank.count]
    return [(f.x, f.cov[: f.n, : f.n]) for f in filters]

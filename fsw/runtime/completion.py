"""What messages from outside may leave out, once an external world supplies `environment`.

It is filled in as they arrive, so the recording has it, and a replay needs no such world.
"""

import numpy as np

from starloop.bus.batch import Floats
from starloop.bus.messages import Message
from starloop.fsw.keys import normalised
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.fsw.world.environment import Surroundings, model_of, modelled_field
from starloop.fsw.world.ephemeris import in_eclipse, sun_and_field


class Completion:
    def __init__(self, scenario: Scenario) -> None:
        self._surroundings = Surroundings(scenario)
        self._modelled = {
            scenario.topic(name): (sensor, field)
            for name, sensor in scenario.sensors.items()
            if (field := modelled_field(sensor))
        }
        self._previous: Message | None = None

    def completed(self, topic: str, message: Message) -> Message:
        if topic == "environment":
            message = self._previous = self._whole(message)
            self._surroundings.supply(message)
        elif self._surroundings.supplied and topic in self._modelled:
            sensor, field = self._modelled[topic]
            if field not in message:
                at = self._surroundings.at(np.array([message["t"] - sensor.clock_offset_s]))
                return message | {field: model_of(sensor, at)[0].tolist()}
        return message

    def _whole(self, given: Message) -> Message:
        """With each missing field worked out from the position."""
        whole, position = dict(given), np.array(given["position"], dtype=float)
        if "velocity" not in given:
            whole["velocity"] = self._velocity(given["t"], position).tolist()
        if not (given.get("sun") and given.get("field")):
            sun, field = sun_and_field(self._surroundings.epoch, given["t"], position)
            whole = whole | {"sun": sun.tolist(), "field": field.tolist()} | given
        # A unit vector keeps its bits, however often it passes here.
        if abs(np.linalg.norm(whole["sun"]) - 1) > 1e-12:
            whole["sun"] = list(normalised(whole["sun"]))
        if "eclipse" not in given:
            sample = np.array([[*position, *whole["velocity"], *whole["sun"]]])
            whole["eclipse"] = bool(in_eclipse(sample)[0])
        return whole

    def _velocity(self, t: float, position: Floats) -> Floats:
        if not self._previous or abs(t - self._previous["t"]) < TIME_TOLERANCE_S:
            return np.array(self._previous["velocity"] if self._previous else [0.0] * 3)
        velocity: Floats = (position - self._previous["position"]) / (t - self._previous["t"])
        return velocity

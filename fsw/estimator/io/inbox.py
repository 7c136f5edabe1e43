"""Messages, as rows for the kernel, waiting for the tick that is to take them."""

import heapq
import itertools
import math
from typing import Any, Final

import numpy as np

from starloop.bus.batch import Batch, Floats
from starloop.bus.messages import Message
from starloop.fsw.devices.kinds import measures_rate
from starloop.fsw.devices.sensor import Sensor
from starloop.fsw.estimator.codes import COMMAND, DISABLE, ENABLE, RESET
from starloop.fsw.estimator.timeline.admission import Input
from starloop.fsw.jit.records import columns_of
from starloop.fsw.scenario import Scenario
from starloop.fsw.units import TIME_TOLERANCE_S
from starloop.fsw.world.aberration import aberrate
from starloop.fsw.world.environment import Surroundings, model_of, modelled_field

AT: Final = columns_of(Input)
ROW_WIDTH: Final = Input.dtype.itemsize // 8
_COMMANDS: Final = {"enable": ENABLE, "disable": DISABLE, "reset": RESET}
_VALUE: Final = AT["value"].start
_MORE: Final = AT["more"].start
# Where each field of a message goes.
_PLACES: Final = {
    "q": AT["value"],
    "rate": slice(_VALUE, _VALUE + 3),
    "obs": slice(_VALUE, _VALUE + 3),
    "dt": _VALUE + 3,
    "cosine": _VALUE,
    "velocity": AT["ref"],
    "inv_cov": slice(_MORE, _MORE + 9),
    **{name: AT[name] for name in ("ref", "n_stars", "taste", "sigma")},
}
_BLANK: Final = [math.nan] * (ROW_WIDTH - _VALUE)
# A message further than this from its tick will be dropped, so it needs no ephemeris.
_USABLE_S: Final = 120.0


class Inbox:
    """Hands out rows by tick, then by sensor, then in order of arrival."""

    def __init__(self, scenario: Scenario) -> None:
        self._rate_hz, self._surroundings = scenario.estimator.rate_hz, Surroundings(scenario)
        self._numbers = {name: number for number, name in enumerate(scenario.sensors)}
        self._sources = {
            scenario.topic(name): (self._numbers[name], sensor.latency_s, _places(sensor))
            for name, sensor in scenario.sensors.items()
            if name in scenario.gyros or name in scenario.attitude_sensors
        }
        self.topics = ("command", *self._sources)
        self._singles: list[tuple[int, int, int, list[float]]] = []
        self._blocks: list[Floats] = []
        self._order = itertools.count()
        self._modelled = {
            self._numbers[name]: sensor
            for name, sensor in scenario.sensors.items()
            if modelled_field(sensor)
            and (scenario.estimator.correct_aberration or not sensor.is_aberrated)
        }
        for sensor in self._modelled.values():
            if sensor.external and not sensor.is_stand_in:  # the first is too slow for a tick
                model_of(sensor, self._surroundings.at(np.zeros(1)))

    def add_message(self, topic: str, message: Message, due: float | None, next_tick: int) -> None:
        number, latency_s, fields = self._sources.get(topic, (COMMAND, 0.0, {}))
        if due is None:
            due = message.get("arrival_t")
        if due is None:
            due = message["t"] + latency_s
        tick = math.ceil(max((due - TIME_TOLERANCE_S) * self._rate_hz, next_tick))
        row = [tick, number, message["seq"], message["t"], message.get("valid", True), *_BLANK]
        for name, place in fields.items():
            value = message.get(name)
            if value is not None and (name != "channels" or len(value) == len(row[place])):
                row[place] = value
        if number == COMMAND:
            command = _COMMANDS.get(message["name"]) if topic == "command" else None
            sensor = self._numbers.get(str((message.get("args") or {}).get("sensor")))
            if command is None or (command != RESET and sensor is None):
                return
            row[_VALUE : _VALUE + 2] = command, sensor or 0
        heapq.heappush(self._singles, (tick, number, next(self._order), row))

    def add_batch(self, batch: Batch, next_tick: int) -> None:
        if batch.topic not in self._sources:
            for message in batch.messages():
                self.add_message(batch.topic, message, None, next_tick)
            return
        number, latency_s, fields = self._sources[batch.topic]
        due = batch["t"] + latency_s
        if "arrival_t" in batch.columns:
            due = np.where(np.isnan(batch["arrival_t"]), due, batch["arrival_t"])
        rows = np.full((len(batch), ROW_WIDTH), np.nan)
        rows[:, AT["tick"]] = np.ceil(
            np.maximum((due - TIME_TOLERANCE_S) * self._rate_hz, next_tick)
        )
        rows[:, AT["sensor"]] = number
        for name in ("seq", "t", "valid"):
            rows[:, AT[name]] = batch[name]
        for name, place in fields.items():
            if name == "channels" and name in batch.columns:
                count = place.stop - place.start
                if (whole := batch.lengths[name] == count).any():
                    rows[whole, place] = batch[name][whole, :count]
            elif name in batch.columns:
                rows[:, place] = batch[name]
        self._blocks.append(rows)

    def take(self, last_tick: int) -> Floats:
        """Every row up to that tick."""
        singles = []
        while self._singles and self._singles[0][0] <= last_tick:
            singles.append(heapq.heappop(self._singles)[3])
        rows = np.array(singles, dtype=np.float64).reshape(-1, ROW_WIDTH)
        if self._blocks:
            rows = np.concatenate([*self._blocks, rows])
            keys = rows[:, AT["tick"]] * 128 + rows[:, AT["sensor"]]
            rows = rows.take(np.argsort(keys, kind="stable"), axis=0)
            due = np.searchsorted(rows[:, AT["tick"]], last_tick, "right")
            rows, self._blocks = rows[:due], [rows[due:]] if due < len(rows) else []
        if self._modelled:
            self._apply_models(rows)
        return rows

    def _apply_models(self, rows: Floats) -> None:
        """Fill in what the messages lack of their surroundings, and take out aberration."""
        times = rows[:, AT["t"]]
        lacking = np.isnan(rows[:, AT["ref"].start])
        lacking &= np.abs(times - rows[:, AT["tick"]] / self._rate_hz) < _USABLE_S
        for number, sensor in self._modelled.items():
            if (chosen := lacking & (rows[:, AT["sensor"]] == number)).any():
                environment = self._surroundings.at(times[chosen] - sensor.clock_offset_s)
                rows[chosen, AT["ref"]] = model_of(sensor, environment)
            if sensor.is_aberrated and (chosen := rows[:, AT["sensor"]] == number).any():
                q = rows[chosen, AT["value"]]
                aberrate(q, -np.nan_to_num(rows[chosen, AT["ref"]]))
                rows[chosen, AT["value"]] = q


def _places(sensor: Sensor) -> dict[str, Any]:
    """Where each field of its messages goes."""
    names = [field.name for field in sensor.message().own_fields]
    places = {name: _PLACES[name] for name in names if name in _PLACES}
    if measures_rate(sensor) and sensor.channel_axes:
        places["channels"] = slice(_MORE, _MORE + len(sensor.channel_axes))
    return places

"""What a file is read as: a type of sensor, or the truth."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final

from starloop.bus.messages import KINDS, Kind, Measures
from starloop.fsw.devices.file_form import FileForm
from starloop.fsw.devices.kinds import QuaternionSensor
from starloop.fsw.devices.sensor import Sensor
from starloop.tools.files.reading.names import word_set, words_of
from starloop.tools.files.reading.units import parse_unit

_VALUE_FIELDS: Final = {"rate": "rate", "attitude": "q", "cosine": "cosine"}


@dataclass(frozen=True)
class Subject:
    """`kind.name` is the sensor's type, or `truth`."""

    kind: Kind
    measures: Measures
    form: FileForm

    @property
    def field(self) -> str:
        """The field of its messages that the file's values become."""
        return _VALUE_FIELDS.get(self.measures, "obs")

    @property
    def size(self) -> int:
        return self.kind.fields[self.field].size or 1

    @property
    def has_channels(self) -> bool:
        """Whether its values may be redundant channels, of which any `size` will do."""
        return "channels" in self.kind.fields

    @cached_property
    def words(self) -> frozenset[str]:
        return word_set(self.form.words) | {*words_of(self.kind.name)}

    @cached_property
    def sensor_names(self) -> frozenset[str]:
        return word_set(self.form.sensor_names) | {*words_of(self.kind.name)}

    @cached_property
    def quantities(self) -> list[str]:
        """Those of the units that it may be in, the most usual first."""
        return [unit.quantity for unit in map(parse_unit, self.form.units) if unit]

    def topic(self, name: str) -> str:
        return f"{self.kind.name}/{name}" if self.kind.named else self.kind.name


TRUTH: Final = Subject(KINDS["truth"], "attitude", QuaternionSensor.file_form)


def subject_of(device: type[Sensor]) -> Subject:
    form = device.file_form
    if device.unit and not form.units:
        form = replace(form, units=(device.unit,))
    return Subject(KINDS[device.label()], device.measures, form)


def all_sensors() -> list[Subject]:
    """Every registered type of sensor."""
    return [subject_of(device) for device in Sensor.registry.values()]

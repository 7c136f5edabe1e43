import pytest

from starloop.bus.messages import KINDS
from starloop.fsw.devices import plugins
from starloop.fsw.devices.faults import Fault
from starloop.fsw.devices.sensor import Sensor


@pytest.fixture(autouse=True, scope="module")
def _plugins_stay_in_their_module():
    tables = [(table, dict(table)) for table in (KINDS, Sensor.registry, Fault.registry)]
    loaded = plugins.loaded()
    yield
    for table, before in tables:
        table.clear()
        table.update(before)
    plugins._loaded[:] = loaded

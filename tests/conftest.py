from collections import Counter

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


def pytest_terminal_summary(terminalreporter):
    """One line for each reason to skip, where pytest would give one for each test."""
    reports = terminalreporter.stats.get("skipped", ())
    reasons = Counter(r.longrepr[2].removeprefix("Skipped: ").splitlines()[0] for r in reports)
    for reason, count in reasons.most_common():
        terminalreporter.write_line(f"Skipped {count}: {reason}", yellow=True)

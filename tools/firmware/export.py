"""A scenario's estimator, as the files of one folder."""

import json
import re
import string
import sys
from importlib.metadata import version
from importlib.resources import files
from typing import Any, Final

from starloop.bus.errors import InputError, suggest
from starloop.bus.log import log
from starloop.bus.messages import FUSION_REASONS
from starloop.bus.recording.provenance import this_platform
from starloop.fsw.estimator import codes as code
from starloop.fsw.estimator.fdir import records as causes
from starloop.fsw.estimator.io import onboard
from starloop.fsw.estimator.io.configure import configured
from starloop.fsw.estimator.io.sizing import ONBOARD
from starloop.fsw.estimator.loop import Memory
from starloop.fsw.jit.block import words_of
from starloop.fsw.scenario import Scenario
from starloop.tools.firmware import library, self_test, vectors
from starloop.tools.firmware.targets import ALIASES, TARGETS, Target

NAMES: Final = ("starloop.h", "libstarloop.a", "main.c", "vectors.inc", "manifest.json")
_FUNCTIONS: Final = {"rate": "gyro", "attitude": "tracker", "cosine": "cosine"}
_MOST_TEST_TICKS: Final = 1_000_000


def export(
    scenario: Scenario, target_name: str, test_s: float
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """The contents of each file, and the manifest."""
    target_name = ALIASES.get(target_name, target_name)
    target, symbols = _target(target_name), _sensor_symbols(scenario)
    _check(scenario, test_s)
    memory = configured(scenario, capacity=ONBOARD)
    words = words_of(memory)
    built = library.build(words, target)
    calls = list(vectors.calls(scenario, test_s))
    if sys.platform == "linux" and (failure := self_test.failure(words, calls)):
        log.warning(f"the library fails its own test: {failure}")
    manifest = {
        "target": target_name,
        "triple": target.triple,
        "cpu": target.cpu,
        "flash_bytes": built.code_bytes + built.constant_bytes,
        "code_bytes": built.code_bytes,
        "ram_bytes": words.nbytes,
        "undefined_symbols": built.undefined,
        "build_test": f"{target.compiler} -O2 main.c libstarloop.a -lm -o test",
        "test_duration_s": test_s,
        "sensors": list(scenario.sensors),
        "versions": {"starloop": version("starloop"), **this_platform()},
        "scenario": json.loads(scenario.to_json()),
    }
    contents = (
        _header(scenario, memory, symbols, len(words)).encode(),
        built.archive,
        files(__package__).joinpath("main.c").read_bytes(),
        "".join(call.as_c() for call in calls).encode(),
        json.dumps(manifest, indent=2).encode() + b"\n",
    )
    return dict(zip(NAMES, contents, strict=True)), manifest


def _target(name: str) -> Target:
    if name not in TARGETS:
        raise InputError(f"--target {name}: there is no such target; {suggest(name, TARGETS)}")
    if name != "host":
        return TARGETS[name]
    if sys.platform != "linux":
        raise InputError("--target host needs Linux; the other targets can be built on any system")
    return library.host_target()


def _check(scenario: Scenario, test_s: float) -> None:
    if test_s * scenario.estimator.rate_hz > _MOST_TEST_TICKS:
        raise InputError(
            f"--duration {test_s:g}: the test vectors hold up to {_MOST_TEST_TICKS:,} ticks"
        )
    for name, sensor in scenario.attitude_sensors.items():
        if sensor.is_aberrated and scenario.estimator.correct_aberration:
            raise InputError(
                f"sensors.{name} cannot be exported: the library has no orbit, so it cannot "
                "correct aberration. Correct the quaternion before you push it, and set "
                f"sensors.{name}.aberration = false"
            )


def _sensor_symbols(scenario: Scenario) -> dict[str, str]:
    names: dict[str, str] = {}
    for name in scenario.sensors:
        symbol = "STARLOOP_SENSOR_" + re.sub("[^A-Z0-9]", "_", name.upper())
        if (other := names.setdefault(symbol, name)) != name:
            raise InputError(f"sensors.{other} and sensors.{name} are both {symbol}; rename one")
    return names


def _header(scenario: Scenario, memory: Memory, symbols: dict[str, str], words: int) -> str:
    sensors = []
    for number, (symbol, name) in enumerate(symbols.items()):
        function = "starloop_" + _FUNCTIONS.get(scenario.sensors[name].measures, "direction")
        used = memory.admission.specs[number].used
        sensors.append(f"    {symbol} = {number}, /* {function if used else 'not used'} */")
    reasons = (f"    STARLOOP_REASON_{name.upper()} = {k}" for k, name in enumerate(FUSION_REASONS))
    template = string.Template(files(__package__).joinpath("starloop.h").read_text("utf-8"))
    return template.substitute(
        vars(code) | vars(causes) | vars(onboard),
        version=version("starloop"),
        rate_hz=float(scenario.estimator.rate_hz),
        max_delay_s=float(scenario.estimator.max_delay_s),
        max_stars=(len(memory.core.settings.limits) - 1) // 2,
        sensors="\n".join(sensors),
        sensor_count=len(sensors),
        words=words,
        reasons=",\n".join(reasons),
        innovations=len(memory.health.innovations),
        events=len(memory.health.events),
    )

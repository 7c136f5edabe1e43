"""Which runs a campaign makes: each case of the sweeps, with each seed and its dispersions."""

import hashlib
import itertools
import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, Final

import numpy as np
import tomli_w

from starloop.bus.errors import InputError, suggest
from starloop.bus.log import log
from starloop.fsw.devices import plugins
from starloop.fsw.maths.noise import stream
from starloop.fsw.runtime.participant import UserCode, with_participants
from starloop.fsw.runtime.parts import parts_of, refuse_absent
from starloop.fsw.scenario import Scenario, parse_scenario
from starloop.fsw.scenario.loading import parse_value, read_tables

MAX_RUNS: Final = 1_000_000
_MARKS: Final = 50
_DISTRIBUTIONS: Final = {
    "normal": "mean, sigma",
    "uniform": "low, high",
    "loguniform": "low, high",
    "choice": "value, ...",
}
# A draw may be out of range by chance. When this many in a row are refused, the option is wrong.
_TRIAL_DRAWS: Final = 20


@dataclass(frozen=True)
class Run:
    """All that a worker needs, so that it shares no files with the campaign."""

    case: int
    seed: int
    values: dict[str, Any]
    tables: dict[str, Any]
    settings: tuple[str, ...]
    marks: tuple[float, ...]
    version: str
    plugin_sources: tuple[plugins.PythonFile, ...] = ()
    participants: tuple[UserCode, ...] = ()

    def scenario(self, origin: str = "scenario") -> Scenario:
        plugins.load_sources(self.plugin_sources)
        return parse_scenario(self.tables, [*self.settings, f"seed={self.seed}"], origin)


@dataclass(frozen=True)
class Dispersion:
    """A key that is drawn anew for each seed, and is the same in every case."""

    key: str
    distribution: str
    arguments: list[Any]

    def draw(self, seed: int) -> Any:
        source = stream(seed, "campaign", self.key)
        if self.distribution == "choice":
            return self.arguments[source.integers(len(self.arguments))]
        first, second = (np.array(argument, dtype=float) for argument in self.arguments)
        if self.distribution == "loguniform":
            drawn = np.exp(source.uniform(np.log(first), np.log(second)))
        else:
            drawn = getattr(source, self.distribution)(first, second)
        # Enough digits for any spread, and few enough to read in a command.
        return np.vectorize(lambda value: float(f"{value:.9g}"))(drawn).tolist()


class Plan:
    """Making one checks every case, so that bad input is refused before any run."""

    def __init__(
        self,
        source: str,
        seeds: int,
        settings: Sequence[str] = (),
        sweeps: Sequence[str] = (),
        dispersions: Sequence[str] = (),
        participants: Sequence[UserCode] = (),
    ) -> None:
        self._plugins, self._participants = plugins.loaded(), tuple(participants)
        self.source, self._tables, self._settings = source, read_tables(source), tuple(settings)
        self._version = version("starloop")
        self._base = parse_scenario(self._tables, settings, source)
        self.seeds = range(self._base.seed, self._base.seed + seeds)
        swept = [_parse_sweep(text) for text in sweeps]
        self.dispersions = [_parse_dispersion(text) for text in dispersions]
        self.keys = [key for key, _ in swept] + [each.key for each in self.dispersions]
        for key in self.keys:
            if key == "seed":
                raise InputError("seed: cannot be swept or dispersed; use --seed and --runs")
            if self.keys.count(key) > 1:
                raise InputError(f"{key}: is swept or dispersed more than once")
        if seeds * np.prod([float(len(values)) for _, values in swept]) > MAX_RUNS:
            raise InputError(f"--runs times the cases of --sweep is more than {MAX_RUNS} runs")
        grid = itertools.product(*(values for _, values in swept))
        self.cases = [dict(zip(self.keys, values, strict=False)) for values in grid]
        self.marks = [self._marks(case) for case in self.cases]
        tried = map(self._try, range(len(self.cases)))
        for text in dict.fromkeys(text for each in tried for text in each.idle_key_warnings()):
            log.warning(text)
        for code in participants:
            code.load()

    def __len__(self) -> int:
        return len(self.cases) * len(self.seeds)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        """Each case and seed. Seed by seed, so that a part of a campaign covers every case."""
        return ((case, seed) for seed in self.seeds for case in range(len(self.cases)))

    def run(self, case: int, seed: int) -> Run:
        values = self.cases[case] | {each.key: each.draw(seed) for each in self.dispersions}
        settings = (*self._settings, *as_settings(values))
        code = self._version, self._plugins, self._participants
        return Run(case, seed, values, self._tables, settings, self.marks[case], *code)

    def command(self, case: int, seed: int) -> str:
        """The shell command that makes one run again."""
        settings = [s for s in self.run(case, seed).settings if not s.startswith("seed=")]
        words = [word for setting in settings for word in ("--set", setting)]
        words += [word for source in self._plugins for word in ("--plugin", source.path)]
        words += [word for code in self._participants for word in ("--participant", code.option)]
        return shlex.join(["starloop", "simulate", self.source, "--seed", str(seed), *words])

    def identity(self) -> dict[str, str]:
        """What decides the result of a run. The number of seeds does not."""
        code = {
            "--plugin": [source.text for source in self._plugins],
            "--participant": [(c.name, c.attribute, c.source.text) for c in self._participants],
        }
        digests = {
            key: hashlib.sha256(repr(c).encode()).hexdigest() for key, c in code.items() if c
        }
        return digests | {
            "version": self._version,
            "scenario": self._base.to_json(),
            "--sweep": repr(self.cases),
            "--disperse": repr(self.dispersions),
        }

    def _marks(self, case: dict[str, Any]) -> tuple[float, ...]:
        scenario = parse_scenario(self._tables, [*self._settings, *as_settings(case)], self.source)
        rate_hz = scenario.estimator.rate_hz
        ticks = np.floor(np.linspace(0, scenario.duration_s * rate_hz, _MARKS + 1)[1:] + 1e-6)
        return tuple((np.unique(ticks) / rate_hz).tolist())

    def _try(self, case: int) -> Scenario:
        problems = []
        for seed in range(self.seeds[0], self.seeds[0] + _TRIAL_DRAWS):
            try:
                scenario = self.run(case, seed).scenario(self.source)
                parts = with_participants(scenario, parts_of(scenario), self._participants)
                refuse_absent(parts)
                return scenario
            except InputError as error:
                problems.append(error)
        raise problems[0]


def as_settings(values: dict[str, Any]) -> list[str]:
    return [f"{key}={as_text(value)}" for key, value in values.items()]


def as_text(value: Any) -> str:
    """A value as `--set` reads it."""
    if isinstance(value, str) and re.fullmatch(r"\w+", value) and parse_value(value) == value:
        return value
    return _toml(value)


def _toml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_toml(key)} = {_toml(item)}' for key, item in value.items())}}}"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").strip()


def _values(text: str) -> list[Any]:
    """TOML values, or plain words, between commas."""
    values = parse_value(f"[{text}]")
    return values if isinstance(values, list) else [parse_value(v.strip()) for v in text.split(",")]


def _parse_sweep(text: str) -> tuple[str, list[Any]]:
    key, _, listed = (part.strip() for part in text.partition("="))
    values = _values(listed)
    # One value is no sweep, so a lone list is the list of the values.
    if len(values) == 1 and listed.startswith("[") and listed.endswith("]"):
        values = values[0]
    elif listed.startswith("[") and not isinstance(values[0], list):
        values = _values(listed[1:].removesuffix("]"))
    if not key or not values or "" in values:
        raise InputError(f"--sweep {text}: expected dotted.key=value,value,...")
    return key, values


def _parse_dispersion(text: str) -> Dispersion:
    match = re.fullmatch(r"\s*([^=\s][^=]*?)\s*=\s*(\w+)\s*\((.*)\)\s*", text)
    if not match:
        forms = ", ".join(f"{name}({arguments})" for name, arguments in _DISTRIBUTIONS.items())
        raise InputError(f"--disperse {text}: expected dotted.key= and one of {forms}")
    key, name, arguments = match[1], match[2], _values(match[3])
    if name not in _DISTRIBUTIONS:
        raise InputError(
            f"--disperse {text}: unknown distribution; {suggest(name, _DISTRIBUTIONS)}"
        )
    if problem := _problem(name, arguments):
        raise InputError(f"--disperse {text}: {name}({_DISTRIBUTIONS[name]}) {problem}")
    return Dispersion(key, name, arguments)


def _problem(distribution: str, arguments: list[Any]) -> str | None:
    if distribution == "choice":
        return None if arguments else "needs a value"
    try:
        first, second = np.broadcast_arrays(*(np.array(a, dtype=float) for a in arguments))
    except (TypeError, ValueError):
        return "takes two numbers, or lists of them of one length"
    if not first.size or not np.all(np.abs([first, second]) < 1e100):
        return "takes finite numbers"
    if distribution == "normal":
        return "needs a sigma of 0 or more" if np.any(second < 0) else None
    if distribution == "loguniform" and np.any(first <= 0):
        return "needs a low above 0"
    return "has its low above its high" if np.any(first > second) else None

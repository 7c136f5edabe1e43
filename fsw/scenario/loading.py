"""Reading a scenario from TOML, with overrides, and with errors that name the file and key."""

import contextlib
import copy
import re
import tomllib
import typing
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, Final, TypeVar

from pydantic import BaseModel, ValidationError

from starloop.bus.errors import InputError, suggest
from starloop.bus.output import note_input
from starloop.fsw.devices.gyro import ARW_KEYS
from starloop.fsw.devices.registry import Registered
from starloop.fsw.keys import Table
from starloop.fsw.scenario.encoding import detect_encoding
from starloop.fsw.scenario.model import Scenario
from starloop.fsw.scenario.near_keys import suggest_key

MAX_SCENARIO_BYTES: Final = 1024 * 1024
MAX_DEPTH: Final = 32

_KEY_PART: Final = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+"""
_DEEP_KEY: Final = re.compile(rf"(?m)(?:^|[{{,])[ \t\[]*+(?:{_KEY_PART}){{{MAX_DEPTH}}}")
_SYNTAX_HINTS: Final = {
    r"^\s*```": "remove the code fence",
    r"[\xa0\u2007\u202f\u200b\ufeff]": "the line holds a no-break or invisible space",
    r"[“”„‘’]": 'use straight quotes (")',
    r"[−–]": "use a plain minus sign (-)",
    r"=\s*-?\d+,\d": "use a decimal point, not a comma",
    r"[\udc80-\udcff]": "the line is in an unknown code page; save the file as UTF-8",
}

Model = TypeVar("Model", bound=BaseModel)


def shipped_scenarios() -> dict[str, Path]:
    folder = Path(str(resources.files("starloop.configs")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_scenario(source: str | Path = "demo", overrides: Iterable[str] = ()) -> Scenario:
    """Read a TOML file or a shipped scenario, and apply `dotted.key=value` overrides."""
    return parse_scenario(read_tables(source), overrides, origin=str(source))


def read_tables(source: str | Path) -> dict[str, Any]:
    """The tables of a TOML file or a shipped scenario, not yet checked."""
    path = Path(source)
    if not path.is_file():
        shipped = shipped_scenarios()
        name = str(source).removesuffix(".toml")
        if name not in shipped:
            raise InputError(f"{source}: no such file or scenario; {suggest(name, shipped)}")
        path = shipped[name]
    return read_toml(path)


def parse_scenario(
    tables: Mapping[str, Any], overrides: Iterable[str] = (), origin: str = "scenario"
) -> Scenario:
    """Check the tables of a scenario. `origin` names it in errors."""
    return parse_table(Scenario, apply_overrides(tables, overrides), origin)


def parse_table(model: type[Model], values: Any, origin: str) -> Model:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        # A union reports each of its branches; the first is the usual form of the value.
        problems: dict[str, str] = {}
        for detail in error.errors():
            key, cause = _explain(model, values, dict(detail))
            problems.setdefault(key, cause)
        lines = (": ".join(filter(None, (origin, *problem))) for problem in problems.items())
        raise InputError("\n".join(lines)) from None


def apply_overrides(tables: Mapping[str, Any], overrides: Iterable[str]) -> dict[str, Any]:
    """A copy with each `dotted.key=value` set. A value is TOML, or else plain text."""
    result = copy.deepcopy(dict(tables))
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not equals or not key:
            raise InputError(f"--set {override}: expected dotted.key=value")
        *parents, last = re.sub(r"\[(\d+)]", r".\1", key).split(".")
        node: Any = result
        try:
            for part in parents:
                node = node[int(part)] if isinstance(node, list) else node.setdefault(part, {})
            for same in ARW_KEYS if last in ARW_KEYS else ():
                node.pop(same, None)
            node[int(last) if isinstance(node, list) else last] = parse_value(text)
        except (AttributeError, IndexError, TypeError, ValueError):
            raise InputError(f"--set {override}: there is no such table or entry") from None
    return result


def parse_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text


def read_toml(path: Path) -> dict[str, Any]:
    note_input(path)
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SCENARIO_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if len(data) > MAX_SCENARIO_BYTES:
        raise InputError(f"{path}: is larger than the 1 MiB that a scenario may be")
    encoding = detect_encoding(data)
    try:
        # The bytes of a code page become lone surrogates, which are harmless in comments.
        text = re.sub(r"\r\n?", "\n", data.decode(encoding, "surrogateescape"))
        if _DEEP_KEY.search(text):
            raise RecursionError  # tomllib's time and memory grow with the square of a key's depth
        tables = tomllib.loads(text)
        undecoded = re.search(r"[\udc80-\udcff]+", _all_text(tables))
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: is not valid {encoding} text; save it as UTF-8") from error
    except ValueError as error:
        raise InputError(f"{path}: is not valid TOML: {error}{_hint(text, error)}") from error
    except RecursionError:
        raise InputError(f"{path}: is nested more than {MAX_DEPTH} deep") from None
    if undecoded:
        lines = enumerate(text.split("\n"), 1)
        line = next(n for n, row in lines if undecoded[0] in row and row.lstrip()[0] != "#")
        raise InputError(f"{path}: line {line}: is in an unknown code page; save the file as UTF-8")
    return tables


def _all_text(value: Any, depth: int = 0) -> str:
    """Every key and string of a document, one a line."""
    if depth > MAX_DEPTH:
        raise RecursionError
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list):
        return "\n".join(_all_text(item, depth + 1) for item in value)
    return value if isinstance(value, str) else ""


def _hint(text: str, error: ValueError) -> str:
    """What a word processor, a web page or a chat left on the line of a syntax error."""
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1].partition("#")[0]
    hints = (hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line))
    return next((f"; {hint}" for hint in hints), "")


def _explain(model: type[BaseModel], values: Any, detail: dict[str, Any]) -> tuple[str, str]:
    """The dotted key of one validation error, and its cause in plain words."""
    key, table = _locate(model, values, detail["loc"])
    context = detail.get("ctx", {})
    match detail["type"]:
        case "extra_forbidden":
            return key, f"unknown key; {suggest_key(str(detail['loc'][-1]), table.model_fields)}"
        case "union_tag_not_found":
            return f"{key}.{context['discriminator'][1:-1]}".lstrip("."), "is missing"
        case "union_tag_invalid":
            choices = re.findall(r"'(\w+)'", context["expected_tags"])
            cause = f"unknown value '{context['tag']}'; {suggest(str(context['tag']), choices)}"
            if issubclass(table, Registered) and "choose from" in cause:
                cause += ", or give the --plugin that adds it with @register"
            return f"{key}.{context['discriminator'][1:-1]}".lstrip("."), cause
        case "literal_error" if isinstance(detail["input"], str):
            choices = re.findall(r"'([^']+)'", context["expected"])
            advice = suggest_key(detail["input"], choices)
            return key, f"unknown value '{detail['input']}'; {advice}"
        case "missing":
            return key, "is missing"
        case "value_error":
            return key, str(context["error"])
    cause = re.sub(r"^\w+ should", "must", detail["msg"])
    cause = re.sub(r"a valid dictionary.*", "a table", cause).replace("a valid ", "of type ")
    return key, f"{cause}, not {repr(detail['input'])[:60]}"


def _locate(
    model: type[BaseModel], values: Any, location: tuple[Any, ...]
) -> tuple[str, type[BaseModel]]:
    """Follow an error's location through the tables, leaving out pydantic's union labels."""
    key, table = "", model
    annotation: Any = model
    for part in location:
        tables = _tables_in(annotation)
        if isinstance(part, int):
            key += f"[{part}]" if tables else ""
        elif typing.get_origin(annotation) is dict:
            key, annotation = f"{key}.{part}", typing.get_args(annotation)[1]
        elif len(tables) > 1:
            annotation = next((t for t in tables if t.__name__.lower() == part), None)
            continue
        elif tables:
            table = tables[0].variant(values) if issubclass(tables[0], Table) else tables[0]
            field = table.model_fields.get(part)
            key, annotation = f"{key}.{part}", field and field.annotation
        with contextlib.suppress(LookupError, TypeError):
            values = values[part]
    registered = (t for t in _tables_in(annotation) if issubclass(t, Registered))
    return key.lstrip("."), next(registered, table)


def _tables_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for inner in typing.get_args(annotation) for table in _tables_in(inner)]

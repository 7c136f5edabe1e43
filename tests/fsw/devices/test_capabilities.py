"""Outside the devices and their emulators, no code may ask of which type a sensor is."""

import ast
import re

import pytest
from harness import ROOT

from starloop.fsw.devices.sensor import Sensor

TYPES = {name: model for name, model in Sensor.registry.items() if not model.from_plugin()}
CLASSES = {model.__name__ for model in TYPES.values()} | {"StarCamera"}
NAMES = {*TYPES, *(f"{name}/" for name in TYPES)}


def names_a_type(node):
    """A class or a name of a type, or a collection that has one."""
    if isinstance(node, ast.Tuple | ast.List | ast.Set):
        return any(map(names_a_type, node.elts))
    if isinstance(node, ast.BinOp):
        return names_a_type(node.left) or names_a_type(node.right)
    if isinstance(node, ast.Constant):
        return node.value in NAMES
    return getattr(node, "id", getattr(node, "attr", None)) in CLASSES


def is_a_branch(node):
    match node:
        case ast.Compare(comparators=[ast.Name("sensors") | ast.Attribute(attr="sensors")]):
            return False  # it asks for a sensor's name
        case ast.Compare():
            return any(map(names_a_type, [node.left, *node.comparators]))
        case ast.Call(ast.Name("isinstance" | "issubclass") | ast.Attribute(attr="startswith")):
            return names_a_type(node.args[-1])
        case ast.MatchValue(value) | ast.MatchClass(value):
            return names_a_type(value)
        case ast.JoinedStr([first, _, *_]):
            return names_a_type(first)
        case ast.Dict(keys):
            return sum(map(names_a_type, keys)) > 1
    return False


def branches_in(text):
    return [node.lineno for node in ast.walk(ast.parse(text)) if is_a_branch(node)]


@pytest.mark.parametrize(
    "text",
    [
        "isinstance(sensor, Sun | devices.Mag)",
        "sensor.type in ('sun', 'other')",
        "topic.startswith('tracker/')",
        "f'gyro/{name}'",
        "{'sun': 2, 'mag': 3}",
        "match sensor:\n case Tracker(): pass",
        "match sensor.type:\n case 'star': pass",
    ],
)
def test_each_way_to_branch_is_found(text):
    assert branches_in(text)


def test_no_python_file_branches_on_a_type():
    files = [path for top in ("bus", "fsw", "tools") for path in (ROOT / top).rglob("*.py")]
    found = [
        f"{path.relative_to(ROOT)}:{line}"
        for path in files
        if path.parent not in (ROOT / "fsw/devices", ROOT / "fsw/emulators")
        for line in branches_in(path.read_text(encoding="utf-8"))
    ]
    assert len(files) > 100 and found == []


def test_no_script_of_a_page_names_a_type():
    literal = re.compile(rf"""["'`]({"|".join(TYPES)})["'`/]""")
    found = {p.name: literal.findall(p.read_text("utf-8")) for p in (ROOT / "tools").rglob("*.js")}
    assert found and not any(found.values()), found

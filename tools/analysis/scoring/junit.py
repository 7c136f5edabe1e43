"""The verdict of a run as JUnit XML, for continuous integration."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from starloop.tools.analysis.scoring.summary import figure, limits, printable


def write_junit(result: dict[str, Any], path: Path, suite_name: str = "starloop") -> None:
    """One test case for each check."""
    cases = []
    for check in result["checks"]:
        cases.append(case := ElementTree.Element("testcase", name=printable(check["name"])))
        if not check["passed"]:
            ElementTree.SubElement(case, "failure", message=check["reason"], type=check["metric"])
        output = f"{check['metric']} = {figure(check['value'])} ({limits(check)})"
        ElementTree.SubElement(case, "system-out").text = output
    if faults := result.get("recording_faults"):
        cases.append(case := ElementTree.Element("testcase", name="the recording is complete"))
        ElementTree.SubElement(case, "error", message=printable("; ".join(faults)))
    _write(cases, path, suite_name)


def write_breakdown(error: Exception, path: Path, suite_name: str) -> None:
    case = ElementTree.Element("testcase", name="the run ends")
    ElementTree.SubElement(case, "error", message=printable(str(error).replace("\n", " ")))
    _write([case], path, suite_name)


def _write(cases: list[ElementTree.Element], path: Path, suite_name: str) -> None:
    counts = {"tests": str(len(cases))} | {
        f"{tag}s": str(sum(case.find(tag) is not None for case in cases))
        for tag in ("failure", "error")
    }
    root, suite_name = ElementTree.Element("testsuites", counts), printable(suite_name)
    suite = ElementTree.SubElement(root, "testsuite", counts, name=suite_name, skipped="0")
    for case in cases:
        case.set("classname", suite_name)
        suite.append(case)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)

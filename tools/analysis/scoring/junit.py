"""The verdict of a run as JUnit XML, for continuous integration."""

from pathlib import Path
from typing import Any, Final
from xml.etree import ElementTree

from starloop.tools.analysis.scoring.summary import STATUS_WORDS, figure, limits, printable

# A check that was not reached must not look green, nor like a fault of what is tested.
_TAGS: Final = {"failed": "failure", "not_reached": "error", "not_measured": "skipped"}
_COUNTS: Final = {"failures": "failure", "errors": "error", "skipped": "skipped"}


def write_junit(result: dict[str, Any], path: Path, suite_name: str = "starloop") -> None:
    """One test case for each check."""
    cases = []
    for check in result["checks"]:
        cases.append(case := ElementTree.Element("testcase", name=printable(check["name"])))
        if tag := _TAGS.get(check["status"]):
            words = "" if tag == "failure" else f"{STATUS_WORDS[check['status']]}: "
            reason = printable(words + check["reason"])
            ElementTree.SubElement(case, tag, message=reason, type=check["metric"])
        output = f"{check['metric']} = {figure(check['value'])} ({limits(check)})"
        output += f", of {printable(check['subject'])}"
        ElementTree.SubElement(case, "system-out").text = output
    if {check["status"] for check in result["checks"]} == {"not_measured"}:
        cases.append(_error("a check is measured", "this kind of run can measure none of them"))
    if faults := result.get("recording_faults"):
        cases.append(_error("the recording is complete", "; ".join(faults)))
    _write(cases, path, suite_name)


def write_breakdown(error: Exception, path: Path, suite_name: str) -> None:
    _write([_error("the run ends", str(error).replace("\n", " "))], path, suite_name)


def _error(name: str, message: str) -> ElementTree.Element:
    """A test case for what fails a run although no check did."""
    case = ElementTree.Element("testcase", name=name)
    ElementTree.SubElement(case, "error", message=printable(message))
    return case


def _write(cases: list[ElementTree.Element], path: Path, suite_name: str) -> None:
    counts = {"tests": str(len(cases))} | {
        count: str(sum(case.find(tag) is not None for case in cases))
        for count, tag in _COUNTS.items()
    }
    root, suite_name = ElementTree.Element("testsuites", counts), printable(suite_name)
    suite = ElementTree.SubElement(root, "testsuite", counts, name=suite_name)
    for case in cases:
        case.set("classname", suite_name)
        suite.append(case)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)

import json
from xml.etree import ElementTree

from harness import starloop

from starloop.fsw.devices.faults import Fault
from starloop.fsw.scenario import load_scenario


def test_it_has_every_kind_of_sensor_fault_and_a_check_on_each():
    scenario = load_scenario("faults")
    built_in = {kind for kind, model in Fault.registry.items() if model is Fault}
    of_actuators_alone = {"gain_step", "friction"}  # tests/fsw/world/test_actuators.py has these
    assert {fault.kind for fault in scenario.faults} == built_in - of_actuators_alone
    checked = {(check.name, check.start_s) for check in scenario.checks}
    assert {(f"{f.sensor} {f.kind}: error", f.start_s) for f in scenario.faults} <= checked


def test_its_checks_pass_on_each_of_50_seeds():
    (case,) = json.loads(starloop("campaign", "faults", "--runs", 50, "--json").stdout)["cases"]
    assert case["passed"] == 50
    assert len(case["checks"]) == len(load_scenario("faults").checks)


def test_without_its_faults_nothing_is_detected():
    done = starloop("simulate", "faults", "--set", "faults=[]", "--json", status=1)
    for check in json.loads(done.stdout)["checks"]:
        assert check["passed"] == (check["metric"] != "detection_time_s"), check


def test_a_tightened_check_makes_the_run_exit_with_1(tmp_path):
    junit = tmp_path / "checks.xml"
    starloop("simulate", "faults", "--set", "checks[2].max=1", "--junit", junit, status=1)
    failed = ElementTree.parse(junit).findall(".//testcase[failure]")
    assert [case.get("name") for case in failed] == ["st1 dropout: error"]

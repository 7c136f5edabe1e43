"""The report of a recording: its sections in order, under their figures and warnings."""

from pathlib import Path
from typing import Any

from starloop.tools.analysis.flight import Flight
from starloop.tools.analysis.pages import page
from starloop.tools.analysis.report import allan, attitude, calibration, operations
from starloop.tools.analysis.report.budget import Budget
from starloop.tools.analysis.report.control import control
from starloop.tools.analysis.report.coverage import coverage
from starloop.tools.analysis.report.estimates import compare_estimates
from starloop.tools.analysis.report.innovations import innovations
from starloop.tools.analysis.report.precision import precision
from starloop.tools.analysis.scoring.scope import Scope


def write_report(
    flight: Flight, path: Path, title: str, cut_short: bool = False, scope: Scope | None = None
) -> dict[str, Any]:
    """Returns the run's score, with the report's `error_budget` and `warnings`."""
    # First, so that its long arrays are gone before the estimates' histories are made.
    gyro_noise = allan.allan(flight)
    budget = Budget(flight)
    estimates = compare_estimates(flight, scope or Scope(), budget.add)
    score = estimates.score
    sections = {
        "Attitude": attitude.attitude(flight, estimates),
        **({"Control": steered} if (steered := control(flight)) else {}),
        "Error budget": budget.section(),
        "Smoother": attitude.smoother(estimates),
        "Innovations": innovations(flight),
        "Precision and TASTE": precision(flight),
        "Mode probabilities": calibration.modes(estimates),
        "Calibration": calibration.calibration(flight),
        "Gyro noise": gyro_noise,
        "Coverage": coverage(flight, score),
        "Timing": operations.timing(flight),
        "Events": operations.events(flight),
        "Checks": operations.checks(score),
    }
    checks_first = sorted(sections.values(), key=lambda section: section is not sections["Checks"])
    warnings = ["The recording was cut short; this is what it holds."] * cut_short
    warnings += [*checks_first[0].warnings, *score["warnings"]]
    warnings += [warning for section in checks_first[1:] for warning in section.warnings]
    opening = [
        page.tiles(figure for section in checks_first for figure in section.figures),
        page.warnings(warnings) or page.paragraph("No warnings."),
    ]
    blocks = {heading: section.blocks for heading, section in sections.items()}
    page.write_page(path, title, _subtitle(flight), opening, blocks)
    return {**score, "error_budget": budget.found, "warnings": warnings}


def _subtitle(flight: Flight) -> str:
    scenario, (first, last) = flight.scenario, flight.span
    facts = [f"{first:g} to {last:g} s from {scenario.start:%Y-%m-%d %H:%M:%S} UTC"]
    if "attitude" in flight.names:
        facts.append(f"{scenario.estimator.kind} at {scenario.estimator.rate_hz:g} Hz")
    return " · ".join([*facts, ", ".join(scenario.sensors)])

"""How `run` and `simulate` check their set-up beforehand, and how they end."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from starloop.bus.errors import RunError
from starloop.bus.log import log
from starloop.bus.output import replacing
from starloop.fsw.scenario import Scenario
from starloop.tools.analysis.scoring.junit import write_breakdown, write_junit
from starloop.tools.analysis.scoring.summary import print_summary
from starloop.tools.cli.options import print_json


def check_setup(scenario: Scenario, junit: Path | None) -> None:
    for text in scenario.idle_key_warnings():
        log.warning(text)
    if junit and not scenario.checks:
        log.warning("--junit: the scenario has no [[checks]], so there is nothing to fail")


@contextlib.contextmanager
def noting_breakdown(source: str, junit: Path | None) -> Iterator[None]:
    """Without this, CI would read the verdict of an earlier run, or none."""
    try:
        yield
    except (RunError, OSError) as error:
        if junit:
            with replacing(junit) as draft:
                write_breakdown(error, draft, Path(source).stem)
        raise


def conclude(result: dict[str, Any], source: str, junit: Path | None, as_json: bool) -> NoReturn:
    if junit:
        with replacing(junit) as draft:
            write_junit(result, draft, Path(source).stem)
    if as_json:
        print_json(result)
    else:
        print_summary(result)
    sys.exit(0 if result["passed"] else 1)

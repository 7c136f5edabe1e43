"""How `run` and `simulate` check their outputs beforehand, and how they end."""

import sys
from pathlib import Path
from typing import Any, NoReturn

from starloop.bus.errors import InputError
from starloop.bus.recording import check_writable
from starloop.tools.analysis.scoring.summary import print_summary, write_junit
from starloop.tools.cli.options import print_json


def check_outputs(out: Path | None, junit: Path | None, force: bool) -> None:
    for path in filter(None, (out, junit)):
        check_writable(path, force)
    if out and junit and out.resolve() == junit.resolve():
        raise InputError(f"{out}: --out and --junit must be different files")


def conclude(result: dict[str, Any], source: str, junit: Path | None, as_json: bool) -> NoReturn:
    if junit:
        write_junit(result, junit, Path(source).stem)
    if as_json:
        print_json(result)
    else:
        print_summary(result)
    sys.exit(0 if result["passed"] else 1)

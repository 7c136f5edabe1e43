"""Structured logs, always on standard error. Warnings are also kept for the `--json` result."""

import sys
from typing import Final

import structlog

MOST_WARNINGS: Final = 100
_kept: dict[str, None] = {}


def remember(text: str) -> None:
    """Add to the warnings without printing, for one that another process has printed."""
    if text not in _kept:
        _kept[text if len(_kept) < MOST_WARNINGS else "standard error has further warnings"] = None


def warnings() -> list[str]:
    """Each warning and error so far, once."""
    return list(_kept)


def forget_warnings() -> None:
    _kept.clear()


def _keep(_: object, level: str, entry: structlog.typing.EventDict) -> structlog.typing.EventDict:
    if level in ("warning", "error"):
        remember(str(entry["event"]))
    return entry


log: structlog.typing.FilteringBoundLogger = structlog.wrap_logger(
    structlog.PrintLogger(sys.stderr),
    processors=[
        _keep,
        structlog.processors.add_log_level,
        structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), sort_keys=False),
    ],
)

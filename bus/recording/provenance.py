"""The libraries and the processor of this machine: what the last bits of a result depend on."""

import os
import platform
import re
import subprocess
import sys
from collections.abc import Mapping
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Final

_LIBRARIES: Final = ("numpy", "scipy", "numba", "llvmlite", "pyerfa", "sgp4")
# The release of ppigrf whose copy of the IGRF coefficients Starloop ships.
_IGRF_COPY: Final = "2.2.0"
# Fused multiply-add and the width of vectors change how sums round.
_FEATURES: Final = ("fma", "avx2", "avx512f", "asimd", "sve")
_OVERRIDES: Final = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NPY_DISABLE_CPU_FEATURES")


@cache
def this_platform() -> Mapping[str, str]:
    """It names no host and no user, as recordings are passed on."""
    return {
        "python": platform.python_version(),
        **{name: _version(name) for name in _LIBRARIES},
        "ppigrf": _IGRF_COPY,
        "system": " ".join([platform.system(), platform.machine(), *platform.libc_ver()]).strip(),
        "cpu": _cpu(),
        **{name: os.environ[name] for name in _OVERRIDES if name in os.environ},
    }


def platform_changes(
    first: Mapping[str, str], second: Mapping[str, str]
) -> dict[str, list[str | None]]:
    """Each entry that differs, with its two values. None differs if either platform is unknown."""
    names = {**first, **second} if first and second else {}
    return {n: [first.get(n), second.get(n)] for n in names if first.get(n) != second.get(n)}


def describe_mismatch(recorded: Mapping[str, str]) -> str | None:
    """Why this machine may not repeat a recording's results to the last bit."""
    if not (changes := platform_changes(recorded, this_platform())):
        return None
    listed = (
        f"{name} {old or 'unset'} (here {new or 'unset'})" for name, (old, new) in changes.items()
    )
    return f"was made with {', '.join(listed)}, so the last bits of the estimate may differ"


def _version(library: str) -> str:
    try:
        return version(library)
    except PackageNotFoundError:
        return "unknown"


def _cpu() -> str:
    try:
        if sys.platform == "darwin":
            command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.check_output(command, text=True).strip()
        with Path("/proc/cpuinfo").open(encoding="ascii", errors="replace") as file:
            first_core = file.read(16384).partition("\n\n")[0]
    except (OSError, subprocess.SubprocessError):
        return platform.processor() or "unknown"
    facts = dict(re.findall(r"^(.+?)\s*: (.*)", first_core, re.MULTILINE))
    name = facts.get("model name") or f"part {facts.get('CPU part', 'unknown')}"
    flags = (facts.get("flags") or facts.get("Features", "")).split()
    return " ".join([*name.split(), *(feature for feature in _FEATURES if feature in flags)])

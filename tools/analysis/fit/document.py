"""The fitted scenario as TOML, with a comment on each value."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Final

import numpy as np
import tomli_w

from starloop.tools.analysis.fit.findings import Finding
from starloop.tools.analysis.scoring.summary import printable

Comments = Mapping[tuple[str, ...], str]

# These have a table for each name.
_NAMED: Final = ("sensors", "data")


def to_toml(tables: Mapping[str, Any], comments: Comments, heading: Sequence[str]) -> str:
    """`comments` are by the path of a key, such as ("sensors", "st1", "mount")."""
    lines = [f"# {printable(line)}".rstrip() for line in heading]
    own: dict[tuple[str, ...], Any] = {
        (name,): tables[name] for name in ("estimator",) if name in tables
    }
    own |= {(top, name): keys for top in _NAMED for name, keys in tables.get(top, {}).items()}
    rest = {key: value for key, value in tables.items() if key not in (*_NAMED, "estimator")}
    if rest:
        lines += ["", tomli_w.dumps(rest).rstrip()]
    for path, keys in own.items():
        if keys:
            lines += ["", f"[{'.'.join(map(_key, path))}]"]
        for key, value in keys.items():
            comment = printable(comments.get((*path, key), ""))
            lines.append(f"{_key(key)} = {_inline(value)}" + (comment and f"  # {comment}"))
    return "\n".join([*lines, ""])


def rounded(finding: Finding) -> Any:
    """Its value as plain numbers, with no more digits than mean something."""
    if finding.key == "mount":
        return [round(float(part), 10) + 0.0 for part in finding.value]
    is_prior = finding.sigma is None and "_sigma" in finding.key
    return _rounded(finding.value, finding.value if is_prior else finding.sigma)


def comment(finding: Finding) -> str:
    parts = [f"± {brief(finding.sigma)}"] if finding.sigma is not None else []
    text = " ".join([*parts, finding.note]).strip()
    mark = finding.unobservable and f"UNOBSERVABLE: the data cannot tell {finding.unobservable}"
    return "; ".join(filter(None, [text, mark]))


def brief(value: Any, digits: int = 2) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {brief(item, digits)}" for key, item in value.items())
    if isinstance(value, list | tuple) or np.ndim(value):
        return f"[{', '.join(brief(item, digits) for item in value)}]"
    return value if isinstance(value, str) else f"{float(f'{value:.{digits}g}'):.12g}"


def _rounded(value: Any, sigma: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item, sigma and sigma[key]) for key, item in value.items()}
    if isinstance(value, list | tuple) or np.ndim(value):
        sigmas = [None] * len(value) if sigma is None else sigma
        return [_rounded(item, own) for item, own in zip(value, sigmas, strict=True)]
    if isinstance(value, str | bool):
        return value
    if sigma is None or sigma <= 0:
        return float(value)
    return round(float(value), 2 - math.floor(math.log10(sigma))) + 0.0


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(k)} = {_inline(v)}' for k, v in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()

"""What the manual's reference declares."""

import functools
import re
import tomllib

from harness import ROOT

DOCS = ROOT / "docs"


def declared(name):
    return tomllib.loads((DOCS / f"reference/{name}.toml").read_text(encoding="utf-8"))


@functools.cache
def json_keys():
    """Each as `command.key.key`, with the keys that hold it."""
    keys = set()
    for commands, rows in declared("json").items():
        for command in commands.split(", "):
            for key in ", ".join([*rows, "warnings"]).split(", "):
                parts = [command, *key.split(".")]
                keys |= {".".join(parts[:n]).removesuffix("[]") for n in range(2, len(parts) + 1)}
    return keys


def undocumented(paths):
    """The printed keys that the reference lacks, where it lists the keys beside them."""

    def pattern(keys):
        return re.compile("|".join(re.escape(key).replace("NAME", "[^.]+") for key in keys))

    known, listed = pattern(json_keys()), pattern(key.rpartition(".")[0] for key in json_keys())
    return sorted(
        path
        for path in paths
        if listed.fullmatch(path.rpartition(".")[0]) and not known.fullmatch(path)
    )


def paths_in(value, path):
    """Every key of a JSON value, in that form."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from paths_in(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from paths_in(item, f"{path}[]")

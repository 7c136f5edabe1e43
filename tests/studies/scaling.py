"""The table of docs/reference/recordings.md: each command's CPU time and peak memory on `demo`.

python tests/studies/scaling.py SECONDS... [--only COMMAND,...] [--json]

The files go to a temporary folder, which needs 100 kB for each second.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

COMMANDS = {
    "simulate": "simulate demo --duration {seconds} --out log.mcap",
    "replay": "replay log.mcap --speed max --out out.mcap",
    "estimate": "replay log.mcap --estimate --speed max --out out.mcap",
    "info": "info log.mcap",
    "diff": "diff log.mcap log.mcap",
    "export": "export log.mcap --topic attitude --out out.csv",
    "precision": "precision log.mcap",
    "align": "align log.mcap",
    "smooth": "smooth log.mcap --out out.mcap",
    "report": "report log.mcap --out out.html",
}
_WARM_UP_S = 20


def cost(arguments, folder):
    """CPU seconds and MB. A child's peak starts at its parent's, so this process stays small."""
    with tempfile.TemporaryFile("w+") as said:
        command = [Path(sys.executable).with_name("starloop"), *arguments]
        child = subprocess.Popen(command, cwd=folder, stdout=said, stderr=said)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            said.seek(0)
            sys.exit(f"starloop {' '.join(arguments)} failed:\n{said.read()}")
    return {"cpu_s": usage.ru_utime + usage.ru_stime, "peak_mb": usage.ru_maxrss * 1024 / 1e6}


def costs(names, seconds):
    with tempfile.TemporaryDirectory() as folder:
        for name in dict.fromkeys(["simulate", *names]):
            yield name, cost(COMMANDS[name].format(seconds=seconds).split(), folder)
            for path in Path(folder).glob("out.*"):
                path.unlink()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", type=float, nargs="+")
    parser.add_argument("--only", type=lambda text: text.split(","), default=list(COMMANDS))
    parser.add_argument("--json", action="store_true")
    options, found = parser.parse_args(), {}
    list(costs(options.only, _WARM_UP_S))  # so that no figure includes the compiler
    for seconds in options.seconds:
        for name, own in costs(options.only, seconds):
            first = found.setdefault(name, [])
            first.append(own)
            ratios = " and ".join(f"{own[key] / first[0][key]:.2f}" for key in own)
            line = f"{seconds:g} s, {name}: {own['cpu_s']:.1f} s, {own['peak_mb']:.0f} MB"
            print(line + f"; {ratios} times the first" * (len(first) > 1), file=sys.stderr)
    if options.json:
        print(json.dumps(found))


if __name__ == "__main__":
    main()

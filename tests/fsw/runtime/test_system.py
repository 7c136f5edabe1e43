import os
import platform
import re
import subprocess
import sys

ASK = """
import os, pathlib
from starloop.fsw.runtime.processes.system import ask_for_short_turns
os.nice(3)
ask_for_short_turns()
sched = pathlib.Path("/proc/self/sched")
print(os.nice(0), os.sched_getscheduler(0), sched.read_text() if sched.exists() else "")
"""


def test_short_turns_keep_the_priority_that_the_user_gave():
    said = subprocess.run([sys.executable, "-c", ASK], capture_output=True, text=True, check=True)
    nice, policy = map(int, said.stdout.split()[:2])
    assert (nice, policy) == (min(os.nice(0) + 3, 19), os.sched_getscheduler(0))
    release = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    if release >= (6, 12) and (shown := re.search(r"se\.slice\s*:\s*(\d+)", said.stdout)):
        assert int(shown[1]) == 300_000

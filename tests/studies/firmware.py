"""The estimator's size and work on a Cortex-M7 under qemu, as the table of docs/how-to/firmware.md.

python tests/studies/firmware.py
"""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from firmware_builds import export, on_the_m7

WRONG_MOUNT = "--duration", 60, "--set", "sensors.st2.true_misalignment_arcsec=[0, 100, 0]"
CASES = {
    "`demo`, 600 s": ["--duration", 600],
    "With a mount wrong by 100″, 60 s": WRONG_MOUNT,
    "The same with `max_delay_s = 0.12`": [*WRONG_MOUNT, "--set", "estimator.max_delay_s=0.12"],
}

print("| Case | Flash | RAM | Stack | Mean | Worst |\n|---|---|---|---|---|---|")
for name, arguments in CASES.items():
    with tempfile.TemporaryDirectory() as folder:
        manifest = export(Path(folder), "demo", "--target", "cortex-m7", *arguments)
        text, measured = on_the_m7(Path(folder))
    print(text.splitlines()[0], file=sys.stderr)
    sizes = manifest["flash_bytes"], manifest["ram_bytes"], measured["stack_bytes"]
    counts = measured["mean_instructions"], measured["worst_instructions"]
    cells = [*(f"{size / 1000:.1f} kB" for size in sizes), *(f"{count:,}" for count in counts)]
    print(f"| {name} | {' | '.join(cells)} |")

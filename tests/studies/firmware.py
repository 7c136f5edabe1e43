"""The estimator's size and work on a Cortex-M7 under qemu, as the table of docs/firmware.md.

python tests/studies/firmware.py
"""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from firmware_builds import export, on_the_m7

NO_GYRO = 'faults=[{sensor="gyro", kind="dropout", start_s=5, duration_s=10}]'
CASES = {
    "`demo`": ["--duration", 600],
    "With no gyro for 10 s of 20": ["--duration", 20, "--set", NO_GYRO],
    "The same with `max_delay_s = 0.12`": [
        *("--duration", 20, "--set", NO_GYRO, "--set", "estimator.max_delay_s=0.12")
    ],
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

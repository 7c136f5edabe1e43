"""Every command with its summary and examples, by job. The help and the manual derive from it."""

from typing import Final, NamedTuple


class Entry(NamedTuple):
    summary: str
    examples: tuple[str, ...]


def _entry(summary: str, *examples: str) -> Entry:
    return Entry(summary, tuple(f"starloop {example}" for example in examples))


# Each is the `command` of the module of that name, imported only when it is used.
JOBS: Final = {
    "Simulate": {
        "new": _entry(
            "Write a commented scenario to start from.",
            "new mission.toml",
            "new cubesat.toml --sensor gyro --sensor css=photodiodes --sensor mag",
        ),
        "scenarios": _entry(
            "List the shipped scenarios, or print one.", "scenarios", "scenarios cubesat"
        ),
        "run": _entry(
            "Run a scenario as processes on the bus, in real time or lockstep.",
            "run --display",
            "run cubesat --speed max --duration 600 --out run.mcap",
        ),
        "simulate": _entry(
            "Run a scenario in one process, as fast as possible.",
            "simulate --duration 120 --out run.mcap",
            "simulate faults --junit checks.xml",
        ),
        "campaign": _entry(
            "Run a Monte Carlo campaign over seeds and settings.",
            "campaign demo --runs 50 --out seeds",
            "campaign demo --runs 20 --sweep sensors.st1.sigma_arcsec=3,10",
        ),
        "frames": _entry(
            "Save an emulated star camera's images, with their truth.",
            "frames camera --duration 10 --out frames --format fits",
        ),
    },
    "Watch and command a run": {
        "display": _entry("Serve the browser console for a running bus.", "display --port 9870"),
        "echo": _entry("Print the topics of a running bus.", "echo", "echo attitude --count 2"),
        "send": _entry(
            "Send a command, such as a fault injection, to a running bus.",
            "send inject sensor=st1 kind=dropout duration_s=5",
            "send pause",
        ),
        "feed": _entry(
            "Feed Foxglove, InfluxDB and Open MCT from a running bus.",
            "feed --foxglove 8765 --openmct 8080",
        ),
        "xtce": _entry(
            "Write the XTCE dictionary and a Yamcs configuration.", "xtce demo --yamcs ground"
        ),
    },
    "Put hardware or flight code in the loop (HIL)": {
        "device": _entry(
            "Speak a real device's protocol for a sensor or a wheel.",
            "device gyro --protocol stim300 --pty /tmp/ttyIMU",
            "device st1 --protocol nos3_tracker --tcp-listen 5001",
        ),
        "bridge": _entry(
            "Carry topics as CCSDS packets over UDP or a serial port.",
            "bridge --udp-send 10015 --topic attitude,tracker --max-rate 10",
            "bridge closed_loop --c-header",
        ),
        "firmware": _entry(
            "Write the estimator as a C library for a flight computer.",
            "firmware demo --target cortex-m7 --out m7",
        ),
        "nasa42": _entry("Make NASA's 42 the world of a run.", "nasa42 --tcp-listen 10001"),
        "component": _entry(
            "Run one component alone, against a bus elsewhere.",
            "component estimator --as small --set estimator.kind=mekf6",
        ),
        "keygen": _entry("Make CURVE keys for a bus that is open to other hosts.", "keygen bus"),
    },
    "Work with telemetry and recordings": {
        "fit": _entry(
            "Calibrate mounts, clock offsets and noise from telemetry files.",
            "fit --data gyro=gyro.csv --data st1=str1.csv --out fitted.toml",
        ),
        "import": _entry(
            "Turn telemetry files into a recording.",
            "import fitted.toml --data gyro=gyro.csv --data st1=str1.csv --out flight.mcap",
        ),
        "solve": _entry(
            "Find the attitude of photographs of the sky (plate solving).", "solve sky.jpg --fov 27"
        ),
        "replay": _entry(
            "Publish a recording again, or run the estimator on it.",
            "replay run.mcap --display",
            "replay flight.mcap --estimate --speed max --out estimate.mcap",
        ),
        "info": _entry("Summarise a recording.", "info run.mcap"),
        "diff": _entry("Compare two recordings.", "diff run.mcap other.mcap"),
        "export": _entry(
            "Convert a recording or one of its topics.",
            "export run.mcap --topic gyro/gyro --out gyro.csv",
            "export run.mcap --out attitude.aem",
        ),
        "recover": _entry(
            "Rewrite a recording that was cut short as valid MCAP.",
            "recover cut.mcap --out whole.mcap",
        ),
    },
    "Analyse a recording": {
        "report": _entry(
            "Write an HTML report, with the error budget.", "report run.mcap --out report.html"
        ),
        "smooth": _entry(
            "Run the forward-backward smoother over a recording.",
            "smooth flight.mcap --out smoothed.mcap",
        ),
        "precision": _entry(
            "Estimate each sensor's noise from a recording.", "precision flight.mcap"
        ),
        "align": _entry(
            "Estimate the sensors' misalignments from a recording.",
            "align flight.mcap --method two-stage --out corrected.toml",
        ),
    },
    "Validate Starloop itself": {
        "compare": _entry(
            "Compare the filters and filter banks over many seeds.", "compare slews --seeds 5"
        ),
        "papers": _entry("Reproduce the figures of the source papers.", "papers euve --quick"),
        "bench": _entry("Measure speed beside other tools and lower bounds.", "bench imm latency"),
    },
}
COMMANDS: Final = {name: entry for job in JOBS.values() for name, entry in job.items()}

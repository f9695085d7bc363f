"""What it costs to have an outside program in the demo.

    python benchmarks/external.py [--tiny]

The demo runs in-process, with qnet's own parts built in and then behind `qnet serve`. Each time is the median wall time
of a run without its start-up. Every run is a new process, so both sides plan with cold caches.
"""

import argparse
import json
import shlex
import subprocess
import sys
from statistics import median
from tempfile import TemporaryDirectory

QNET = [sys.executable, "-P", "-m", "qnet"]
SERVE = shlex.join([*QNET, "serve"])
CASES = {
    "built in": [],
    "the controller outside": ["--external", f"controller={SERVE} controller"],
    "the node R1 outside": ["--external", f"R1={SERVE} node"],
    "the device of R1 outside": ["--external-device", f"R1={SERVE} device"],
}


def run(options):
    with TemporaryDirectory() as folder:
        command = [*QNET, "run", "demo", "--in-process", "--json", "--out", folder, *options]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tiny", action="store_true", help="only check that the benchmark works")
    tiny = parser.parse_args().tiny
    cases, repeats = (dict(list(CASES.items())[:2]), 1) if tiny else (CASES, 9)
    summaries = {name: [] for name in cases}
    for _ in range(repeats):  # in turns, so that a change of load touches all alike
        for name, options in cases.items():
            summaries[name].append(run([*options, "--duration", "2"] if tiny else options))
    built_in = median(summary["wall_seconds"] for summary in summaries["built in"])
    for name, runs in summaries.items():
        seconds, start_up = (median(summary[key] for summary in runs) for key in ("wall_seconds", "startup_seconds"))
        pairs = sum(demand["delivered"] for demand in runs[0]["demands"])
        print(f"{name}: {seconds:.3f} s, {seconds / built_in:.2f} times; start-up {start_up:.2f} s; {pairs} pairs")


if __name__ == "__main__":
    main()

"""End-to-end pairs per second on a chain of four nodes with 5 km links, beside other simulators or an earlier qnet.

    python benchmarks/against_peers.py --simqn PYTHON --sequence PYTHON --release PYTHON

Each PYTHON is an interpreter that has that peer installed (`qns`, `sequence`, or another commit of qnet). All take
turns, so they see the same machine, and a ratio is the median over the turns. Nobody's start-up is counted, nor is
qnet's first plan. In-process, qnet's time is processor time, which other work on the machine disturbs less.
"""

import argparse
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import qnet

CHAIN = {
    "nodes": [{"name": name} for name in "ABCD"],
    "links": [{"a": a, "b": b, "length_km": 5} for a, b in pairwise("ABCD")],
}


class Workload(NamedTuple):
    rate: float
    duration: float
    keys: dict[str, Any]
    in_process: bool = True
    released: bool = True  # an earlier qnet can run it


WORKLOADS = {
    "adaptive windows on nv": Workload(6, 100, {"hardware": "nv", "provision": "adaptive"}),
    "distributed control on nv": Workload(6, 40, {"hardware": "nv", "control": "distributed"}, released=False),
    "fixed slots on nv": Workload(2.5, 300, {"hardware": "nv"}),
    "fixed slots on ideal": Workload(8, 200, {"hardware": "ideal"}),
    "separate processes, fixed slots on ideal": Workload(8, 100, {"hardware": "ideal"}, in_process=False),
}


def pairs_per_second(name, scale):
    """The difference between a long run and a short one leaves out what happens only once."""
    workload = WORKLOADS[name]
    scenario = {"topology": CHAIN, "demands": [{"src": "A", "dst": "D", "fidelity": 0.55, "rate": workload.rate}]}
    measured = []
    for duration in (2, 2 + workload.duration * scale):
        began = time.process_time()
        summary = qnet.run(scenario | workload.keys, in_process=workload.in_process, duration=duration, listen=False)
        assert not summary["violations"]
        seconds = time.process_time() - began if workload.in_process else summary["wall_seconds"]
        measured.append((summary["demands"][0]["delivered"], seconds))
    (few, short), (many, long) = measured
    return (many - few) / max(long - short, 1e-6)


def serve():
    """Run the workloads that standard input names. Each qnet does so in a process of its own."""
    for line in sys.stdin:
        scale, name = line.strip().split(" ", 1)
        print(pairs_per_second(name, float(scale)), flush=True)


def qnet_in(python):
    pipe = subprocess.PIPE
    process = subprocess.Popen([python, "-P", __file__, "--serve"], stdin=pipe, stdout=pipe, text=True)

    def measure(name, scale):
        print(scale, name, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    return measure


def peer(python, script):
    def measure(name, scale):
        output = subprocess.run([python, Path(__file__).parent / "peers" / script], stdout=subprocess.PIPE, check=True)
        pairs, seconds = map(float, output.stdout.split())
        return pairs / seconds

    return measure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("simqn", "sequence", "release"):
        parser.add_argument(f"--{name}", metavar="PYTHON")
    parser.add_argument("--rounds", type=int, default=5, help="how many turns each gets")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the workloads whose names start so")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the length of each run")
    parser.add_argument("--tiny", action="store_true", help="the smallest sizes, only to see that it runs")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve()
    rounds, scale, only = (
        (1, 0.02, "fixed slots on nv") if options.tiny else (options.rounds, options.scale, options.only)
    )
    ours, release = qnet_in(sys.executable), options.release and qnet_in(options.release)
    for name, workload in WORKLOADS.items():
        if not name.startswith(only):
            continue
        others = {
            "the release": workload.released and release,
            "SimQN": workload.in_process and options.simqn and peer(options.simqn, "simqn_chain.py"),
            "SeQUeNCe": not workload.in_process and options.sequence and peer(options.sequence, "sequence_chain.py"),
        }
        others = {label: measure for label, measure in others.items() if measure}
        turns = [[measure(name, scale) for measure in (ours, *others.values())] for _ in range(rounds)]
        line = f"{name}: {median(turn[0] for turn in turns):.0f} pairs/s"
        for i, label in enumerate(others, 1):
            line += f"; {label}: {median(t[i] for t in turns):.0f}, ratio {median(t[0] / t[i] for t in turns):.2f}"
        print(line, flush=True)
    return None


if __name__ == "__main__":
    main()

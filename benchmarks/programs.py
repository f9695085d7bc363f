"""How fast quantum programs run, and whether their results agree with theory.

    python benchmarks/programs.py [--tiny]

Everything runs in one process, over one link of fidelity 0.9 between noiseless nodes. The cost of teleporting is given
in processor time, and as a ratio to a run that only makes and measures the same number of pairs.
"""

import argparse
import math
import resource
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean, stdev
from tempfile import TemporaryDirectory

import qnet

EXAMPLES = Path(__file__).parents[1] / "examples"
F = 0.9
LINK = {
    "hardware": "ideal",
    "topology": {
        "nodes": [{"name": "alice"}, {"name": "bob"}],
        "links": [{"a": "alice", "b": "bob", "length_km": 5, "capabilities": [[F, 200]]}],
    },
}
RATE = 10
SQUIDASM = """
import sys
from squidasm.run.stack.run import run
from squidasm.sim.stack.program import Program, ProgramMeta
from squidasm.util import create_two_node_network

class OnePair(Program):
    def __init__(self, peer, take):
        self.peer, self.take = peer, take

    @property
    def meta(self):
        return ProgramMeta("one pair", [], [self.peer], 1)

    def run(self, context):
        outcome = getattr(context.epr_sockets[self.peer], self.take)()[0].measure()
        yield from context.connection.flush()
        return int(outcome)

programs = {"Alice": OnePair("Bob", "create_keep"), "Bob": OnePair("Alice", "recv_keep")}
alice, bob = run(create_two_node_network(), programs, int(sys.argv[1]))
assert alice == bob
"""


def script_seconds(iterations):
    """The processor time of the whole command."""
    with TemporaryDirectory() as folder:
        Path(folder, "script.py").write_text(SQUIDASM)
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        command = [sys.executable, "-m", "qnet", "app", "script.py", "--", str(iterations)]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def timed(function, *arguments, **keys):
    began = time.process_time()
    return function(*arguments, **keys), time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tiny", action="store_true", help="only check that the benchmark works")
    rounds, pairs = (5, 20) if parser.parse_args().tiny else (1000, 4000)

    demand = {"src": "alice", "dst": "bob", "fidelity": F, "rate": RATE}
    qnet.run(LINK, demands=[demand], duration=2)  # so that no import is timed
    _, bare = timed(qnet.run, LINK, demands=[demand], duration=1 + rounds / RATE)
    inputs = {"alice.seconds": 0.95 + (rounds - 1) / RATE}
    summary, seconds = timed(qnet.run_app, EXAMPLES / "teleport_under_fault", LINK, inputs=inputs)
    count = summary["demands"][0]["delivered"]
    print(f"{count:,} teleportations in one session take {seconds:.1f} s, {seconds / bare:.0f} times their pairs alone")
    for title, faults in (("no faults", []), ("a tenth of all messages dropped", ["drop probability=0.1"])):
        summary, seconds = timed(qnet.run_app, EXAMPLES / "teleport", LINK, rounds=rounds, rate=RATE, faults=faults)
        values = [result["bob"] for result in summary["results"]]
        print(
            f"{title}:\n  {rounds:,} rounds of teleportation take {seconds:.1f} s, {seconds / bare:.0f} times their "
            f"pairs alone\n  fidelity {fmean(values):.3f} ± {stdev(values) / math.sqrt(rounds):.3f}, "
            f"theory {(2 * F + 1) / 3:.3f}"
        )
        summary = qnet.run_app(EXAMPLES / "chsh", LINK, inputs={"*.pairs": pairs}, rate=RATE, faults=faults)
        s = summary["results"][0]["alice"]["S"]
        error = 4 * math.sqrt((1 - (s / 4) ** 2) / pairs)
        print(f"  CHSH over {pairs:,} pairs: S = {s:.2f} ± {error:.2f}, theory {math.sqrt(8) * (4 * F - 1) / 3:.2f}")
    if find_spec("netqasm"):
        one, many = script_seconds(1), script_seconds(rounds)
        print(f"a SquidASM script: {one:.1f} s for one iteration, and {many / one:.1f} times that for {rounds:,}")


if __name__ == "__main__":
    main()

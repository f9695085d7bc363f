"""What the summary charges to each kind of fault, beside what the same runs lose against runs without it.

Usage: python -m benchmarks.fault_costs [--tiny] [--seeds N] [--jobs N] [--only TEXT] [--distributed]

It takes about five CPU minutes.
Each cell is the mean over the seeds of the pairs that all faults together were charged, and of the pairs that were
lost. The runs without faults are shared by all rows. A cell is marked with ! if the two differ by more than 20% and
two pairs, and the exit status is then 1. The table is Markdown, as in docs/reference/fault-costs.md.
"""

import argparse
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from statistics import fmean, stdev
from typing import Any, ClassVar

import qnet

CENTRAL: dict[str, dict[str, Any]] = {"Fixed slots": {"provision": "confidence"}, "Windows": {"provision": "adaptive"}}
DISTRIBUTED: dict[str, dict[str, Any]] = {"Distributed": {"control": "distributed"}}
LINKS = ("A R1", "R1 R2", "R2 B", "R1 R3", "R3 R2", "C R4", "R4 D")
# A–B has a second path, through R3. C–D asks for its pairs while the faults are in force.
SCENARIO: dict[str, Any] = {
    "nodes": [{"name": name} for name in ("A", "B", "C", "D", "R1", "R2", "R3", "R4")],
    "links": [
        {"a": a, "b": b, "length_km": 5, "capabilities": [[0.95, 100], [0.88, 200]]} for a, b in map(str.split, LINKS)
    ],
    "hardware": "nv",
    "duration": 12,
    "demands": [
        {"src": "A", "dst": "B", "fidelity": 0.55, "rate": 5},
        {"src": "C", "dst": "D", "fidelity": 0.55, "rate": 5, "start": 4},
    ],
}
ALONE = [
    "kill node=R1",
    "kill node=A",
    "kill node=controller",
    "pause node=R2",
    "pause node=controller",
    "cut link=R1,R2",
    "cut link=A,R1",
    "degrade link=A,R1 rate=0.3",
    "degrade link=A,R1 rate=0.02",
    "degrade link=R1,R2 fidelity=0.9",
    "degrade node=R1 fidelity=0.7",
    "partition nodes=A,R1",
    "partition nodes=controller",
    "drop probability=0.15",
    "drop type=heartbeat node=R1",
    "corrupt probability=0.3",
    "delay seconds=0.01 spread=0.05 probability=0.3",
    "delay seconds=0.6 node=B",
    "duplicate",
    "skew node=R2 seconds=0.2",
    "maintenance node=R1",
    "fumble node=R1",
]
TOGETHER = [
    ("cut link=R1,R2", "kill node=controller"),
    ("kill node=R1", "cut link=A,R1"),
    ("drop probability=0.15", "cut link=R1,R2"),
    ("delay seconds=0.02", "pause node=R2"),
    ("degrade link=A,R1 rate=0.02", "corrupt probability=0.3"),
    ("skew node=R2 seconds=0.2", "partition nodes=A,R1"),
    ("duplicate", "kill node=A"),
]
TIMES = ("at=3.3 duration=4", "at=2.4 duration=3")  # of the first fault, and of the second

Faults = tuple[str, ...]


@qnet.plugin("device", "fumbling")
class Fumbling(qnet.EmulatedDevice):
    """A device with a fault of its own: half of its swaps fail, and it does not tell the controller."""

    FAULTS: ClassVar = {"fumble": {}}

    def swap(self, instance: Any, step: Any) -> int | None:
        sound = self.hardware
        self.hardware = replace(sound, swap_success=0.5) if "fumble" in self.faults else sound
        bits, self.hardware = super().swap(instance, step), sound
        return bits


def pairs_and_charge(job: tuple[str, Faults, int]) -> tuple[int, int]:
    column, faults, seed = job
    timed = [f"{fault} {times}" for fault, times in zip(faults, TIMES, strict=False)]
    scenario = {**SCENARIO, **{**CENTRAL, **DISTRIBUTED}[column], "faults": timed}
    if "fumble" in "".join(faults):
        scenario["nodes"] = [
            n | {"hardware": {"device": "fumbling"}} if n["name"] == "R1" else n for n in scenario["nodes"]
        ]
    summary = qnet.run(scenario, seed=seed, listen=False)
    if not faults and not all(demand["delivered"] for demand in summary["demands"]):
        raise SystemExit(f"{column}: a demand gets no pair even without faults")
    return sum(d["delivered"] for d in summary["demands"]), sum(fault["pairs_lost"] for fault in summary["faults"])


def cell(calm: list[tuple[int, int]], struck: list[tuple[int, int]]) -> tuple[str, bool]:
    losses = [without - pairs for (without, _), (pairs, _) in zip(calm, struck, strict=True)]
    lost, charged = fmean(losses), fmean(charge for _, charge in struck)
    # A fault can also add pairs, when the demand keeps the larger share that it was given meanwhile. That costs 0.
    agrees = abs(charged - max(0, lost)) <= max(2, 0.2 * lost)
    return f"{charged:.1f}{'' if agrees else ' !'} | {lost:.1f} ± {stdev(losses) / len(losses) ** 0.5:.1f}", agrees


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tiny", action="store_true")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="only the rows that contain this text")
    parser.add_argument("--distributed", action="store_true", help="in place of the two central provisions")
    options = parser.parse_args()
    rows: list[Faults] = [row for row in (*((fault,) for fault in ALONE), *TOGETHER) if options.only in " ".join(row)]
    rows, seeds = (rows[:1], range(2)) if options.tiny else (rows, range(options.seeds))
    columns = DISTRIBUTED if options.distributed else CENTRAL
    rows = [row for row in rows if not (options.distributed and re.search("controller|heartbeat", " ".join(row)))]
    print(
        f"| Faults |{''.join(f' {column}: charged | lost |' for column in columns)}\n|---|{'---|---|' * len(columns)}"
    )
    all_agree = True
    with ProcessPoolExecutor(options.jobs) as pool:

        def runs(column: str, faults: Faults) -> list[tuple[int, int]]:
            return list(pool.map(pairs_and_charge, [(column, faults, seed) for seed in seeds]))

        calm = {column: runs(column, ()) for column in columns}
        for faults in rows:
            cells = [cell(calm[column], runs(column, faults)) for column in columns]
            names = " and ".join(f"`{fault}`" for fault in faults)
            print(f"| {names} | {' | '.join(text for text, _ in cells)} |", flush=True)
            all_agree &= all(agrees for _, agrees in cells)
    return not (all_agree or options.tiny)


if __name__ == "__main__":
    sys.exit(main())

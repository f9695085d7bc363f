"""qnet beside exact theory and beside the laboratory.

docs/reference/validation.md gives the sources and explains the figures.

Usage: python benchmarks/validation.py [PAIRS]      (8,000 pairs for each exact result: about ten CPU minutes)

The exit status is 1 if a waiting time is more than 3% off, a fidelity more than three standard errors, or a blocking
probability outside its interval.
"""

import csv
import math
import sys
import tempfile
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

import numpy as np

import qnet
from qnet.files import dump_scenario

Table = dict[str, Any]

STEP = 1e-3  # seconds of one attempt
PAIRS_IN_A_WINDOW = 300  # about; a window's end cuts off one wait, and mostly a long one
LIFETIME = 400  # steps in which a waiting pair's Werner parameter falls to 1/e


class Exact(NamedTuple):
    """A chain whose links attempt once a step, and its exact mean waiting time."""

    source: str
    hops: int
    chance: float
    swap_success: float
    cutoff: int | None
    steps: float
    werner: float = 1.0
    fidelity: float | None = None
    packet: tuple[int, int] | None = None  # so many pairs within so many steps
    distributed: bool = False


EXACT = (
    Exact("Iñesta", 2, 0.5, 1.0, 2, steps=2.800),
    Exact("Iñesta", 2, 0.1, 1.0, 5, steps=20.751),
    Exact("Iñesta", 2, 0.3, 0.5, 3, steps=10.492),
    Exact("Li", 2, 0.1, 1.0, None, steps=14.737, werner=0.98, fidelity=0.9536),
    Exact("Li", 2, 0.01, 1.0, 50, steps=224.99, werner=0.95, fidelity=0.8893),
    Exact("Li", 4, 0.1, 1.0, None, steps=20.273, werner=0.98, fidelity=0.8926),
    Exact("packet", 1, 0.1, 1.0, None, steps=39.078, packet=(2, 5)),
    Exact("packet", 1, 0.1, 1.0, None, steps=26.324, packet=(2, 10)),
    Exact("packet", 1, 0.01, 1.0, None, steps=258.66, packet=(2, 100)),
    Exact("packet", 1, 0.5, 1.0, None, steps=14.0, packet=(3, 3)),
    Exact("packet", 1, 0.1, 1.0, None, steps=74.716, packet=(3, 10)),
    Exact("packet", 1, 0.3, 1.0, None, steps=18.349, packet=(4, 10)),
    Exact("asap", 3, 0.1, 1.0, None, steps=17.901, distributed=True),
    Exact("asap", 3, 0.1, 0.5, None, steps=58.947, distributed=True),
    Exact("asap", 3, 0.3, 0.5, None, steps=18.824, distributed=True),
)
QUEUES = ((2, 1), (3, 2), (6, 3), (6, 6), (6, 10))  # how many demands fit, and the load that is offered


class Measured(NamedTuple):
    """A mean and its standard error."""

    value: float
    error: float


def exact_scenario(case: Exact) -> Table:
    names = [f"N{index}" for index in range(case.hops + 1)]
    hardware: Table = {"base": "ideal", "heralding": "geometric", "attempt_overhead": STEP}
    hardware |= {"swap_time": 0, "distill_time": 0, "move_time": 0, "swap_success": case.swap_success}
    if case.fidelity:  # each of a pair's two qubits depolarises at half the pair's rate
        hardware |= dict.fromkeys(("comm_t1", "comm_t2"), 2 * LIFETIME * STEP)
    capability = (1 + 3 * case.werner) / 4, case.chance / STEP
    # A cutoff that no round reaches stands for none, because the planner would otherwise choose one.
    cutoff = (case.cutoff or 10_000) * STEP
    demand: Table = {"src": names[0], "dst": names[-1], "fidelity": 0.5, "rate": 1, "cutoff": cutoff}
    size, steps = case.packet or (1, 0)
    if case.packet:  # the first and the last pair are at most steps − 1 apart
        demand |= {"packet_size": size, "packet_window": (steps - 0.5) * STEP}
    return {
        **({"control": "distributed"} if case.distributed else {"provision": "adaptive"}),
        "hardware": hardware,
        "nodes": [{"name": name, "comm_qubits": 2, "storage_qubits": size - 1} for name in names],
        "links": [{"a": a, "b": b, "length_km": 0, "capabilities": [capability]} for a, b in pairwise(names)],
        "demands": [demand],
    }


def in_long_windows(document: Table, pairs: int) -> Table:
    """The keys that make a central schedule serve the demand nearly without a pause, for about this many pairs."""
    rate = qnet.capacity(document)["demands"][0]["max_rate"]
    slot = float(f"{PAIRS_IN_A_WINDOW / rate:.2g}")  # a window is at least a slot, and rounds are not tied to slots
    keys = {"slot": slot, "reconfiguration": 10 * slot, "duration": 10 * slot + pairs / rate}
    return keys | {"demands.0.rate": 0.9 * qnet.capacity(document, **keys)["demands"][0]["max_rate"]}


def measure(document: Table, pairs: int) -> tuple[Measured, Measured]:
    """The seconds from one pair or packet to the next while the path works, and the fidelity, over about so many."""
    distributed = document.get("control") == "distributed"
    keys = {"demands.0.rate": "max", "demands.0.pairs": pairs, "duration": pairs / 10}
    scenario = qnet.load_scenario(document, keys if distributed else in_long_windows(document, pairs))
    windows: defaultdict[int, dict[float, None]] = defaultdict(dict)  # the pairs of a packet share a time
    with tempfile.TemporaryDirectory() as folder:
        summary = checked(qnet.run(scenario, out=folder, listen=False))
        with Path(folder, "deliveries.csv").open(newline="", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                if row["node"] == scenario.demands[0].src:
                    windows[0 if distributed else scenario.settings.slot_of(int(row["pair"]))][float(row["time"])] = (
                        None
                    )
    gaps = [later - earlier for times in windows.values() for earlier, later in pairwise(times)]
    (got,) = summary["demands"]
    share = got["fidelity"]["measured"]
    fidelity = Measured(share, math.sqrt(share * (1 - share) / got["delivered"]))
    return Measured(fmean(gaps), stdev(gaps) / math.sqrt(len(gaps))), fidelity


def checked(summary: Table) -> Table:
    if summary["violations"] or summary["error"]:
        raise qnet.RunError(summary["error"] or str(summary["violations"][0]))
    return summary


def erlang_b(fit: int, load: float) -> float:
    return load**fit / math.factorial(fit) / sum(load**busy / math.factorial(busy) for busy in range(fit + 1))


def blocking(fit: int, load: float, arrivals: int) -> Table:
    """Of about this many demands on a link that makes one pair a second, each of which asks for a share of it."""
    lifetime = 30  # periods; long enough that it matters little that schedules change only once in each
    generate = {"arrival_rate": load / lifetime, "lifetime": lifetime, "fidelity": 0.9, "rate": 1 / fit}
    link = {"a": "A", "b": "B", "length_km": 1, "capabilities": [[0.99, 1]]}
    times = {"slot": 0.1, "warm_up": 5 * lifetime, "duration": (5 + arrivals / load) * lifetime}
    scenario = {"hardware": "ideal", "provision": "paper", "nodes": ["A", "B"], "links": [link], "generate": generate}
    found: Table = checked(qnet.run(scenario | times, listen=False))["blocking"]
    return found


def fidelity_with_early_swaps(case: Exact) -> float:
    """Li et al. swap level by level. In qnet a node swaps as soon as it has both pairs, so fewer qubits wait."""
    steps = np.arange(1, round(30 / case.chance))
    chances = case.chance * (1 - case.chance) ** (steps - 1)

    def kept(waited: Any) -> Any:
        return np.exp(-np.abs(waited) / (2 * LIFETIME))

    def all_done_by(last: int, end: int) -> float:
        """The mean decay if no link takes over `last` steps, and the end nodes wait until step `end`."""
        times, weights = steps[:last], chances[:last]
        total = weights * kept(end - times)
        for _ in range(case.hops - 1):
            total = total @ kept(times[:, None] - times) * weights
        return float(total @ kept(end - times))

    decay = sum(all_done_by(end, end) - all_done_by(end - 1, end) for end in steps)
    return (1 + 3 * case.werner**case.hops * decay) / 4


def humphreys(bright_state: float) -> Table:
    """`nv-2019` has the components of this experiment. The demand's fidelity is so low that no pair is dropped."""
    return {
        "provision": "adaptive",
        "hardware": {"base": "nv-2019", "bright_state": bright_state},
        "nodes": [{"name": name, "storage_qubits": 0} for name in "AB"],
        "links": [{"a": "A", "b": "B", "length_km": 0.002}],
        "demands": [{"src": "A", "dst": "B", "fidelity": 0.3, "rate": 1}],
    }


def pompili(lifetimes: float, preparation_time: float = 0.0) -> Table:
    """The built-in scenario, in which Bob's stored qubit waits for at most this many lifetimes of his memory."""
    keys = {
        "demands.0.cutoff": lifetimes * 1800 * 5.5e-6,
        'links."Alice,Bob".hardware.preparation_time': preparation_time,
    }
    return dump_scenario(qnet.load_scenario("pompili", keys))


def experiments() -> list[tuple[str, Table, str]]:
    swapped = "0.551 ± 0.013 at 0.025"
    return [
        ("Humphreys, α = 0.05", humphreys(0.05), "0.81 ± 0.02 at 6"),
        ("Humphreys, α = 0.3", humphreys(0.3), "0.60 ± 0.02 at 39"),
        ("Pompili", pompili(1), swapped),
        ("Pompili, half the wait", pompili(0.5), swapped),
        ("Pompili, twice the wait", pompili(2), swapped),
        ("Pompili, fitted preparation", pompili(1, preparation_time=2.4), swapped),
    ]


def main(
    pairs: int, cases: tuple[Exact, ...] = EXACT, laboratories: slice = slice(None), queues: slice = slice(None)
) -> int:
    missed = False
    print(f"{'':8}{'hops':>5}{'chance':>7}{'swap':>5}{'cutoff':>7}{'steps: exact':>14}  qnet")
    for case in cases:
        wait, fidelity = measure(exact_scenario(case), pairs)
        steps = Measured(wait.value / STEP, wait.error / STEP)
        off = steps.value / case.steps - 1
        missed |= abs(off) > 0.03
        line = f"{case.source:8}{case.hops:5}{case.chance:7}{case.swap_success:5}{case.cutoff or '–':>7}{case.steps:14}"
        line += f"  {steps.value:.3f} ± {steps.error:.3f} ({off:+.1%})"
        if case.packet:
            line += f"; {case.packet[0]} pairs in {case.packet[1]} steps"
        if case.fidelity:
            expected = fidelity_with_early_swaps(case) if case.hops > 2 else case.fidelity
            missed |= abs(fidelity.value - expected) > 3 * fidelity.error
            early = f" ({expected:.4f} with early swaps)" * (case.hops > 2)
            line += f"; fidelity {case.fidelity}{early}, qnet {fidelity.value:.4f} ± {fidelity.error:.4f}"
        print(line, flush=True)
    print(f"\n{'fit':>4}{'load':>6}{'Erlang B':>10}  qnet")
    for fit, load in QUEUES[queues]:
        exact, got = erlang_b(fit, load), blocking(fit, load, pairs // 4)
        missed |= not got["low"] <= exact <= got["high"]
        interval = f"({got['low']:.3f} to {got['high']:.3f}) of {got['offered']}"
        print(f"{fit:4}{load:6}{exact:10.3f}  {got['probability']:.3f} {interval}", flush=True)
    print(f"\n{'':29}{'fidelity at pairs/s':26}qnet")
    for name, document, result in experiments()[laboratories]:
        wait, fidelity = measure(document, pairs // 4)
        print(f"{name:29}{result:26}{fidelity.value:.3f} ± {fidelity.error:.3f} at {1 / wait.value:.3g}", flush=True)
    return missed


if __name__ == "__main__":
    if "--tiny" in sys.argv:  # only to see that it runs: so few pairs decide nothing
        main(200, (EXACT[0], EXACT[-1]), slice(1, 2), slice(3, 4))
    else:
        sys.exit(main(*map(int, sys.argv[1:2] or ["8000"])) if all(map(str.isdigit, sys.argv[1:])) else __doc__)

"""Central scheduling beside the distributed baseline, on the same hardware, demands and fault.

Usage: python -m benchmarks.comparison [--write] [--tiny]      (about three CPU minutes)

It prints the table of docs/guides/distributed.md. With --write it puts the table there, and draws the page's picture.
Each run is undisturbed until CUT. Then the link that most demands' shortest paths cross is cut, for good.
"""

import csv
import re
import sys
import tempfile
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise, product
from math import nan
from pathlib import Path
from statistics import fmean, median, pstdev

import networkx as nx
import numpy as np

import qnet
from qnet.figures.sweep import picture

TINY = "--tiny" in sys.argv
DOCS = Path(__file__).parents[1] / "docs"
# Throughput is counted from SETTLED, so that the wait for the first schedule counts only as the time to the first pair.
SETTLED, CUT, END = (1, 3, 5) if TINY else (2, 22, 28)
RATE, FIDELITY = 2, 0.55
LOADS = {"symmetric": (4,)} if TINY else {"symmetric": (4, 8, 12, 16, 24), "surfnet": (10, 20, 40, 80)}
SEEDS = {"symmetric": 1 if TINY else 5, "surfnet": 3}
CONTROLS = {
    "fixed slots": {"provision": "confidence"},
    "adaptive windows": {"provision": "adaptive"},
    "distributed": {"control": "distributed"},
}
MEASURES = {
    "throughput": "Pairs/s, up to each demand's rate",
    "served": "Share of demands that get 90% of their rate",
    "fairness": "Fairness (Jain's index)",
    "first_pair": "Seconds to the first pair",
    "jitter": "Jitter (deviation ÷ mean of the gaps)",
    "control": "Control messages a second",
    "messages": "Link and network messages a pair",
    "resumed": "Share of the cut's demands that resume",
    "gap": "Their longest gap after the cut, in seconds",
}
STYLES = ("#E69F00", "s"), ("#0072B2", "o"), ("#CC79A7", "^")


def busiest_link(scenario):
    """Of those that can be bypassed; with the demands that cross it."""
    graph = nx.Graph((link.a, link.b, {"km": link.length_km}) for link in scenario.topology.links)
    bridges, crossing = set(map(frozenset, nx.bridges(graph))), defaultdict(list)
    for demand in scenario.demands:
        for link in pairwise(nx.shortest_path(graph, demand.src, demand.dst, weight="km")):
            if frozenset(link) not in bridges:
                crossing[tuple(sorted(link))].append(demand.id)
    return max(sorted(crossing.items()), key=lambda item: len(item[1]))


def pair_times(folder):
    """For each demand, when both ends had each pair."""
    times, halves = defaultdict(list), Counter()
    with Path(folder, "deliveries.csv").open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            halves[row["demand"], row["pair"]] += 1
            if halves[row["demand"], row["pair"]] == 2:
                times[row["demand"]].append(float(row["time"]))
    return times


def measure(point):
    topology, load, control, seed = point
    generate = {"load": load, "rate": RATE, "fidelity": FIDELITY}
    keys = {"topology": topology, "hardware": "nv", "generate": generate, "seed": seed, "duration": END}
    scenario = qnet.load_scenario(keys)
    link, crossing = busiest_link(scenario)
    with tempfile.TemporaryDirectory() as folder:
        faults = [f"cut link={','.join(link)} at={CUT}"]
        summary = qnet.run(keys | CONTROLS[control] | {"faults": faults}, out=folder, listen=False)
        times = pair_times(folder)
    assert not summary["violations"], (point, summary["violations"][0])
    steady = {demand.id: [time for time in times[demand.id] if SETTLED <= time < CUT] for demand in scenario.demands}
    shares = [min(1, len(got) / (RATE * (CUT - SETTLED))) for got in steady.values()]
    gaps = [np.diff(got).tolist() for got in steady.values() if len(got) > 3]
    hit = [[steady[each][-1], *(time for time in times[each] if time >= CUT)] for each in crossing if steady[each]]
    # A pair that comes within a second may have crossed the link before the cut.
    resumed = [max(np.diff(got)) for got in hit if got[-1] > CUT + 1]
    messages, pairs = summary["messages"], sum(map(len, times.values()))
    return {
        "throughput": RATE * sum(shares),
        "served": fmean(share >= 0.9 for share in shares),
        "fairness": sum(shares) ** 2 / (len(shares) * sum(share**2 for share in shares)) if any(shares) else nan,
        "first_pair": median(got[0] for got in times.values() if got) if pairs else nan,
        "jitter": median(pstdev(each) / fmean(each) for each in gaps) if gaps else nan,
        "control": sum(messages[layer] for layer in ("heartbeats", "control", "routing", "reservation")) / END,
        "messages": (messages["link"] + messages["network"]) / pairs if pairs else nan,
        "resumed": len(resumed) / len(hit) if hit else nan,
        "gap": median(resumed) if resumed else nan,
    }


def known(rows, key):
    return [row[key] for row in rows if row[key] == row[key]] or [nan]


def table(results):
    short = (
        "Pairs/s",
        "Served",
        "Fairness",
        "First pair (s)",
        "Jitter",
        "Control messages/s",
        "Messages/pair",
        "Resumed",
        "Longest gap (s)",
    )
    lines = [f"| Network | Asked | Control | {' | '.join(short)} |", "|---|--:|---|" + "--:|" * len(short)]
    for (topology, load, control), rows in results.items():
        if load in (LOADS[topology][0], LOADS[topology][-1]):
            means = (fmean(known(rows, key)) for key in MEASURES)
            cells = ("–" if mean != mean else f"{mean:.0f}" if mean >= 20 else f"{mean:.2f}" for mean in means)
            lines.append(f"| `{topology}` | {load} | {control} | {' | '.join(cells)} |")
    return "\n".join(lines)


def draw(results, path):
    with picture(path, 10, 13, dpi=90) as figure:
        halves = figure.subfigures(len(LOADS), 1)
        for half, (topology, loads) in zip(halves, LOADS.items(), strict=True):
            half.suptitle(f"{topology}: the mean of {SEEDS[topology]} seeds, and their range", fontweight="bold")
            for axes, (key, title) in zip(half.subplots(3, 3).flat, MEASURES.items(), strict=True):
                for control, (colour, marker) in zip(CONTROLS, STYLES, strict=True):
                    values = [known(results[topology, load, control], key) for load in loads]
                    axes.plot(loads, list(map(fmean, values)), color=colour, marker=marker, markersize=4, label=control)
                    axes.fill_between(
                        loads, list(map(min, values)), list(map(max, values)), color=colour, alpha=0.15, lw=0
                    )
                axes.set_title(title, fontsize=9)
                axes.set(xlabel="pairs/s asked", xticks=loads, ylim=(0, 1.05 * axes.get_ylim()[1]))
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(CONTROLS))


def main():
    points = [
        point
        for topology, loads in LOADS.items()
        for point in product([topology], loads, CONTROLS, range(1, SEEDS[topology] + 1))
    ]
    results = defaultdict(list)
    with ProcessPoolExecutor(1 if TINY else None) as pool:
        for point, row in zip(points, pool.map(measure, points), strict=True):
            results[point[:3]].append(row)
    print(text := table(results))
    if "--write" in sys.argv:
        page = DOCS / "guides" / "distributed.md"
        page.write_text(re.sub(r"(?m)^\| Network \|.*(\n\|.*)*", lambda _: text, page.read_text()))
        draw(results, DOCS / "pictures" / "comparison.png")


if __name__ == "__main__":
    main()

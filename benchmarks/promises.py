"""How often admitted demands get what they were promised, over random scenarios and hardware.

Usage: python benchmarks/promises.py [--adaptive | --packets] [SCENARIOS [FIRST_SEED]]
The default is 240 scenarios from seed 0, which takes some CPU minutes.

Each scenario is a chain of one to five hops with a few spurs, and runs on the virtual clock. The planner is only asked
what a path can carry, so that most demands are admitted and nodes are busy. Every verdict is from the run's folder.
The exit status is 1 if a promise is missed, or a prediction is off, by more than sampling error explains.
With --adaptive the provision is adaptive, and an instance is a window, which succeeds if it yields any pair.
With --packets it is adaptive too, and most demands ask for packets. Their rates, counts and jitter are of packets.
"""

import csv
import math
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random
from statistics import NormalDist, median, pstdev
from typing import Any

import networkx as nx
import numpy as np

import qnet
from qnet.auditing.binomial import at_most, wilson
from qnet.model import Demand, Scenario
from qnet.planning import Refusal, plan
from qnet.planning.protocols import SEARCHES
from qnet.planning.provisioning.promise import offer

Table = dict[str, Any]

TINY_SEED = 5  # a scenario that is quick to plan and run
STRETCH = 100  # pairs
CONFIDENCES = (0.8, 0.9, 0.99)
OPERATIONS = 5000  # links and gates in a run, unless its slowest demand needs more for one stretch
MOST_OPERATIONS = 20_000  # a demand that needs more for one stretch is drawn again
SLOW = 2.0**-20  # a rate that any path can give
SURPRISE = 1e-4  # a result that is less likely than this, if the planner is right, is a finding

NODE_VALUES = {
    "storage_t2": (3.0, 10.0, 30.0),
    "comm_t2": (0.7, 1.46, 5.0),
    "storage_t1": (20.0, 36_000.0),
    "dephasing_attempts": (2e4, 5e4, 3e5),
    "gate_error": (0.001, 0.01),
    "gate_noise": ("independent",),
    "move_error": (0.001, 0.01),
    "readout_error_0": (0.001, 0.02),
    "move_time": (2e-4, 3e-3),
    "exclusive": (False,),
    "distillation": ("bbpssw",),
    "swap_success": (0.5, 0.9),
}
LINK_VALUES = {
    "visibility": (0.95, 1.0),
    "detection": (5e-3, 2e-2),
    "attempt_overhead": (5e-6, 40e-6),
    "modes": (2, 8),
    "dark_counts": (1e-6,),
}
PREPARATION_TIMES = (0, 0, 0.003, 0.025)
PROFILES = ("nv",) * 6 + ("ion-projected", "ion-projected", "ion-baseline")  # the ions' links are double-click
BETTER_LINK = ((0.97, 25.0), (0.94, 60.0), (0.9, 110.0))


def _some(values: dict[str, Any], rng: Random, share: float) -> Table:
    return {key: rng.choice(choices) for key, choices in values.items() if rng.random() < share}


def _network(hops: int, rng: Random) -> Table:
    chain = [f"N{i}" for i in range(hops + 1)]
    edges = [*nx.path_graph(chain).edges, *((rng.choice(chain), f"S{i}") for i in range(rng.randint(1, 2)))]
    nodes, links = [], []
    for name in dict.fromkeys(name for edge in edges for name in edge):
        node = {"name": name, "comm_qubits": rng.choice((1, 1, 2)), "storage_qubits": rng.randint(2, 5)}
        if rng.random() < 0.1:
            node["calibration"] = {"period": rng.choice((8, 20)), "duration": rng.choice((0.1, 0.4))}
            node["calibration"]["drift_time"] = rng.choice((None, 300, 1000))
        nodes.append(node | {"hardware": _some(NODE_VALUES, rng, 0.3)})
    for a, b in edges:
        link: Table = {"a": a, "b": b, "length_km": round(math.exp(rng.uniform(0, math.log(150 / hops**2 + 5))), 1)}
        if rng.random() < 0.15 * hops:  # long paths need better links than today's
            link |= {"capabilities": [[f, r * rng.uniform(0.5, 2)] for f, r in BETTER_LINK], "hardware": {}}
        else:
            link["hardware"] = _some(LINK_VALUES, rng, 0.4)
        link["hardware"]["preparation_time"] = rng.choice(PREPARATION_TIMES)
        links.append(link)
    return {"nodes": nodes, "links": links}


def _packet_terms(base: Scenario, terms: Table, rng: Random) -> Table:
    """The window is some multiple of the time that a packet's pairs take, and the fidelity leaves room for decay."""
    single = Demand("", terms["src"], terms["dst"], terms["fidelity"], SLOW)
    flow = plan(replace(base, demands=(single,))).schedule.flows.get("")
    if not flow or not (window := flow.instances[0].protocol.window):
        return terms
    size = rng.choice((1, 2, 2, 2, 3, 3, 4))
    takes = size * window.round_time / window.round_success
    terms = terms | {"packet_size": size, "fidelity": max(0.51, round(terms["fidelity"] - rng.uniform(0, 0.05), 3))}
    if size > 1 and rng.random() < 0.8:
        terms["packet_window"] = float(f"{takes * rng.choice((0.4, 0.7, 1, 3)):.3g}")
    if size == 1 or rng.random() < 0.3:
        terms["separation"] = float(f"{takes * rng.choice((0.3, 1, 4)):.3g}")
    if size > 1 and "pairs" in terms:
        terms["packets"] = terms.pop("pairs")
    return terms


def _count(terms: Table) -> int | None:
    return terms.get("pairs") or terms.get("packets")


def _terms(base: Scenario, path: tuple[str, ...], rng: Random, packets: bool) -> tuple[Table, float, float] | None:
    """A demand without its pace; the most pairs/s that it could have alone; and the operations that a pair takes."""
    links = [base.topology.adjacent[a][b] for a, b in nx.path_graph(path).edges]
    undistilled = (1 + 3 * math.prod((4 * max(link.capabilities)[0] - 1) / 3 for link in links)) / 4
    margin = rng.uniform(-0.02 * len(path), 0.03) if rng.random() < 0.5 else rng.uniform(-0.25, -0.05)
    terms: Table = {"src": path[0], "dst": path[-1], "fidelity": round(min(0.98, max(0.51, undistilled + margin)), 3)}
    if rng.random() < 0.2:
        terms |= {"use": "keep", "hold": rng.choice((0.02, 0.1))}
    kind = rng.random()
    if kind < 0.3:
        terms["jitter"] = rng.choice((0.05, 0.15, 0.4))  # in periods², until the rate is known
    elif kind < 0.55:
        terms["pairs"] = rng.choice((1, 3, 10, 30, 120))
    terms = _packet_terms(base, terms, rng) if packets else terms
    demand = Demand("", **_paced(terms, SLOW))
    try:
        protocol = SEARCHES[base.settings.protocols](base.topology, path, demand, base.settings)[0]
    except Refusal:
        return None
    instances = offer(protocol, demand, base.settings).instance_rate / SLOW
    rounds = protocol.latency * base.settings.slot / protocol.window.round_time if protocol.window else 1
    operations = instances * max(1, rounds) * len(protocol.ops)
    if operations * STRETCH > MOST_OPERATIONS:
        return None
    return terms, 1 / (instances * max(protocol.span, protocol.spacing) * base.settings.slot), operations


def _paced(terms: Table, rate: float) -> Table:
    if count := _count(terms):
        return terms | {"within": count / rate}
    return terms | {"rate": rate} | ({"jitter": terms["jitter"] / rate**2} if "jitter" in terms else {})


def draw(seed: int, operations: int = OPERATIONS, provision: str = "confidence", packets: bool = False) -> Table:
    """The first demand spans the chain. The others share its nodes, and some arrive while it runs."""
    rng = Random(seed)
    hops = 1 + seed % 5
    while True:
        scenario: Table = {"topology": _network(hops, rng), "hardware": rng.choice(PROFILES), "seed": seed}
        scenario["provision"] = provision
        scenario["confidence"] = CONFIDENCES[seed % 3]
        scenario["protocols"] = rng.choice(("pareto", "pareto", "pareto", "esss"))
        scenario["scheduler"] = rng.choice(("joint",) * 7 + ("rcpsp-edf", "rcpsp-fpr", "pts-edf"))
        base = qnet.load_scenario(scenario)
        if first := _terms(base, tuple(f"N{i}" for i in range(hops + 1)), rng, packets):
            break
    graph = nx.Graph([(link.a, link.b) for link in base.topology.links])
    paths = [tuple(nx.shortest_path(graph, *rng.sample(list(graph), 2))) for _ in range(rng.randint(2, 4))]
    drawn = [first, *filter(None, (_terms(base, path, rng, packets) for path in paths if len(path) <= 6))]
    rates = [most * rng.uniform(0.5, 1.3) / len(drawn) for _, most, _ in drawn]
    # One very quick demand would take all the CPU time while a slow one finishes its stretch.
    rates = [min(rate, 3 * min(rates)) for rate in rates]
    busy = sum(rate * each for rate, (terms, _, each) in zip(rates, drawn, strict=True) if not _count(terms))
    seconds = max(1.25 * STRETCH / min(rates), operations / busy if busy else 0)
    period = max(1, round(seconds / 50))
    demands = [_paced(terms, rate) for rate, (terms, _, _) in zip(rates, drawn, strict=True)]
    for demand in demands[1:]:
        demand["start"] = rng.choice((0, rng.uniform(0, 0.15 * seconds)))
    return scenario | {"demands": demands, "reconfiguration": period, "duration": seconds + 2 * period}


@dataclass(frozen=True)
class Served:
    """An admitted demand, and what it got."""

    demand: Demand
    confidence: float
    hops: int
    distills: bool
    shares: bool  # a node with another admitted demand
    times: Sequence[float]  # of its pairs or packets, from when its schedule came into force
    seconds: float  # from then to the end of the run
    summary: Table
    features: frozenset[str]  # those of FEATURES that its path has
    windows: Sequence[int] | None  # the pairs in each adaptive window that ran to its end

    def rate_trials(self) -> list[bool]:
        """Stretches that each ask for 100 pairs, end to end."""
        if self.demand.rate is None:
            return []
        length = STRETCH / self.demand.rate
        edges = length * np.arange(self.seconds // length + 1)
        return [count >= STRETCH for count in np.diff(np.searchsorted(self.times, edges, side="right"))]

    def deadline_trials(self) -> list[bool]:
        pairs, within = self.demand.packets or self.demand.pairs, self.demand.within
        if pairs is None or within is None or within > self.seconds:
            return []
        return [len(self.times) >= pairs and self.times[pairs - 1] <= within]

    def jitter_trials(self) -> list[bool]:
        """The variance of the gaps between each 100 pairs."""
        if self.summary["asked"]["jitter"] is None:
            return []
        groups = np.reshape(self.times[: len(self.times) // STRETCH * STRETCH], (-1, STRETCH))
        return list(np.diff(groups).var(axis=1, ddof=1) <= self.summary["asked"]["jitter"] * (1 + 1e-9))

    def successes(self) -> tuple[int, int, float]:
        """Hits, trials, and the chance that the planner gave. So does `good_pairs`."""
        if self.windows is not None:
            return sum(map(bool, self.windows)), len(self.windows), self.summary["success_probability"]
        delivered = self.summary["delivered"]
        return delivered, delivered + self.summary["failed"], self.summary["success_probability"]

    def good_pairs(self) -> tuple[int, int, float]:
        delivered, fidelity = self.summary["delivered"], self.summary["fidelity"]
        return round(delivered * (fidelity["measured"] or 0)), delivered, fidelity["promised"]

    @property
    def is_predicted(self) -> bool:
        """Otherwise the planner's chance is only the least: it assumes the worst drift, which spoils distillation."""
        return not (self.distills and "drift" in self.features)

    @property
    def surplus(self) -> float:
        return len(self.times) / self.seconds / self.demand.min_rate


FEATURES = ("double-click", "several modes", "preparation", "failing swaps", "drift")


def _features(scenario: Scenario, ops: list[Table]) -> frozenset[str]:
    node, adjacent = scenario.topology.node, scenario.topology.adjacent
    links = [adjacent[op["nodes"][0]][op["nodes"][1]].hardware for op in ops if op["kind"] == "link"]
    calibrations = [node[name].calibration for op in ops for name in op["nodes"]]
    present = (
        any(link.scheme == "double-click" for link in links),
        any(link.modes > 1 for link in links),
        any(link.preparation_time for link in links),
        any(node[op["nodes"][0]].hardware.swap_success < 1 for op in ops if op["kind"] == "swap"),
        any(calibration and calibration.drift_time for calibration in calibrations),
    )
    return frozenset(name for name, has in zip(FEATURES, present, strict=True) if has)


def serve(document: Table) -> list[Served]:
    scenario = qnet.load_scenario(document)
    adaptive = scenario.settings.provision == "adaptive"
    with tempfile.TemporaryDirectory() as folder:
        summary = qnet.run(scenario, out=folder, listen=False)
        if summary["violations"] or summary["error"]:
            raise qnet.RunError(f"seed {scenario.seed}: {summary['error'] or summary['violations'][0]}")
        admissions: dict[str, tuple[float, list[Table]]] = {}
        for record in qnet.read_trace(folder, type="epoch"):
            for flow in record.fields["flows"]:
                since = record.fields["slot"] * scenario.settings.slot
                admissions.setdefault(flow["demand"], (since, flow["instances"][0][0]["ops"]))
        ends: defaultdict[tuple[str, str], list[float]] = defaultdict(list)
        with Path(folder, "deliveries.csv").open(newline="", encoding="utf-8") as file:
            for row in csv.DictReader(file):
                ends[row["demand"], row["pair"]].append(float(row["time"]))
        windows: defaultdict[str, Counter[int]] = defaultdict(Counter)
        for record in qnet.read_trace(folder, type="fail") if adaptive else ():
            windows[record.fields["demand"]][scenario.settings.slot_of(record.fields["pair"])] = 0
    for (name, pair), both in ends.items():
        windows[name][scenario.settings.slot_of(int(pair))] += len(both) == 2
    nodes = {name: {node for op in ops for node in op["nodes"]} for name, (_, ops) in admissions.items()}
    entries, served = {entry["id"]: entry for entry in summary["demands"]}, []
    for demand in (demand for demand in scenario.demands if demand.id in admissions):
        (since, ops), own = admissions[demand.id], nodes[demand.id]
        times = sorted(max(both) - since for (name, _), both in ends.items() if name == demand.id and len(both) == 2)
        times = times[demand.packet_size - 1 :: demand.packet_size]
        distills = any(op["kind"] == "distill" for op in ops)
        shares = sum(not own.isdisjoint(others) for others in nodes.values()) > 1
        left, confidence = summary["emulated_seconds"] - since, scenario.settings.confidence
        served.append(
            Served(
                demand,
                confidence,
                len(own) - 1,
                distills,
                shares,
                times,
                left,
                entries[demand.id],
                _features(scenario, ops),
                [count for _, count in sorted(windows[demand.id].items())[:-1]] if adaptive else None,
            )
        )
    return served


KINDS: dict[str, Callable[[Served], bool]] = {
    "all": lambda s: True,
    **{f"{hops}-hop": lambda s, hops=hops: s.hops == hops for hops in range(1, 6)},
    "distilled": lambda s: s.distills,
    "sharing a node": lambda s: s.shares,
    "jitter bound": lambda s: s.demand.jitter is not None,
    "pairs within": lambda s: s.demand.within is not None,
    "kept": lambda s: s.demand.use == "keep",
    "late arrival": lambda s: s.demand.start > 0,
    **{name: lambda s, name=name: name in s.features for name in FEATURES},
}
PACKET_KINDS: dict[str, Callable[[Served], bool]] = {
    **{f"packets of {size}": lambda s, size=size: s.demand.packet_size == size for size in (2, 3, 4)},
    "packet window": lambda s: s.demand.packet_window is not None,
    "separation": lambda s: bool(s.demand.separation),
}
PROMISES = {"rate": Served.rate_trials, "within": Served.deadline_trials, "jitter": Served.jitter_trials}


def z_score(*counts: tuple[int, int, float]) -> float:
    """Of the hits in all these trials together."""
    variance = sum(trials * chance * (1 - chance) for _, trials, chance in counts)
    return sum(hits - trials * chance for hits, trials, chance in counts) / math.sqrt(variance or 1e-12)


def trials_of(served: Sequence[Served], promise: str, confidence: float) -> list[bool]:
    return [met for each in served if each.confidence == confidence for met in PROMISES[promise](each)]


def findings(served: Sequence[Served]) -> Iterator[str]:
    """What sampling error does not explain: for each kind of demand, and for each demand alone."""
    most_z = -NormalDist().inv_cdf(SURPRISE)
    for kind, belongs in (KINDS | PACKET_KINDS).items():
        group = list(filter(belongs, served))
        for promise in PROMISES:
            for confidence in CONFIDENCES:
                trials = trials_of(group, promise, confidence)
                if at_most(sum(trials), len(trials), confidence) < SURPRISE:
                    yield f"{kind}: {promise} met {sum(trials)} of {len(trials)} times at confidence {confidence}"
        exact = [each for each in group if each.is_predicted]
        z = max(z_score(*map(Served.successes, exact)), min(0, z_score(*map(Served.successes, group))), key=abs)
        if abs(z) > most_z:
            yield f"{kind}: success differs from the prediction, z = {z:.1f}"
        if (z := z_score(*map(Served.good_pairs, group))) < -most_z:
            yield f"{kind}: fidelity is below the promise, z = {z:.1f}"
    for each in served:
        hits, trials, chance = each.successes()
        too_many = at_most(trials - hits, trials, 1 - chance) if each.is_predicted else 1
        if min(at_most(hits, trials, chance), too_many) < SURPRISE / len(served):
            yield f"{each.demand}: {hits} of {trials} instances succeeded, for a prediction of {chance:.3f}"
        if at_most(*each.good_pairs()) < SURPRISE / len(served) or each.good_pairs()[2] < each.demand.fidelity - 1e-9:
            yield f"{each.demand}: fidelity is below the promise, {each.summary['fidelity']}"


def _share(trials: list[bool]) -> str:
    if not trials:
        return "no trials"
    low, high = wilson(sum(trials), len(trials))
    return f"{sum(trials) / len(trials):.1%} of {len(trials)} ({low:.1%} to {high:.1%})"


def _means(counts: list[tuple[int, int, float]]) -> str:
    total = sum(trials for _, trials, _ in counts) or math.nan
    measured, expected = sum(hits for hits, _, _ in counts), sum(trials * chance for _, trials, chance in counts)
    return f"{measured / total:.4f} / {expected / total:.4f}, z {z_score(*counts):+5.1f}"


def report(served: Sequence[Served]) -> None:
    print("\nPromises met, with 95% intervals")
    for confidence in CONFIDENCES:
        for promise in PROMISES:
            print(f"  confidence {confidence:<5} {promise:<7}{_share(trials_of(served, promise, confidence))}")
        bounded = list(filter(KINDS["jitter bound"], served))
        print(f"{'its own bound':>25} {_share(trials_of(bounded, 'jitter', confidence))}")

    print(f"\n{'':15}{'demands':>8}{'instances':>10}  {'success / predicted':<26}fidelity / promised")
    for kind, belongs in (KINDS | PACKET_KINDS).items():
        successes, good = ([f(s) for s in served if belongs(s)] for f in (Served.successes, Served.good_pairs))
        if good:
            print(f"{kind:15}{len(good):8}{sum(n for _, n, _ in successes):10}  {_means(successes):<26}{_means(good)}")

    scores = [z_score(s.successes()) for s in served if (c := s.successes())[1] * c[2] * (1 - c[2]) >= 10]
    print(
        f"\nSuccess, for the {len(scores)} demands with enough trials: z has mean {np.mean(scores):+.2f} and deviation "
        f"{pstdev(scores):.2f}; {np.mean(np.abs(scores) > 1.96):.1%} are beyond ±1.96, the worst "
        f"{max(scores, key=abs):+.1f}"
    )
    if windowed := [(s.windows, s.summary["pairs_per_instance"]) for s in served if s.windows]:
        got, expected = sum(sum(counts) for counts, _ in windowed), sum(len(counts) * mean for counts, mean in windowed)
        print(f"Pairs in whole windows: {got}, which is {got / expected:.4f} of the prediction")
    below = Counter(at_most(*each.good_pairs()) < 0.025 for each in served)
    print(f"Fidelity: {below[True]} of {len(served)} demands are below their promise at the 2.5% level")
    print("Pairs delivered per pair asked: median (5th to 95th percentile)")
    for confidence in CONFIDENCES:
        for name, bounded in (("no jitter given", False), ("own jitter bound", True)):
            alike = (s for s in served if s.confidence == confidence and (s.demand.jitter is not None) == bounded)
            if surplus := [s.surplus for s in alike if s.demand.total_pairs is None]:
                low, high = np.percentile(surplus, (5, 95))
                print(f"  confidence {confidence:<5} {name:<17}{median(surplus):.2f} ({low:.2f} to {high:.2f})")


def main(scenarios: int = 240, first_seed: int = 0, provision: str = "confidence", packets: bool = False) -> int:
    served: list[Served] = []
    asked, began = 0, time.process_time()
    for seed in range(first_seed, first_seed + scenarios):
        document = draw(seed, provision=provision, packets=packets)
        asked += len(document["demands"])
        served += serve(document)
    print(f"{scenarios} scenarios, {len(served)} of {asked} demands admitted, {time.process_time() - began:.0f} CPU s")
    report(served)
    found = list(findings(served))
    print("", *found or ["Nothing is beyond sampling error."], sep="\n")
    return bool(found)


if __name__ == "__main__":
    if "--tiny" in sys.argv:  # only to see that it runs
        sys.exit(main(1, TINY_SEED) or main(1, TINY_SEED, "adaptive"))
    numbers = [argument for argument in sys.argv[1:] if argument not in ("--adaptive", "--packets")]
    chosen = {"provision": "adaptive", "packets": "--packets" in sys.argv} if numbers != sys.argv[1:] else {}
    sys.exit(main(*map(int, numbers[:2]), **chosen) if all(map(str.isdigit, numbers)) else __doc__)

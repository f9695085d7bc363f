"""A scenario with seeded random faults, all of which end, and time after them to recover in.

Independent faults seldom meet at the few moments where protocols go wrong. So half of all runs begin with a group of
correlated faults that is aimed at such a moment.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import count, islice, takewhile
from random import Random
from typing import Any

import networkx as nx

from qnet.bus.injector import occurrences
from qnet.model import Demand, Fault, Scenario
from qnet.model.fault import FAULT_KEYS, FIBRE_FAULTS
from qnet.model.scenario import CONTROLLER

RECOVERY_PERIODS = 20  # of reconfiguration; longer than a lease, so every waiting demand has had its answer
_FAULT_PERIODS = 20
_LENGTHS = (0.05, 0.3, 1, 1, 3, 3, 6, 14)  # in periods
_MESSAGE_TARGETS = (None, None, "reservation", "link", "network")
_CONTROL_TARGETS = ("control", "control", "install", "commit", "heartbeat")
_ROUTING_TARGETS = ("routing", "routing", "setup", "hello")
# The stages of a switch, in periods before its boundary: planning, installed, committed, and the boundary itself.
_SWITCH_STAGES = ((0.45, 0.43), (0.43, 0.41), (0.43, 0.41), (0.41, 0.0), (0.001, -0.001))


def with_random_faults(
    scenario: Scenario,
    seed: int,
    most_faults: int,
    *,
    ends: Sequence[tuple[str, str]] = (),
    end_by: float = math.inf,
) -> Scenario:
    """The faults begin within the scenario's duration, or its first 20 periods. They replace its own, but for
    the maintenance that it plans in that time.

    `ends` are pairs of nodes that will make demands besides the scenario's. Every fault is over at the time `end_by`.
    """
    period = scenario.settings.reconfiguration
    last_change = max((d.stop or d.start for d in scenario.demands), default=0.0)
    fault_time = min(scenario.duration or math.inf, end_by, max(_FAULT_PERIODS * period, last_change))
    draw, faults = FaultDraw(scenario, Random(f"chaos|{seed}"), fault_time, ends), list[Fault]()
    while not faults:
        faults = [_ending_by(fault, end_by) for fault in draw.faults(most_faults) if fault.at < end_by]
    faults += _planned(scenario, fault_time)
    faults.sort(key=lambda fault: fault.at)
    slowest = min((d.min_rate for d in scenario.demands if not d.unlimited), default=1.0)
    recovery_time = RECOVERY_PERIODS * period + min(20 / slowest, 1000 * period)
    return replace(
        scenario,
        faults=tuple(faults),
        seed=seed,
        duration=round(max(fault_time, faults_end(faults)) + recovery_time, 3),
    )


def random_demands(scenario: Scenario, seed: int, most: int) -> tuple[Demand, ...]:
    """Up to so many demands of every sort, at about the fidelities and rates of the scenario's own."""
    random, period = Random(f"chaos demands|{seed}"), scenario.settings.reconfiguration
    ends = [node.name for node in scenario.topology.nodes if node.role == "end"]
    latest = min(scenario.duration or math.inf, _FAULT_PERIODS * period) * 0.8
    names = (name for n in count(1) if (name := f"random{n}") not in {demand.id for demand in scenario.demands})
    demands = []
    for name in islice(names, random.randint(1, most) if most else 0):
        model, start = random.choice(scenario.demands), round(random.uniform(0, latest), 3)
        usual = 1 / period if model.unlimited else model.min_rate * model.packet_size
        rate, size = usual * random.choice((0.5, 1, 2, 4)), random.choice((1, 1, 2, 3))
        number, counted = random.randint(1, 12), "packets" if size > 1 else "pairs"
        options: list[list[dict[str, Any]]] = [
            [{}, {"stop": round(start + period * random.uniform(1, 10), 3)}, {counted: number}],
            [{}, {}, {"max_wait": round(period * random.uniform(0, 8), 3)}],
            [{}, {}, {"use": "keep", "hold": 2 * scenario.settings.slot}],
            [{}, {}, {}, {"separation": 0.2 * size / rate}],
            [{}, {"packet_window": period * random.choice((0.3, 1))} if size > 1 else {}],
        ]
        terms = {key: value for choices in options for key, value in random.choice(choices).items()}
        src, dst = random.sample(ends, 2)
        terms |= {"start": start, "packet_size": size, "priority": random.randint(-1, 2)}
        terms["rate"] = "max" if random.random() < 0.15 else rate / size
        demands.append(Demand(name, src, dst, model.fidelity, **terms))
    return tuple(demands)


def faults_end(faults: Iterable[Fault]) -> float:
    """When the last fault has ended, and the last message that it held up has come."""
    return max(
        (
            math.inf if f.repeats else f.at + (f.duration or 0) + (f.seconds + f.spread) * (f.kind == "delay")
            for f in faults
        ),
        default=0.0,
    )


def _planned(scenario: Scenario, until: float) -> list[Fault]:
    """Each of the scenario's own times of maintenance that begins before this time."""
    own = [fault for fault in scenario.faults if fault.kind == "maintenance"]
    series = (occurrences(fault, Random(0)) if fault.repeats else [fault] for fault in own)
    return [each for faults in series for each in takewhile(lambda fault: fault.at < until, faults)]


def _ending_by(fault: Fault, time: float) -> Fault:
    return replace(fault, duration=max(1e-6, round(min(fault.duration or 0, time - fault.at), 6)))


class FaultDraw:
    """Draws one run's faults. They begin before about `fault_time`."""

    def __init__(
        self, scenario: Scenario, random: Random, fault_time: float, ends: Sequence[tuple[str, str]] = ()
    ) -> None:
        self._scenario, self._topology, self._random, self._fault_time = scenario, scenario.topology, random, fault_time
        self._period = scenario.settings.reconfiguration
        self._controllers = [] if scenario.settings.distributed else [CONTROLLER]
        # The two ends of each demand, and the times between which it is there to be harmed.
        self._targets = [(d.src, d.dst, d.start, d.stop or math.inf) for d in scenario.demands if d.start < fault_time]
        self._targets += [(a, b, 0.0, math.inf) for a, b in ends]

    def faults(self, most: int) -> list[Fault]:
        random, wanted = self._random, self._random.randint(1, most)
        groups = [self.both_ends, self.during_recovery, *[self.during_switch] * len(self._controllers)]
        faults = random.choice(groups)() if most > 1 and self._targets and random.random() < 0.5 else []
        # Faults that overlap find the most, so half of them gather round one moment.
        focus = faults[0].at if faults else random.uniform(0, self._fault_time)
        while len(faults) < wanted:
            scattered = random.random() < 0.5
            at = random.uniform(0, self._fault_time) if scattered else random.gauss(focus, self._period)
            faults.append(self._any_fault(at))
        return faults

    def both_ends(self) -> list[Fault]:
        """A demand's two ends go down at once or nearly so, and neither is left to remind the other."""
        random, (route, at) = self._random, self._route()
        ends = random.sample([route[0], route[-1]], 2)
        first = self._outage(ends[0], at)
        gap = random.choice((0, random.uniform(0, self._scenario.settings.slot), random.uniform(0, self._period / 4)))
        second = self._outage(ends[1], at + min(gap, (first.duration or 0) / 2))
        return [first, replace(second, duration=first.duration) if random.random() < 0.5 else second]

    def during_recovery(self) -> list[Fault]:
        """A node goes down while the network moves a demand away from an earlier fault, or back after it."""
        random, (route, at) = self._random, self._route()
        first = (
            self._cut(route, at)
            if random.random() < 0.4
            else self._outage(random.choice(route + self._controllers), at)
        )
        change = at + (first.duration or 0) * (random.random() < 0.7)
        # A restarted node registers within milliseconds, and has its schedule within two periods.
        later = self._period * random.choice((10 ** random.uniform(-3.5, -1), random.uniform(0, 2)))
        near = [*route, *self._topology.adjacent[random.choice(route)]]
        again = first.node in route and random.random() < 0.4
        return [first, self._outage(first.node if first.node and again else random.choice(near), change + later)]

    def during_switch(self) -> list[Fault]:
        """A cut makes the controller change the schedule, and it goes down at some stage of that change."""
        random, (route, at), period = self._random, self._route(), self._period
        boundary = (math.ceil(at / period) + 1) * period
        # The nodes report the cut within a quarter of a period, so before the controller plans for this boundary.
        cut = self._cut(route, boundary - period * random.uniform(0.75, 1))
        cut = replace(cut, duration=max(cut.duration or 0, period))
        return [cut, self._outage(CONTROLLER, boundary - period * random.uniform(*random.choice(_SWITCH_STAGES)))]

    def _route(self) -> tuple[list[str], float]:
        """The shortest path of some demand, and a time at which that is likely to be served."""
        src, dst, start, stop = self._random.choice(self._targets)
        until = min(stop, self._fault_time)
        at = self._random.uniform(min(start + self._period, (start + until) / 2), until)
        graph: nx.Graph[str] = nx.Graph()
        graph.add_nodes_from(self._topology.node)
        graph.add_weighted_edges_from((link.a, link.b, link.length_km) for link in self._topology.links)
        return (nx.dijkstra_path(graph, src, dst) if nx.has_path(graph, src, dst) else [src, dst]), at

    def _outage(self, node: str, at: float) -> Fault:
        return self._fault(self._random.choice(("kill", "kill", "kill", "pause")), at, node=node)

    def _cut(self, route: list[str], at: float) -> Fault:
        hop = self._random.randrange(len(route) - 1)
        a, b = route[hop : hop + 2]
        return self._fault("cut", at, link=(a, b)) if b in self._topology.adjacent[a] else self._outage(a, at)

    def _fault(self, kind: Any, at: float, **keys: Any) -> Fault:
        lasts = self._period * self._random.choice(_LENGTHS) * self._random.uniform(0.5, 1.5)
        return Fault(kind, round(max(0.0, at), 6), round(lasts, 6), **keys)

    def _any_fault(self, at: float) -> Fault:
        topology, random, nodes = self._topology, self._random, list(self._topology.node)
        kind = random.choice([kind for kind in FAULT_KEYS if topology.links or kind not in FIBRE_FAULTS])
        anyone = CONTROLLER if self._controllers and random.random() < 0.25 else random.choice(nodes)
        keys: dict[str, Any]
        if kind in ("kill", "pause"):
            keys = {"node": anyone}
        elif kind in ("cut", "degrade"):
            link = random.choice(topology.links)
            at_station = link.station and random.random() < 0.5
            keys = {"station": link.station.name} if link.station and at_station else {"link": (link.a, link.b)}
            if kind == "degrade":
                keys |= {"fidelity": round(random.uniform(0.7, 1), 3), "rate": round(random.uniform(0.2, 0.99), 3)}
                if keys["rate"] < 0.45:  # a third of them go to the link's first node instead
                    memory = keys["rate"] if topology.node[link.a].hardware.storage_t2 else 1.0
                    keys = {"node": link.a, "fidelity": keys["fidelity"], "memory": memory}
        elif kind == "maintenance":
            link = random.choice(topology.links)
            keys = {"node": random.choice((link.a, link.b))} if random.random() < 0.5 else {"link": (link.a, link.b)}
            notice = random.choice((math.inf, self._period * random.uniform(0, 3)))
            keys["announced"] = round(max(0.0, at - notice), 6)
        elif kind == "partition":
            keys = {
                "nodes": tuple(random.sample(nodes + self._controllers, random.randint(1, max(1, len(nodes) // 2))))
            }
        elif kind == "skew":
            keys = {
                "node": random.choice(nodes),
                "seconds": round(random.choice((-1, 1)) * 10 ** random.uniform(-3, 1), 4),
            }
        else:
            keys = {
                "probability": random.choice((0.05, 0.2, 0.5, 1.0)),
                "node": random.choice((None, anyone)),
                "type": random.choice(_MESSAGE_TARGETS + (_CONTROL_TARGETS if self._controllers else _ROUTING_TARGETS)),
            }
            if kind == "delay":
                keys |= {key: round(self._period * 10 ** random.uniform(-3, 0.4), 6) for key in ("seconds", "spread")}
        return self._fault(kind, at, **keys)

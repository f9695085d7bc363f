"""The scenario in which a script's programs meet its own configuration as closely as a schedule allows.

SquidASM makes a pair when it is asked for one, and its links carry no messages. Here each link has a standing demand
for one pair in each of its mean waiting times, and its fibre has no length, so that both ends get a fresh pair at the
same moment. The sockets add the delays of the classical links.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import networkx as nx

from qnet.files.topologies.formats.netqasm import node_name
from qnet.files.topologies.formats.squidasm import StackNetwork

from .program import ProgramMeta

ANY_FIDELITY = 0.250001
_SHORTEST_SLOT = 1e-6
# Pairs that nobody waits for cost as much to emulate as the others, so no link makes more than this many during the
# slowest gate or message, or during one pair of the slowest link.
_MOST_SPARE_PAIRS = 20
_PERIOD_PAIRS = 100  # of the fastest link, in a reconfiguration period
_GATE_TIMES = ("init_time", "single_qubit_gate_time", "two_qubit_gate_time", "measure_time")


@dataclass(frozen=True)
class OwnNetwork:
    scenario: dict[str, Any]
    rates: dict[tuple[str, str], float]  # of each link that the programs use, by its stacks in sorted order
    delays: dict[str, dict[str, float]]  # seconds from each stack to each that its messages can reach


def own_network(stacks: StackNetwork, metas: Mapping[str, ProgramMeta], name: str) -> OwnNetwork:
    hardware = [node["hardware"] for node in stacks.nodes.values()]
    wanted = {(role, peer) for role, meta in metas.items() for peer in meta.epr_sockets}
    means = {(a, b): link.cycle / link.chance for (a, b), link in stacks.links.items() if {(a, b), (b, a)} <= wanted}
    # A pair takes one slot for its link and one for its hold, in which neither end may use another link. So there is
    # room for a link once each of the others at its two ends has had its turn.
    degree = max(Counter(chain.from_iterable(means)).values(), default=1)
    slots = 2 * (2 * degree - 1)
    slowest = max([*means.values(), *stacks.delays.values(), *(each[key] for each in hardware for key in _GATE_TIMES)])
    shortest = max(slots * _SHORTEST_SLOT, slowest / _MOST_SPARE_PAIRS, min(means.values(), default=0))
    slot = round(shortest / slots, 9)
    gaps = {ends: max(1, round(mean / shortest)) * slots * slot for ends, mean in means.items()}
    lifetime = min(each.get(key, math.inf) for each in hardware for key in ("storage_t1", "storage_t2"))
    for (a, b), gap in gaps.items():
        if gap - means[a, b] > 0.01 * lifetime:
            stacks.note(
                f"{a} and {b} get a pair every {gap:.3g} s, not {means[a, b]:.3g} s, so stored qubits decay more"
            )
    # A swap that outlasts any schedule keeps each demand on its own link.
    fresh = {"comm_t1": None, "comm_t2": None, "swap_time": 1e6 * slot, "distill_time": 1e6 * slot}
    scenario = {
        "name": name,
        "hardware": {"base": "ideal", "attempt_overhead": slot},
        "nodes": [node | {"hardware": node["hardware"] | fresh} for node in stacks.nodes.values()],
        "links": [
            {"a": node_name(a), "b": node_name(b), "length_km": 0, "capabilities": [[link.fidelity, 1.001 / slot]]}
            for (a, b), link in stacks.links.items()
        ],
        "provision": "confidence",
        "slot": slot,
        "reconfiguration": _PERIOD_PAIRS * slots * slot,
    }
    classical: nx.Graph[str] = nx.Graph()
    classical.add_weighted_edges_from((a, b, delay) for (a, b), delay in stacks.delays.items())
    rates = {ends: 0.999 / gap for ends, gap in gaps.items()}
    return OwnNetwork(scenario, rates, dict(nx.all_pairs_dijkstra_path_length(classical)))

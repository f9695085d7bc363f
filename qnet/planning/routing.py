"""Routers: the paths that a demand's pairs may take."""

import math
from collections.abc import Callable, Sequence
from heapq import heappop, heappush
from itertools import pairwise

from qnet.model import Demand, Link, Topology

from .interfaces import Path, Refusal

MOST_PATHS = 3
_DETOUR_SEARCHES = 3
_SAME_LENGTH_DIGITS = 9  # so that rounding errors do not break ties


def shortest_path(topology: Topology, demand: Demand) -> Sequence[Path]:
    """The shortest path by length. Ties go to fewer hops, then by the nodes' names."""
    for end in (demand.src, demand.dst):
        if end not in topology.node:
            raise Refusal("no_path", f"the network has no node {end}")
        if not topology.node[end].comm_qubits:
            raise Refusal("no_path", f"{end} has no communication qubit")
    if demand.src == demand.dst:
        raise Refusal("no_path", f"both ends are {demand.src}")
    path = _cheapest(topology, demand, lambda link: link.length_km)
    if not path:
        raise Refusal(
            "no_path", f"no chain of working links and nodes that can swap joins {demand.src} to {demand.dst}"
        )
    return [path]


def several_paths(topology: Topology, demand: Demand) -> Sequence[Path]:
    """The shortest path, then that of fewest hops, then detours round the relays of those found before."""
    paths = list(shortest_path(topology, demand))
    most_hops = len(paths[0]) - 1 + max(2, len(paths[0]) // 3)
    visits: dict[str, int] = {}

    def crowded(link: Link) -> float:
        # Hops, which is what fidelity and qubit time fall with. Length only breaks ties.
        return 1 + visits.get(link.a, 0) + visits.get(link.b, 0) + link.length_km * 1e-6

    for _ in range(1 + _DETOUR_SEARCHES):
        path = _cheapest(topology, demand, crowded)
        if len(path) - 1 <= most_hops and all(_adds_to(topology, path, known) for known in paths):
            paths.append(path)
        if len(paths) == MOST_PATHS:
            return paths
        for relay in path[1:-1]:
            visits[relay] = visits.get(relay, 0) + 1

    # A poor link is worth a detour even where that spares no node.
    weakest = min(_links(topology, paths[0]), key=_quality)
    path = _cheapest(topology, demand, lambda link: math.inf if link is weakest else link.length_km)
    if path and len(path) - 1 <= most_hops and all(_adds_to(topology, path, known) for known in paths):
        paths.append(path)
    return paths


def _links(topology: Topology, path: Path) -> list[Link]:
    return [topology.adjacent[a][b] for a, b in pairwise(path)]


def _quality(link: Link) -> tuple[float, float]:
    return max(link.capabilities)


def _adds_to(topology: Topology, path: Path, known: Path) -> bool:
    """Whether `path` spares a node of `known`, or has a better worst link."""
    if not set(known) <= set(path):
        return True
    return min(map(_quality, _links(topology, path))) > min(map(_quality, _links(topology, known)))


def _cheapest(topology: Topology, demand: Demand, cost: Callable[[Link], float]) -> Path:
    """Dijkstra's search, straight on the topology: it changes with every fault, so no graph is built. () if none."""
    nodes, adjacent = topology.node, topology.adjacent
    previous: dict[str, str] = {}
    queue = [(0.0, 0, demand.src, demand.src)]
    while queue and demand.dst not in previous:
        distance, hops, name, before = heappop(queue)
        if name in previous:
            continue
        previous[name] = before
        for neighbour, link in adjacent[name].items():
            if neighbour in previous or not link.capabilities:
                continue
            node = nodes[neighbour]
            can_swap = node.comm_qubits and node.comm_qubits + node.storage_qubits >= 2
            if (can_swap or neighbour == demand.dst) and (step := cost(link)) < math.inf:
                heappush(queue, (round(distance + step, _SAME_LENGTH_DIGITS), hops + 1, neighbour, name))
    if demand.dst not in previous:
        return ()
    path = [demand.dst]
    while path[-1] != demand.src:
        path.append(previous[path[-1]])
    return tuple(reversed(path))

"""Routers: the paths that a demand's pairs may take."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from heapq import heappop, heappush
from itertools import pairwise

from qnet.model import Capability, Demand, Topology

from ..interfaces import Path, Refusal

MOST_PATHS = 3
_DETOUR_SEARCHES = 3
_NAMED_FLAWS = 3
_UNITS_PER_KM = 10**9  # lengths are integers, so that rounding errors break no tie


def shortest_path(topology: Topology, demand: Demand) -> Sequence[Path]:
    """The shortest path by length. Ties go to fewer hops, then by the nodes' names."""
    return (_shortest(_graph(_ByIdentity(id(topology), topology)), demand.src, demand.dst),)


def several_paths(topology: Topology, demand: Demand) -> Sequence[Path]:
    """The shortest path, then that of fewest hops, then detours that avoid their relays or a poor link."""
    return _several(_graph(_ByIdentity(id(topology), topology)), demand.src, demand.dst)


@dataclass(frozen=True)
class _ByIdentity:
    """A cache key for a topology by identity: hashing a large one takes longer than searching it."""

    identity: int
    topology: Topology = field(compare=False)


class _UsableLinks:
    """The links that can carry a pair. The search is our own, so that the order of a file decides no tie."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.lengths: dict[str, dict[str, int]] = {node.name: {} for node in topology.nodes}
        self.qualities: dict[tuple[str, str], Capability] = {}
        self.without_comm = {node.name for node in topology.nodes if not node.comm_qubits}
        self.relays = {node.name for node in topology.nodes if node.comm_qubits + node.storage_qubits >= 2}
        for link in topology.links:
            working = [capability for capability in link.capabilities if capability[1] > 0]
            if working and link.a not in self.without_comm and link.b not in self.without_comm:
                self.lengths[link.a][link.b] = self.lengths[link.b][link.a] = round(link.length_km * _UNITS_PER_KM)
                self.qualities[link.a, link.b] = self.qualities[link.b, link.a] = max(working)
        # A hop costs more than any path's length, so that the fewest hops win.
        self.hop_cost = 1 + sum(sum(lengths.values()) for lengths in self.lengths.values())
        self.uniform = len(set(self.qualities.values())) <= 1

    def worst_link(self, path: Path) -> tuple[Capability, tuple[str, str]]:
        return min((self.qualities[ends], ends) for ends in pairwise(path))

    def adds_to(self, path: Path, known: Path) -> bool:
        """Whether `path` spares a node of `known`, or has a better worst link."""
        return not set(known) <= set(path) or self.worst_link(path)[0] > self.worst_link(known)[0]

    def cheapest(
        self, src: str, dst: str, visits: Mapping[str, int] | None = None, without: tuple[str, str] | None = None
    ) -> Path:
        """Dijkstra's search: by length, or with `visits` by hops, plus two for each earlier path through a node."""
        previous: dict[str, str] = {}
        queue = [(0, 0, src, src)]
        while queue and dst not in previous:
            distance, hops, name, before = heappop(queue)
            if name in previous:
                continue
            previous[name] = before
            if visits is not None:
                distance += self.hop_cost * (1 + 2 * visits.get(name, 0))
            for other, length in self.lengths[name].items():
                if other not in previous and (other in self.relays or other == dst) and (name, other) != without:
                    heappush(queue, (distance + length, hops + 1, other, name))
        if dst not in previous:
            return ()
        path = [dst]
        while path[-1] != src:
            path.append(previous[path[-1]])
        return tuple(reversed(path))


@lru_cache(maxsize=4)
def _graph(key: _ByIdentity) -> _UsableLinks:
    _several.cache_clear()  # their keys would keep old graphs alive
    _shortest.cache_clear()
    return _UsableLinks(key.topology)


@lru_cache(maxsize=4096)
def _shortest(graph: _UsableLinks, src: str, dst: str) -> Path:
    for end in (src, dst):
        if end not in graph.lengths:
            raise Refusal("no_path", f"the network has no node {end}")
        if end in graph.without_comm:
            raise Refusal("no_path", f"{end} has no communication qubit")
    if src == dst:
        raise Refusal("no_path", f"both ends are {src}")
    if not (path := graph.cheapest(src, dst)):
        raise Refusal("no_path", _what_is_missing(graph, src, dst))
    return path


def _what_is_missing(graph: _UsableLinks, src: str, dst: str) -> str:
    """Names the nodes and links that carry nothing, on the route that has the fewest of them."""
    queue: list[tuple[int, int, str, tuple[str, ...]]] = [(0, 0, src, ())]
    seen = set()
    while queue:
        _, hops, name, flaws = heappop(queue)
        if name == dst:
            more = f"; and {len(flaws) - _NAMED_FLAWS} more" if len(flaws) > _NAMED_FLAWS else ""
            return f"on the way from {src} to {dst}, {'; '.join(flaws[:_NAMED_FLAWS])}{more}"
        if name in seen:
            continue
        seen.add(name)
        for other, link in graph.topology.adjacent.get(name, {}).items():
            found = flaws
            if not any(rate > 0 for _, rate in link.capabilities):
                found += (f"the link {name}–{other} makes no pairs",)
            if other in graph.without_comm:
                found += (f"{other} has no communication qubit",)
            elif other != dst and other not in graph.relays:
                found += (f"{other} has one qubit and a swap takes two, so it needs a storage qubit",)
            heappush(queue, (len(found), hops + 1, other, found))
    return f"no chain of working links and of nodes that can swap joins {src} to {dst}"


@lru_cache(maxsize=4096)
def _several(graph: _UsableLinks, src: str, dst: str) -> tuple[Path, ...]:
    paths = [_shortest(graph, src, dst)]

    def consider(path: Path, more_hops: int) -> None:
        if 0 < len(path) <= len(paths[0]) + max(more_hops, len(paths[0]) // 3) and all(
            graph.adds_to(path, known) for known in paths
        ):
            paths.append(path)

    visits: Counter[str] = Counter()
    for _ in range(1 + _DETOUR_SEARCHES):
        path = graph.cheapest(src, dst, visits)
        consider(path, more_hops=1)
        if len(paths) == MOST_PATHS:
            return tuple(paths)
        visits.update(path[1:-1])
    if not graph.uniform:
        consider(graph.cheapest(src, dst, without=graph.worst_link(paths[0])[1]), more_hops=3)
    return tuple(paths)

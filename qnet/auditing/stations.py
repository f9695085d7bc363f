"""Checks that no more links attempt at a shared station at once than it has analysers."""

from qnet.model import Topology
from qnet.wire.events import Entangled


class StationCheck:
    def __init__(self, topology: Topology) -> None:
        # Both ends record a link's attempts, and those of its first end count.
        self.stations = {(link.a, link.b): link.station for link in topology.links if link.station}
        # By station and communication qubit: the latest attempts, in slots or a round's nanoseconds, and their demand.
        self._attempts: dict[str, dict[str, tuple[int, int, str]]] = {name: {} for name in topology.stations}

    def attempt(self, node: str, event: Entangled, *, disturbed: bool) -> str:
        """Say how these attempts overbook their station, if they do.

        In a `disturbed` window, a link may miss the end of its round and meet the next. The station refuses that one.
        """
        station = self.stations.get((node, event.peer))
        start, end = event.interval or (event.slot, event.end)
        if station is None or start == end:
            return ""
        attempts, excused = self._attempts[station.name], event.demand if disturbed and event.interval else None
        attempts.pop(event.qubits[0], None)
        others = [other for other in attempts.values() if other[0] < end and start < other[1] and other[2] != excused]
        attempts[event.qubits[0]] = start, end, event.demand
        # The most that are at work at once is reached when one of them begins.
        busy = max((sum(a <= max(start, first) < b for a, b, _ in others) for first, _, _ in others), default=0)
        if busy < station.analysers:
            return ""
        return f"{busy + 1} links attempt at station {station.name} at once, which has {station.analysers} analysers"

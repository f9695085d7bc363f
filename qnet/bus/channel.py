"""The classical network: how long a message takes, and what faults do to it on the way."""

from functools import lru_cache
from heapq import heappop, heappush
from random import Random

from qnet.model import Fault, Topology
from qnet.model.scenario import CONTROLLER
from qnet.wire.codec import TYPES
from qnet.wire.timing import Timing, nanoseconds

MESSAGE_FAULTS = ("partition", "drop", "duplicate", "corrupt", "delay")
# Stored scenarios may name these two types, whose work is now done by others.
_FORMER_NAMES = {"confirm": "half_offer", "confirm_ack": "half_verdict"}


class Channel:
    def __init__(self, topology: Topology, timing: Timing, seed: int) -> None:
        self._adjacent, self._control_latency = topology.adjacent, timing.control_latency
        self._random = Random(f"{seed}|channel")
        self.faults: list[Fault] = []
        self.latency = lru_cache(maxsize=2**18)(self._latency)

    def disturb(self, sender: str, receiver: str, type_name: str, body: bytes) -> tuple[str, list[tuple[int, bytes]]]:
        """Return what happened, as words for the trace, and each copy that arrives with its extra delay."""
        kind = TYPES.get(type_name)
        layer = kind.LAYER if kind else ""
        if layer == "physical":  # such a message stands for photons
            return "", [(0, body)]
        fates: list[str] = []
        delays: list[Fault] = []
        copies = 1
        for fault in self.faults:
            if fault.kind == "partition":
                if (sender in fault.nodes) != (receiver in fault.nodes):
                    return "partitioned", []
            elif (
                fault.node in (None, sender, receiver)
                and fault.link in (None, (sender, receiver), (receiver, sender))
                and fault.type in (None, type_name, layer, _FORMER_NAMES.get(type_name))
                and self._random.random() < fault.probability
            ):
                if fault.kind == "drop":
                    return "dropped", []
                if fault.kind == "duplicate":
                    copies = 2
                    fates.append("duplicated")
                elif fault.kind == "delay":
                    delays.append(fault)
                    fates.append("delayed")
                elif body:
                    damaged = bytearray(body)
                    damaged[self._random.randrange(len(body))] ^= self._random.randrange(1, 256)
                    body = bytes(damaged)
                    fates.append("corrupted")
        extra = (sum(f.seconds + f.spread * self._random.random() for f in delays) for _ in range(copies))
        return ",".join(dict.fromkeys(fates)), [(nanoseconds(seconds), body) for seconds in extra]

    def _latency(self, sender: str, receiver: str) -> int:
        """Along the shortest fibre route. The controller, and nodes that no fibre joins, use the control network."""
        if CONTROLLER not in (sender, receiver):
            reached: set[str] = set()
            frontier = [(0.0, sender)]
            while frontier:
                delay, node = heappop(frontier)
                if node == receiver:
                    return max(1, nanoseconds(delay))
                if node not in reached:
                    reached.add(node)
                    for neighbour, link in self._adjacent[node].items():
                        heappush(frontier, (delay + link.delay, neighbour))
        return self._control_latency

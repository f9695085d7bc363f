"""The analysers of the heralding stations that links share. They are kept beside the bus, which all links can reach."""

from qnet.model import Topology
from qnet.wire.operations import Claim, OperationId
from qnet.wire.timing import SECOND

_REMEMBERED = SECOND  # for which a claim that has ended is kept, since in real time others may come out of order


class Analysers:
    """First come, first served. A link that finds every analyser taken at some time of its attempts gets none."""

    def __init__(self, topology: Topology) -> None:
        self._adjacent = topology.adjacent
        self._claims: dict[str, dict[OperationId, tuple[int, int]]] = {name: {} for name in topology.stations}

    def grant(self, node: str, claim: Claim) -> bool:
        link = self._adjacent.get(node, {}).get(claim.peer)
        if link is None or link.station is None:
            return True
        claims, operation = self._claims[link.station.name], (claim.demand, claim.pair, claim.op)
        while claims and claims[oldest := next(iter(claims))][1] < claim.start - _REMEMBERED:
            del claims[oldest]
        if claim.shortens:
            if operation in claims:
                claims[operation] = claim.start, claim.end
            return True
        others = [(start, end) for start, end in claims.values() if start < claim.end and claim.start < end > start]
        # The most that are in use at once is reached when one of them begins.
        for time in (max(start, claim.start) for start, _ in others):
            if sum(start <= time < end for start, end in others) >= link.station.analysers:
                return False
        claims[operation] = claim.start, claim.end
        return True

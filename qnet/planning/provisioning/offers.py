"""From a demand to the ways of serving it: route, search for protocols, provision."""

import math
from collections.abc import Iterable
from dataclasses import replace

from qnet.model import Demand, Protocol, Settings, Topology
from qnet.text import plain_number

from ..cache import AgingCache
from ..interfaces import Offer, ProtocolSearch, Refusal, Router
from ..resources.analysers import with_analysers
from ..resources.cycles import LONGEST_CYCLE
from .promise import offer


class Offers:
    """Each demand's offers, cached. If all stages are `built_in`, they ignore ids, so equal demands share the work."""

    def __init__(self, topology: Topology, settings: Settings, router: Router, search: ProtocolSearch, built_in: bool):
        self._topology = topology
        self._settings = settings
        self._router = router
        self._search = search
        self.built_in = built_in
        self._offers: AgingCache[tuple[Offer, ...] | Refusal] = AgingCache()
        self._protocols: AgingCache[Protocol] = AgingCache()

    def under(self, topology: Topology, settings: Settings) -> "Offers":
        """The same stages, for another network or other settings."""
        return Offers(topology, settings, self._router, self._search, self.built_in)

    def key(self, demand: Demand) -> Demand:
        return replace(demand, id="", start=0.0, stop=None, max_wait=None, priority=0) if self.built_in else demand

    def of(self, demand: Demand) -> tuple[Offer, ...] | Refusal:
        return self._offers.get(self.key(demand), lambda: self._find(demand))

    def again(self, offers: Iterable[Offer], demand: Demand) -> list[Offer]:
        """The same protocols for a changed demand, without those that cannot serve it."""
        return self._provide((each.protocol for each in offers), demand, [])

    def age(self) -> None:
        self._offers.age()
        self._protocols.age()

    def _find(self, demand: Demand) -> tuple[Offer, ...] | Refusal:
        for end in (demand.src, demand.dst):
            if end not in self._topology.node:
                return Refusal("no_path", f"{end} is not in the network")
            if self._topology.node[end].role != "end":
                return Refusal("no_path", f"{end} is a repeater, not an end node")
        if (demand.packet_size > 1 or demand.separation) and self._settings.provision != "adaptive":
            what = "a packet" if demand.packet_size > 1 else "a separation"
            return Refusal("packet", f'{what} needs adaptive windows, not fixed slots: set provision = "adaptive"')
        offers: list[Offer] = []
        refusals: list[Refusal] = []
        try:
            paths = self._router(self._topology, demand)
        except Refusal as refusal:
            return refusal.with_traceback(None)
        for path in paths:
            try:
                offers += self._provide(self._search(self._topology, path, demand, self._settings), demand, refusals)
            except Refusal as refusal:
                refusals.append(refusal.with_traceback(None))
        if offers:
            return tuple(offers)
        if refusals:
            # The path that came nearest: one that reaches the fidelity, and of those the one with the highest limit.
            return min(
                refusals, key=lambda refusal: (refusal.cause in ("fidelity", "packet"), -(refusal.limit or math.inf))
            )
        if paths:
            return Refusal("fidelity", f"the protocol search found nothing that reaches {demand.fidelity:g}")
        return Refusal("no_path", f"the router found no path from {demand.src} to {demand.dst}")

    def _provide(self, protocols: Iterable[Protocol], demand: Demand, refusals: list[Refusal]) -> list[Offer]:
        offers = []
        for protocol in protocols:
            try:
                if max(protocol.span, protocol.spacing) > LONGEST_CYCLE:
                    longest = plain_number(LONGEST_CYCLE * self._settings.slot, 6)
                    raise Refusal("rate", f"one pair takes over {longest} s, the longest cycle")
                offers.append(self._shared(offer(with_analysers(protocol, self._topology), demand, self._settings)))
            except Refusal as refusal:
                refusals.append(refusal.with_traceback(None))
        return offers

    def _shared(self, made: Offer) -> Offer:
        """Equal protocols become one object, so that their footprint is worked out once."""
        protocol = self._protocols.get(made.protocol, lambda: made.protocol)
        return Offer(protocol, made.instance_rate, made.spacing_variance)

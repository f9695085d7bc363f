"""A chain is a path without its names: all that a search needs to know, so that equal paths share their results."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Literal, NamedTuple

from qnet.model import Capability, Node, NodeHardware, Settings, Station, Topology
from qnet.model.hardware import LIFETIMES

from ..interfaces import Path, Refusal
from .bell import decay_rates

TYPICAL_WINDOW = 1.5  # of a link that can fail, in mean generation times
SHORTEST_WINDOW = 0.5  # likewise, unless the chain has a `short_window`
RAREST_SUCCESS = 1e-4  # the least chance of a protocol with short windows
_SHORT_WINDOW_STEP = 3  # from one short window that is tried to the next
_TYPICAL_STAY = 0.15  # seconds that a new pair spends in its qubit
NODE_NOISE = {  # the fields of NodeHardware that cost the network's pairs fidelity, by cause
    "gates": ("gate_error", "move_error"),
    "readout": ("readout_error_0", "readout_error_1"),
    "memory": LIFETIMES,
}


def slots(seconds: float, slot: float) -> int:
    """Rounded up, but not by a rounding error."""
    return math.ceil(seconds / slot - 1e-9)


# Equal sites, and equal hops, are one object (see _site and _hop), so chains hash and compare quickly.
@dataclass(frozen=True, eq=False)
class Site:
    """A node of a chain. Its qubits are numbered from 0, the communication qubits first."""

    comm: int
    storage: int
    hardware: NodeHardware
    attempt_rate: float  # per second, on its quickest link; 0 where attempts do no harm
    swap_slots: int
    distill_slots: int

    @property
    def qubits(self) -> int:
        return self.comm + self.storage

    def label(self, number: int) -> str:
        return f"c{number}" if number < self.comm else f"s{number - self.comm}"

    @cached_property
    def prefers_comm(self) -> bool:
        """Whether a new pair keeps better in its communication qubit, over a typical window and half as long a wait."""
        by_attempts = self.attempt_rate / (self.hardware.dephasing_attempts or math.inf)
        stored = decay_rates(self.hardware, stored=True)[0] + by_attempts / 3
        saved = (decay_rates(self.hardware, stored=False)[0] - stored) * _TYPICAL_STAY
        return saved < 1.5 * self.hardware.move_error  # a move spoils three correlations, and dephasing only two

    @cached_property
    def noisy(self) -> bool:
        return self.hardware != _noiseless(self.hardware)

    @cached_property
    def lanes(self) -> int:
        """How many links it can make at once."""
        return 1 if self.hardware.exclusive else self.comm


@dataclass(frozen=True, eq=False)
class Hop:
    """A link of a chain."""

    capabilities: tuple[Capability, ...]  # none is both worse and slower than another; best fidelity first
    attempt_time: float
    delay: float
    geometric: bool  # it heralds at a random attempt, so a window can close without a pair
    preparation: float  # seconds before its first attempt
    settings: tuple[float, ...]  # each capability's fidelity before any drift, by which the nodes know it
    station: Station | None

    def setting(self, capability: Capability) -> float:
        return self.settings[self.capabilities.index(capability)]


class Chain(NamedTuple):
    """The nodes and links of a path. Hop i joins sites i and i + 1."""

    sites: tuple[Site, ...]
    hops: tuple[Hop, ...]
    slot: float
    fallible: bool  # False under the paper's provision: no noise, and only swaps fail
    short_window: int = 0  # if not 0, the slots that tuning starts each window from, in place of the mean time

    def part(self, first: int, last: int) -> "Chain":
        return Chain(self.sites[first : last + 1], self.hops[first:last], self.slot, self.fallible, self.short_window)

    @property
    def geometric(self) -> bool:
        return any(hop.geometric for hop in self.hops)

    @property
    def noisy(self) -> bool:
        return any(site.noisy for site in self.sites)

    @property
    def in_order(self) -> bool:
        """Whether a station has too few analysers for every other hop at once, so that links go from left to right."""
        taken: Counter[Station] = Counter()
        previous = None
        for hop in self.hops:
            previous = None if hop.station == previous else hop.station
            taken.update([previous] if previous else [])
        return any(count > station.analysers for station, count in taken.items())

    def for_rounds(self, early_pairs: int) -> "Chain":
        """With only the qubits that a round may use.

        The ends keep a storage qubit for each early pair of a packet. And where links could outnumber a station's
        analysers, each site uses one communication qubit, because only that makes its links wait for each other.
        """
        at_once: Counter[Station] = Counter()
        for hop, ends in zip(self.hops, pairwise(self.sites), strict=True):
            at_once.update({hop.station: min(site.lanes for site in ends)} if hop.station else {})
        scarce = any(count > station.analysers for station, count in at_once.items())
        sites = []
        for at, site in enumerate(self.sites):
            is_end = at in (0, len(self.hops))
            comm = 1 if scarce and (site.storage or is_end) else site.comm
            storage = site.storage - early_pairs * is_end
            sites.append(_site(comm, storage, site.hardware, site.attempt_rate, self.slot, self.fallible))
        return self._replace(sites=tuple(sites))

    def window(self, hop: int, seconds: float) -> int:
        """Slots for a link that attempts for this long. The herald, and a move after one attempt, must fit."""
        link = self.hops[hop]
        if link.geometric:
            move = max(site.hardware.move_time for site in self.sites[hop : hop + 2])
            seconds = max(seconds, link.attempt_time + move)
        return max(1, slots(link.preparation + max(seconds, link.delay), self.slot))

    def chance(self, hop: int, rate: float, window: int) -> float:
        """Roughly the chance of a herald within this many slots."""
        if not self.hops[hop].geometric:
            return 1.0
        idle = self.hops[hop].preparation + self.sites[hop].hardware.move_time
        return -math.expm1(-rate * (window * self.slot - idle))

    def typical_window(self, hop: int, rate: float) -> int:
        """What a link is estimated with, before its window is chosen."""
        if not self.hops[hop].geometric:
            return self.window(hop, 1 / rate)
        return self.window(hop, min(TYPICAL_WINDOW / rate, self.short_window * self.slot or math.inf))

    def with_short_windows(self) -> Iterator["Chain"]:
        """This chain with each short window worth trying, shortest first. They give up success for a younger pair."""
        usual = [SHORTEST_WINDOW / hop.capabilities[0][1] for hop in self.hops if hop.geometric and self.noisy]
        quickest = [(at, hop.capabilities[-1][1]) for at, hop in enumerate(self.hops)]
        chain = self._replace(short_window=1)
        while chain.short_window * self.slot < max(usual, default=0):
            if math.prod(chain.chance(*link, chain.typical_window(*link)) for link in quickest) >= RAREST_SUCCESS:
                yield chain
            chain = chain._replace(short_window=chain.short_window * _SHORT_WINDOW_STEP)

    def method(self, a: int, b: int) -> Literal["bbpssw", "dejmps"]:
        agreed = self.sites[a].hardware.distillation == self.sites[b].hardware.distillation == "dejmps"
        return "dejmps" if agreed and self.fallible else "bbpssw"


def along(path: Path) -> str:
    """A path in a refusal's words."""
    if len(path) <= 6:
        return f"along {'–'.join(path)}"
    return f"over the {len(path) - 1} hops from {path[0]} to {path[-1]}"


def chain_of(topology: Topology, path: Path, settings: Settings) -> Chain:
    """Raises Refusal if the path cannot carry a pair: it may come from a user's own router."""
    if len(path) < 2 or len(set(path)) < len(path):
        raise Refusal("no_path", f"{'–'.join(path)} is not a path between two nodes")
    fallible = settings.provision != "paper"
    hops = []
    for a, b in pairwise(path):
        link = topology.adjacent.get(a, {}).get(b)
        if link is None or not any(rate > 0 for _, rate in link.capabilities):
            raise Refusal("no_path", f"no working link joins {a} to {b}")
        geometric = fallible and link.hardware.heralding == "geometric"
        drift = math.prod(_worst_drift(topology.node[end], settings.slot) for end in (a, b)) if fallible else 1.0
        preparation = link.hardware.preparation_time
        hops.append(_hop(link.capabilities, link.attempt_time, link.delay, geometric, preparation, drift, link.station))
    sites = []
    for name in path:
        node = topology.node[name]
        if not node.comm_qubits:
            raise Refusal("no_path", f"{name} has no communication qubit")
        if node.comm_qubits + node.storage_qubits < 2 and name in path[1:-1]:
            raise Refusal("no_path", f"{name} has one qubit, and a swap takes two")
        attempt_rate = 0.0
        if fallible and node.hardware.dephasing_attempts is not None:
            attempt_rate = 1 / min(link.attempt_time for link in topology.adjacent[name].values())
        sites.append(_site(node.comm_qubits, node.storage_qubits, node.hardware, attempt_rate, settings.slot, fallible))
    return Chain(tuple(sites), tuple(hops), settings.slot, fallible)


def _worst_drift(node: Node, slot: float) -> float:
    """What is left of a new pair's correlations just before the node calibrates again."""
    if node.calibration is None or node.calibration.drift_time is None:
        return 1.0
    period, _, length = node.calibration.in_slots(slot)
    return math.exp(-(period - length) * slot / node.calibration.drift_time)


@lru_cache(maxsize=256)
def _noiseless(hardware: NodeHardware) -> NodeHardware:
    return replace(hardware, **{key: getattr(NodeHardware(), key) for keys in NODE_NOISE.values() for key in keys})


@lru_cache(maxsize=8192)
def _site(comm: int, storage: int, hardware: NodeHardware, attempt_rate: float, slot: float, fallible: bool) -> Site:
    swap, distill = (max(1, slots(seconds, slot)) for seconds in (hardware.swap_time, hardware.distill_time))
    return Site(comm, storage, hardware if fallible else _noiseless(hardware), attempt_rate, swap, distill)


@lru_cache(maxsize=8192)
def _hop(
    capabilities: tuple[Capability, ...],
    attempt_time: float,
    delay: float,
    geometric: bool,
    preparation: float,
    drift: float,
    station: Station | None,
) -> Hop:
    useful: list[Capability] = []
    for fidelity, rate in sorted(capabilities, reverse=True):
        if rate > (useful[-1][1] if useful else 0):
            useful.append((fidelity, rate))
    drifted = tuple((fidelity - (1 - drift) * (fidelity - 0.25), rate) for fidelity, rate in useful)
    return Hop(drifted, attempt_time, delay, geometric, preparation, tuple(fidelity for fidelity, _ in useful), station)

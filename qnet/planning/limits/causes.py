"""What holds a protocol's fidelity and rate down, and where.

For the fidelity, the protocol is evaluated with perfect hardware, and then with the noise of links, gates, readout and
memory switched on, in that order. Each is charged with the fidelity that it takes, so the four add up to the whole.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import fsum
from typing import Literal, get_args

from qnet.model import NodeHardware, Protocol, owner

from ..interfaces import Offer
from ..protocols.chain import NODE_NOISE, chain_of
from ..protocols.evaluation import worst_fidelity
from ..protocols.layout import numbered_qubit, steps_of
from ..resources.board import Board

Noise = Literal["links", "gates", "readout", "memory"]

_TIED = 0.97  # a place within this share of the worst one is named with it
_NAMED_PLACES = 3


@dataclass(frozen=True)
class Limit:
    """One thing that holds a demand's fidelity or rate down."""

    of: Literal["fidelity", "rate"]
    cause: (
        str  # a kind of noise, "node", "link", "station", "calibration", "downtime", "pauses", or a key of the demand
    )
    # Of the fidelity: how much is lost to it. Of a node, station, calibration or downtime: its share of the time.
    # Of a link: its share of the mean time that the protocol's links take.
    # Of a key or the pauses for calibration: the share of the rate that they cost.
    amount: float
    where: tuple[str, ...]  # the nodes, or links as "A–B", at which it is worst


def in_words(places: Sequence[str]) -> str:
    if len(places) > _NAMED_PLACES:
        return f"{places[0]} and {len(places) - 1} more alike"
    return " and ".join(filter(None, (", ".join(places[:-1]), *places[-1:])))


class Infidelity:
    """Divides a protocol's infidelity among its causes."""

    def __init__(self, protocol: Protocol, board: Board) -> None:
        topology, self._path = board.topology, protocol.path
        self._promised = protocol.fidelity
        self._early_pairs_wait = False
        if protocol.packet and protocol.packet.size > 1:
            ends = (topology.node[end].hardware for end in protocol.pairs[-1])
            self._early_pairs_wait = any(each.storage_t1 or each.storage_t2 or each.dephasing_attempts for each in ends)
        # A round of an adaptive window has no fixed times, so it is taken with each link at its mean time.
        fixed = Protocol(protocol.ops, protocol.fidelity, tail=protocol.tail)
        self._chain = chain_of(topology, self._path, board.settings)
        self._steps = steps_of(fixed, self._chain, topology)
        self._spans = [(numbered_qubit(q, self._path, topology), start, end) for q, start, end in fixed.qubit_bookings]
        self._ready = fixed.ready

    def limits(self) -> Iterator[Limit]:
        """Largest first, without those that take nothing."""
        noises: tuple[Noise, ...] = get_args(Noise)
        fidelities = [1.0, *(self._fidelity(off=noises[count + 1 :]) for count in range(len(noises)))]
        # Where rounds that waited too long are dropped, memory takes no more than the promise leaves it.
        # A packet's early pairs may wait until it has taken all of that.
        left = min(self._promised, fidelities[-2])
        at_ends = self._early_pairs_wait and fidelities[-1] - left > fidelities[-2] - fidelities[-1]
        fidelities[-1] = left if self._early_pairs_wait else max(fidelities[-1], left)
        lost = {noise: before - after for noise, (before, after) in zip(noises, pairwise(fidelities), strict=True)}
        for noise in sorted(noises, key=lambda noise: -lost[noise]):
            if lost[noise] > 1e-12:
                where = (self._path[0], self._path[-1]) if noise == "memory" and at_ends else self._worst_places(noise)
                yield Limit("fidelity", noise, lost[noise], where)

    def _worst_places(self, noise: Noise) -> tuple[str, ...]:
        """Those that would gain the most fidelity if they alone were free of this noise."""
        names = [f"{a}–{b}" for a, b in pairwise(self._path)] if noise == "links" else self._path
        now = self._fidelity(off=())
        return _worst({name: self._fidelity(off=[noise], only_at=at) - now for at, name in enumerate(names)})

    def _fidelity(self, off: Collection[Noise], only_at: int | None = None) -> float:
        """With some kinds of noise off, everywhere or at the site or hop of one number."""
        perfect = {field: getattr(NodeHardware(), field) for noise in off for field in NODE_NOISE.get(noise, ())}
        sites = tuple(
            replace(site, hardware=replace(site.hardware, **perfect)) if only_at in (None, at) else site
            for at, site in enumerate(self._chain.sites)
        )
        steps = [
            replace(step, capability=(1.0, step.capability[1]))
            if "links" in off and step.kind == "link" and only_at in (None, step.sites[0])
            else step
            for step in self._steps
        ]
        return worst_fidelity(self._chain._replace(sites=sites), steps, self._spans, self._ready)


def bottlenecks(offer: Offer, board: Board) -> list[Limit]:
    """The fullest nodes, the links that take longest, any station and any calibration. A fuller station comes first."""
    protocol, slot = offer.protocol, board.settings.slot
    path = protocol.path
    booked = dict.fromkeys(protocol.places, 0.0)
    for pool, slots in board.footprints.of(protocol).work.items():
        booked[owner(pool[0])] = max(booked[owner(pool[0])], slots / len(pool) * offer.instance_rate * slot)
    stations = {name: booked.pop(name) for name in protocol.places if name not in path}
    # Windows also hold slack, so links are compared by the mean time that they take to herald.
    links = [f"{a}–{b}" for a, b in pairwise(path)]
    at_link, at_node = dict.fromkeys(links, 0.0), dict.fromkeys(path, 0.0)
    for step in steps_of(protocol, chain_of(board.topology, path, board.settings), board.topology):
        if step.kind == "link":
            at_link[links[step.sites[0]]] += 1 / step.capability[1]
            for at in step.sites:
                at_node[path[at]] += 1 / step.capability[1]
    fullest = _worst({name: at_node[name] for name in _worst(booked)})
    limits = [
        Limit("rate", "node", max(booked.values()), fullest),
        Limit("rate", "link", max(at_link.values()) / fsum(at_link.values()), _worst(at_link)),
    ]
    if stations:
        station = Limit("rate", "station", max(stations.values()), _worst(stations))
        limits.insert(0 if station.amount * _TIED > limits[0].amount else 2, station)
    paused: dict[str, dict[str, float]] = {}
    for name in path:
        if calibration := board.topology.node[name].calibration:
            period, _, length = calibration.in_slots(slot)
            paused.setdefault("downtime" if calibration.maintenance else "calibration", {})[name] = length / period
    limits += (Limit("rate", cause, max(shares.values()), _worst(shares)) for cause, shares in paused.items())
    return limits


def _worst(amounts: Mapping[str, float]) -> tuple[str, ...]:
    most = max(amounts.values())
    return tuple(name for name, amount in amounts.items() if amount >= min(most, _TIED * most))

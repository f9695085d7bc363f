"""Every schedule passes here before it is used. The checks read only the schedule, never how it was made.

The paper's first constraint, that operations keep their offsets, holds by construction: an instance is one start and
a protocol. Its second and third, that no qubit serves two operations or loses a pair that it holds, are one check,
because a protocol's bookings include the slots in which a qubit only waits.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import fsum

from msgspec import UNSET

from qnet.errors import RunError
from qnet.model import Booking, Demand, Flow, Operation, Protocol, Schedule, Settings, Topology, Window, owner
from qnet.model.protocol import Packet, analysers_of

from ..cache import AgingCache
from ..interfaces import Offer, Refusal
from ..provisioning.promise import Promise, allowed_variance, least_success
from ..provisioning.promise import offer as provide
from ..reconfiguration.switch import (
    EPSILON,
    fills_mean_time,
    link_rate,
    may_move_while_running,
    mean_time_is_enough,
    protocols_of,
)
from ..resources.analysers import order_of
from ..resources.cycles import drift, gap_variance, gaps, keeps_to_shares, starts_between
from ..resources.footprints import FlowFootprint, Footprints
from ..resources.occupancy import Occupancy, calibrating


class InvalidSchedule(RunError):
    """A scheduler, router or protocol search made something that breaks a constraint or a promise."""


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise InvalidSchedule(problem)


def needed_rate(flow: Flow, demand: Demand, offer: Offer, settings: Settings) -> float:
    """The instances per second that the flow needs.

    The paper's provision promises only a mean rate. The others promise it for every stretch, so a flow whose
    instances fall more than a period behind an even spread needs extra ones.
    """
    needed = offer.instance_rate if offer.protocol.window else max(offer.instance_rate, demand.min_rate)
    if settings.provision == "paper":
        return needed
    return needed + max(0.0, drift(flow) - 1) * demand.min_rate / Promise.of(demand, settings).pairs


@dataclass(frozen=True)
class _CheckedFlow:
    """A flow that has passed. The cache is keyed by the flow's id, so it must keep the flow alive."""

    flow: Flow
    offer: Offer


class Verifier:
    """Remembers the flows that it has passed, so that checking a schedule costs little more than what changed."""

    def __init__(self, footprints: Footprints, settings: Settings) -> None:
        self._footprints = footprints
        self._topology = footprints.topology
        self._settings = settings
        self._checked: AgingCache[_CheckedFlow] = AgingCache()
        self._passed: tuple[int, Occupancy, dict[str, FlowFootprint]] | None = None

    def age(self) -> None:
        self._checked.age()

    def check_flow(self, flow: Flow, demand: Demand) -> Offer:
        """Everything that concerns one flow alone. Returns the terms on which it keeps the demand's promise."""
        try:
            return self._checked.get(
                (id(flow), demand), lambda: _CheckedFlow(flow, self._check_flow(flow, demand))
            ).offer
        except (InvalidSchedule, Refusal) as error:
            raise InvalidSchedule(f"the flow of demand {demand.id!r} is invalid: {error}") from None

    def check_schedule(self, schedule: Schedule, demands: Mapping[str, Demand]) -> None:
        _require(schedule.slot == self._settings.slot, f"the schedule's slot is {schedule.slot} s")
        for name, flow in schedule.flows.items():
            _require(name == flow.demand and name in demands, f"the flow {name!r} serves no demand")
            self.check_flow(flow, demands[name])
            _require(schedule.cycle % flow.cycle == 0, f"the cycle of demand {name!r} does not divide the schedule's")
        footprints = {name: self._footprints.footprint(flow) for name, flow in schedule.flows.items()}
        passed, self._passed = self._passed, None
        occupancy, known = Occupancy(self._topology, schedule.slot), dict[str, FlowFootprint]()
        if passed and schedule.cycle % passed[0] == 0:  # otherwise start afresh, or the cycles would only grow
            _, occupancy, known = passed
        for name, footprint in known.items():
            if footprints.get(name) is not footprint:
                occupancy.remove(footprint)
        for name, footprint in footprints.items():
            for resource in occupancy.add(footprint) if known.get(name) is not footprint else ():
                raise InvalidSchedule(f"demand {name!r} books {resource} while another demand has it")
        self._passed = schedule.cycle, occupancy, footprints

    def check_switch(
        self,
        previous: Schedule,
        schedule: Schedule,
        switch_slot: int,
        standing: Collection[Demand],
        draining: Iterable[Booking],
        anew: Collection[str] = (),
    ) -> None:
        """`standing`: the demands whose old flows keep their promise. `draining`: what changed flows still hold.

        `anew` are those of the standing that go back to their former flows, rather than move within their shares.
        """
        for demand in standing:
            _require(demand.id in schedule.flows, f"the standing demand {demand.id!r} was dropped")
            old, new = previous.flows[demand.id], schedule.flows[demand.id]
            if old is not new and old != new and demand.id not in anew:
                self._check_move(old, new, demand, switch_slot)
        held: dict[str, list[tuple[int, int]]] = {}
        for resource, start, end in draining:
            held.setdefault(resource, []).append((start, end))
        for flow in schedule.flows.values() if held else ():
            if flow is not previous.flows.get(flow.demand):
                self._check_clear(flow, held, switch_slot)

    def _check_move(self, old: Flow, new: Flow, demand: Demand, switch_slot: int) -> None:
        def started(flow: Flow) -> int:
            return sum(len(starts_between(flow, instance.start, 0, switch_slot)) for instance in flow.instances)

        moved = f"moving the standing demand {demand.id!r}"
        _require(
            may_move_while_running(old, demand, self.check_flow(old, demand), self._settings.slot),
            f"{moved} could break its jitter bound",
        )
        _require(
            new.first_slot == old.first_slot
            and len(new.instances) * old.cycle == len(old.instances) * new.cycle
            and keeps_to_shares(new),
            f"{moved} takes an instance out of its share",
        )
        _require(started(old) == started(new), f"{moved} skips or repeats an instance at the switch")

    def _check_clear(self, flow: Flow, held: Mapping[str, Sequence[tuple[int, int]]], switch_slot: int) -> None:
        for footprint, starts in self._footprints.starts(flow).items():
            for resource, start, end in footprint.bookings:
                for since, until in held.get(resource, ()):
                    first = max(switch_slot, since - end + 1)
                    _require(
                        not any(starts_between(flow, slot, first, until - start) for slot in starts),
                        f"demand {flow.demand!r} books {resource} while an older schedule's instance has it",
                    )

    def _check_flow(self, flow: Flow, demand: Demand) -> Offer:
        slot, starts = self._settings.slot, [instance.start for instance in flow.instances]
        _require(starts, "it has no instance")
        _require(starts == sorted(set(starts)), "its instances' starts do not rise")
        _require(starts[0] >= 0 and starts[-1] < flow.cycle, "an instance starts outside the cycle")

        protocols = protocols_of(flow)
        for protocol in protocols:
            self.check_protocol(protocol, demand)
            self._check_analysers(protocol)
            self._check_packet(protocol, demand)
        footprint = self._footprints.footprint(flow)
        _require(not footprint.doubled, f"it books {', '.join(footprint.doubled)} twice")
        for resource, mask in footprint.masks.items():
            paused = calibrating(self._topology, resource, slot, flow.cycle)
            _require(not mask & paused, f"it books {resource} during calibration")

        adaptive = self._settings.provision == "adaptive"
        _require(all(bool(p.window) == adaptive for p in protocols), "only adaptive protocols have windows, and all do")
        if adaptive:
            nearest = min(gaps(starts, flow.cycle))
            _require(nearest >= max(protocol.span for protocol in protocols), "its windows overlap each other")
            _require(nearest >= max(p.spacing for p in protocols), "its windows are closer than its separation")
            terms = max((provide(p, demand, self._settings) for p in protocols), key=lambda each: each.instance_rate)
        else:
            terms = provide(min(protocols, key=least_success), demand, self._settings)
        _require(all(p.hold >= terms.protocol.hold for p in protocols), "it leaves too little time after each pair")
        rate, needed = len(starts) / (flow.cycle * slot), needed_rate(flow, demand, terms, self._settings)
        _require(rate >= needed * (1 - EPSILON), f"it has {rate:.6g} instances/s and needs {needed:.6g}")
        variance = gap_variance((i.start + i.protocol.ready for i in flow.instances), flow.cycle) * slot**2
        bound = allowed_variance(terms, rate, demand, self._settings)
        _require(variance <= bound * (1 + EPSILON), f"its gaps vary by {variance:.3g} s², over {bound:.3g}")
        return terms

    def check_protocol(self, protocol: Protocol, demand: Demand) -> None:
        _require(protocol.ops, "a protocol has no operation")
        _require(protocol.fidelity >= demand.fidelity - EPSILON, f"its fidelity is {protocol.fidelity:.4f}")
        # For each pair not yet used up: at each end, its qubit and the slot from which that is ready.
        pairs: dict[int, dict[str, tuple[str, int]]] = {}
        for index, op in enumerate(protocol.ops):
            if not (op.id == index and 0 <= op.start < op.end):
                raise InvalidSchedule(f"operation {index} has a wrong id or no duration")
            if problem := self._qubit_problem(op) or (
                self._link_problem(op) if op.kind == "link" else _input_problem(op, pairs)
            ):
                raise InvalidSchedule(f"{op.kind} {op.id} at {'–'.join(op.nodes)} {problem}")
            inputs = [pairs.pop(i) for i in op.inputs]
            pairs[op.id] = {node: end for pair in inputs for node, end in pair.items() if node not in op.nodes}
            pairs[op.id] |= {owner(qubit): (qubit, op.end) for qubit in op.holds}
        ends = [set(pair) for pair in pairs.values()]
        _require(ends == [{demand.src, demand.dst}], f"it does not end in one pair of {demand.src} and {demand.dst}")
        if protocol.window:
            _check_window(protocol, protocol.window, demand)

    def _check_analysers(self, protocol: Protocol) -> None:
        """With fixed slots, the bookings show whether two links take one analyser at once. In a window they do not."""
        links = sorted((op for op in protocol.ops if op.kind == "link"), key=lambda op: op.start)
        for op in links:
            station = self._topology.adjacent[op.nodes[0]][op.nodes[1]].station
            valid = op.analyser in analysers_of(station) if station else not op.analyser
            _require(valid, f"link {op.id} at {'–'.join(op.nodes)} does not take an analyser of its own station")
        if protocol.window and protocol.analyser_bookings:
            follows = order_of(protocol, self._topology)
            for analyser, _, _ in protocol.analyser_bookings:
                sharing = pairwise(op for op in links if op.analyser == analyser)
                _require(all(follows(b, a) for a, b in sharing), f"a round may give {analyser} two links at once")

    def _check_packet(self, protocol: Protocol, demand: Demand) -> None:
        packet = protocol.packet or Packet(1, None, 0, ())
        _require(protocol.window or not protocol.packet, "it has packets, but no window")
        _require(packet.size == demand.packet_size, f"its packets have {packet.size} pairs, not {demand.packet_size}")
        if packet.size > 1 and demand.packet_window is not None:
            _require(packet.window and packet.window <= demand.packet_window, "its packet window is over the demand's")
        separation = packet.separation * self._settings.slot
        _require(separation >= (demand.separation or 0.0) * (1 - EPSILON) - EPSILON, "its separation is too short")
        spare = set(packet.storage).difference(*(op.uses for op in protocol.ops))
        counts = [len(spare.intersection(self._topology.node[end].storage)) for end in (demand.src, demand.dst)]
        enough = counts == [packet.size - 1] * 2 and len(packet.storage) == sum(counts)
        _require(enough, "its ends do not each have one spare storage qubit for each early pair of a packet")

    def _qubit_problem(self, op: Operation) -> str | None:
        if not all(name in self._topology.node for name in op.nodes):
            return "needs a node that is not there"
        for qubit in op.uses:
            name = owner(qubit)
            if name not in op.nodes or qubit not in (node := self._topology.node[name]).comm + node.storage:
                return f"uses {qubit}, which is not one of its nodes' qubits"
        keepers = [] if op.kind == "swap" else sorted(op.nodes)
        if sorted(map(owner, op.holds)) != keepers or not all(qubit in op.uses for qubit in op.holds):
            return "holds the wrong qubits"
        return None

    def _link_problem(self, op: Operation) -> str | None:
        link = self._topology.adjacent[op.nodes[0]].get(op.nodes[1]) if len(op.nodes) == 2 else None
        if link is None or op.inputs or op.fidelity is None or not link_rate(link, op):
            return f"needs a link of fidelity {op.fidelity}"
        if any(set(self._topology.node[name].comm).isdisjoint(op.uses) for name in op.nodes):
            return "needs a communication qubit at each end"
        needs_mean = mean_time_is_enough(link, self._settings)
        if needs_mean and not fills_mean_time(link, op, self._settings.slot):
            return "has too short a window"
        return None


def _check_window(protocol: Protocol, window: Window, demand: Demand) -> None:
    """The operations' slots give their order in a round, so no qubit may have two at once."""
    ordered = sorted(replace(protocol, window=UNSET, hold=0).qubit_bookings)
    for (qubit, _, end), (other, start, _) in pairwise(ordered):
        _require(qubit != other or end <= start, f"a round gives {qubit} two pairs at once")
    _require(set(protocol.path) == set(protocol.nodes), "the links of a round do not lie along one path")
    _require(window.slots >= 1 and not protocol.tail, "its window has no slots, or a tail")
    chances = window.pair_counts
    _require(
        len(chances) > 1
        and min(chances) >= 0
        and chances[0] < 1
        and abs(fsum(chances) - 1) < 1e-6
        and window.error >= 0,
        "its window's chances of pairs are no distribution",
    )
    if demand.cutoff:
        _require(window.cutoff is not None and window.cutoff <= demand.cutoff, "its cutoff is over the demand's")


def _input_problem(op: Operation, pairs: Mapping[int, Mapping[str, tuple[str, int]]]) -> str | None:
    if len(op.inputs) != 2 or len(pairs.keys() & op.inputs) != 2:
        return "needs two pairs that are not used up"
    left, right = (pairs[i] for i in op.inputs)
    if left.keys() & right.keys() != set(op.nodes) or len(op.nodes) != (1 if op.kind == "swap" else 2):
        return "takes pairs that do not meet there"
    for qubit, ready in (pair[node] for pair in (left, right) for node in op.nodes):
        if qubit not in op.uses or ready > op.start:
            return f"does not use {qubit}, or starts before it is ready"
    return None


def verify(topology: Topology, settings: Settings, demands: Iterable[Demand], schedule: Schedule) -> None:
    """Raise InvalidSchedule unless every flow keeps its demand's promise and no two collide."""
    Verifier(Footprints(topology), settings).check_schedule(schedule, {demand.id: demand for demand in demands})

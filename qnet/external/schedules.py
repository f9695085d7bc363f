"""Whether nodes could run the schedule that an outside controller sends, and its flows put together from the parts.

Only the structure is checked: qubits, neighbours and slots. Whether the schedule keeps its promises is for the run to
show. A Flaw's path starts at the `install` message, or at the part that a function was given.
"""

import json
from collections.abc import Container, Mapping
from itertools import combinations
from math import gcd
from typing import Any

from qnet.model import Booking, Node, Operation, Protocol, Topology, Window
from qnet.model.protocol import processor
from qnet.wire.events import PackedFlow
from qnet.wire.messages import Install
from qnet.wire.parts import Part, ProtocolPart, Step

from .values import Flaw

LONGEST_CYCLE = 2**26  # slots

FlowKey = tuple[str, int]  # the demand, and the epoch that placed its flow
_Slots = dict[str, int]  # for each qubit or processor, a bit for each slot of the cycle in which it is taken


class NodeFlaw(Flaw):
    """A flaw in a flow, found in this node's part of it."""

    def __init__(self, node: str, path: str, cause: str) -> None:
        super().__init__(path, cause)
        self.node = node


class InstallChecker:
    """Checks each `install` against what its node has, and against the parts that were sent to that node before."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._known: dict[str, dict[FlowKey, tuple[Part, _Slots]]] = {name: {} for name in topology.node}

    def has(self, node: str, flow: FlowKey) -> bool:
        return flow in self._known[node]

    def check(self, node: str, install: Install) -> list[int]:
        """Return the indices of the parts that are new."""
        if install.epoch < 1:
            raise Flaw(".epoch", "epochs count from 1")
        known, new = self._known[node], []
        running = {key[0]: known[key] for key in install.unchanged if key in known}
        for index, part in enumerate(install.parts):
            try:
                if not 1 <= part.epoch <= install.epoch:
                    raise Flaw(".epoch", f"a part of epoch {install.epoch} cannot be placed by epoch {part.epoch}")
                if part.demand in running:
                    raise Flaw(".demand", f"the demand {part.demand!r} has two parts at {node}")
                if (key := (part.demand, part.epoch)) not in known:
                    known[key] = part, _taken_slots(node, part, self._topology)
                    new.append(index)
                elif known[key][0] != part:
                    raise Flaw(".epoch", f"it differs from the part that epoch {part.epoch} placed; use the new epoch")
                for other in running.values():
                    _check_apart(known[key], other)
                running[part.demand] = known[key]
            except Flaw as flaw:
                raise flaw.within(f".parts[{index}]") from None
        return new


def _taken_slots(node: str, part: Part, topology: Topology) -> _Slots:
    if part.cycle > LONGEST_CYCLE:
        raise Flaw(".cycle", f"a cycle has at most {LONGEST_CYCLE} slots")
    if part.ends[0] == part.ends[1] or not all(end in topology.node for end in part.ends):
        raise Flaw(".ends", f"{' and '.join(part.ends)} are not two nodes of this network")
    if not part.instances:
        raise Flaw(".instances", "a part needs an instance")
    taken: _Slots = {}
    whole_cycle, seen = (1 << part.cycle) - 1, set()
    for index, (protocol, starts) in enumerate(part.instances):
        try:
            bookings = _bookings(node, protocol, topology, is_end=node in part.ends)
        except Flaw as flaw:
            raise flaw.within(f".instances[{index}][0]") from None
        for place, start in enumerate(starts):
            path = f".instances[{index}][1][{place}]"
            if start >= part.cycle or start in seen:
                raise Flaw(path, f"each start is a different slot of the cycle, from 0 to {part.cycle - 1}")
            seen.add(start)
            for resource, since, until in bookings:
                if until - since > part.cycle:
                    raise Flaw(".cycle", f"an instance takes {resource} for {until - since} slots, which is longer")
                slots = (1 << until - since) - 1 << (start + since) % part.cycle
                slots = slots & whole_cycle | slots >> part.cycle
                if both := slots & taken.get(resource, 0):
                    raise Flaw(path, f"this instance takes {resource} twice in slot {_first(both)} of the cycle")
                taken[resource] = taken.get(resource, 0) | slots
    return taken


def _bookings(node: str, protocol: ProtocolPart, topology: Topology, *, is_end: bool) -> list[Booking]:
    """Follow the node's qubits through one instance, and return when each is taken."""
    exclusive, ending = topology.node[node].hardware.exclusive, protocol.ending
    bookings: list[Booking] = []
    held: dict[str, int] = {}  # the qubits that hold a pair, each since when
    for index, step in enumerate(protocol.steps):
        try:
            check_step(topology.node[node], topology.adjacent[node], step)
            if index and step.start < protocol.steps[index - 1].start:
                raise Flaw(".start", "steps are listed in the order in which they start")
            for qubit in dict.fromkeys(step.qubits):
                if step.kind == "link" and qubit in held:
                    raise Flaw(".qubits", f"{qubit} still holds a pair")
                if step.kind != "link" and qubit not in held:
                    raise Flaw(".qubits", f"{qubit} holds no pair")
                if held.get(qubit, 0) > step.start and not protocol.rounds:
                    raise Flaw(".start", f"the pair in {qubit} is only ready in slot {held[qubit]}")
                bookings.append((qubit, held.pop(qubit, step.start), step.end))
        except Flaw as flaw:
            raise flaw.within(f".steps[{index}]") from None
        if step.kind != "swap":
            held[step.qubits[step.kind == "link"]] = step.end
        bookings += [(processor(node), step.start, step.end)] * exclusive
    if is_end != bool(ending):
        raise Flaw(".ending", f"{node} is {'an end, so it needs one' if is_end else 'no end, so it has none'}")
    if ending:
        if ending.qubit not in held:
            raise Flaw(".ending.qubit", f"{ending.qubit} holds no pair after the last step")
        if not held[ending.qubit] <= ending.ready <= ending.span:
            raise Flaw(".ending.ready", f"it must be from {held[ending.qubit]}, when the qubit is ready, to `span`")
        bookings.append((ending.qubit, held.pop(ending.qubit), ending.span))
    if held:
        raise Flaw(".steps", f"no step uses the pair in {next(iter(held))}")
    if protocol.rounds:  # its steps take turns, so each qubit is simply taken for the whole window
        bookings = [(resource, 0, protocol.rounds.slots) for resource in dict.fromkeys(each[0] for each in bookings)]
    return bookings


def check_step(node: Node, neighbours: Container[str], step: Step) -> None:
    name = node.name
    if step.end <= step.start:
        raise Flaw(".end", "a step ends after its start")
    for place, qubit in enumerate(step.qubits):
        if qubit not in node.comm + node.storage:
            raise Flaw(f".qubits[{place}]", f"{name} has no {qubit!r}; it has {', '.join(node.comm + node.storage)}")
    if step.kind == "link":
        if step.peer not in neighbours:
            raise Flaw(".peer", f"no fibre joins {name} and {step.peer!r}")
        if step.qubits[0] not in node.comm:
            raise Flaw(".qubits[0]", f"a link needs a communication qubit, such as {node.comm[0]}")
        if not 0 < step.fidelity <= 1:
            raise Flaw(".fidelity", "a link needs the fidelity of one of its capabilities")
    elif step.qubits[0] == step.qubits[1]:
        raise Flaw(".qubits", f"a {step.kind} needs two qubits")
    elif step.method not in (methods := ("swap",) if step.kind == "swap" else ("bbpssw", "dejmps")):
        raise Flaw(".method", f"the method of a {step.kind} is {' or '.join(map(repr, methods))}")
    elif step.kind == "swap" and step.peer:
        raise Flaw(".peer", "a swap has no peer")
    elif step.kind == "distill" and step.peer in (name, ""):
        raise Flaw(".peer", "a distillation needs another node as its peer")


def _check_apart(one: tuple[Part, _Slots], other: tuple[Part, _Slots]) -> None:
    """Two flows meet if they have a slot in common modulo the greatest divisor of their cycles."""
    common = gcd(one[0].cycle, other[0].cycle)
    for resource in sorted(one[1].keys() & other[1].keys()):
        if both := _folded(one[1][resource], common) & _folded(other[1][resource], common):
            when = f"slot {_first(both)} of every {common}"
            raise Flaw(".instances", f"it takes {resource} while the demand {other[0].demand!r} has it, in {when}")


def _folded(slots: int, cycle: int) -> int:
    while (cycles := -(-slots.bit_length() // cycle)) > 1:
        half = (cycles + 1) // 2 * cycle
        slots = slots & (1 << half) - 1 | slots >> half
    return slots


def _first(slots: int) -> int:
    return (slots & -slots).bit_length() - 1


def named_nodes(part: Part) -> set[str]:
    """The nodes that, by this part, take part in its flow."""
    return {*part.ends, *(step.peer for protocol, _ in part.instances for step in protocol.steps if step.peer)}


def join(parts: Mapping[str, Part], pairs_per_slot: float = 1.0) -> PackedFlow:
    """The flow whose parts these are, by node. Each must have passed an InstallChecker.

    A part does not say how often an instance succeeds. The flow gets the least chance with which it yields so many
    pairs per slot, which is what its demand was promised.
    """
    first = next(iter(parts.values()))
    protocols: dict[tuple[int, ...], dict[str, tuple[int, ProtocolPart]]] = {}  # by their starts, and by node
    for node, part in parts.items():
        for name in ("ends", "cycle", "first_slot"):
            if getattr(part, name) != getattr(first, name):
                raise NodeFlaw(node, f".{name}", f"the flow's part at {next(iter(parts))} has {getattr(first, name)}")
        for index, (protocol, starts) in enumerate(part.instances):
            protocols.setdefault(tuple(sorted(starts)), {})[node] = index, protocol
    pairs = pairs_per_slot * first.cycle / sum(map(len, protocols))
    instances = []
    for starts, shares in protocols.items():
        try:
            instances.append(
                (_protocol({node: share for node, (_, share) in shares.items()}, first.ends, pairs), starts)
            )
        except NodeFlaw as flaw:
            raise NodeFlaw(flaw.node, f".instances[{shares[flaw.node][0]}][0]{flaw.path}", flaw.cause) from None
    return PackedFlow(first.demand, first.epoch, first.cycle, first.first_slot, tuple(instances))


def _protocol(shares: dict[str, ProtocolPart], ends: tuple[str, str], pairs: float) -> Protocol:
    ops, made = _operations(shares)
    endings = {end: ending for end in ends if end in shares and (ending := shares[end].ending)}
    if len(endings) != 2 or made != [{end: ending.qubit for end, ending in endings.items()}]:
        raise NodeFlaw(next(iter(shares)), "", f"the flow's steps do not end in one pair of {' and '.join(ends)}")
    gates = [(op.id, op.method or "swap", *op.inputs) for op in ops if op.inputs]
    for end, ending in endings.items():
        if [(*gate[:2], *sorted(gate[2:])) for gate in ending.gates] != [(*g[:2], *sorted(g[2:])) for g in gates]:
            raise NodeFlaw(end, ".ending.gates", f"by the nodes' steps, the gates are {json.dumps(gates)}")
        reporters = sorted({node for op in ops if op.inputs for node in op.nodes} - {end})
        if sorted(ending.reporters) != reporters:
            raise NodeFlaw(end, ".ending.reporters", f"the other nodes that have a gate are {json.dumps(reporters)}")
    ending, rounds = endings[ends[0]], shares[ends[0]].rounds
    latency, window = max(op.end for op in ops), None
    for end in ends:
        if not latency <= endings[end].ready == ending.ready:
            raise NodeFlaw(end, ".ending.ready", f"it is the same at both ends, and {latency} or later")
    chance = min(1.0, pairs)
    if rounds:
        cutoff = None if rounds.cutoff is None else rounds.cutoff / 1e9
        window = Window(rounds.slots, cutoff, (1 - chance, chance), pairs, 0.0, 0.0, 0.0)
    return Protocol(ops, ending.fidelity, chance, ending.ready - latency, ending.span - ending.ready, window=window)


def _operations(shares: dict[str, ProtocolPart]) -> tuple[tuple[Operation, ...], list[dict[str, str]]]:
    """The operations, and the pairs that are left after them, each as its qubits by node."""
    steps: dict[int, dict[str, tuple[int, Step]]] = {}
    for node, share in shares.items():
        for index, step in enumerate(share.steps):
            if steps.setdefault(step.op, {}).setdefault(node, (index, step))[0] != index:
                raise NodeFlaw(node, f".steps[{index}].op", f"{node} has two steps of operation {step.op}")
    ops: list[Operation] = []
    pairs: dict[int, dict[str, str]] = {}  # those not used up, by the operation that made them
    for number, places in sorted(steps.items()):
        node, (index, step) = next(iter(places.items()))
        own = {name: each for name, (_, each) in places.items()}
        try:
            if number != len(ops):
                raise Flaw(".op", f"operations count from 0 without a gap, and no node has operation {len(ops)}")
            _check_agreed(node, own)
            inputs = () if step.kind == "link" else tuple(_input(pairs, own, place) for place in (0, 1))
        except Flaw as flaw:
            raise NodeFlaw(node, f".steps[{index}]{flaw.path}", flaw.cause) from None
        holds = {name: each.qubits[step.kind == "link"] for name, each in own.items() if step.kind != "swap"}
        far = {name: qubit for op in inputs for name, qubit in pairs.pop(op, {}).items() if name not in own}
        pairs[number] = far | holds
        uses = tuple(dict.fromkeys(qubit for each in own.values() for qubit in each.qubits))
        fidelity = step.fidelity if step.kind == "link" else None
        method: Any = step.method if step.kind == "distill" else None
        ops.append(
            Operation(
                number, step.kind, tuple(own), step.start, step.end, inputs, uses, (*holds.values(),), fidelity, method
            )
        )
    return tuple(ops), list(pairs.values())


def _check_agreed(node: str, steps: dict[str, Step]) -> None:
    """The nodes' steps of one operation must describe the same thing."""
    step = steps[node]
    if step.peer and (step.peer not in steps or steps[step.peer].peer != node):
        raise Flaw(".peer", f"{step.peer} has no step of operation {step.op} with {node}, in instances of these starts")
    if strangers := steps.keys() - {node, step.peer}:
        raise Flaw(".op", f"{min(strangers)} uses the number {step.op} for another operation")
    for one, other in combinations(steps.values(), 2):
        for name in ("kind", "start", "end", "fidelity", "method"):
            if getattr(one, name) != getattr(other, name):
                raise Flaw(f".{name}", f"{step.peer}'s step of operation {step.op} has {getattr(other, name)}")


def _input(pairs: dict[int, dict[str, str]], steps: dict[str, Step], place: int) -> int:
    """The operation that made the pair which a gate's first or second qubits hold."""
    for number, pair in pairs.items():
        if all(pair.get(node) == step.qubits[place] for node, step in steps.items()):
            return number
    raise Flaw(f".qubits[{place}]", "no operation with a lower number leaves the right pair in this qubit")

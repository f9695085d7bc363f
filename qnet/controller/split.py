"""From a flow to each node's own part of it."""

from itertools import accumulate, pairwise
from math import expm1

from msgspec.structs import replace

from qnet.model import Node, Operation, Protocol, Topology, Window, owner
from qnet.model.protocol import Packet
from qnet.wire.events import PackedFlow
from qnet.wire.parts import Ending, PacketRules, Part, ProtocolPart, RoundRules, Step
from qnet.wire.timing import nanoseconds

_CUTOFF_TOLERANCE = 1000  # nanoseconds, so that rounding drops no pair that waited exactly as long as the cutoff


def split(flow: PackedFlow, topology: Topology, slot: float) -> dict[str, Part]:
    instances_by_node: dict[str, list[tuple[ProtocolPart, tuple[int, ...]]]] = {}
    for protocol, starts in flow.instances:
        for node in protocol.nodes:
            instances_by_node.setdefault(node, []).append((_protocol_part(protocol, node, topology, slot), starts))
    one_end, other_end = flow.instances[0][0].pairs[-1]
    return {
        node: Part(flow.demand, flow.epoch, (one_end, other_end), flow.cycle, flow.first_slot, tuple(instances))
        for node, instances in instances_by_node.items()
    }


def _protocol_part(protocol: Protocol, node: str, topology: Topology, slot: float) -> ProtocolPart:
    own = sorted((op for op in protocol.ops if node in op.nodes), key=lambda op: (op.start, op.id))
    steps = tuple(_step(protocol, op, node, topology) for op in own)
    rounds = None
    if protocol.window:
        steps = _in_order(steps, protocol.window, exclusive=topology.node[node].hardware.exclusive)
        rounds = _round_rules(protocol, protocol.window, node, topology, slot)
    if node not in protocol.pairs[-1]:
        return ProtocolPart(steps, rounds=rounds)
    gates = [op for op in protocol.ops if op.kind != "link"]
    ending = Ending(
        qubit=protocol.pairs[-1][node],
        ready=protocol.ready,
        span=protocol.span,
        fidelity=protocol.fidelity,
        reporters=tuple(dict.fromkeys(other for op in gates for other in op.nodes if other != node)),
        gates=tuple((op.id, _method(op), op.inputs[0], op.inputs[1]) for op in gates),
    )
    return ProtocolPart(steps, ending, rounds)


def _in_order(steps: tuple[Step, ...], window: Window, *, exclusive: bool) -> tuple[Step, ...]:
    """Each step may run anywhere in the window, once the latest before it on each of its qubits has ended."""
    latest: dict[str, int] = {}
    ordered = []
    for step in steps:
        needs = ("processor",) if exclusive else step.qubits
        after = tuple(sorted({latest[need] for need in needs if need in latest}))
        ordered.append(replace(step, start=0, end=window.slots, after=after))
        latest |= dict.fromkeys(needs, step.op)
    return tuple(ordered)


def _round_rules(protocol: Protocol, window: Window, node: str, topology: Topology, slot: float) -> RoundRules:
    path = protocol.path
    delays = (max(1, nanoseconds(topology.adjacent[a][b].delay)) for a, b in pairwise(path))
    position = dict(zip(path, accumulate(delays, initial=0), strict=True))
    hardware = {name: topology.node[name].hardware for name in path}
    leads = node == path[0]
    partners = path if leads else (path[0], *(n for op in protocol.ops if node in op.nodes for n in op.nodes))
    longest_step = max(max(each.swap_time, each.distill_time, each.move_time) for each in hardware.values())
    return RoundRules(
        slots=window.slots,
        hold=protocol.hold,
        delay_to={other: abs(position[other] - position[node]) for other in partners if other != node},
        cutoff=None if window.cutoff is None else nanoseconds(window.cutoff) + _CUTOFF_TOLERANCE,
        tail=nanoseconds(longest_step) + position[path[-1]],
        distills=any(op.kind == "distill" for op in protocol.ops),
        ops=protocol.ops if leads else (),
        hardware=hardware if leads else {},
        drift={name: drift for name in path if leads and (drift := _drift(topology.node[name], slot))},
        packet=_packet_rules(protocol.packet, node) if protocol.packet and node in protocol.pairs[-1] else None,
    )


def _packet_rules(packet: Packet, node: str) -> PacketRules:
    window = None if packet.window is None else nanoseconds(packet.window) + _CUTOFF_TOLERANCE
    return PacketRules(packet.size, window, packet.separation, tuple(q for q in packet.storage if owner(q) == node))


def _drift(node: Node, slot: float) -> float:
    if node.calibration is None or node.calibration.drift_time is None:
        return 0.0
    period, _, length = node.calibration.in_slots(slot)
    return -expm1(-(period - length) * slot / node.calibration.drift_time)


def _method(op: Operation) -> str:
    return "swap" if op.kind == "swap" else op.method or "bbpssw"


def _step(protocol: Protocol, op: Operation, node: str, topology: Topology) -> Step:
    peer = next((other for other in op.nodes if other != node), "")
    if op.kind != "link":
        first, second = (protocol.pairs[i][node] for i in op.inputs)
        return Step(op.id, op.kind, op.start, op.end, (first, second), peer, method=_method(op))
    comm = next(qubit for qubit in op.uses if qubit in topology.node[node].comm)
    movers = (topology.node[owner(qubit)] for qubit in op.holds if qubit in topology.node[owner(qubit)].storage)
    move_time = max((mover.hardware.move_time for mover in movers), default=0.0)
    qubits = comm, protocol.pairs[op.id][node]
    return Step(op.id, "link", op.start, op.end, qubits, peer, op.fidelity or 0.0, move_time)

"""Which analyser of a shared heralding station each link of a protocol takes.

Two links can take the same analyser if one is sure to end before the other begins. With fixed slots, their slots say
so. In a window, only the order of each node's own operations does.
"""

from collections.abc import Callable
from dataclasses import replace

from qnet.model import Operation, Protocol, Topology, owner
from qnet.model.protocol import analysers_of

from ..interfaces import Refusal


def with_analysers(protocol: Protocol, topology: Topology) -> Protocol:
    """The protocol, on as few analysers as will do. Raises Refusal if a station has too few."""
    if not topology.stations:
        return protocol
    follows, ops = order_of(protocol, topology), list(protocol.ops)
    latest: dict[str, Operation] = {}  # by analyser
    for op in sorted(protocol.ops, key=lambda op: op.start):
        if op.kind == "link" and (station := topology.adjacent[op.nodes[0]][op.nodes[1]].station):
            free = (name for name in analysers_of(station) if name not in latest or follows(op, latest[name]))
            if not (analyser := next(free, None)):
                has = f"station {station.name} has `analysers` = {station.analysers}"
                raise Refusal("rate", f"{has}, and the protocol that was found makes more links there at once")
            ops[op.id] = latest[analyser] = replace(op, analyser=analyser)
    return replace(protocol, ops=tuple(ops)) if latest else protocol


def order_of(protocol: Protocol, topology: Topology) -> Callable[[Operation, Operation], bool]:
    """A function that says whether one link is sure to begin only after another has ended."""
    if not protocol.window:
        return lambda later, earlier: later.start >= earlier.end
    ended: dict[str, frozenset[int]] = {}  # the links that have ended when a qubit, or a whole node, is next free
    before: dict[int, frozenset[int]] = {}
    for op in sorted(protocol.ops, key=lambda op: op.start):
        needs = [
            [name] if topology.node[name].hardware.exclusive else [qubit for qubit in op.uses if owner(qubit) == name]
            for name in op.nodes
        ]
        # The two nodes of a link wait for each other, and those of a distillation do not.
        for group in [[need for each in needs for need in each]] if op.kind == "link" else needs:
            before[op.id] = frozenset().union(*(ended.get(need, ()) for need in group))
            ended |= dict.fromkeys(group, before[op.id] | {op.id} if op.kind == "link" else before[op.id])
    return lambda later, earlier: earlier.id in before[later.id]

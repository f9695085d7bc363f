"""What survives a change of schedule or of network, and what may move at one.

A flow's cycle is cut into equal shares, counted from its `first_slot`, one for each instance. A running flow may
only be moved if each instance is in its share before and after, and on the same side of the switch. Every share
then has exactly one start, through any number of switches: nothing is skipped, drift cannot add up, and a gap
differs from the period by less than one period.
"""

from collections.abc import Iterable

from qnet.model import Booking, Demand, Flow, Link, Node, Operation, Protocol, Settings, Topology

from ..interfaces import Offer
from ..resources.cycles import keeps_to_shares, starts_between
from ..resources.footprints import Footprints

EPSILON = 1e-9


def protocols_of(flow: Flow) -> list[Protocol]:
    return list({id(instance.protocol): instance.protocol for instance in flow.instances}.values())


def link_rate(link: Link, op: Operation) -> float:
    """The best rate at the operation's fidelity or better; 0 when there is none."""
    return max((rate for f, rate in link.capabilities if f >= (op.fidelity or 0) - EPSILON), default=0.0)


def fills_mean_time(link: Link, op: Operation, slot: float) -> bool:
    rate = link_rate(link, op)
    return rate > 0 and (op.end - op.start) * slot >= link.hardware.preparation_time + 1 / rate - EPSILON


def mean_time_is_enough(link: Link, settings: Settings) -> bool:
    """Whether a link counts as sure to herald in a fixed window of its mean time."""
    return settings.provision == "paper" or (
        settings.provision == "confidence" and link.hardware.heralding == "certain"
    )


def performs_as_planned(flow: Flow, planned_on: Topology, topology: Topology, settings: Settings) -> bool:
    """Whether fidelity and success probability are still as good. The flow's nodes and links must be there."""
    for op in (op for protocol in protocols_of(flow) for op in protocol.ops):
        if any(planned_on.node[name].hardware != topology.node[name].hardware for name in op.nodes):
            return False
        if op.kind == "link":
            then, now = (network.adjacent[op.nodes[0]][op.nodes[1]] for network in (planned_on, topology))
            if (then.hardware, then.length_km) != (now.hardware, now.length_km):
                return False
            mean_is_enough = mean_time_is_enough(now, settings)
            if link_rate(now, op) < link_rate(then, op) and not (
                mean_is_enough and fills_mean_time(now, op, settings.slot)
            ):
                return False
    return True


def _bookings(protocol: Protocol, footprints: Footprints) -> list[Booking]:
    known = footprints.topology.node
    if all(name in known for name in protocol.nodes):
        return footprints.of(protocol).bookings
    return protocol.bookings(Topology(tuple(known.get(name) or Node(name) for name in protocol.nodes), ()))


def in_flight(flows: Iterable[Flow], footprints: Footprints, switch_slot: int) -> list[Booking]:
    """What instances that start before the switch still take after it, in absolute slots."""
    return [
        (resource, begun + start, begun + end)
        for flow in flows
        for instance in flow.instances
        for begun in starts_between(flow, instance.start, switch_slot - instance.protocol.span + 1, switch_slot)
        for resource, start, end in _bookings(instance.protocol, footprints)
        if begun + end > switch_slot
    ]


def may_move_while_running(flow: Flow, demand: Demand, offer: Offer, slot: float) -> bool:
    """Under a jitter bound, only if the bound holds wherever the instances lie in their shares."""
    period = flow.cycle / len(flow.instances) * slot
    return (demand.jitter is None or period**2 <= offer.spacing_variance) and keeps_to_shares(flow)

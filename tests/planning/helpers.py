"""Small networks, a plain protocol search, and a slot-by-slot replay that shares no code with the verifier."""

from itertools import pairwise
from math import ceil
from statistics import pvariance

from qnet.model import Demand, Link, Node, Operation, Protocol, Settings, Topology, owner


def settings(scheduler="joint", **changes):
    return Settings(**{"scheduler": scheduler, "provision": "paper", **changes})


def network(links, **nodes):
    """`links` maps two one-letter names to a rate. `nodes` gives a node's options."""
    names = dict.fromkeys(name for ends in links for name in ends)
    return Topology(
        tuple(Node(name, **nodes.get(name, {})) for name in names),
        tuple(Link(a, b, 5.0, ((0.99, rate),)) for (a, b), rate in links.items()),
    )


def demand(name, ends, rate, **options):
    return Demand(name, ends[0], ends[1], options.pop("fidelity", 0.6), rate, **options)


def hop_by_hop(topology, path, demand, settings):
    """One link after the other, each swapped on at once."""
    ops, now = [], 0
    for a, b in pairwise(path):
        fidelity, rate = topology.adjacent[a][b].capabilities[0]
        end = now + ceil(1 / rate / settings.slot - 1e-9)
        uses = (f"{a}/c0", f"{b}/c0", f"{b}/s0")
        ops.append(Operation(len(ops), "link", (a, b), now, end, (), uses, (uses[0], uses[2]), fidelity))
        now = end
        if len(ops) > 1:
            inputs = (len(ops) - 2, len(ops) - 1)
            ops.append(Operation(len(ops), "swap", (a,), end, end + 1, inputs, (f"{a}/s0", f"{a}/c0")))
    return [Protocol(tuple(ops), 0.9, hold=ceil(demand.hold_time / settings.slot - 1e-9))]


def replay(topology, epochs, end):
    """Run (first slot, schedule) pairs up to `end`, and return each demand's delivery slots."""
    taken, deliveries = set(), {}
    for (first, schedule), (last, _) in pairwise([*epochs, (end, None)]):
        for name, flow in schedule.flows.items():
            assert schedule.cycle % flow.cycle == 0
            for instance in flow.instances:
                since = max(first, flow.first_slot)
                for start in range(since + (instance.start - since) % flow.cycle, last, flow.cycle):
                    deliveries.setdefault(name, []).append(start + instance.protocol.ready)
                    for resource, begins, ends in instance.protocol.bookings(topology):
                        slots = {(resource, slot) for slot in range(start + begins, start + ends)}
                        assert taken.isdisjoint(slots), f"{name} books {resource} twice from slot {start}"
                        taken |= slots
    for resource, slot in taken:
        if owner(resource) in topology.node and (calibration := topology.node[owner(resource)].calibration):
            period, first, length = calibration.in_slots(epochs[0][1].slot)
            assert (slot - first) % period >= length, f"{resource} is booked while it calibrates"
    return {name: sorted(slots) for name, slots in deliveries.items()}


def rate_of(flow, slot=0.01):
    return len(flow.instances) / flow.cycle / slot


def jitter_of(flow, slot=0.01):
    slots = sorted((instance.start + instance.protocol.ready) % flow.cycle for instance in flow.instances)
    return pvariance([b - a for a, b in pairwise([*slots, slots[0] + flow.cycle])]) * slot**2

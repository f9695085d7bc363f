"""Chains to search, and a slow model of a protocol that shares nothing with the planner's.

The model keeps a pair as the chances of its four errors (x, z), ages it a slot at a time, and enumerates every gate
error and readout.
"""

import math
from collections import Counter
from dataclasses import replace
from itertools import product

from hypothesis import strategies as st

from qnet.model import PROFILES, Demand, Link, Node, NodeHardware, Settings, Topology, owner, processor

PAPER = Settings(provision="paper")
CONFIDENCE = Settings()
TABLE_I = (
    *((0.88, 14.16), (0.83, 20.84), (0.79, 27.83), (0.75, 33.98)),
    *((0.70, 39.18), (0.66, 45.60), (0.62, 51.26), (0.57, 57.73)),
)
ERRORS = list(product((0, 1), repeat=2))


def line(hops, profile="ideal", capabilities=TABLE_I, km=5.0, **node):
    hardware = PROFILES[profile]
    nodes = tuple(Node(f"N{i}", **{"hardware": hardware.node, **node}) for i in range(hops + 1))
    return Topology(nodes, tuple(Link(f"N{i}", f"N{i + 1}", km, capabilities, hardware.link) for i in range(hops)))


def demand_on(topology, fidelity, rate=1e-3, **more):
    return Demand("d", topology.nodes[0].name, topology.nodes[-1].name, fidelity, rate, **more)


def end_to_end(search, topology, fidelity, settings=PAPER, rate=1e-3, **more):
    path = tuple(node.name for node in topology.nodes)
    return search(topology, path, demand_on(topology, fidelity, rate, **more), settings)


def busy(protocol, qubit):
    return sum(end - start for name, start, end in protocol.qubit_bookings if name == qubit)


@st.composite
def mixed_lines(draw, most_hops=4):
    nv = PROFILES["nv"].node
    kinds = [
        nv,
        NodeHardware(),
        NodeHardware(exclusive=True, swap_time=0.013, distill_time=0.0099),
        replace(nv, exclusive=False, storage_t1=8.0, storage_t2=None, comm_t1=9.0, comm_t2=6.0),
        replace(nv, distillation="bbpssw", readout_error_0=0.02, readout_error_1=0.0, dephasing_attempts=4e4),
        replace(nv, gate_error=0.01, gate_noise="independent"),
    ]
    hops = draw(st.integers(1, most_hops))
    nodes, links = [], []
    for i in range(hops + 1):
        comm, storage = draw(st.sampled_from([(1, 3), (1, 1), (2, 0), (3, 0), (2, 2)] + [(1, 0)] * (i in (0, hops))))
        nodes.append(Node(f"N{i}", "end", comm, storage, draw(st.sampled_from(kinds))))
    for i in range(hops):
        hardware, km = PROFILES[draw(st.sampled_from(["nv", "ideal"]))].link, draw(st.sampled_from([1.0, 5.0, 12.0]))
        quick = ((0.97, 90.0), (0.9, 80.0), (0.93, 400.0))
        links.append(
            Link(f"N{i}", f"N{i + 1}", km, draw(st.sampled_from([hardware.capabilities(km), quick])), hardware)
        )
    return Topology(tuple(nodes), tuple(links))


def link_of(topology, op):
    return topology.adjacent[op.nodes[0]][op.nodes[1]]


def rate_of(topology, op):
    return max(rate for fidelity, rate in link_of(topology, op).capabilities if fidelity >= op.fidelity)


def attempts_of(topology, op, slot):
    moves = [topology.node[owner(qubit)].hardware.move_time for qubit in op.holds if "/s" in qubit]
    return int(((op.end - op.start) * slot - max(moves, default=0)) / link_of(topology, op).attempt_time + 1e-9)


def _through(pair, channel):
    result = Counter()
    for ((x, z), chance), ((dx, dz), other) in product(pair.items(), channel.items()):
        result[x ^ dx, z ^ dz] += chance * other
    return result


def _mixing(chance):
    return {error: chance / 4 + (1 - chance) * (error == (0, 0)) for error in ERRORS}


def _randomised(chances, places, chance):
    """With this chance, the bits in these places of a key are drawn anew."""
    result = Counter()
    for key, before in chances.items():
        result[key] += before * (1 - chance)
        for other in product(*((0, 1) if at in places else (bit,) for at, bit in enumerate(key))):
            result[other] += before * chance / 2 ** len(places)
    return result


def _werner(fidelity):
    return {error: fidelity if error == (0, 0) else (1 - fidelity) / 3 for error in ERRORS}


def _misread(hardware, bit):
    return hardware.readout_error_1 if bit else hardware.readout_error_0


class Model:
    """With `heralds` (by link op, the seconds into its window) nothing else runs; without, the worst case."""

    def __init__(self, topology, protocol, settings, heralds=None):
        self.topology, self.protocol, self.slot, self.heralds = topology, protocol, settings.slot, heralds
        self.paper = settings.provision == "paper"
        self.taken = {(name, t) for name, start, end in protocol.bookings(topology) for t in range(start, end)}
        self.since, self.distilling, pairs = {}, 1.0, []
        for op in protocol.ops:
            pairs.append(getattr(self, f"_{op.kind}")(op, *(pairs[i] for i in op.inputs)))
        self.fidelity = self._aged(pairs[-1], protocol.pairs[-1].values(), protocol.ready)[0, 0]

    def _hardware(self, node):
        return NodeHardware() if self.paper else self.topology.node[node].hardware

    def _attempts(self, name, begin, until, maker):
        node, total = self.topology.node[name], 0.0
        for op in self.protocol.ops:
            if op.kind == "link" and name in op.nodes and op is not maker:
                start = op.start * self.slot
                end = op.end * self.slot if self.heralds is None else start + self.heralds[op.id]
                total += (
                    max(0, min(end, until * self.slot) - max(start, begin)) / link_of(self.topology, op).attempt_time
                )
        if self.heralds is None:
            quickest = min(link.attempt_time for link in self.topology.adjacent[name].values())
            for t in range(round(begin / self.slot), until):
                free = sum((qubit, t) not in self.taken for qubit in node.comm)
                if node.hardware.exclusive:
                    free = free > 0 and (processor(name), t) not in self.taken
                total += free * self.slot / quickest
        return total

    def _aged(self, pair, qubits, until):
        for qubit in qubits:
            (begin, maker), hardware = self.since[qubit], self._hardware(owner(qubit))
            stored, seconds = "/s" in qubit, until * self.slot - begin
            t1, t2 = (hardware.storage_t1, hardware.storage_t2) if stored else (hardware.comm_t1, hardware.comm_t2)
            t1 = t1 or math.inf
            z, x = math.exp(-seconds / t1), math.exp(-seconds / (t2 or 2 * t1))
            if stored and hardware.dephasing_attempts:
                x *= math.exp(-self._attempts(owner(qubit), begin, until, maker) / hardware.dephasing_attempts)
            flip = (1 - z) / 4
            pair = _through(
                pair, {(0, 0): (1 + 2 * x + z) / 4, (0, 1): (1 - 2 * x + z) / 4, (1, 0): flip, (1, 1): flip}
            )
            self.since[qubit] = until * self.slot, maker
        return pair

    def _at_gate(self, op, *pairs):
        ends = [[self.protocol.pairs[i][node] for node in op.nodes] for i in op.inputs]
        return [self._aged(pair, qubits, op.start) for pair, qubits in zip(pairs, ends, strict=True)]

    def _link(self, op):
        pair = _werner(op.fidelity)
        for qubit in op.holds:
            self.since[qubit] = op.start * self.slot + (self.heralds[op.id] if self.heralds else 0), op
            pair = _through(pair, _mixing(self._hardware(owner(qubit)).move_error * ("/s" in qubit)))
        return pair

    def _swap(self, op, first, second):
        hardware = self._hardware(op.nodes[0])
        pair, half = _through(*self._at_gate(op, first, second)), hardware.gate_error / 2
        if hardware.gate_noise == "independent":  # a mixed qubit gives a random bit
            pair = _through(_through(pair, {(0, 0): 1 - half, (1, 0): half}), {(0, 0): 1 - half, (0, 1): half})
        else:
            pair = _through(pair, _mixing(hardware.gate_error))
        wrong = (_misread(hardware, 0) + _misread(hardware, 1)) / 2
        return _through(_through(pair, {(0, 0): 1 - wrong, (1, 0): wrong}), {(0, 0): 1 - wrong, (0, 1): wrong})

    def _distill(self, op, first, second):
        first, second = self._at_gate(op, first, second)
        left, right = map(self._hardware, op.nodes)
        both = Counter()
        for (x1, z1), (x2, z2) in product(ERRORS, ERRORS):
            chance = first[x1, z1] * second[x2, z2]
            if op.method == "dejmps":
                x1, x2 = x1 ^ z1, x2 ^ z2
            both[x1, z1 ^ z2, x1 ^ x2] += chance
        for hardware in (left, right):
            for places in ((0, 1), (2,)) if hardware.gate_noise == "independent" else ((0, 1, 2),):
                both = _randomised(both, places, hardware.gate_error)
        kept = Counter()
        for ((x, z, parity), chance), bit in product(both.items(), (0, 1)):
            a, b = _misread(left, bit), _misread(right, bit ^ parity)
            one_wrong = a * (1 - b) + b * (1 - a)
            kept[x, z] += chance / 2 * (one_wrong if parity else 1 - one_wrong)
        success = sum(kept.values())
        self.distilling *= success
        return _werner(kept[0, 0] / success) if op.method == "bbpssw" else {e: kept[e] / success for e in ERRORS}

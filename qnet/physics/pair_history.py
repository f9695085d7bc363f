"""The mixed state that a pair's history implies, for programs that keep density matrices.

A Pauli frame is one sample of the noise, and no node knows all the noise that a pair has met. So each device reports
to the bus how much there was in each of its operations, and the bus puts a pair's reports together.
"""

from collections import Counter, OrderedDict
from dataclasses import replace
from math import exp
from typing import Any

from msgspec import structs

from qnet.model import NodeHardware, Topology
from qnet.model.scenario import BUS
from qnet.wire.codec import Outbox
from qnet.wire.parts import Step
from qnet.wire.program_messages import HalfNoise, PairNoise
from qnet.wire.round_messages import Errors

from .bell_diagonal import Contrasts, contrasts, distilled, errors_of, joined, swap_noise
from .device import EmulatedDevice, InstanceLabel

_KEPT_OPERATIONS = 100_000  # the latest, of all demands

_Made = tuple[int, int]  # an operation's number and its pair, since under distributed control each link has its own ids


class NoiseReporter:
    """Stands before a device, and passes every call on. It knows nothing of the noise that a plug-in adds by itself."""

    def __init__(self, device: EmulatedDevice, name: str, outbox: Outbox) -> None:
        self._device, self._name, self._outbox = device, name, outbox
        self._halves: dict[str, HalfNoise] = {}  # by qubit, what its half had met when it came there

    def __getattr__(self, name: str) -> Any:
        return getattr(self._device, name)

    def entangle(self, instance: InstanceLabel, step: Step, setting: int) -> bool:
        device, (comm, held) = self._device, step.qubits
        if not device.entangle(instance, step, setting):
            return False
        spared = (4 * device.probe(step.peer)[setting][0] - 1) / 3 if self._name < step.peer else 1.0
        if held != comm:
            spared *= 1 - device.inspect().move_error
        if device._drift_time:
            spared *= device._in_tune(device.memory.since(held))
        device.memory.exposure(held)
        self._halves[held] = HalfNoise(step.op, spared, 0, 0, instance.pair)
        return True

    def swap(self, instance: InstanceLabel, step: Step) -> int | None:
        bits = self._device.swap(instance, step)
        self._report(instance, step.op, "swap", step.qubits)
        return bits

    def distill(self, instance: InstanceLabel, step: Step) -> int:
        bit = self._device.distill(instance, step)
        self._report(instance, step.op, step.method, step.qubits)
        self._halves[step.qubits[0]] = HalfNoise(step.op, 1, 0, 0, instance.pair)
        return bit

    def move(self, instance: InstanceLabel, qubit: str, target: str) -> None:
        self._device.move(instance, qubit, target)
        half = self._take(qubit)
        self._device.memory.exposure(target)
        self._halves[target] = structs.replace(half, spared=half.spared * (1 - self._device.inspect().move_error))

    def keep(self, instance: InstanceLabel, qubit: str, slot: int) -> None:
        self._device.keep(instance, qubit, slot)
        self._report(instance, None, "", (qubit,))

    def _report(self, instance: InstanceLabel, op: int | None, method: str, qubits: tuple[str, ...]) -> None:
        halves, gate_error = tuple(map(self._take, qubits)), self._device.inspect().gate_error
        self._outbox.send(BUS, PairNoise(instance.demand, instance.pair, halves, op, method, gate_error))

    def _take(self, qubit: str) -> HalfNoise:
        """All that the half in this qubit has met at this node. An empty qubit counts as fully mixed."""
        half, (relaxed, dephased) = self._halves.pop(qubit, HalfNoise(0, 0, 0, 0)), self._device.memory.exposure(qubit)
        return structs.replace(half, relaxed=half.relaxed + relaxed, dephased=half.dephased + dephased)


class PairHistories:
    """The reports on recent pairs, each with the node that sent it, under every operation that it names."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._reports: OrderedDict[tuple[str, int, int], list[tuple[str, PairNoise]]] = OrderedDict()

    def add(self, node: str, report: PairNoise) -> None:
        for key in _operations(report):
            self._reports.setdefault(key, []).append((node, report))
        while len(self._reports) > _KEPT_OPERATIONS:
            self._reports.popitem(last=False)

    def errors(self, demand: str, pair: int) -> Errors | None:
        """When both ends kept it. None if a report is missing, as that of a device without a `memory` is."""
        reports = self._take(demand, pair)
        states: dict[_Made, Contrasts] = {}  # by operation, for the pairs that no later one has taken
        taken_by: dict[_Made, _Made] = {}
        seen: Counter[_Made] = Counter()

        def exposed(half: HalfNoise) -> _Made:
            """Add a half's noise to the pair that it is part of by now, and return that."""
            op = half.op, half.pair
            seen[op] += 1
            while op in taken_by:
                op = taken_by[op]
            coherent = half.spared * exp(-half.dephased)
            states[op] = joined(states.get(op, _PERFECT), (coherent, half.spared * exp(-half.relaxed), coherent))
            return op

        # An operation's number is higher than those of its inputs.
        for op in sorted({(report.op, report.pair) for _, report in reports if report.op is not None}):
            sides = [
                (self._hardware(node, report), report) for node, report in reports if (report.op, report.pair) == op
            ]
            inputs, *_ = [[exposed(half) for half in report.halves] for _, report in sides]
            method = sides[0][1].method
            if len(set(inputs)) != 2 or max(inputs) >= op or len(sides) != (1 if method == "swap" else 2):
                return None
            first, second = (states.pop(each) for each in inputs)
            if method == "swap":
                states[op] = joined(joined(first, second), swap_noise(sides[0][0]))
            else:
                ends = sides[0][0], sides[1][0]
                states[op] = contrasts(distilled(errors_of(first), errors_of(second), ends, method))
            taken_by |= dict.fromkeys(inputs, op)
        last = [exposed(half) for _, report in reports if report.op is None for half in report.halves]
        is_whole = len(last) == 2 and len(states) == 1 and set(seen.values()) == {2}
        return errors_of(states[last[0]]) if is_whole else None

    def _take(self, demand: str, pair: int) -> list[tuple[str, PairNoise]]:
        """All reports that are joined with the pair's first link, which always has the pair's own id."""
        found, keys = {}, [(demand, pair, 0)]
        while keys:
            for node, report in self._reports.pop(keys.pop(), ()):
                found[id(report)] = node, report
                keys += _operations(report)
        return list(found.values())

    def _hardware(self, node: str, report: PairNoise) -> NodeHardware:
        return replace(self._topology.node[node].hardware, gate_error=report.gate_error)


_PERFECT = 1.0, 1.0, 1.0


def _operations(report: PairNoise) -> list[tuple[str, int, int]]:
    """Those that made its halves, and a distillation itself, which makes a half anew."""
    made = [(report.pair, report.op)] if report.op is not None and report.method != "swap" else []
    return [(report.demand, *each) for each in (*((half.pair, half.op) for half in report.halves), *made)]

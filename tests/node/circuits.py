"""A planned protocol as a Stim circuit: real Bell pairs, gates and corrections, with no Pauli frame of ours."""

from math import exp
from random import Random

import stim

from qnet.model import owner


class _Circuit:
    """Links herald at the start of their windows, and each correction is applied at once."""

    def __init__(self, protocol, topology, slot, random):
        self.circuit, self.checks = stim.Circuit(), []
        self._topology, self._slot, self._random = topology, slot, random
        self._qubits = []  # [name, slot of its last noise]
        pairs = []
        for op in protocol.ops:
            pairs.append(getattr(self, f"_{op.kind}")(op, *(pairs[i] for i in op.inputs)))
        a, b = pairs[-1].values()
        self._wait(protocol.ready, a, b)
        self.circuit += stim.Circuit(f"CX {a} {b}\nH {a}\nM {a} {b}")

    def _hardware(self, qubit):
        return self._topology.node[owner(self._qubits[qubit][0])].hardware

    def _wait(self, until, *qubits):
        for qubit in qubits:
            name, since = self._qubits[qubit]
            hardware, seconds = self._hardware(qubit), (until - since) * self._slot
            t1, t2 = (
                (hardware.storage_t1, hardware.storage_t2) if "/s" in name else (hardware.comm_t1, hardware.comm_t2)
            )
            if t2:
                flip = (1 - exp(-seconds / t1)) / 4
                self.circuit.append("PAULI_CHANNEL_1", qubit, (flip, flip, (1 - exp(-seconds / t2)) / 2 - flip))
            self._qubits[qubit][1] = until

    def _link(self, op):
        a, b = len(self._qubits), len(self._qubits) + 1
        self._qubits += [[name, op.start] for name in op.holds]
        self.circuit += stim.Circuit(f"H {a}\nCX {a} {b}\nDEPOLARIZE1({1 - op.fidelity}) {a}")
        for qubit, name in zip((a, b), op.holds, strict=True):
            if "/s" in name:
                self.circuit.append("DEPOLARIZE1", qubit, self._hardware(qubit).move_error * 3 / 4)
        return {owner(name): qubit for name, qubit in zip(op.holds, (a, b), strict=True)}

    def _cnot(self, control, target):
        self.circuit.append("CX", (control, target))
        self.circuit.append("DEPOLARIZE2", (control, target), self._hardware(control).gate_error * 15 / 16)

    def _swap(self, op, left, right):
        first, second = left.pop(op.nodes[0]), right.pop(op.nodes[0])
        self._wait(op.start, first, second)
        self._cnot(first, second)
        far, error = next(iter(right.values())), self._hardware(first).readout_error_0
        self.circuit += stim.Circuit(f"H {first}\nM({error}) {first} {second}\nCX rec[-1] {far}\nCZ rec[-2] {far}")
        return left | right

    def _distill(self, op, kept, measured):
        self.checks.append(self.circuit.num_measurements)
        for node, rotation in zip(kept, ("SQRT_X", "SQRT_X_DAG"), strict=True):
            self._wait(op.start, kept[node], measured[node])
            if op.method == "dejmps":
                self.circuit.append(rotation, (kept[node], measured[node]))
            self._cnot(kept[node], measured[node])
            self.circuit.append("M", measured[node], self._hardware(kept[node]).readout_error_0)
        if op.method != "dejmps":  # the singlet is what one rotation on both qubits leaves alone
            a, b = kept.values()
            self.circuit += stim.Circuit(f"Y {b}\n{self._random.choice(('I', 'C_XYZ', 'C_ZYX'))} {a} {b}\nY {b}")
        return kept


def simulate(protocol, topology, slot):
    """The chance that every distillation succeeds, and the fidelity when they do."""
    random, succeeded, good, circuits, shots = Random(1), 0, 0, 60, 5000
    for seed in range(circuits):
        built = _Circuit(protocol, topology, slot, random)
        samples = built.circuit.compile_sampler(seed=seed).sample(shots)
        for check in built.checks:
            samples = samples[samples[:, check] == samples[:, check + 1]]
        succeeded += len(samples)
        good += int((~samples[:, -2:].any(axis=1)).sum())
    return succeeded / (circuits * shots), good / succeeded

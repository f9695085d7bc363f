"""State vectors for a changing set of qubits.

Qubits that no gate has joined lie in separate registers. A gate on several merges theirs, and a measurement takes its
qubit out again, so a register stays as small as the entanglement that it holds. Noise is sampled.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from math import cos, pi, sin, sqrt
from random import Random

import numpy as np
from numpy.typing import NDArray

from qnet.wire.program_messages import MAX_REGISTER_QUBITS

from .memory import decay_error

Matrix = NDArray[np.complex128]


def _matrix(rows: object) -> Matrix:
    return np.array(rows, dtype=complex)


GATES = {
    "x": _matrix([[0, 1], [1, 0]]),
    "y": _matrix([[0, -1j], [1j, 0]]),
    "z": _matrix([[1, 0], [0, -1]]),
    "h": _matrix([[1, 1], [1, -1]]) / sqrt(2),
    "s": _matrix([[1, 0], [0, 1j]]),
    "t": _matrix([[1, 0], [0, np.exp(1j * pi / 4)]]),
    "cnot": _matrix(np.eye(4)[[0, 1, 3, 2]]),
    "cz": _matrix(np.diag([1, 1, 1, -1])),
}
_IDENTITY = _matrix(np.eye(2))
PAULIS = (_IDENTITY, GATES["x"], GATES["z"], GATES["y"])  # by x + 2z
# The columns are the states that give outcome 0 and outcome 1.
EIGENSTATES = {"Z": _IDENTITY, "X": GATES["h"], "Y": GATES["s"] @ GATES["h"]}


def rotation(axis: str, angle: float) -> Matrix:
    """exp(−i·angle·σ/2) about the axis x, y or z."""
    return cos(angle / 2) * _IDENTITY - 1j * sin(angle / 2) * GATES[axis]


def reduced_state(matrix: Matrix, kept: Sequence[int]) -> Matrix:
    """The density matrix of the qubits at these places, in this order."""
    count, size = len(matrix).bit_length() - 1, 2 ** len(kept)
    axes = [*kept, *(axis for axis in range(count) if axis not in kept)]
    tensor = matrix.reshape((2,) * 2 * count).transpose(axes + [count + axis for axis in axes])
    return _matrix(tensor.reshape(size, -1, size, len(matrix) // size).trace(axis1=1, axis2=3))


@dataclass(eq=False, slots=True)
class Register:
    qubits: list[Hashable]
    state: Matrix  # with the first qubit as the most significant bit


class Registers:
    """Qubits go by any hashable key. In a matrix, the first qubit is the most significant bit."""

    most_qubits = MAX_REGISTER_QUBITS  # in one register

    def __init__(self, random: Random) -> None:
        self._random = random
        self._of: dict[Hashable, Register] = {}

    def __contains__(self, qubit: Hashable) -> bool:
        return qubit in self._of

    def __len__(self) -> int:
        return len(self._of)

    def add(self, qubit: Hashable, state: Matrix = _IDENTITY[0]) -> None:
        self._of[qubit] = Register([qubit], state)

    def add_bell_pair(self, one: Hashable, other: Hashable) -> None:
        """In the state Φ+."""
        self._of[one] = self._of[other] = Register([one, other], _IDENTITY.ravel() / sqrt(2))

    def rename(self, old: Hashable, new: Hashable) -> None:
        register = self._of[new] = self._of.pop(old)
        register.qubits[register.qubits.index(old)] = new

    def joint_size(self, qubits: Sequence[Hashable]) -> int:
        """How many qubits the register would have after a gate on these."""
        return sum(len(register.qubits) for register in self._holding(qubits))

    def joined_with(self, qubits: Sequence[Hashable]) -> list[Hashable]:
        """The other qubits in the registers of these."""
        return [other for register in self._holding(qubits) for other in register.qubits if other not in qubits]

    def apply(self, unitary: Matrix, qubits: Sequence[Hashable]) -> None:
        register = self._merged(qubits)
        register.state = (unitary @ _rows_for(register, qubits)).ravel()

    def decay(self, qubit: Hashable, relaxed: float, dephased: float) -> None:
        """As for the network's own qubits, relaxation leads to the fully mixed state."""
        if error := decay_error(relaxed, dephased, self._random.random()):
            self.apply(PAULIS[error], [qubit])

    def depolarise(self, qubits: Sequence[Hashable], chance: float) -> None:
        """With this chance, leave all these qubits fully mixed."""
        for qubit in qubits if self._random.random() < chance else ():
            self.apply(self._random.choice(PAULIS), [qubit])

    def measure(self, qubit: Hashable, basis: str, misread: tuple[float, float], *, keep: bool) -> int:
        """Return what is read. `misread` has the chances that a 0, and that a 1, is read as the other."""
        register = self._of.pop(qubit)
        branches = EIGENSTATES[basis].conj().T @ _rows_for(register, [qubit])
        weights = [float(np.vdot(branch, branch).real) for branch in branches]
        outcome = int(self._random.random() * sum(weights) >= weights[0] and weights[1] > 0)
        register.state = branches[outcome] / sqrt(weights[outcome])
        del register.qubits[0]
        if keep:
            self.add(qubit, EIGENSTATES[basis][:, outcome])
        return outcome ^ (self._random.random() < misread[outcome])

    def discard(self, qubit: Hashable) -> None:
        """Measuring a qubit and forgetting the outcome is a sample of tracing it out."""
        self.measure(qubit, "Z", (0, 0), keep=False)

    def density_matrix(self, qubits: Sequence[Hashable]) -> Matrix:
        """The reduced state of these qubits. It merges no registers."""
        joint: Matrix = _matrix([[1]])
        order: list[Hashable] = []
        for register in self._holding(qubits):
            chosen = [qubit for qubit in qubits if self._of[qubit] is register]
            joint = _matrix(np.kron(joint, self._reduced(register, chosen)))
            order += chosen
        return reduced_state(joint, [order.index(qubit) for qubit in qubits])

    def _reduced(self, register: Register, qubits: Sequence[Hashable]) -> Matrix:
        rows = _rows_for(register, qubits)
        return rows @ rows.conj().T

    def _merged(self, qubits: Sequence[Hashable]) -> Register:
        register, *others = self._holding(qubits)
        for other in others:
            register.state = _matrix(np.kron(register.state, other.state))
            register.qubits += other.qubits
            self._of.update(dict.fromkeys(other.qubits, register))
        return register

    def _holding(self, qubits: Sequence[Hashable]) -> list[Register]:
        return list(dict.fromkeys(self._of[qubit] for qubit in qubits))


def _rows_for(register: Register, qubits: Sequence[Hashable]) -> Matrix:
    """Move these qubits to the register's front, and return its state with a row for each of their basis states."""
    if register.qubits[: len(qubits)] != list(qubits):
        order = [*qubits, *(qubit for qubit in register.qubits if qubit not in qubits)]
        axes = [register.qubits.index(qubit) for qubit in order]
        register.state = register.state.reshape((2,) * len(axes)).transpose(axes).ravel()
        register.qubits = order
    return register.state.reshape(2 ** len(qubits), -1)

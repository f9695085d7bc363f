"""Density matrices for a changing set of qubits. They take each noise whole, where state vectors take one sample."""

from collections.abc import Hashable, Sequence
from math import exp

import numpy as np

from qnet.wire.program_messages import MAX_MIXED_QUBITS
from qnet.wire.round_messages import Errors

from .registers import EIGENSTATES, PAULIS, Matrix, Register, Registers, reduced_state

_BELL_STATES = np.array([pauli.ravel() for pauli in PAULIS]) / np.sqrt(2)  # by the error that makes each from Φ+


class MixedRegisters(Registers):
    """Each register's state is a square matrix."""

    most_qubits = MAX_MIXED_QUBITS

    def add(self, qubit: Hashable, state: Matrix = PAULIS[0][0]) -> None:
        super().add(qubit, np.outer(state, state.conj()))

    def add_bell_pair(self, one: Hashable, other: Hashable, errors: Errors = (1, 0, 0, 0)) -> None:
        self._of[one] = self._of[other] = Register([one, other], (_BELL_STATES.T * errors) @ _BELL_STATES.conj())

    def apply(self, unitary: Matrix, qubits: Sequence[Hashable]) -> None:
        register = self._merged(qubits)
        blocks, size = _blocks(register, qubits), len(register.state)
        half = (unitary @ blocks.reshape(len(unitary), -1)).reshape(size, len(unitary), -1)
        register.state = (unitary.conj() @ half).reshape(size, size)

    def decay(self, qubit: Hashable, relaxed: float, dephased: float) -> None:
        """Relaxation leads to |0⟩."""
        blocks, stays = _blocks(self._of[qubit], [qubit]), exp(-relaxed)
        blocks[0, :, 0] += (1 - stays) * blocks[1, :, 1]
        blocks[1, :, 1] *= stays
        blocks[0, :, 1] *= exp(-dephased)
        blocks[1, :, 0] *= exp(-dephased)

    def depolarise(self, qubits: Sequence[Hashable], chance: float) -> None:
        blocks = _blocks(self._merged(qubits), qubits)
        rest = blocks.trace(axis1=0, axis2=2) * chance / len(blocks)
        blocks *= 1 - chance
        for index in range(len(blocks)):
            blocks[index, :, index] += rest

    def measure(self, qubit: Hashable, basis: str, misread: tuple[float, float], *, keep: bool) -> int:
        """The others are left in the state that follows from what was read, which may not be what the qubit was."""
        self.apply(EIGENSTATES[basis].conj().T, [qubit])
        blocks = _blocks(self._of[qubit], [qubit])
        chances = np.array([[1 - misread[0], misread[1]], [misread[0], 1 - misread[1]]])  # by what is read, and true
        weights = chances @ [blocks[bit, :, bit].trace().real for bit in (0, 1)]
        outcome = int(self._random.random() * weights.sum() >= weights[0] and weights[1] > 0)
        blocks *= np.diag(chances[outcome] / weights[outcome])[:, None, :, None]
        if keep and any(misread):
            self.apply(EIGENSTATES[basis], [qubit])
        else:
            self.discard(qubit)
            if keep:
                self.add(qubit, EIGENSTATES[basis][:, outcome])
        return outcome

    def discard(self, qubit: Hashable) -> None:
        register = self._of.pop(qubit)
        register.state = _blocks(register, [qubit]).trace(axis1=0, axis2=2)
        del register.qubits[0]

    def _reduced(self, register: Register, qubits: Sequence[Hashable]) -> Matrix:
        return reduced_state(register.state, [register.qubits.index(qubit) for qubit in qubits])


def _blocks(register: Register, qubits: Sequence[Hashable]) -> Matrix:
    """Move these qubits to the register's front, and return a view of its state by their row, the rest, and so on."""
    if register.qubits[: len(qubits)] != list(qubits):
        order = [*qubits, *(qubit for qubit in register.qubits if qubit not in qubits)]
        register.state = reduced_state(register.state, [register.qubits.index(qubit) for qubit in order])
        register.qubits = order
    register.state, size = np.ascontiguousarray(register.state), 2 ** len(qubits)
    return register.state.reshape(size, -1, size, len(register.state) // size)

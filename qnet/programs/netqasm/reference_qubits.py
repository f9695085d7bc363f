"""The part of `netsquid.qubits` with which programs make states to compare with. These qubits are on no node."""

from collections.abc import Sequence
from enum import IntEnum
from functools import reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnet.physics.registers import EIGENSTATES, GATES, PAULIS, Matrix, reduced_state

from . import gates


class Operator:
    def __init__(self, name: str, matrix: ArrayLike, **ignored: object) -> None:
        self.name, self.arr = name, np.array(matrix, dtype=complex)

    def __mul__(self, other: "Operator | complex") -> "Operator":
        return Operator(self.name, self.arr @ other.arr if isinstance(other, Operator) else self.arr * other)

    __rmul__ = __mul__

    def __add__(self, other: "Operator") -> "Operator":
        return Operator(self.name, self.arr + other.arr)

    def __xor__(self, other: "Operator") -> "Operator":
        return Operator(self.name, np.kron(self.arr, other.arr))

    @property
    def inv(self) -> "Operator":
        return Operator(self.name, np.linalg.inv(self.arr))

    @property
    def ctrl(self) -> "Operator":
        return Operator(self.name, np.kron(np.diag([1, 0]), np.eye(len(self.arr))) + np.kron(np.diag([0, 1]), self.arr))


def create_rotation_op(angle: float, rotation_axis: Sequence[float] = (1, 0, 0), conjugate: bool = False) -> Operator:
    axis = np.array(rotation_axis) / np.linalg.norm(rotation_axis)
    matrix = np.cos(angle / 2) * PAULIS[0] - 1j * np.sin(angle / 2) * np.tensordot(axis, [GATES[a] for a in "xyz"], 1)
    return Operator("R", matrix.conj() if conjugate else matrix)


class BellIndex(IntEnum):
    B00 = PHI_PLUS = 0
    B01 = PSI_PLUS = 1
    B11 = PSI_MINUS = 2
    B10 = PHI_MINUS = 3


_MATRICES = {name.upper(): matrix for name, matrix in GATES.items()}
_MATRICES |= {"I": PAULIS[0], "CX": GATES["cnot"], "K": gates.K, "SWAP": gates.SWAP}
operators = SimpleNamespace(
    Operator=Operator,
    create_rotation_op=create_rotation_op,
    **{name: Operator(name, matrix) for name, matrix in _MATRICES.items()},
)
_KETS = {f"{name}{bit}": EIGENSTATES[basis][:, bit] for name, basis in zip("shy", "ZXY", strict=True) for bit in (0, 1)}
_KETS |= {f"s{index:02b}": np.eye(4, dtype=complex)[index] for index in range(4)}
_BELL = {"b00": [1, 0, 0, 1], "b01": [0, 1, 1, 0], "b11": [0, 1, -1, 0], "b10": [1, 0, 0, -1]}
_KETS |= {name: np.array(amplitudes, dtype=complex) / np.sqrt(2) for name, amplitudes in _BELL.items()}
ketstates = SimpleNamespace(BellIndex=BellIndex, **{name: ket.reshape(-1, 1) for name, ket in _KETS.items()})
ketstates.bell_states = [getattr(ketstates, name) for name in _BELL]


def ket2dm(ket: ArrayLike) -> Matrix:
    return np.outer(np.asarray(ket, dtype=complex), np.conj(ket))


def _as_matrix(state: Any) -> Matrix:
    """A ket, a density matrix, or an object that has one."""
    array = np.asarray(getattr(state, "dm", state), dtype=complex)
    return array if array.ndim == 2 and array.shape[0] == array.shape[1] else ket2dm(array)


def dm_fidelity(A: ArrayLike, B: ArrayLike, squared: bool = False, dm_check: bool = True) -> float:
    """Tr √(√A B √A), which is √⟨ψ|B|ψ⟩ if A is pure."""
    A, B = _as_matrix(A), _as_matrix(B)
    if A.shape != B.shape:
        raise ValueError(f"a fidelity compares two states of one size, not of dimensions {len(A)} and {len(B)}")
    weights, vectors = np.linalg.eigh(A)
    root = vectors[:, weights > 1e-14] * np.sqrt(weights[weights > 1e-14])
    overlaps = np.linalg.eigvalsh(root.conj().T @ B @ root)
    return round(float(np.sqrt(overlaps[overlaps > 1e-14]).sum()), 12) ** (2 if squared else 1)


class Qubit:
    def __init__(self, name: str = "") -> None:
        self.name = name
        self.qstate: Any = None


class QState:
    """The joint state of some qubits, which it becomes when it is made. It is always kept as a density matrix."""

    def __init__(self, qubits: Sequence[Qubit], state: Any = None, *, dm: Any = None, ket: Any = None) -> None:
        given = next((each for each in (state, dm, ket) if each is not None), np.eye(2 ** len(qubits))[0])
        self.qubits, self.dm = list(qubits), _as_matrix(given)
        if len(self.dm) != 2 ** len(qubits):
            raise ValueError(f"a state of dimension {len(self.dm)} does not fit {len(qubits)} qubits")
        for qubit in qubits:
            qubit.qstate = self

    @property
    def qrepr(self) -> "QState":
        return self

    @property
    def num_qubits(self) -> int:
        return len(self.qubits)

    @property
    def ket(self) -> Matrix:
        """Its first amplitude that is not 0 is made real."""
        if abs(np.vdot(self.dm, self.dm) - 1) > 1e-6:
            raise ValueError("this state is mixed, so it has no ket")
        first = int(np.argmax(self.dm.diagonal().real > 1e-12))
        return np.array(self.dm[:, [first]] / np.sqrt(self.dm[first, first].real))

    def reduced_dm(self, qubits: Sequence[Qubit] | None = None) -> Matrix:
        return self.dm if qubits is None else reduced_dm(qubits)

    def fidelity(self, reference_state: Any, squared: bool = False) -> float:
        return dm_fidelity(reference_state, self.dm, squared)


def _listed(qubits: Qubit | Sequence[Qubit]) -> list[Qubit]:
    listed = list(qubits) if isinstance(qubits, Sequence) else [qubits]
    if not all(isinstance(qubit, Qubit) for qubit in listed):
        raise TypeError("this takes qubits from create_qubits; the state of a program's qubit is get_qubit_state's")
    return listed


def create_qubits(num_qubits: int, system_name: str = "Q", no_state: bool = False) -> list[Qubit]:
    qubits = [Qubit(f"{system_name}{index}") for index in range(num_qubits)]
    for qubit in () if no_state else qubits:
        QState([qubit])
    return qubits


def assign_qstate(qubits: Qubit | Sequence[Qubit], qrepr: Any, formalism: object = None) -> QState:
    return QState(_listed(qubits), qrepr)


def combine_qubits(qubits: Qubit | Sequence[Qubit]) -> QState:
    """Put the qubits in one state, with these first."""
    listed = _listed(qubits)
    states = list(dict.fromkeys(qubit.qstate for qubit in listed))
    present = [qubit for state in states for qubit in state.qubits]
    order = listed + [qubit for qubit in present if qubit not in listed]
    joint = reduce(np.kron, (state.dm for state in states))
    return QState(order, reduced_state(joint, [present.index(qubit) for qubit in order]))


def operate(qubits: Qubit | Sequence[Qubit], operator: Operator) -> None:
    state = combine_qubits(qubits)
    matrix = np.kron(operator.arr, np.eye(len(state.dm) // len(operator.arr)))
    state.dm = matrix @ state.dm @ matrix.conj().T


def reduced_dm(qubits: Qubit | Sequence[Qubit]) -> Matrix:
    return reduced_state(combine_qubits(qubits).dm, range(len(_listed(qubits))))


def fidelity(qubits: Qubit | Sequence[Qubit], reference_state: Any, squared: bool = False) -> float:
    return dm_fidelity(reference_state, reduced_dm(qubits), squared)

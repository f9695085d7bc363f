"""The quantum state of the qubits that programs own.

The network's own qubits are Pauli frames in the nodes, and frames cannot take arbitrary gates. So a qubit that belongs
to a program is a part of a state vector, and since two nodes may share one, the vectors live beside the bus. The nodes
draw all noise and all outcomes, and send them with each request; this core only does the algebra.

The first half of a pair to arrive creates Φ+, with a placeholder for the other half. Each end then applies the Pauli
of its own frame. The bits that the frames share cancel, which leaves exactly the pair's error.

A qubit's key holds the node that sent the message, so no node can name a qubit of another.
"""

from random import Random
from typing import NamedTuple

import numpy as np

from qnet.wire.causes import DiscardCause
from qnet.wire.codec import Message
from qnet.wire.core import Refused
from qnet.wire.program_messages import (
    MAX_MATRIX_QUBITS,
    MAX_REGISTER_QUBITS,
    AdoptHalf,
    Evolve,
    QubitReply,
    QubitRequest,
    QubitsLost,
)

from .registers import EIGENSTATES, GATES, PAULIS, Matrix, Registers, rotation


class _Owned(NamedTuple):
    node: str
    application: str
    name: str


class _Placeholder(NamedTuple):
    """A half that is still a frame at its node."""

    node: str
    peer: str
    demand: str
    pair: int


class ProgramState:
    """Takes the nodes' messages, and returns those that go to programs, each with the program's address."""

    def __init__(self, seed: int) -> None:
        self._registers = Registers()
        self._owned: dict[_Owned, None] = {}
        self._awaited: dict[tuple[str, str, str], _Placeholder] = {}  # by node, peer and demand
        self._random = Random(f"{seed}|program state")  # for the qubits that no node is left to draw for

    def receive(self, node: str, message: Message) -> list[tuple[str, Message]]:
        if isinstance(message, AdoptHalf):
            self._adopt(node, message)
            return []
        if not isinstance(message, Evolve):
            raise Refused(DiscardCause.UNEXPECTED)
        reply = self._evolve(node, message)
        return [(message.application, reply)] if reply.call else []

    def lose(self, node: str) -> list[tuple[str, Message]]:
        """A node has gone down, and its qubits with it."""
        lost: dict[str, list[str]] = {}
        for qubit in [qubit for qubit in self._owned if qubit.node == node]:
            self._discard(qubit, self._random.random())
            lost.setdefault(qubit.application, []).append(qubit.name)
        return [(application, QubitsLost(tuple(names))) for application, names in lost.items()]

    def _adopt(self, node: str, half: AdoptHalf) -> None:
        qubit = _Owned(node, half.application, half.qubit)
        if qubit in self._owned:
            raise Refused(DiscardCause.UNEXPECTED)
        awaited = self._awaited.pop((node, half.peer, half.demand), None)
        if awaited and awaited.pair == half.pair:
            self._registers.rename(awaited, qubit)
        else:
            # A session settles one pair at a time, so an earlier half that has not come never will.
            for stale in (awaited, self._awaited.pop((half.peer, node, half.demand), None)):
                if stale:
                    self._registers.measure(stale, self._random.random())
            other = self._awaited[half.peer, node, half.demand] = _Placeholder(half.peer, node, half.demand, half.pair)
            self._registers.add_bell_pair(qubit, other)
        self._owned[qubit] = None
        self._registers.apply(PAULIS[half.frame], [qubit])

    def _evolve(self, node: str, message: Evolve) -> QubitReply:
        request, registers = message.request, self._registers
        qubits = [_Owned(node, message.application, name) for name in request.qubits]
        if request.action in ("measure", "free") and len(message.draws) != len(qubits):
            raise Refused(DiscardCause.MALFORMED)
        if request.action == "allocate":
            for qubit in qubits:
                if qubit not in self._owned:
                    self._owned[qubit] = None
                    registers.add(qubit)
            return QubitReply(request.call)
        if request.action == "free":
            for qubit, draw in zip(qubits, message.draws, strict=True):
                if qubit in self._owned:
                    self._discard(qubit, draw)
            return QubitReply(request.call)
        if any(qubit not in self._owned for qubit in qubits):
            return QubitReply(request.call, error=f"{node} no longer has it", lost=True)

        for qubit, error in zip(qubits, message.errors, strict=False):
            if error:
                registers.apply(PAULIS[error], [qubit])
        if request.action == "inspect":
            covered = [*qubits, *sorted(registers.joined_with(qubits) if request.whole else (), key=repr)]
            if len(covered) > MAX_MATRIX_QUBITS:
                limit = f"a density matrix covers at most {MAX_MATRIX_QUBITS}"
                return QubitReply(request.call, error=f"{len(covered)} qubits share this state, and {limit}")
            state = np.ascontiguousarray(registers.density_matrix(covered))
            return QubitReply(request.call, matrix=tuple(state.view(float).ravel().tolist()))
        if request.action == "measure":
            outcome = registers.measure(qubits[0], message.draws[0], request.basis)
            if request.keep:
                registers.add(qubits[0], EIGENSTATES[request.basis][:, outcome])
            else:
                del self._owned[qubits[0]]
            return QubitReply(request.call, outcome ^ message.misread[outcome])
        if (size := registers.joint_size(qubits)) > MAX_REGISTER_QUBITS:
            limit = f"at most {MAX_REGISTER_QUBITS} are simulated together. Measure or free some first"
            return QubitReply(request.call, error=f"this gate would join {size} qubits in one register, and {limit}")
        registers.apply(_unitary(request), qubits)
        return QubitReply(request.call)

    def _discard(self, qubit: _Owned, draw: float) -> None:
        """Measuring a qubit and forgetting the outcome is the same as tracing it out."""
        del self._owned[qubit]
        self._registers.measure(qubit, draw)


def _unitary(request: QubitRequest) -> Matrix:
    if request.action != "matrix":
        return GATES[request.action] if request.action in GATES else rotation(request.action[1], request.angle)
    size = 2 ** len(request.qubits)
    matrix = np.array(request.matrix).view(complex).reshape(size, size)
    if np.abs(matrix).max() > 2 or np.abs(matrix @ matrix.conj().T - np.eye(size)).max() > 1e-5:
        raise Refused(DiscardCause.MALFORMED)  # it could change the state of the other end's half
    return matrix

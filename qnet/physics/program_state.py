"""The quantum state of the qubits that programs own.

The network's own qubits are Pauli frames in the nodes, and frames cannot take arbitrary gates. So a qubit that belongs
to a program is a part of a state vector or a density matrix, and since two nodes may share one, these live beside the
bus. With each request a node says how much noise there is, and this core applies it.

The first half of a pair to arrive creates the pair, with a placeholder for the other half. In a state vector it is Φ+,
and each end then applies the Pauli of its own frame. The bits that the frames share cancel, which leaves exactly the
pair's error. In a density matrix it is the mixed state that its history implies, and the frames are not needed.

A qubit's key holds the node that sent the message, so no node can name a qubit of another.
"""

from collections import deque
from random import Random
from typing import NamedTuple

import numpy as np

from qnet.model import Scenario
from qnet.wire.causes import DiscardCause
from qnet.wire.codec import Message
from qnet.wire.core import Refused
from qnet.wire.program_messages import (
    MAX_MATRIX_QUBITS,
    AdoptHalf,
    Evolve,
    PairNoise,
    QubitReply,
    QubitRequest,
    QubitsLost,
)

from .density import MixedRegisters
from .pair_history import PairHistories
from .registers import GATES, PAULIS, Matrix, Registers, rotation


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
    has_history: bool  # the pair's state came from that, and not from its frames


class ProgramState:
    """Takes the nodes' messages, and returns those that go to programs, each with the program's address."""

    def __init__(self, scenario: Scenario) -> None:
        random, self._is_mixed = Random(f"{scenario.seed}|program state"), scenario.formalism == "dm"
        self._registers = MixedRegisters(random) if self._is_mixed else Registers(random)
        self._histories = PairHistories(scenario.topology)
        self._owned: dict[_Owned, None] = {}
        self._awaited: dict[tuple[str, str, str], deque[_Placeholder]] = {}  # by node, peer and demand

    def receive(self, node: str, message: Message) -> list[tuple[str, Message]]:
        if isinstance(message, AdoptHalf):
            self._adopt(node, message)
        elif isinstance(message, PairNoise) and self._is_mixed:
            self._histories.add(node, message)
        elif not isinstance(message, Evolve):
            raise Refused(DiscardCause.UNEXPECTED)
        elif (reply := self._evolve(node, message)).call:
            return [(message.application, reply)]
        return []

    def lose(self, node: str) -> list[tuple[str, Message]]:
        """A node has gone down, and its qubits with it."""
        lost: dict[str, list[str]] = {}
        for qubit in [qubit for qubit in self._owned if qubit.node == node]:
            self._discard(qubit)
            lost.setdefault(qubit.application, []).append(qubit.name)
        return [(application, QubitsLost(tuple(names))) for application, names in lost.items()]

    def _adopt(self, node: str, half: AdoptHalf) -> None:
        qubit = _Owned(node, half.application, half.qubit)
        if qubit in self._owned:
            raise Refused(DiscardCause.UNEXPECTED)
        registers, waiting = self._registers, self._awaited.get((node, half.peer, half.demand), deque())
        while waiting and waiting[0].pair < half.pair:  # halves come in order, so an earlier one never will
            registers.discard(waiting.popleft())
        if waiting and waiting[0].pair == half.pair:
            registers.rename(awaited := waiting.popleft(), qubit)
        else:
            errors = self._histories.errors(half.demand, half.pair)
            awaited = _Placeholder(half.peer, node, half.demand, half.pair, has_history=errors is not None)
            self._awaited.setdefault((half.peer, node, half.demand), deque()).append(awaited)
            if errors and isinstance(registers, MixedRegisters):
                registers.add_bell_pair(qubit, awaited, errors)
            else:
                registers.add_bell_pair(qubit, awaited)
        self._owned[qubit] = None
        if not awaited.has_history:
            registers.apply(PAULIS[half.frame], [qubit])
        if half.move_error:
            registers.depolarise([qubit], half.move_error)
        if any(half.decay):
            registers.decay(qubit, *half.decay)

    def _evolve(self, node: str, message: Evolve) -> QubitReply:
        request, registers = message.request, self._registers
        qubits = [_Owned(node, message.application, name) for name in request.qubits]
        if request.action == "allocate":
            new = [qubit for qubit in qubits if qubit not in self._owned]
            for qubit in new:
                self._owned[qubit] = None
                registers.add(qubit)
            self._add_error(new, message)
            return QubitReply(request.call)
        if request.action == "free":
            for qubit in qubits:
                if qubit in self._owned:
                    self._discard(qubit)
            return QubitReply(request.call)
        if any(qubit not in self._owned for qubit in qubits):
            return QubitReply(request.call, error=f"{node} no longer has it", lost=True)

        for qubit, error in zip(qubits, message.errors, strict=False):
            registers.apply(PAULIS[error], [qubit])
        for qubit, decay in zip(qubits, message.decay, strict=False):
            registers.decay(qubit, *decay)
        if request.action == "inspect":
            covered = [*qubits, *sorted(registers.joined_with(qubits) if request.whole else (), key=repr)]
            if len(covered) > MAX_MATRIX_QUBITS:
                limit = f"a density matrix covers at most {MAX_MATRIX_QUBITS}"
                return QubitReply(request.call, error=f"{len(covered)} qubits share this state, and {limit}")
            state = np.ascontiguousarray(registers.density_matrix(covered))
            return QubitReply(request.call, matrix=tuple(state.view(float).ravel().tolist()))
        if request.action == "measure":
            if not request.keep:
                del self._owned[qubits[0]]
            outcome = registers.measure(qubits[0], request.basis, message.readout_errors, keep=request.keep)
            return QubitReply(request.call, outcome)
        if (size := registers.joint_size(qubits)) > registers.most_qubits:
            limit = f"at most {registers.most_qubits} are simulated together. Measure or free some first"
            remedy = f", or use --formalism ket, which takes {Registers.most_qubits}" * self._is_mixed
            return QubitReply(
                request.call, error=f"this gate would join {size} qubits in one register, and {limit}{remedy}"
            )
        registers.apply(_unitary(request), qubits)
        self._add_error(qubits, message)
        return QubitReply(request.call)

    def _add_error(self, qubits: list[_Owned], message: Evolve) -> None:
        if message.error:
            for group in [qubits] if message.joint else [[qubit] for qubit in qubits]:
                self._registers.depolarise(group, message.error)

    def _discard(self, qubit: _Owned) -> None:
        del self._owned[qubit]
        self._registers.discard(qubit)


def _unitary(request: QubitRequest) -> Matrix:
    if request.action != "matrix":
        return GATES[request.action] if request.action in GATES else rotation(request.action[1], request.angle)
    size = 2 ** len(request.qubits)
    matrix = np.array(request.matrix).view(complex).reshape(size, size)
    if np.abs(matrix).max() > 2 or np.abs(matrix @ matrix.conj().T - np.eye(size)).max() > 1e-5:
        raise Refused(DiscardCause.MALFORMED)  # it could change the state of the other end's half
    return matrix

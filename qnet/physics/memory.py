"""A node's qubits, and what time and link attempts do to them.

Noise is applied lazily: a qubit remembers when it was last touched, and catches up in one draw when it is next used.
That is exact, because Pauli channels compose by multiplying their eigenvalues.
"""

from dataclasses import dataclass
from math import exp
from random import Random

from qnet.model import Node, NodeHardware

from .pauli import X, Y, Z


@dataclass(slots=True)
class _Qubit:
    relaxation: float = 0.0  # 1/T1
    decoherence: float = 0.0  # 1/T2
    per_attempt: float = 0.0  # loss of coherence, as a rate per link attempt at this node
    frame: int | None = None
    since: float = 0.0
    is_cell: bool = False  # its state is at the bus, so its decay is only added up here
    relaxed: float = 0.0  # time over T1, since its exposure was last read
    dephased: float = 0.0  # likewise over T2, with the attempts' share

    def set_decay(self, t1: float | None, t2: float | None, attempts: float | None) -> None:
        self.relaxation = 1 / t1 if t1 else 0.0
        self.decoherence = 1 / t2 if t2 else self.relaxation / 2
        self.per_attempt = 1 / attempts if attempts else 0.0


class Memory:
    """The frames of a node's qubits, and their decay. Times are seconds."""

    def __init__(self, node: Node, random: Random) -> None:
        self._node, self._random = node, random
        self._qubits = {name: _Qubit() for name in node.comm + node.storage}
        self._storage = list(node.storage)
        self.set_decay(node.hardware)
        self._bursts: list[tuple[float, float, float]] = []  # (from, until, attempts per second)

    def set_decay(self, hardware: NodeHardware) -> None:
        """Qubits that hold a pair decay at the new rates from when they were last touched."""
        self._hardware = hardware
        for name in self._node.comm:
            self._qubits[name].set_decay(hardware.comm_t1, hardware.comm_t2, None)
        for name in self._storage:
            self._qubits[name].set_decay(hardware.storage_t1, hardware.storage_t2, hardware.dephasing_attempts)
        self.disturbed = [qubit for qubit in self._qubits.values() if qubit.per_attempt]  # by the node's attempts

    def add_cell(self, name: str) -> None:
        """A qubit for programs, which is exposed as the storage qubits are."""
        self._qubits[name] = _Qubit(is_cell=True)
        self._storage.append(name)
        self.set_decay(self._hardware)

    def apply(self, name: str, pauli: int) -> None:
        qubit = self._qubits[name]
        if qubit.frame is not None:
            qubit.frame ^= pauli

    def put(self, name: str, frame: int, time: float) -> None:
        qubit = self._qubits[name]
        qubit.frame, qubit.since = frame, time

    def take(self, name: str, time: float) -> int:
        """The qubit's frame at this time. That empties it, and an empty qubit reads as noise."""
        qubit = self._qubits[name]
        if qubit.decoherence or qubit.per_attempt:
            self._decay(qubit, time)
        frame, qubit.frame = qubit.frame, None
        return self._random.getrandbits(2) if frame is None else frame

    def collect(self, name: str, time: float) -> int:
        """The qubit's frame at this time. It is left with the frame 0, and goes on decaying."""
        frame = self.take(name, time)
        self.put(name, 0, max(time, self._qubits[name].since))
        return frame

    def since(self, name: str) -> float:
        """The time up to which the qubit has decayed."""
        return self._qubits[name].since

    def exposure(self, name: str) -> tuple[float, float]:
        """How far the qubit has relaxed and dephased since this was last asked, as exponents."""
        qubit = self._qubits[name]
        exposure, qubit.relaxed, qubit.dephased = (qubit.relaxed, qubit.dephased), 0.0, 0.0
        return exposure

    def move(self, name: str, target: str) -> None:
        """Move a frame that is up to date into another qubit."""
        since = self._qubits[name].since
        self.put(target, self.take(name, since), since)

    def clear(self, name: str) -> None:
        self._qubits[name].frame = None

    def attempts(self, start: float, count: int, each: float) -> None:
        """The node makes link attempts, which dephase what it stores meanwhile."""
        for qubit in self.disturbed:
            if qubit.frame is not None:
                self._decay(qubit, start)
        bursts = self._bursts
        if len(bursts) == 1 and bursts[0][1] <= start:  # as nearly always
            bursts.clear()
        elif bursts:
            bursts[:] = [burst for burst in bursts if burst[1] > start]
        bursts.append((start, start + count * each, 1 / each))

    def end_attempts(self, start: float, end: float, each: float) -> None:
        """The attempts that began at `start` end earlier than was said."""
        for index, (since, until, rate) in enumerate(self._bursts):
            if since == start and rate == 1 / each and until > end + each / 2:
                self._bursts[index] = since, end, rate
                return

    def _decay(self, qubit: _Qubit, time: float) -> None:
        since = qubit.since
        elapsed = time - since
        if qubit.frame is None or elapsed <= 0:
            return
        lost = elapsed * qubit.decoherence
        if qubit.per_attempt:
            for start, end, rate in self._bursts:
                if (overlap := (end if end < time else time) - (start if start > since else since)) > 0:
                    lost += overlap * rate * qubit.per_attempt
        relaxed = elapsed * qubit.relaxation
        qubit.relaxed, qubit.dephased, qubit.since = qubit.relaxed + relaxed, qubit.dephased + lost, time
        # The chance of an error is less than the sum of the exponents, and mostly that settles it.
        if not qubit.is_cell and (draw := self._random.random()) < relaxed + lost:
            qubit.frame ^= decay_error(relaxed, lost, draw)


def decay_error(relaxed: float, dephased: float, draw: float) -> int:
    """The Pauli error that a uniform number picks. On average it leaves a relaxed qubit fully mixed."""
    flip = (1 - exp(-relaxed)) / 4
    if draw >= flip + (1 - exp(-dephased)) / 2:
        return 0
    return X if draw < flip else Y if draw < 2 * flip else Z

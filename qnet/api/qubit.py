"""A program's qubits.

A request whose answer the program needs, or that takes time or can be refused, waits for the node's reply. Other
gates are only posted. The node takes requests in order, so the program cannot tell the difference.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, cast

from qnet.errors import InputError, QubitError, QubitLost, RunError
from qnet.wire.program_messages import (
    MAX_MATRIX_QUBITS,
    MAX_MIXED_QUBITS,
    Action,
    QubitReply,
    QubitRequest,
    QubitsLost,
    duration_of,
)

from .connection import Connection

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray

_MOST_UNANSWERED = 500  # requests in a row, so that a long circuit cannot fill the socket's queue


class Qubit:
    """One of a program's qubits, from `node.qubit()` or `session.pair()`. Gates take the node's times."""

    def __init__(self, owner: "Qubits", name: str, pair: int | None = None, goodness: float | None = None) -> None:
        self._owner, self._name = owner, name
        self._fate: Literal["", "measured", "freed", "lost"] = ""
        self.pair = pair
        """The id of the pair whose half it was, which is the same at both ends; or None."""
        self.goodness = goodness
        """That pair's fidelity in the worst case, before it moved to this qubit."""

    def __repr__(self) -> str:
        return f"<Qubit {self._name} at {self._owner.node}{self._fate and ', '}{self._fate}>"

    @property
    def active(self) -> bool:
        """False once it is measured, freed or lost."""
        return not self._fate

    async def x(self) -> None:
        """The Pauli X gate."""
        await self._gate("x")

    async def y(self) -> None:
        """The Pauli Y gate."""
        await self._gate("y")

    async def z(self) -> None:
        """The Pauli Z gate."""
        await self._gate("z")

    async def h(self) -> None:
        """The Hadamard gate."""
        await self._gate("h")

    async def s(self) -> None:
        """The phase gate, diag(1, i)."""
        await self._gate("s")

    async def t(self) -> None:
        """The gate diag(1, exp(iπ/4))."""
        await self._gate("t")

    async def rx(self, angle: float) -> None:
        """Rotate about X by an angle in radians: exp(−i·angle·X/2)."""
        await self._gate("rx", angle=_radians(angle))

    async def ry(self, angle: float) -> None:
        """Rotate about Y by an angle in radians."""
        await self._gate("ry", angle=_radians(angle))

    async def rz(self, angle: float) -> None:
        """Rotate about Z by an angle in radians."""
        await self._gate("rz", angle=_radians(angle))

    async def cnot(self, target: "Qubit") -> None:
        """The controlled X gate, with this qubit as the control."""
        await self._gate("cnot", target)

    async def cz(self, target: "Qubit") -> None:
        """The controlled Z gate."""
        await self._gate("cz", target)

    async def apply(self, matrix: "ArrayLike", *others: "Qubit") -> None:
        """Apply any unitary to this qubit and the others. This qubit is the matrix's most significant bit."""
        await self._gate("matrix", *others, matrix=_unitary(matrix, 1 + len(others)))

    async def measure(self, basis: str | Sequence[float] = "Z", *, keep: bool = False) -> int:
        """Measure in "X", "Y" or "Z", or along any direction (x, y, z) of the Bloch sphere, where 0 means along it.

        That frees the qubit, unless `keep` leaves it in memory in the state that was found.
        """
        if isinstance(basis, str) and basis.upper() in ("X", "Y", "Z"):
            names = self._names()
            if not keep:
                self._owner.retire(self, "measured")
            named = cast("Literal['X', 'Y', 'Z']", basis.upper())
            reply = await self._owner.ask(QubitRequest("measure", names, basis=named, keep=bool(keep)))
            return cast("int", reply.outcome)
        polar, azimuth = _direction(basis)
        await self.rz(-azimuth)
        await self.ry(-polar)
        outcome = await self.measure(keep=keep)
        if keep:
            await self.ry(polar)
            await self.rz(azimuth)
        return outcome

    async def free(self) -> None:
        """Give the qubit back without measuring it. Nothing happens if it is gone already."""
        self._owner.free([self])

    async def density_matrix(self, *others: "Qubit", whole: bool = False) -> "NDArray[np.complex128]":
        """For debugging: the state of this qubit and the others, without disturbing it.

        Noise is sampled, so this is the state in this one run, unless the scenario's `formalism` is "dm".
        With `whole`, every qubit that is joined with these follows them, also those at other nodes.
        """
        import numpy as np

        self._owner.inspected = True
        reply = await self._owner.ask(QubitRequest("inspect", self._names(*others), whole=bool(whole)))
        return np.array(reply.matrix).view(np.complex128).reshape(math.isqrt(len(reply.matrix) // 2), -1)

    async def _gate(self, action: Action, *others: "Qubit", **details: Any) -> None:
        request = QubitRequest(action, self._names(*others), **details)
        await (self._owner.ask(request) if others and self._owner.may_overflow else self._owner.tell(request))

    def _names(self, *others: "Qubit") -> tuple[str, ...]:
        """Check that these qubits can be used together."""
        qubits, node = (self, *others), self._owner.node
        for qubit in qubits:
            if not isinstance(qubit, Qubit):
                raise InputError(f"a Qubit is needed here, not {qubit!r}")
            if qubit._owner is not self._owner:
                raise QubitError(f"{qubit} is not this program's at {node}; a gate acts on one program's qubits")
            if qubit._fate == "lost":
                raise QubitLost(f"qubit {qubit._name} was lost when {node} went down")
            if qubit._fate:
                raise QubitError(f"qubit {qubit._name} at {node} is already {qubit._fate}, so it cannot be used")
        if len(set(qubits)) < len(qubits):
            raise InputError("the same qubit is given twice")
        if len(qubits) > MAX_MATRIX_QUBITS:
            raise QubitError(f"one matrix covers at most {MAX_MATRIX_QUBITS} qubits, not {len(qubits)}")
        return tuple(qubit._name for qubit in qubits)


class Qubits:
    """All of one program's qubits at one node, and its requests that await a reply."""

    def __init__(self, connection: Connection, node: str, new_name: Callable[[], str]) -> None:
        self._connection, self.node, self._new_name = connection, node, new_name
        assert connection.info
        ends = (node for node in connection.info.topology.nodes if node.role == "end")
        # Whether the network has enough qubits for a gate to make a register too large, in either formalism.
        self.may_overflow = sum(node.application_qubits for node in ends) > MAX_MIXED_QUBITS
        self._hardware = connection.info.topology.node[node].hardware
        self.active: dict[str, Qubit] = {}
        self._asked: dict[str, QubitRequest] = {}
        self._replies: dict[str, QubitReply | None] = {}  # of the requests for which a task still waits
        self._unanswered = 0
        self.inspected = False  # whether the program has asked for a state

    async def allocate(self, count: int) -> list[Qubit]:
        qubits = [self.adopt(self._new_name()) for _ in range(count)]
        try:
            await self.ask(QubitRequest("allocate", tuple(qubit._name for qubit in qubits)))
        except BaseException:
            self.free(qubits)
            raise
        return qubits

    def adopt(self, name: str, pair: int | None = None, goodness: float | None = None) -> Qubit:
        qubit = self.active[name] = Qubit(self, name, pair, goodness)
        return qubit

    def retire(self, qubit: Qubit, fate: Literal["measured", "freed", "lost"]) -> None:
        qubit._fate = fate
        self.active.pop(qubit._name, None)

    def free(self, qubits: Sequence[Qubit], fate: Literal["freed", "lost"] = "freed") -> None:
        if qubits := [qubit for qubit in qubits if qubit.active]:
            self._connection.post(self.node, QubitRequest("free", tuple(qubit._name for qubit in qubits)))
        for qubit in qubits:
            self.retire(qubit, fate)

    async def tell(self, request: QubitRequest) -> None:
        self._unanswered += 1
        if self._unanswered > _MOST_UNANSWERED or self._connection.over or duration_of(request, self._hardware):
            await self.ask(request)
        else:
            self._connection.post(self.node, request)

    async def ask(self, request: QubitRequest) -> QubitReply:
        request.call = call = self._new_name()
        self._asked[call], self._replies[call], self._unanswered = request, None, 0
        self._connection.post(self.node, request)
        try:
            await self._connection.wait(lambda: self._replies[call])
        finally:
            reply = self._replies.pop(call)
            self._asked.pop(call, None)
        if reply is None:
            raise RunError(f"the run ended before {self.node} had answered")
        if reply.lost:
            raise QubitLost(f"qubit {' or '.join(request.qubits)} was lost: {reply.error}")
        if reply.error:
            raise QubitError(reply.error)
        return reply

    def take(self, message: QubitReply | QubitsLost) -> None:
        if isinstance(message, QubitReply):
            if self._asked.pop(message.call, None):
                self._replies[message.call] = message
            return
        self.free([self.active[name] for name in message.qubits if name in self.active], "lost")
        for call, request in list(self._asked.items()):
            if not set(request.qubits).isdisjoint(message.qubits):
                self.take(QubitReply(call, error=f"{self.node} went down", lost=True))

    def repeat(self) -> None:
        """The node has restarted. It can still give new qubits; the bus has said which old ones are lost."""
        for request in self._asked.values():
            self._connection.post(self.node, request)


def _radians(angle: object) -> float:
    if not isinstance(angle, Real) or not math.isfinite(angle):
        raise InputError(f"an angle is a number of radians, not {angle!r}")
    return float(angle)


def _direction(basis: Any) -> tuple[float, float]:
    """The polar angle and the azimuth of a Bloch vector."""
    with suppress(TypeError, ValueError):
        x, y, z = map(float, () if isinstance(basis, str) else basis)
        if 0 < math.hypot(x, y, z) < math.inf:
            return math.atan2(math.hypot(x, y), z), cmath.phase(complex(x, y))
    raise InputError(f"the basis is X, Y or Z, or a direction (x, y, z), not {basis!r}")


def _unitary(matrix: "ArrayLike", qubits: int) -> tuple[float, ...]:
    import numpy as np

    size = 2**qubits
    try:
        array = np.array(matrix, dtype=complex, order="C")
    except (TypeError, ValueError):
        raise InputError(f"a gate's matrix is rows of numbers, not {matrix!r}") from None
    if array.shape != (size, size):
        shape = "×".join(map(str, array.shape)) or "a single number"
        raise InputError(f"a gate on {qubits} qubit{'s' * (qubits > 1)} needs a {size}×{size} matrix, not {shape}")
    if not (error := np.abs(array @ array.conj().T - np.eye(size)).max()) <= 1e-6:
        raise InputError(f"the matrix is not unitary: U·U† differs from the identity by {error:.2g}")
    return tuple(array.view(float).ravel().tolist())

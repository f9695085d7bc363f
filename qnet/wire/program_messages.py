"""The messages of quantum programs: their qubits, their sessions' pairs and their classical channel."""

from math import isfinite
from typing import Annotated, Literal

from msgspec import Meta, Struct

from qnet.model import NodeHardware

from .codec import Message, declare

MAX_REGISTER_QUBITS = 16  # that gates may join into one state vector, which then takes 1 MB
MAX_MIXED_QUBITS = 10  # that they may join into one density matrix, which then takes 16 MB
MAX_MATRIX_QUBITS = 6  # that one gate or one inspection may cover

Count = Annotated[int, Meta(ge=0, lt=2**48)]
Pauli = Annotated[int, Meta(ge=0, le=3)]  # x + 2z
Chance = Annotated[float, Meta(ge=0, le=1)]
Exponent = Annotated[float, Meta(ge=0)]
Decay = tuple[Exponent, Exponent]  # how far a qubit has relaxed and dephased: its time over T1, and over T2

Gate = Literal["x", "y", "z", "h", "s", "t", "rx", "ry", "rz", "cnot", "cz"]
Action = Literal["allocate", "measure", "free", "inspect", "matrix"] | Gate
SegmentKind = Literal["open", "part", "data", "refused", "close", "ack", "gone", "gone_ack"]


# Between a program and its own node.


@declare("qubit", "application")
class QubitRequest(Message):
    """A program acts on its qubits."""

    action: Action  # What to do: a gate by its name, "matrix" for any other gate, or one of the rest.
    qubits: tuple[str, ...]  # The program's own names for them; a controlled gate's control comes first.
    call: str = ""  # The name under which it wants a reply; empty if it wants none.
    angle: float = 0.0  # A rotation's angle in radians.
    matrix: tuple[float, ...] = ()  # The unitary, row by row, each entry as its real and imaginary part.
    basis: Literal["X", "Y", "Z"] = "Z"  # A measurement's basis.
    keep: bool = False  # Whether a measured qubit stays in memory.
    whole: bool = False  # Whether an inspection also covers every qubit that shares a state vector with these.

    def __post_init__(self) -> None:
        count = len(self.qubits)
        if self.action in ("allocate", "free"):
            fits = count > 0
        elif self.action in ("inspect", "matrix"):
            fits = 0 < count <= MAX_MATRIX_QUBITS and len(self.matrix) == 2 * 4**count * (self.action == "matrix")
        else:
            fits = count == (2 if self.action in ("cnot", "cz") else 1)
        if not (fits and len(set(self.qubits)) == count and isfinite(self.angle) and all(map(isfinite, self.matrix))):
            raise ValueError(f"{self.action} does not fit its qubits or its numbers")


def duration_of(request: QubitRequest, hardware: NodeHardware) -> float:
    """The seconds that it takes."""
    if request.action in ("free", "inspect"):
        return 0.0
    if request.action in ("allocate", "measure"):
        return len(request.qubits) * (hardware.init_time if request.action == "allocate" else hardware.measure_time)
    return hardware.two_qubit_gate_time if len(request.qubits) > 1 else hardware.single_qubit_gate_time


@declare("qubit_reply", "application")
class QubitReply(Message):
    """The answer to a request that asked for one."""

    call: str  # The request's `call`.
    outcome: int | None = None  # A measurement's result, as it was read.
    matrix: tuple[float, ...] = ()  # The density matrix that was asked for, laid out as a request's matrix.
    error: str = ""  # Why nothing was done.
    lost: bool = False  # Whether that is because the node does not have the qubit.


@declare("qubits_lost", "application")
class QubitsLost(Message):
    """A program is told, in its node's name, that these qubits went down with the node."""

    qubits: tuple[str, ...]  # The program's names for them.


@declare("want", "application")
class WantPairs(Message):
    """A program says how many of a session's pairs it wants. It repeats all that a restarted node must know."""

    demand: str  # The demand that makes the pairs.
    session: str  # The session's id at the demand's source.
    wanted: Count = 0  # How many pairs it has asked for in the whole session.
    received: Count = 0  # How many of them it has.
    last: int | None = None  # The id of the last one that it has.
    granted: int | None = None  # The id of the next one, if the other program is known to have got that already.
    size: Annotated[int, Meta(ge=1, le=1024)] = (
        1  # How many pairs come together; `last` and `granted` then end a packet.
    )


@declare("want_refused", "application")
class WantRefused(Message):
    """The node has no room for the halves that a program wants."""

    session: str  # The session's id at the demand's source.
    wanted: Count  # How many pairs the program still counts as having asked for.
    reason: str  # Why, for people to read.


@declare("half", "application")
class HalfReady(Message):
    """A program gets its half of a pair on which both ends have agreed."""

    demand: str  # The demand that made the pair.
    pair: int  # The pair's id; -1 for an early pair of a packet that was lost.
    session: str  # The session's id at the demand's source.
    index: Count  # The pair's place in the session, from 0.
    qubit: str = ""  # The half's name; empty if it was lost in a restart after the other end had taken its own.
    goodness: float = 0.0  # The pair's fidelity in the worst case, before it was moved.


@declare("segment", "application")
class Segment(Message):
    """One piece of a session's classical channel, between a program and its node."""

    kind: SegmentKind  # What it is. "data" ends a program's message, and a long one begins with "part"s.
    source: str  # The role that sent it.
    target: str  # The role that it is for.
    node: str  # The node at the far end, as the program on this hop sees it.
    session: str  # The sender's id for the session: its bus address, a slash and a name.
    to: str = ""  # The receiver's id for the session; empty while the sender does not know it.
    name: str = ""  # The name that tells apart several sessions between two roles.
    number: Count = 0  # Its place in the channel. An ack gives how many segments have arrived in order.
    data: str = ""  # Its content, as JSON.


# Between the two end nodes of a session.


@declare("classical", "session")
class RelayedSegment(Segment):
    """A segment on the fibre between the two nodes, where latency and faults act on it."""


@declare("half_offer", "session")
class HalfOffer(Message):
    """The destination holds a half, and proposes it as the session's next pair."""

    demand: str  # The demand that made the pair.
    pair: int  # The pair's id.
    session: str  # The session's id at the demand's source.
    index: Count  # The place in the session that the pair would take.
    slot: int  # The slot in which the half was ready.


@declare("half_verdict", "session")
class HalfVerdict(Message):
    """The source says which pair took a place in the session, or that the one on offer did not."""

    demand: str  # The demand that made the pair.
    pair: int  # The id of the pair that took the place, or of the one that is declined.
    session: str  # The session's id at the demand's source.
    index: Count  # The place in the session.
    taken: bool  # Whether the source's program has its half.
    not_before: int = 0  # After a decline, both ends hold the first pair that is ready in this slot or later.


# From a node to the bus, which holds the programs' states. These stand for physics, so no fault touches them.


@declare("evolve", "physical")
class Evolve(Message):
    """A program's request, with the noise that it meets at its node."""

    application: str  # The bus address of the program that owns the qubits.
    request: QubitRequest  # What the program asked for.
    errors: tuple[Pauli, ...] = ()  # The Pauli error that strikes each qubit first, which a device plug-in may add.
    draws: tuple[float, ...] = ()  # Only in older traces: the numbers that decided its outcomes.
    misread: tuple[bool, bool] = (False, False)  # Only in older traces: whether a 0, and a 1, was to be misread.
    decay: tuple[Decay, ...] = ()  # How far each qubit has relaxed and dephased since it was last used, as exponents.
    error: Chance = 0.0  # The chance that the request leaves a qubit fully mixed.
    joint: bool = False  # Whether that strikes all its qubits together, and not each by itself.
    readout_errors: tuple[Chance, Chance] = (0.0, 0.0)  # The chances that a 0, and that a 1, is read as the other.


@declare("adopt", "physical")
class AdoptHalf(Message):
    """A half leaves the network's Pauli frames, and becomes a program's qubit."""

    demand: str  # The demand that made the pair.
    pair: int  # The pair's id.
    peer: str  # The node that has the other half.
    application: str  # The bus address of the program that gets it.
    qubit: str  # The name under which that program knows it.
    frame: Pauli  # Its hidden bits, with this end's correction.
    move_error: Chance = 0.0  # The chance that its move to the program's qubit has left it fully mixed.
    decay: Decay = (0.0, 0.0)  # How far it has relaxed and dephased since that move, as exponents.


class HalfNoise(Struct, frozen=True):
    """What one half has met at its node."""

    op: Count  # The link or distillation that made it.
    spared: Chance  # The chance that the link, the move and the node's drift have not left it fully mixed.
    relaxed: Exponent  # The time that it has waited, over T1.
    dephased: Exponent  # The same over T2, with the share of the node's link attempts.
    pair: int = -1  # The id under which it was made. Under distributed control, each link of a pair has its own.


@declare("pair_noise", "physical")
class PairNoise(Message):
    """With density matrices, a device says what noise there was up to and in a gate, or until a pair was kept."""

    demand: str  # The demand's id.
    pair: int  # The pair's id.
    halves: tuple[HalfNoise, ...]  # The gate's two halves, or the one that an end keeps.
    op: Count | None = None  # The gate's index in its protocol; None for a half that is kept.
    method: str = ""  # Which gate it is: swap, bbpssw or dejmps.
    gate_error: Chance = 0.0  # That of the node at the time.

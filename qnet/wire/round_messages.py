"""The messages between the nodes of a path inside an adaptive window. Times are nanoseconds on the sender's clock."""

from typing import Annotated

from msgspec import Meta, Struct

from .codec import Message, declare

Bits = Annotated[int, Meta(ge=0, le=3)]  # a Pauli or a Pauli frame, as x + 2z
Time = Annotated[int, Meta(ge=0)]
Amount = Annotated[float, Meta(ge=0)]
Errors = tuple[float, float, float, float]  # A pair's chances of no error, and of an X, a Z and a Y error.
EarlyPairs = tuple[
    tuple[int, Errors], ...
]  # The ids of pairs that wait for the rest of their packet, with their errors.


class RoundMessage(Message, kw_only=True):
    """The fields that all messages of a round share."""

    demand: str  # The demand's id.
    pair: int  # The round's pair id.
    epoch: int  # The epoch that placed the flow.
    time: Time  # When the message leaves.
    held_up: Time = 0  # How long a fault delayed it. The bus fills this in, as a receiver's own clock would tell.
    resent: Time = 0  # How long after `time` this copy left; 0 for the original.
    asks: bool = False  # The sender is stuck, so a receiver that has answered before answers again.


@declare("ready", "link", flat=True)
class Ready(RoundMessage, kw_only=True):
    """One end of a link has its qubits free, and waits for the other."""

    op: int  # The link's index in its protocol.


@declare("attempting", "link", flat=True)
class Attempting(RoundMessage, kw_only=True):
    """One end of a link knows that both are ready. Attempts count from the later of the two ends' starts."""

    op: int  # The link's index in its protocol.
    start: Time  # When this end starts.
    fidelity: float  # The fidelity of the link setting that this end uses.
    phase: int = 0  # How far this end's clock is off. If the ends differ too much, their photons do not interfere.
    herald_after: Time | None = None  # Only in traces of earlier releases: when the station would answer.


class Wait(Struct, frozen=True, array_like=True):
    """How long one qubit has held its half of an operation's pair."""

    op: int  # The link or distillation that left the half there.
    stored: bool  # Whether the qubit is a storage qubit.
    seconds: Amount  # Until its next gate, or until the report if no gate follows.
    attempts: Amount  # The link attempts that its node made meanwhile.


@declare("round_report", "network", flat=True)
class RoundReport(RoundMessage, kw_only=True):
    """A node tells the path's first node how far it has come in a round."""

    results: tuple[tuple[int, Bits], ...] = ()  # Each of its gates so far, with the bits that it measured.
    first: int | None = None  # The time of its first herald.
    last: int = 0  # The time of its latest herald, or of the start of its latest gate.
    waits: tuple[Wait, ...] = ()  # Given once it has done all its operations, and empty until then.
    cause: str = ""  # Why it has given the round up, if it has.
    op: int = -1  # The operation that failed, or -1 for none in particular.
    lag: Time = 0  # The longest that one of the round's messages was late, as far as the sender knows.
    early: tuple[int, ...] = ()  # At the far end, the ids of the pairs that it stores for a packet.
    attempts: Amount = 0.0  # With those, the link attempts that it has made in the window.


@declare("round_end", "network", flat=True)
class RoundEnd(RoundMessage, kw_only=True):
    """The path's first node tells the others that a round is over, and when the next begins."""

    next_start: Time | None = None  # The earliest start of the next round; None if the window has no more.
    correction: Bits = 0  # The Pauli that turns the pair into Φ+.
    errors: Errors | None = None  # The pair's errors when this message is due at the far end; None if there is no pair.
    cause: str = ""  # Why there is no pair.
    node: str = ""  # The node at which the round failed.
    op: int = -1  # The operation that failed, or -1 for none in particular.
    lag: Time = 0  # The longest that one of the round's messages was late, as far as the sender knows.
    early: EarlyPairs = ()  # The stored pairs that may still share a packet with this one. If they are enough, they do.


ROUND_TYPES = frozenset(kind.TYPE for kind in (Ready, Attempting, RoundReport, RoundEnd))

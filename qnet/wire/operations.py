"""What a node asks of its device, and the answer. Times are nanoseconds on the node's clock."""

from msgspec import Struct

from .codec import Message, declare
from .parts import Step

OperationId = tuple[str, int, int]  # the demand, the pair, and the operation's index in its protocol

READ_OUT, MEASURE_KEPT = -1, -2  # the indices of an end's measurements, which are no part of a protocol


class DeviceOperation(Struct, tag_field="type", gc=False):
    """The fields that all operations share. To a device, the first three are only labels."""

    demand: str  # The demand's id.
    pair: int  # The pair's id.
    epoch: int  # The epoch that placed the flow.
    time: int  # When the node submits it.
    late: bool  # Whether the node is behind its schedule.
    interval: tuple[int, int] | None  # When it may run. None if it has slots of its own, counted from the pair's id.


class Attempt(DeviceOperation, tag="attempt"):
    """Attempt a link until it heralds or its time is up, and then move the half to the qubit that holds it.

    Its outcome is the time of the herald, or None. In slots of its own it is done when they end.
    """

    step: Step  # The link, with its peer and qubits.
    setting: int  # The index of the link's capability to run at.
    needed: int = 0  # The node has no use for a herald before this time, so the device need not wake it for one.


class Gate(DeviceOperation, tag="gate"):
    """Swap or distil. Its outcome is the measured bits, or None for a swap that failed."""

    step: Step  # The gate, with its method and qubits.


class Move(DeviceOperation, tag="move"):
    """Move a half to a storage qubit, where it waits for the rest of its packet. There is no answer."""

    qubit: str  # The qubit that holds the half.
    target: str  # The qubit that is to hold it.


class ReadOut(DeviceOperation, tag="read_out"):
    """An end's half is ready. With a basis it is measured, and the outcome is the bit. Without, there is no answer."""

    qubit: str  # The qubit that holds the half.
    basis: str  # X, Y or Z; empty to keep the half in its qubit.
    slot: int  # The slot in which it is ready.


class MeasureKept(DeviceOperation, tag="measure_kept"):
    """Measure a half that was kept, and free its qubit. The outcome is the bit."""

    qubit: str  # The qubit that holds the half.
    basis: str  # X, Y or Z.


class Release(DeviceOperation, tag="release"):
    """Discard what these qubits hold. There is no answer."""

    qubits: tuple[str, ...]  # The qubits to free.


AnyOperation = Attempt | Gate | Move | ReadOut | MeasureKept | Release


class Done(Struct, gc=False):
    """An operation has ended. A link's herald may be taken back by a second answer, whose outcome is None."""

    id: OperationId  # Which operation.
    time: int  # When it ended.
    outcome: int | None  # As the operation's description says.
    cause: str = ""  # Why there is no outcome, if it was not bad luck.


@declare("no_herald", "physical", passive=True)
class NoHerald(Message):
    """One end of a link sends its station no good photon for a time. It stands for physics, so no fault touches it."""

    demand: str  # The demand's id.
    pair: int  # The pair's id.
    op: int  # The link's index in its protocol.
    until: int  # The link cannot herald before this time.
    final: bool = False  # Whether the attempts end then, so that the link has failed.
    cause: str = ""  # Why, if it was not bad luck.


@declare("claim", "physical")
class Claim(Message):
    """A link's photons reach a shared station, and take one of its analysers. One end of the link tells the bus."""

    demand: str  # The demand's id.
    pair: int  # The pair's id.
    op: int  # The link's index in its protocol.
    peer: str  # The node at the link's other end.
    start: int  # When the attempts begin.
    end: int  # When they end.
    shortens: bool = False  # Whether the attempts of an earlier claim were broken off, and so end sooner.


@declare("no_analyser", "physical")
class NoAnalyser(NoHerald):
    """A shared station tells both ends of a link that all its analysers are taken."""

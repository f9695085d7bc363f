"""Every message that crosses the bus. docs/reference/records.md has a table of them. Times are nanoseconds."""

from typing import Literal

from qnet.model import Demand, Fault, Link, Node
from qnet.model.demand import Status, is_possible

from .codec import TYPES, Message, declare
from .operations import NoHerald as NoHerald
from .parts import Part
from .path_messages import Hello
from .round_messages import Bits as Bits


class _WithTerms(Message):
    """A message that carries a demand. Impossible terms make it malformed, so they reach no planner or store."""

    demand: str  # The demand's id.
    terms: Demand  # What the demand asks for.

    def __post_init__(self) -> None:
        if not (is_possible(self.terms) and self.terms.id == self.demand != ""):
            raise ValueError(f"{self.terms} is not a demand")


# Between the nodes of a path. A pair is named by its demand and the slot in which its instance starts.


@declare("link", "link", passive=True, flat=True)
class Handshake(Message):
    """One end of a link tells the other which operation it attempts."""

    demand: str  # The demand's id.
    pair: int  # The slot in which the pair's instance starts.
    epoch: int  # The epoch that placed the flow.
    op: int  # The operation's index in its protocol.
    fidelity: float  # The fidelity of the link setting that this end uses.
    phase: int = 0  # How far this end's clock is off. If the ends differ too much, their photons do not interfere.
    missed: bool = False  # Only in traces of earlier releases: no herald came.


@declare("outcome", "network", passive=True, flat=True)
class Outcome(Message):
    """A node's links are confirmed, and these are the results of its swaps and distillations."""

    demand: str  # The demand's id.
    pair: int  # The slot in which the pair's instance starts.
    epoch: int  # The epoch that placed the flow.
    results: tuple[tuple[int, Bits], ...]  # Each operation's index, with the bits that it measured.


@declare("failure", "network", passive=True)
class Failure(Message):
    """An instance failed; for its end nodes, and for neighbours that would wait in vain."""

    demand: str  # The demand's id.
    pair: int  # The slot in which the pair's instance starts.
    node: str  # The node at which it failed, or which stayed silent.
    op: int  # The operation that failed, or -1 for none in particular.
    cause: str  # Why it failed; docs/reference/results.md lists the causes.


# Between the two end nodes of a demand.


@declare("propose", "reservation")
class Propose(_WithTerms):
    """The source asks the destination to take part in a demand."""

    purpose: str = ""  # The label under which an application at the destination accepts it.
    scripted: bool = False  # It comes from the scenario, not from an application.


@declare("answer", "reservation")
class Answer(Message):
    """The destination agrees, declines, or says that the demand is over."""

    demand: str  # The demand's id.
    status: Status  # Where the demand stands.
    reason: str = ""  # Why it has that status.
    application: str = ""  # The bus address of the application that accepted it, if one did.
    delivered: int = 0  # Pairs delivered so far, so that a restarted source goes on counting.


@declare("close", "reservation")
class Close(Message):
    """One end has stopped."""

    demand: str  # The demand's id.
    status: Status  # Where the demand stands.
    last_slot: int  # Pairs that were ready by this slot still count.
    reason: str = ""  # Why it has that status.


@declare("confirm", "reservation")
class Confirm(Message):
    """The destination holds these pairs back, and asks the source whether to hand them over."""

    demand: str  # The demand's id.
    pairs: tuple[int, ...]  # The ids of all the pairs that await an answer.
    delivered: int = 0  # How many pairs it has handed over, so that a restarted source goes on counting.
    session: str = ""  # The session that the pairs are for; empty if they are for the demand's count.
    slot: int = 0  # The slot in which the first of them was ready.


@declare("confirm_ack", "reservation")
class ConfirmAck(Message):
    """The source tells the destination which of its pairs count."""

    demand: str  # The demand's id.
    taken: tuple[int, ...] = ()  # The latest pairs that the source has handed over, in that order.
    dropped: tuple[int, ...] = ()  # The pairs that it will never hand over.
    delivered: int = 0  # How many pairs it has handed over in all.
    session: str = ""  # The session that the pairs are for; empty if they are for the demand's count.
    not_before: int = 0  # Neither end holds back a pair that is ready before this slot.


# Between a node and the controller. A node ignores a controller whose `term` is lower than one it has seen.


@declare("register", "control")
class Register(Message):
    """A node's qubits, hardware and links as they are now."""

    incarnation: int  # When the node's process started, which tells a restart.
    version: int  # The number of the node's registration, which rises with each change.
    node: Node  # Its qubits and hardware.
    links: tuple[Link, ...]  # Its links, with their capabilities as last measured.
    sitting_out: str = ""  # Why it can take no part in schedules; empty if it can.


@declare("register_ack", "control", passive=True)
class RegisterAck(Message):
    """The controller has stored a registration."""

    term: int  # The controller's term of office.
    incarnation: int  # The registration's incarnation.
    version: int  # The registration's version.


@declare("heartbeat", "control", passive=True, flat=True)
class Heartbeat(Message):
    """A node is alive, runs this epoch, and knows this of its clock."""

    incarnation: int  # When the node's process started, which tells a restart.
    version: int  # The number of the node's registration, which rises with each change.
    epoch: int  # The epoch that it runs.
    sent: int  # When it sent this.
    offset: int = 0  # Its clock minus the controller's, as it estimates it.
    round_trip: int = 0  # How long its last heartbeat and the answer took.


@declare("heartbeat_ack", "control", passive=True, flat=True)
class HeartbeatAck(Message):
    """The controller's time stamps, from which the node estimates its clock's offset."""

    term: int  # The controller's term of office.
    sent: int  # The heartbeat's `sent`.
    received: int  # When the controller received the heartbeat.
    replied: int  # When the controller answered.
    registered: bool = True  # False asks the node to register again.


@declare("ping", "control")
class Ping(Message):
    """The controller missed a heartbeat and asks for one."""

    term: int  # The controller's term of office.


@declare("submit", "control")
class Submit(_WithTerms):
    """The source hands an agreed demand to the controller."""

    order: tuple[int, int]  # When it was made, and its place in the scenario. Earlier demands are admitted first.
    applications: tuple[str, str]  # The bus addresses of the applications at source and destination, or empty.
    wait: int | None = None  # What is left of its `max_wait`.
    serial: int = 0  # When it is renewed, the number of the decision that let it expire.


@declare("withdraw", "control")
class Withdraw(_WithTerms):
    """An end node tells the controller that a demand is over."""

    status: Status  # Where the demand stands.
    reason: str = ""  # Why it has that status.


@declare("decision", "control")
class Decision(Message):
    """The controller tells an end node where a demand stands."""

    term: int  # The controller's term of office.
    demand: str  # The demand's id.
    serial: int  # The decision's number. A higher one overrules a lower one.
    status: Status  # Where the demand stands.
    terms: Demand  # What the demand asks for.
    applications: tuple[str, str]  # The bus addresses of the applications at source and destination, or empty.
    reason: str = ""  # Why it has that status.
    fidelity: float = 0.0  # The fidelity that is promised, once it is admitted.
    delivered: int = 0  # How many pairs of its count both ends were last known to have.


@declare("counted", "control", passive=True)
class Counted(Message):
    """The destination tells the controller how far a count has come, so that it outlasts a restart of both ends."""

    demand: str  # The demand's id.
    delivered: int  # How many pairs both ends have.


@declare("decision_ack", "control", passive=True)
class DecisionAck(Message):
    """An end node has a decision."""

    demand: str  # The demand's id.
    serial: int  # The decision's number.


@declare("install", "control")
class Install(Message):
    """A node's part of the schedule that starts at `slot`."""

    term: int  # The controller's term of office.
    epoch: int  # The schedule's number.
    follows: int  # The committed epoch before it.
    slot: int  # The slot in which it takes effect.
    parts: tuple[Part, ...] = ()  # The node's share of each flow that is new to it.
    unchanged: tuple[tuple[str, int], ...] = ()  # The demand and epoch of each part that it already runs.
    committed: bool = False  # It is committed already, because the node is catching up.


@declare("install_ack", "control", passive=True)
class InstallAck(Message):
    """A node holds its part, or lacks one that was sent as unchanged."""

    epoch: int  # The epoch that was installed.
    complete: bool = True  # False asks for all its parts again.


@declare("commit", "control")
class Commit(Message):
    """The installed epoch takes effect at its slot."""

    term: int  # The controller's term of office.
    epoch: int  # The epoch that takes effect.


@declare("commit_ack", "control", passive=True)
class CommitAck(Message):
    """A node has switched, or will at the epoch's slot."""

    epoch: int  # The epoch that was committed.


# Between an application and its own node. Faults in the classical network do not touch these.


@declare("request", "application")
class PairRequest(_WithTerms):
    """An application asks for pairs."""

    purpose: str = ""  # The label under which an application at the destination accepts it.


@declare("listen", "application")
class Listen(Message):
    """An application wants to decide on the demands that come in for a purpose, or no longer does."""

    purpose: str = ""  # The purpose of the demands that it wants to hear of.
    on: bool = True  # False ends the listening.


@declare("incoming", "application")
class Incoming(Message):
    """The node asks its application whether to take part in a demand."""

    demand: str  # The demand's id.
    terms: Demand  # What the demand asks for.
    purpose: str = ""  # The label under which an application at the destination accepts it.


@declare("reply", "application")
class Reply(Message):
    """The application accepts or declines an incoming demand."""

    demand: str  # The demand's id.
    accept: bool  # Whether it takes part.
    reason: str = ""  # Why it declines.


@declare("cancel", "application")
class Cancel(Message):
    """An application wants no more pairs."""

    demand: str  # The demand's id.
    timed_out: bool = False  # It gave up because it had no answer within `max_wait`.

    def ending(self, terms: Demand) -> tuple[Status, str]:
        """The status and the reason that this gives the demand."""
        if self.timed_out and terms.max_wait is not None:
            return "rejected", f"timeout: {terms.src} did not answer within {terms.max_wait:g} s"
        return "completed", ""


@declare("update", "application")
class Update(Message):
    """The node tells its application where a demand stands."""

    demand: str  # The demand's id.
    status: Status  # Where the demand stands.
    reason: str = ""  # Why it has that status.
    fidelity: float = 0.0  # The fidelity that is promised, once it is admitted.


@declare("pair", "application")
class PairReady(Message):
    """A pair for the application: its outcome, or until when its qubit is kept."""

    demand: str  # The demand's id.
    pair: int  # The slot in which the pair's instance starts.
    goodness: float  # The pair's fidelity in the worst case.
    basis: str = ""  # The basis in which the qubit was measured; empty if it is kept.
    outcome: int | None = None  # The corrected result; None if the qubit is kept.
    expires: int | None = None  # When a kept qubit goes back to the schedule.
    packet: int | None = None  # The id of the last pair of its packet; None if pairs come singly.


@declare("no_pair", "application")
class NoPair(Message):
    """The application is told of an attempt that failed."""

    demand: str  # The demand's id.
    pair: int  # The slot in which the pair's instance starts.
    cause: str  # Why it failed; docs/reference/results.md lists the causes.


@declare("measure", "application")
class Measure(Message):
    """An application measures a kept pair's qubit."""

    demand: str  # The demand's id.
    pair: int  # The slot in which the pair's instance starts.
    basis: Literal["X", "Y", "Z"]  # The basis to measure in.


@declare("result", "application")
class Result(Message):
    """The outcome of that measurement."""

    demand: str  # The demand's id.
    pair: int  # The slot in which the pair's instance starts.
    outcome: int | None = None  # The corrected result; None if the pair had expired.


# From the bus itself.


@declare("gone", "run")
class Gone(Message):
    """An application has left, or its heartbeats have stopped."""

    application: str  # Its bus address.


@declare("caught_up", "run")
class CaughtUp(Message):
    """On the free-running clock, the bus says how far silence may be counted: later heartbeats may still be queued."""

    until: int  # The time up to which healthy processes have been heard.


@declare("back", "run")
class Back(Message):
    """An application is told, in its node's name, that the node has restarted."""


@declare("condition", "run")
class Condition(Message):
    """The state of a node's hardware. Only its physical layer sees this."""

    fibres: tuple[tuple[str, float, float], ...] = ()  # Each faulty fibre's peer, and factors on fidelity and rate.
    skew: int = 0  # How far the oscillator is ahead of the true time.
    memory: float | None = None  # A factor on how long the node's qubits last, if it is degraded.
    gates: float | None = None  # Likewise, a factor on the chance that a gate or a move has no error.
    device_faults: tuple[Fault, ...] = ()  # Those in force that the node's device plug-in defines.
    closed: tuple[str, ...] = ()  # The peers whose links are down for maintenance.


@declare("announce", "run")
class Announce(Message):
    """The bus tells the controller of all the maintenance that is under way or still to come."""

    maintenance: tuple[Fault, ...] = ()  # Each with its node or link, its `at` and its `duration`.


HEARTBEAT_TYPES = frozenset((Heartbeat.TYPE, HeartbeatAck.TYPE, Hello.TYPE))  # all that an idle network sends
CLASSICAL_LAYERS = ("link", "network", "reservation", "control", "session", "routing")
# What a fault's `type` may name.
FAULT_TARGETS = tuple(
    dict.fromkeys([*(name for name, cls in TYPES.items() if cls.LAYER in CLASSICAL_LAYERS), *CLASSICAL_LAYERS])
)

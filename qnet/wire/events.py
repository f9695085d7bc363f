"""What happens inside a process. Events go to the trace and to nobody else."""

from msgspec import Struct

from qnet.model import Demand, Fault, Flow, Instance, Protocol
from qnet.model.demand import Status

from .codec import Message, declare
from .messages import Bits


class OperationEvent(Message):
    """The fields that the events of links, swaps and distillations share."""

    demand: str  # The demand's id.
    pair: int  # The pair's id.
    epoch: int  # The epoch that placed the flow.
    op: int  # The operation's index in its protocol.
    slot: int  # Its first slot, counted from the start of the run.
    end: int  # The slot after its last.
    qubits: tuple[str, str]  # The two qubits of its `Step`.


@declare("entangle", "physical", flat=True)
class Entangled(OperationEvent):
    """A node attempted a link."""

    peer: str  # The node at the link's other end.
    fidelity: float  # The fidelity of the link setting.
    attempts: int  # How many attempts it made.
    herald: int | None  # A number that is the same at both ends of the pair; None if the window closed first.
    late: bool = False  # Whether it started after its first slot had passed.
    interval: tuple[int, int] | None = None  # In an adaptive window, the nanoseconds at which it began and ended.


@declare("swap", "physical", flat=True)
class Swapped(OperationEvent):
    """A node swapped two pairs."""

    result: Bits  # The two bits of the Bell measurement.
    late: bool = False  # Whether it started after its first slot had passed.
    interval: tuple[int, int] | None = None  # In an adaptive window, the nanoseconds at which it began and ended.
    failed: bool = False  # Whether the measurement failed, so that both pairs are lost.


@declare("distill", "physical", flat=True)
class Distilled(OperationEvent):
    """A node did its half of a distillation."""

    result: Bits  # The bit that it measured.
    late: bool = False  # Whether it started after its first slot had passed.
    interval: tuple[int, int] | None = None  # In an adaptive window, the nanoseconds at which it began and ended.


@declare("move", "physical", flat=True)
class Moved(Message):
    """An end node moved its half to a storage qubit, where it waits for the rest of its packet."""

    demand: str  # The demand's id.
    pair: int  # The pair's id.
    qubits: tuple[str, str]  # The qubit that held the half, and the one that holds it now.
    interval: tuple[int, int]  # The nanoseconds at which the move began and ended.


@declare("readout", "physical", flat=True)
class Readout(Message):
    """An end node's qubit is ready."""

    demand: str  # The demand's id.
    pair: int  # The pair's id.
    qubit: str  # The qubit that holds this half of the pair.
    frame: Bits | None  # The qubit's hidden bits, which only the auditor may read. None if the device has none.
    kept: bool = False  # Whether it stays in memory instead of being measured.
    at: int | None = None  # In an adaptive window, the time in nanoseconds.


@declare("release", "physical", flat=True)
class Released(Message):
    """Qubits were freed: their instance failed, or their kept pair is used up."""

    demand: str  # The demand's id.
    pair: int  # The pair's id.
    qubits: tuple[str, ...]  # The qubits that are free again.


@declare("compute", "physical")
class Computed(Message):
    """A node began a program's gate, initialisation or measurement that takes time."""

    application: str  # The bus address of the program.
    action: str  # What it asked for.
    interval: tuple[int, int]  # The nanoseconds at which it begins and ends.


@declare("overrun", "network")
class Overrun(Message):
    """A node was so late that it gave up these operations."""

    demand: str  # The demand's id.
    pair: int  # The pair's id.
    operations: int  # How many it gave up.


@declare("deliver", "entanglement", flat=True)
class Delivered(Message):
    """An end node handed over its half of a pair. A kept pair has no outcome yet."""

    demand: str  # The demand's id.
    pair: int  # The pair's id.
    correction: Bits = 0  # The Pauli that this end applied.
    basis: str = ""  # The basis in which the qubit was measured; empty if it is kept.
    outcome: int | None = None  # The corrected result; None if the qubit is kept.
    estimate: float | None = None  # This end's estimate of the pair's fidelity; None if it is the protocol's.
    packet: int | None = None  # The id of the last pair of its packet; None if pairs come singly.


@declare("consume", "entanglement")
class Consumed(Message):
    """A kept pair was measured, or expired without an outcome."""

    demand: str  # The demand's id.
    pair: int  # The pair's id.
    basis: str = ""  # The basis in which the qubit was measured; empty if it expired.
    outcome: int | None = None  # The corrected result; None if it expired.


@declare("fail", "entanglement")
class Failed(Message):
    """An end node learnt that an instance yields no pair."""

    demand: str  # The demand's id.
    pair: int  # The pair's id.
    node: str  # The node at which it failed, or which stayed silent.
    op: int  # The operation that failed, or -1 for none in particular.
    cause: str  # Why it failed; docs/reference/results.md lists the causes.


@declare("demand", "reservation")
class Demanded(Message):
    """An application at the source, or the scenario, made a demand."""

    demand: str  # The demand's id.
    terms: Demand  # What the demand asks for.


@declare("status", "reservation")
class StatusChanged(Message):
    """The controller or an end node changed a demand's status."""

    demand: str  # The demand's id.
    status: Status  # Where the demand stands.
    reason: str = ""  # Why it has that status.
    cancelled: bool = False  # An application ended it.


class PackedFlow(Struct, frozen=True):
    """A flow with each protocol written once, and the epoch that placed it."""

    demand: str  # The demand's id.
    epoch: int  # The epoch that placed the flow.
    cycle: int  # The number of slots after which it repeats.
    first_slot: int  # No instance starts before this slot.
    instances: tuple[tuple[Protocol, tuple[int, ...]], ...]  # Each protocol, with its starts in the cycle.

    @classmethod
    def pack(cls, flow: Flow, epoch: int) -> "PackedFlow":
        starts: dict[Protocol, list[int]] = {}
        for instance in flow.instances:
            starts.setdefault(instance.protocol, []).append(instance.start)
        return cls(flow.demand, epoch, flow.cycle, flow.first_slot, tuple((p, tuple(s)) for p, s in starts.items()))

    def unpack(self) -> Flow:
        instances = (Instance(start, protocol) for protocol, starts in self.instances for start in starts)
        return Flow(self.demand, self.cycle, tuple(sorted(instances, key=lambda i: i.start)), self.first_slot)


@declare("epoch", "control")
class Committed(Message):
    """The controller committed a schedule."""

    epoch: int  # The schedule's number.
    slot: int  # The slot in which it takes effect.
    cycle: int  # The number of slots after which the whole schedule repeats.
    flows: tuple[PackedFlow, ...] = ()  # The flows that are new or have moved.
    removed: tuple[str, ...] = ()  # The demands whose flows end.
    restored: bool = False  # A controller has started, and repeats the stored epoch with all its flows.


@declare("route", "control")
class Routed(Message):
    """Under distributed control, a demand's source chose a path, or gave its path up."""

    demand: str  # The demand's id.
    epoch: int  # The path's number, which rises with each new one. Its operations carry it.
    path: tuple[str, ...] = ()  # Its nodes, from the source; empty if the demand now has none.
    fidelities: tuple[float, ...] = ()  # The setting of each of its links.
    pumps: tuple[int, ...] = ()  # How many more pairs each link distils into its first.


@declare("switch", "control")
class Switched(Message):
    """A node runs this epoch from this slot."""

    epoch: int  # The schedule's number.
    slot: int  # The first slot in which the node runs it.


@declare("notice", "control")
class Noticed(Message):
    """A process saw a change in the network, such as a silent node or a dark fibre."""

    what: str  # The kind of change, such as node_silent or link_dark.
    about: tuple[str, ...]  # A node, the controller, or the ends of a link.
    detail: str = ""  # More about it, for people to read.


@declare("discard", "control")
class Discarded(Message):
    """A message was dropped on receipt."""

    sender: str  # Who sent it.
    message: str  # Its type.
    cause: str  # One of corrupt, oversized, unknown, malformed, unexpected, late and deposed.
    demand: str = ""  # The demand that it named, if any.
    pair: int | None = None  # The pair that it named, if any.


@declare("plan_late", "control")
class PlanLate(Message):
    """On the free-running clock, a plan was ready too late for its boundary, and is made again."""

    began: int  # The time at which planning began.
    allowed: int  # The time that it had.
    took: int  # The time that it took.


@declare("overload", "run")
class Overloaded(Message):
    """The machine did not keep up with the free-running clock. It is recorded again when that gets worse."""

    process: str  # The one that fell behind.
    behind: float  # By how many wall seconds.
    suggested_speed: float  # An estimate of the speed at which it would have kept up.


@declare("fault", "run")
class FaultBegan(Message):
    """A fault was injected."""

    id: int  # The fault's number in the run.
    fault: Fault  # The fault without its duration, which is not known yet if it is healed by hand.


@declare("heal", "run")
class FaultEnded(Message):
    """A fault ended."""

    id: int  # The fault's number in the run.


@declare("end", "run")
class RunEnded(Message):
    """The last record of a complete trace."""

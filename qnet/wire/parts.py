"""A node's own part of a schedule, as the controller sends it."""

from functools import cached_property
from typing import Annotated, Literal

from msgspec import Meta, Struct

from qnet.model import NodeHardware, Operation

Count = Annotated[int, Meta(ge=0)]
Starts = Annotated[tuple[Count, ...], Meta(min_length=1)]


class Step(Struct, frozen=True, omit_defaults=True):
    """One operation, as one of its nodes sees it. Slots count from the start of the instance."""

    op: Count  # The operation's index in its protocol.
    kind: Literal["link", "swap", "distill"]  # What the operation does.
    start: Count  # Its first slot.
    end: Count  # The slot after its last.
    qubits: tuple[str, str]  # A link's communication and holding qubit, a swap's two, or the kept and the measured one.
    peer: str = ""  # The other node of a link or a distillation.
    fidelity: float = 0.0  # The fidelity that a link must reach.
    move_time: float = 0.0  # Seconds at the end of a link's window that the slower end needs for its move.
    method: str = ""  # Which gate it is: swap, bbpssw or dejmps.
    after: tuple[Count, ...] = ()  # In an adaptive window, the operations of this node that must have ended first.


class Ending(Struct, frozen=True, dict=True):
    """What an end node needs to turn the path's outcomes into a pair."""

    qubit: str  # The qubit that holds this end's half.
    ready: Count  # The slot in which the pair is ready, counted from the start of the instance.
    span: Count  # The slot in which the instance gives its qubits back, counted likewise.
    fidelity: float  # The pair's fidelity in the worst case.
    reporters: tuple[str, ...]  # The other nodes that have an outcome to send.
    gates: tuple[tuple[Count, str, Count, Count], ...]  # Each gate's operation, method and two inputs, inputs first.

    @cached_property
    def distills(self) -> bool:
        return any(method != "swap" for _, method, _, _ in self.gates)


class PacketRules(Struct, frozen=True):
    """How an end node gathers pairs into packets."""

    size: Annotated[int, Meta(ge=1)]  # The pairs in a packet.
    window: Count | None  # The most nanoseconds from the decision on its first pair to that on its last.
    separation: Count  # The least slots between two packets.
    storage: tuple[str, ...]  # This end's qubits for the pairs that wait for the last.


class RoundRules(Struct, frozen=True, omit_defaults=True):
    """What a node needs to run rounds in an adaptive window. Times are nanoseconds."""

    slots: Annotated[int, Meta(ge=1)]  # The window's length.
    hold: Count  # The slots for which the ends keep each pair.
    delay_to: dict[str, Count]  # How long a message takes to each node of the path that this one talks to.
    cutoff: Count | None = None  # The longest time from a round's first herald to its last herald or gate.
    tail: Count = 0  # How long after that the first node may still get the round's last report.
    distills: bool = False  # Whether the protocol distils, so that each gate is reported at once.
    ops: tuple[Operation, ...] = ()  # The whole protocol. Only the path's first node, which decides rounds, gets it.
    hardware: dict[str, NodeHardware] = {}  # The hardware of every node of the path; likewise.
    drift: dict[str, float] = {}  # For each node that drifts, the most that it spoils of its links' pairs; likewise.
    packet: PacketRules | None = None  # Only an end node has them, and only if the demand asks for packets.


class ProtocolPart(Struct, frozen=True, omit_defaults=True, dict=True):
    """One node's share of one protocol."""

    steps: Annotated[tuple[Step, ...], Meta(min_length=1)]  # Its operations, in the order in which they start.
    ending: Ending | None = None  # Only an end node has one.
    rounds: RoundRules | None = None  # Only the protocol of an adaptive window has them.

    @cached_property
    def links(self) -> dict[int, Step]:
        return {step.op: step for step in self.steps if step.kind == "link"}

    @cached_property
    def sequence(self) -> tuple[tuple[Step, int | None], ...]:
        """Each step, with the start of the one after it."""
        return tuple(zip(self.steps, [*(step.start for step in self.steps[1:]), None], strict=True))

    @cached_property
    def followers(self) -> dict[int | None, tuple[Step, ...]]:
        """For each operation, the steps that name it in `after`. Those that name none are under None."""
        keys = (None, *(step.op for step in self.steps))
        return {key: tuple(step for step in self.steps if key in (step.after or (None,))) for key in keys}


class Part(Struct, frozen=True):
    """One node's share of one flow."""

    demand: str  # The demand's id.
    epoch: int  # The epoch that placed the flow. It stays while later epochs leave the flow alone.
    ends: tuple[str, str]  # The two end nodes.
    cycle: Annotated[int, Meta(ge=1)]  # The number of slots after which the flow repeats.
    first_slot: int  # No instance starts before this slot.
    instances: tuple[tuple[ProtocolPart, Starts], ...]  # Its share of each protocol, with the starts in the cycle.

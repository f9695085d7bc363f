"""What a node knows of the instances that it takes part in, and for how long."""

from qnet.wire.causes import DiscardCause
from qnet.wire.core import Refused
from qnet.wire.messages import Failure, Handshake, Outcome
from qnet.wire.parts import Part, ProtocolPart, Step

from .agenda import Agenda

_Key = tuple[str, int]  # demand and pair


class Execution:
    """One node's progress through one instance.

    Messages may arrive before the node's own first step, so `part` and `protocol` are only set by `begin`.
    """

    part: Part
    protocol: ProtocolPart

    def __init__(self, demand: str, pair: int) -> None:
        self.demand, self.pair = demand, pair
        self.begun = self.done = self.timed_out = self.delivered = False
        self.handshakes: dict[tuple[str, int], Handshake] = {}  # by sender and operation
        self.outcomes: dict[str, Outcome] = {}  # by sender
        self.failure: Failure | None = None

    def begin(self, part: Part, protocol: ProtocolPart) -> None:
        self.part, self.protocol, self.epoch = part, protocol, part.epoch
        self.begun = True
        self.late = self.reported = False
        self.next_step = self.deadline = 0
        self.backoff = 1  # slots until the next look for a missing message
        self.held: list[str] = []  # the qubits that it occupies
        self.unconfirmed: list[tuple[Step, Handshake]] = []  # links that await the peer's handshake, with our own
        self.results: list[tuple[int, int]] = []  # the bits that this node measured, by operation
        self.basis, self.reading = "", 0  # a direct measurement, before correction
        self.interval: tuple[int, int] | None = None  # in a round, the nanoseconds of its current operation
        self.ready_slot = self.expires = 0  # at an end: when the pair is handed over, and the time when its hold ends
        self.goodness = protocol.ending.fidelity if protocol.ending else 0.0  # what the application is told


class Executions:
    """A node's executions, by demand and pair. Of a finished one only the fate is kept, which saves memory."""

    def __init__(self, agenda: Agenda, wait: int) -> None:
        self._agenda, self._wait = agenda, wait
        self._remembered = 2 * wait  # slots for which an instance is remembered; it grows with the protocols
        self._open: dict[_Key, Execution] = {}
        self._past: dict[_Key, str] = {}
        self._swept = 0

    def expect(self, parts: tuple[Part, ...]) -> None:
        """Remember instances for long enough: a message may arrive a whole protocol's length before it is used."""
        for protocol in (protocol for part in parts for protocol, _ in part.instances):
            last = protocol.ending.span if protocol.ending else protocol.steps[-1].end
            self._remembered = max(self._remembered, last + 2 * self._wait)

    def addressed(self, demand: str, pair: int) -> Execution | None:
        """The execution that a message is about, or None if it has finished."""
        key = demand, pair
        execution = self._open.get(key)
        if execution is None:
            fate = self._past.get(key)
            if fate == "timed_out" or abs(pair - self._agenda.slot) > self._remembered:
                raise Refused(DiscardCause.LATE)
            if fate is None:
                execution = self._open[key] = Execution(demand, pair)
        return execution

    def begin(self, part: Part, protocol: ProtocolPart, pair: int) -> Execution | None:
        """Start an execution. Return None if this instance was started before."""
        key = part.demand, pair
        execution = self._open.get(key) or Execution(part.demand, pair)
        if execution.begun or key in self._past:
            return None
        self._open[key] = execution
        execution.begin(part, protocol)
        return execution

    def running(self) -> list[Execution]:
        return [execution for execution in self._open.values() if execution.begun]

    def close(self, execution: Execution) -> None:
        key = execution.demand, execution.pair
        if self._open.get(key) is execution:
            del self._open[key]
            self._past[key] = "delivered" if execution.delivered else "timed_out" if execution.timed_out else "over"

    def forget_from(self, slot: int) -> None:
        """The clock was set back, so slots will come again. Only a pair that was delivered must not be made twice."""
        self._open = {key: execution for key, execution in self._open.items() if key[1] <= slot}
        self._past = {key: fate for key, fate in self._past.items() if key[1] <= slot or fate == "delivered"}

    def forget_old(self) -> None:
        slot = self._agenda.slot
        if abs(slot - self._swept) >= self._remembered:
            self._swept, oldest = slot, slot - self._remembered
            self._open = {
                key: execution for key, execution in self._open.items() if key[1] >= oldest or execution.begun
            }
            self._past = {key: fate for key, fate in self._past.items() if key[1] >= oldest}

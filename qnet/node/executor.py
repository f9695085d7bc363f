"""The executor runs protocols' operations on the device, and keeps the table of qubits up to date.

It does not decide when. A policy tells it to start an operation or to stop an execution, and hears from it when an
operation has ended. Everything happens in the order of emulated time, whether it comes from the agenda or the device.
"""

from collections.abc import Callable
from heapq import heappop
from typing import Any, Protocol

from msgspec import Struct

from qnet.wire.causes import FailureCause
from qnet.wire.codec import Outbox
from qnet.wire.events import Overrun
from qnet.wire.messages import Failure
from qnet.wire.operations import (
    MEASURE_KEPT,
    READ_OUT,
    Attempt,
    Done,
    Gate,
    MeasureKept,
    Move,
    OperationId,
    ReadOut,
    Release,
)
from qnet.wire.parts import Part, ProtocolPart, Step
from qnet.wire.round_messages import Errors
from qnet.wire.timing import NEVER

from .agenda import Agenda
from .device import Device
from .qubits import Occupant, QubitTable

NO_OPERATION = -1  # in a failure that belongs to no one operation
_CAUSES = {cause.value: cause for cause in FailureCause}

Interval = tuple[int, int] | None  # when an operation may run; None if it has slots of its own


class Supervisor(Protocol):
    """What the executor tells a policy."""

    def step_done(self, execution: Any, step: Step, done: Done) -> None:
        """An operation has succeeded."""

    def fail(self, execution: Any, op: int, cause: FailureCause, time: int) -> None:
        """The execution cannot yield a pair."""


class Execution(Struct, eq=False):
    """One node's part in one try at a pair: an instance with fixed slots, or one round of a window."""

    supervisor: Supervisor
    part: Part
    protocol: ProtocolPart
    demand: str
    pair: int
    epoch: int
    running: dict[int, Step] = {}  # the operations that the device has yet to answer
    results: list[tuple[int, int]] = []  # each gate's operation, with the bits that this node measured
    over: bool = False  # it starts no more operations
    late: bool = False  # its current operation is behind the schedule
    timed: bool = False  # its operations have intervals, not slots
    failure: Failure | None = None
    # The rest is for an end node.
    qubit: str = ""  # that holds its half of the finished pair
    earlier: tuple["Execution", ...] = ()  # the other pairs of the packet that it completes
    kept: bool = False  # its half is still in the schedule's qubit, for an application
    for_session: bool = False  # its half went to a quantum program's session
    basis: str = ""  # of its measurement
    reading: int | None = None  # the measured bit, before correction
    correction: int | None = None  # known once the pair is known to be good
    errors: Errors | None = None  # the end's estimate of the pair, if it has a better one than the protocol's
    ready_slot: int = 0  # in which the pair is handed over
    expires: int = 0  # when its hold ends

    @property
    def goodness(self) -> float:
        """The fidelity that the application is told."""
        assert self.protocol.ending
        return self.protocol.ending.fidelity if self.errors is None else self.errors[0]


class Executor:
    def __init__(self, agenda: Agenda, device: Device, qubits: QubitTable, outbox: Outbox) -> None:
        self._agenda, self._device, self._outbox = agenda, device, outbox
        self._submit = device.submit
        self._table, self.qubits = qubits, qubits.taken
        self.open: dict[tuple[str, int], Execution] = {}  # by demand and pair; policies add and remove them
        self._measuring: dict[OperationId, tuple[Callable[[Execution, int], None], Execution]] = {}
        self.busy_until = -1  # the end of a program's latest gate, during which an exclusive node does nothing else
        self.sitting_out = False  # the node's clock cannot be trusted, so it starts no operation

    def run(self, time: int) -> int:
        """Do what is due by this time on the node's clock, and return when there is more."""
        entries, device = self._agenda.entries, self._device
        while True:
            answer = device.due
            if entries and (entry := entries[0])[0] < answer:
                due, _, _, action, subject, owner = entry
                if owner is not None and owner.over:
                    heappop(entries)
                elif due > time:
                    return due
                else:
                    heappop(entries)
                    action(due, subject)
            elif answer > time:
                return answer
            elif (done := device.poll(time)) is not None:
                demand, pair, op = done.id
                execution, outcome = self.open.get((demand, pair)), done.outcome
                if op < 0 or outcome is None or execution is None or op not in execution.running:
                    self._take_other(done, execution)
                    continue
                step = execution.running.pop(op)
                if step.kind != "link":
                    execution.results.append((op, outcome))
                elif (occupant := self.qubits.get(step.qubits[1])) is not None and occupant.owner is execution:
                    occupant.since = outcome
                execution.supervisor.step_done(execution, step, done)

    def obstacle(self, execution: Execution, lag: int, allowed: int, operations: int) -> FailureCause | None:
        """Why the execution cannot go on, if it cannot. `operations` are given up if it lags by more than `allowed`."""
        if lag > allowed:
            self._outbox.record(Overrun(execution.demand, execution.pair, operations))
            return FailureCause.LATE
        return FailureCause.CLOCK if self.sitting_out else None

    def attempt(
        self, execution: Execution, step: Step, setting: int, time: int, interval: Interval, needed: int = 0
    ) -> None:
        execution.running[step.op] = step
        self.qubits[step.qubits[1]] = Occupant(execution, step.op, step.peer)
        e = execution
        self._submit(Attempt(e.demand, e.pair, e.epoch, time, e.late, interval, step, setting, needed))

    def gate(self, execution: Execution, step: Step, time: int, interval: Interval) -> bool:
        """Return False, and do nothing, unless both qubits hold halves of this execution."""
        qubits, (kept, spent) = self.qubits, step.qubits
        first, second = qubits.get(kept), qubits.get(spent)
        if not (first and second and first.owner is second.owner is execution and first.since != NEVER != second.since):
            return False
        del qubits[spent]
        if step.kind == "swap":
            del qubits[kept]
        else:
            first.op, first.partner, first.since = step.op, step.peer, time
        execution.running[step.op] = step
        e = execution
        self._submit(Gate(e.demand, e.pair, e.epoch, time, e.late, interval, step))
        return True

    def move(self, execution: Execution, target: str, interval: tuple[int, int]) -> None:
        e = execution
        self.qubits[target] = self.qubits.pop(e.qubit, Occupant(e, since=interval[0]))
        self._submit(Move(e.demand, e.pair, e.epoch, interval[0], e.late, interval, e.qubit, target))
        e.qubit = target

    def keep(self, execution: Execution, time: int) -> None:
        e, interval = execution, (time, time) if execution.timed else None
        self._submit(ReadOut(e.demand, e.pair, e.epoch, time, e.late, interval, e.qubit, "", e.ready_slot))

    def measure(self, execution: Execution, time: int, then: Callable[[Execution, int], None]) -> None:
        """Measure a half as soon as it is ready, in the execution's basis. `then` gets the bit."""
        e, interval = execution, (time, time) if execution.timed else None
        self.qubits.pop(e.qubit, None)
        self._measuring[e.demand, e.pair, READ_OUT] = then, e
        self._submit(ReadOut(e.demand, e.pair, e.epoch, time, e.late, interval, e.qubit, e.basis, e.ready_slot))

    def measure_kept(self, execution: Execution, time: int, then: Callable[[Execution, int], None]) -> None:
        e = execution
        self.qubits.pop(e.qubit, None)
        self._measuring[e.demand, e.pair, MEASURE_KEPT] = then, e
        self._submit(MeasureKept(e.demand, e.pair, e.epoch, time, False, None, e.qubit, e.basis))

    def stop(self, execution: Execution, time: int) -> None:
        """Break off its operations, and free its qubits."""
        execution.over = True
        if execution.running:
            for op, step in execution.running.items():
                self._device.cancel((execution.demand, execution.pair, op), time)
                occupant = self.qubits.get(step.qubits[1])
                if occupant and occupant.owner is execution and occupant.since == NEVER:
                    del self.qubits[step.qubits[1]]
            execution.running.clear()
        self.release(execution, time)

    def release(self, execution: Execution, time: int) -> None:
        execution.kept = False
        if self.qubits and (held := self._table.held_by(execution)):
            for qubit in held:
                del self.qubits[qubit]
            self._submit(Release(execution.demand, execution.pair, execution.epoch, time, False, None, held))

    def _take_other(self, done: Done, execution: Execution | None) -> None:
        """The answer is about a measurement, a failure, or an operation that nobody waits for any more."""
        op = done.id[2]
        if op < 0:
            if waiting := self._measuring.pop(done.id, None):
                waiting[0](waiting[1], done.outcome or 0)
        elif done.outcome is None and execution is not None and not execution.over:
            cause = FailureCause.NO_HERALD if op in execution.protocol.links else FailureCause.SWAP
            execution.supervisor.fail(execution, op, _CAUSES.get(done.cause, cause), done.time)

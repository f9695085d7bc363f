"""An outside program as a node's `Device`. Each operation is one step of the program, and so is each wake-up."""

from heapq import heapify, heappop, heappush
from itertools import count

from qnet.model.scenario import BUS
from qnet.node.core import NodeCore
from qnet.wire.codec import Message, Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.messages import Condition
from qnet.wire.operations import (
    MEASURE_KEPT,
    READ_OUT,
    AnyOperation,
    Attempt,
    Done,
    Gate,
    MeasureKept,
    NoHerald,
    OperationId,
    ReadOut,
)
from qnet.wire.timing import NEVER

from .core import ExternalCore
from .device_events import DeviceEvents, Stations
from .program import Program
from .protocol import Cancellation, DeviceReply, Json
from .status import ReportedStatus
from .values import Flaw, plain


def operation_id(operation: AnyOperation) -> OperationId | None:
    """None for one that gets no answer."""
    if isinstance(operation, Attempt | Gate):
        return operation.demand, operation.pair, operation.step.op
    if isinstance(operation, MeasureKept):
        return operation.demand, operation.pair, MEASURE_KEPT
    return (operation.demand, operation.pair, READ_OUT) if isinstance(operation, ReadOut) and operation.basis else None


class ExternalDevice(ReportedStatus):
    def __init__(self, program: Program, config: NodeConfig) -> None:
        super().__init__(config)
        self._program, self._slot = program, config.timing.slot
        self._peers = [link.other(config.node.name) for link in config.links]
        self._core = ExternalCore(program, "device", config.node.name, config.timing, DeviceReply, [*self._peers, BUS])
        self._stations = Stations(config)
        self._own_events = False
        self._events: DeviceEvents | None = None  # None if the program records them
        self._awaited: dict[OperationId, AnyOperation] = {}
        self._answers: list[tuple[int, int, Done, AnyOperation | None]] = []  # a heap of those held until their time
        self._order = count(1)
        self._wake = self.due = NEVER
        self.status_changed = False

    def greet(self, init: Json) -> None:
        self._own_events = self._core.exchange(init).own_events

    def begin(self, config: NodeConfig, outbox: Outbox, boot: int) -> "ExternalDevice":
        self._outbox, self._time = outbox, boot
        self._events = None if self._own_events else DeviceEvents(config, outbox)
        self.set_condition(config.condition)
        return self

    def set_condition(self, condition: Condition) -> None:
        self.condition = condition
        self._emulated.set_condition(condition)
        self._stations.set_condition(condition)
        self._tell(BUS, condition)

    def hear(self, word: NoHerald) -> None:
        operation = word.demand, word.pair, word.op
        if self._own_events:
            link = self._awaited.get(operation)
            self._tell(link.step.peer if isinstance(link, Attempt) else BUS, word)
        elif word.final:
            heappush(
                self._answers, (word.until, -next(self._order), Done(operation, word.until, None, word.cause), None)
            )
            self._note_due()

    def submit(self, operation: AnyOperation) -> None:
        item = plain(operation)
        if name := operation_id(operation):
            item["id"], self._awaited[name] = name, operation
        if isinstance(operation, Attempt):
            item["station"] = plain(station := self._stations.answer(operation))
            if self._events:
                self._events.claim(operation, station.herald)
        if self._events:
            self._events.submitted(operation)
        self._step(operation.time, item)

    def cancel(self, operation: OperationId, time: int) -> None:
        unanswered = self._awaited.pop(operation, None)
        held = [entry for entry in self._answers if entry[2].id == operation]
        self._answers = [entry for entry in self._answers if entry[2].id != operation]
        heapify(self._answers)
        if self._events and isinstance(unanswered, Gate):
            self._events.released(unanswered, unanswered.step.qubits[unanswered.step.kind == "distill" :])
        for done, link in ((None, unanswered), *(entry[2:] for entry in held)):
            if self._events and isinstance(link, Attempt):
                if done is None or link.interval:
                    self._attempted(link, time, heralded=False)
                elif done.outcome is not None:
                    self._events.released(link, link.step.qubits[1:])
        self._step(time, plain(Cancellation(operation, time)))

    def poll(self, time: int) -> Done | None:
        if not self._answers or self._wake < self._answers[0][0]:
            self._step(self._wake)
            return None
        _, _, done, link = heappop(self._answers)
        self._note_due()
        if isinstance(link, Attempt) and link.interval:  # until now, the node could have cancelled it
            self._attempted(
                link, done.time if done.outcome is None else done.outcome, heralded=done.outcome is not None
            )
        return done

    def _tell(self, sender: str, message: Message) -> None:
        self._core.receive(sender, message, self._time)
        self._step(self._time)

    def _step(self, time: int, *submit: Json) -> None:
        self._time, reply = time, self._core.step(time, submit=submit)
        said = self._core.outbox.pending
        try:
            if said and not self._own_events:
                raise Flaw(".send", "a device sends nothing, unless its reply to `init` had `own_events`")
            self._outbox.pending += said
            said.clear()
            if reply.status:
                if strangers := reply.status.capabilities.keys() - self._peers:
                    raise Flaw(".status.capabilities", f"no fibre leads to {min(strangers)[:100]!r}")
                self.status_changed |= reply.status != self.status
                self.status = reply.status
            for index, done in enumerate(reply.done):
                try:
                    self._take(done)
                except Flaw as flaw:
                    raise flaw.within(f".done[{index}]") from None
        except Flaw as flaw:
            raise self._program.flawed(flaw) from None
        self._wake = NEVER if reply.wake is None else max(reply.wake, time)
        self._note_due()

    def _take(self, done: Done) -> None:
        operation = self._awaited.pop(done.id, None)
        if operation:
            _check_answer(operation, done, self._slot)
        elif not (self._own_events and done.outcome is None):  # such a device may take a herald back
            raise Flaw(".id", "no such operation awaits an answer; it was never submitted, or answered, or cancelled")
        if self._events and isinstance(operation, Gate):
            self._events.gate_done(operation, done.outcome)
        elif self._events and isinstance(operation, Attempt) and not operation.interval:
            end = (operation.pair + operation.step.end) * self._slot
            self._attempted(operation, end if done.outcome is None else done.outcome, heralded=done.outcome is not None)
            if done.outcome is None:  # the other end may have drawn a herald
                self._outbox.send(operation.step.peer, NoHerald(*done.id, end, final=True))
            done = Done(done.id, end, None if done.outcome is None else end, done.cause)
        heappush(self._answers, (done.time, next(self._order), done, operation))

    def _attempted(self, link: Attempt, until: int, *, heralded: bool) -> None:
        if self._events:
            settings = self.probe(link.step.peer)
            fidelity = settings[link.setting][0] if link.setting < len(settings) else 0.0
            self._events.attempted(link, fidelity, until, heralded=heralded)

    def _note_due(self) -> None:
        self.due = min(self._wake, self._answers[0][0] if self._answers else NEVER)


def _check_answer(operation: AnyOperation, done: Done, slot: int) -> None:
    if done.time < operation.time:
        raise Flaw(".time", f"the operation was only submitted at {operation.time}")
    if isinstance(operation, Attempt):
        start = operation.interval[0] if operation.interval else (operation.pair + operation.step.start) * slot
        if done.outcome is not None and not start <= done.outcome <= done.time:
            raise Flaw(".outcome", f"it is the time of the herald, from {start} to the answer's `time`, or null")
    elif isinstance(operation, Gate) and operation.step.kind == "swap":
        if done.outcome not in (0, 1, 2, 3, None):
            raise Flaw(".outcome", "a swap gives 0, 1, 2 or 3, or null if it failed")
    elif done.outcome not in (0, 1):
        raise Flaw(".outcome", "a measurement or a distillation gives 0 or 1")


class NodeOnExternalDevice:
    """qnet's node, which measures its device again whenever that reports a change."""

    def __init__(self, config: NodeConfig, now: int, device: ExternalDevice) -> None:
        self._device, self._node = device, NodeCore(config, now, device.begin)
        self.outbox, device.status_changed = self._node.outbox, False

    def receive(self, sender: str, message: Message, now: int) -> None:
        self._node.receive(sender, message, now)

    def advance(self, now: int) -> int:
        if self._device.status_changed:
            self._node.receive(BUS, self._device.condition, now)
            self._device.status_changed = False
        return self._node.advance(now)

"""The sequencer runs a node's operations on an emulated device, and answers each when it has ended.

The device's methods are plain calls that return at once, and they know a link's herald beforehand. The sequencer keeps
each answer back until its time, so the node above learns no more than it would from real hardware.
"""

from heapq import heapify, heappop, heappush
from itertools import count

from qnet.model.scenario import BUS
from qnet.wire.causes import FailureCause
from qnet.wire.codec import Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.messages import Condition
from qnet.wire.operations import (
    MEASURE_KEPT,
    READ_OUT,
    AnyOperation,
    Attempt,
    Claim,
    Done,
    Gate,
    MeasureKept,
    Move,
    NoHerald,
    OperationId,
    ReadOut,
    Release,
)
from qnet.wire.timing import NEVER, nanoseconds

from .device import EmulatedDevice

_MOST_POSTPONED = 64  # links whose other end has spoken before this one has begun


class Sequencer:
    """The `Device` of a node whose hardware is an `EmulatedDevice`, or a plug-in with the same methods."""

    def __init__(self, device: EmulatedDevice, config: NodeConfig, outbox: Outbox) -> None:
        self._device, self._outbox, self._slot = device, outbox, config.timing.slot
        self.inspect, self.clock = device.inspect, device.clock
        self.probe, self.calibrating = device.probe, device.calibrating
        if hasattr(device, "memory"):
            self.memory = device.memory
        hardware = config.node.hardware
        self._gate_time = {"swap": nanoseconds(hardware.swap_time), "distill": nanoseconds(hardware.distill_time)}
        self._is_plugin = hardware.device is not None
        self._shared = {link.b for link in config.links if link.station and link.a == config.node.name}
        self._take_on(config.condition)
        # Each entry is (time, order, answer, link). The link is given if it has yet to be made, or to be undone.
        self._queue: list[tuple[int, int, Done, Attempt | None]] = []
        self._order = count(1)
        self._postponed: dict[OperationId, int] = {}  # heralds that the other end holds up, and until when
        self.due = NEVER

    def set_condition(self, condition: Condition) -> None:
        self._device.set_condition(condition)
        self._take_on(condition)

    def submit(self, operation: AnyOperation) -> None:
        """Every operation passes here, so the frequent ones come first and make no further call."""
        device, link = self._device, None
        if type(operation) is Attempt:
            step = operation.step
            if operation.interval is not None or step.peer in self._closed:
                return self._attempt(operation)
            due = (operation.pair + step.end) * self._slot
            done = Done((operation.demand, operation.pair, step.op), due, due)
            if step.peer in self._shared:
                self._outbox.send(BUS, Claim(*done.id, step.peer, (operation.pair + step.start) * self._slot, due))
            if device.entangle(operation, step, operation.setting):
                link = operation
                if operation.needed > due:
                    due = operation.needed
            else:
                done.outcome = None
                if self._is_plugin or step.peer in self._faulty:  # the other end may have drawn a herald
                    self._outbox.send(step.peer, NoHerald(*done.id, due, final=True))
        elif type(operation) is Gate:
            step = operation.step
            bits = device.swap(operation, step) if step.kind == "swap" else device.distill(operation, step)
            if operation.interval is not None:
                due = operation.interval[1]
            elif (due := operation.time + self._gate_time[step.kind]) > (operation.pair + step.end) * self._slot:
                due = (operation.pair + step.end) * self._slot
            done = Done((operation.demand, operation.pair, step.op), due, bits)
        elif type(operation) is ReadOut:
            if not operation.basis:
                return device.keep(operation, operation.qubit, operation.slot)
            bit = device.measure_directly(operation, operation.qubit, operation.basis, operation.slot)
            done = Done((operation.demand, operation.pair, READ_OUT), due := operation.time, bit)
        elif isinstance(operation, Move):
            return device.move(operation, operation.qubit, operation.target)
        elif isinstance(operation, MeasureKept):
            bit = device.measure_kept(operation, operation.qubit, operation.basis, operation.time)
            done = Done((operation.demand, operation.pair, MEASURE_KEPT), due := operation.time, bit)
        else:
            assert isinstance(operation, Release)
            return device.release(operation, operation.qubits)
        heappush(self._queue, (due, next(self._order), done, link))
        if due < self.due:
            self.due = due
        return None

    def cancel(self, operation: OperationId, time: int) -> None:
        queue = self._queue
        for entry in queue.copy():
            if entry[2].id == operation:
                queue.remove(entry)
                heapify(queue)
                link = entry[3]
                if link and link.interval and link.step.peer in self._shared and time < (entry[2].outcome or 0):
                    self._outbox.send(BUS, Claim(*operation, link.step.peer, link.interval[0], time, shortens=True))
                if link and (link.interval is None or self._end_attempts(link, max(link.interval[0], time))):
                    self._device.release(link, link.step.qubits[1:])
        self.due = queue[0][0] if queue else NEVER

    def poll(self, time: int) -> Done | None:
        queue = self._queue
        _, _, done, link = heappop(queue)
        self.due = queue[0][0] if queue else NEVER
        if link is None or link.interval is None:
            return done
        assert done.outcome is not None
        if self._postponed and (herald := self._postponed.pop(done.id, 0)) > done.outcome:
            self._await_herald(link, done.id, herald)
            return None
        if not self._end_attempts(link, done.outcome):  # the fibre failed meanwhile
            done.outcome = None
        elif link.step.peer in self._closed:
            self._device.release(link, link.step.qubits[1:])
            done.outcome, done.cause = None, FailureCause.MAINTENANCE
        return done

    def hear(self, word: NoHerald) -> None:
        operation = word.demand, word.pair, word.op
        if word.final:
            heappush(self._queue, (word.until, -next(self._order), Done(operation, word.until, None, word.cause), None))
            self.due = self._queue[0][0]
        else:
            self._postponed[operation] = word.until
            if len(self._postponed) > _MOST_POSTPONED:
                del self._postponed[next(iter(self._postponed))]

    def _take_on(self, condition: Condition) -> None:
        self._faulty, self._closed = {peer for peer, _, _ in condition.fibres}, condition.closed

    def _answer(self, done: Done, link: Attempt | None = None) -> None:
        time = done.time
        heappush(self._queue, (time, next(self._order), done, link))
        if time < self.due:
            self.due = time

    def _attempt(self, link: Attempt) -> None:
        step = link.step
        operation = link.demand, link.pair, step.op
        if step.peer in self._closed:
            self._answer(Done(operation, link.time, None, FailureCause.MAINTENANCE))
            self._outbox.send(step.peer, NoHerald(*operation, link.time, True, FailureCause.MAINTENANCE))
            return
        assert link.interval
        start, deadline = link.interval
        after = self._device.time_to_herald(link, step, link.setting)
        herald = NEVER if after is None else start + after
        if self._is_plugin:
            self._outbox.send(step.peer, NoHerald(*operation, herald))
        if self._postponed:
            herald = max(herald, self._postponed.pop(operation, 0))
        link.interval = start, herald if herald < deadline else deadline
        if step.peer in self._shared:
            self._outbox.send(BUS, Claim(*operation, step.peer, *link.interval))
        self._device.begin_attempts(link, step)
        link.interval = start, deadline
        self._await_herald(link, operation, herald)

    def _await_herald(self, link: Attempt, operation: OperationId, herald: int) -> None:
        """A half that cannot be moved before the deadline is no use, so then the attempts go on until cancelled."""
        assert link.interval
        moved = (herald if herald > link.time else link.time) + nanoseconds(link.step.move_time)
        self._answer(Done(operation, moved if moved < link.interval[1] else NEVER, herald), link)

    def _end_attempts(self, link: Attempt, time: int) -> bool:
        assert link.interval
        link.interval = link.interval[0], time
        return self._device.entangle(link, link.step, link.setting)

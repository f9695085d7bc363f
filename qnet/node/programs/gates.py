"""When programs' requests run. A node does them one after another, and each takes its time.

An exclusive node cannot attempt a link meanwhile. So a request waits for a gap in what the schedule has reserved for
others, whose promises then hold. The program's own sessions give way to it, since they make more pairs than it takes.
"""

from collections import deque
from typing import NamedTuple

from qnet.wire.codec import Outbox
from qnet.wire.events import Computed
from qnet.wire.program_messages import QubitReply, QubitRequest, duration_of
from qnet.wire.timing import SECOND, nanoseconds

from ..agenda import FREE, Agenda
from ..control import Control
from ..device import Device
from .handover import Handover
from .processor import Processor


class _Queued(NamedTuple):
    application: str
    request: QubitRequest
    duration: int


class GateQueue:
    def __init__(
        self,
        device: Device,
        agenda: Agenda,
        control: Control,
        handover: Handover,
        processor: Processor,
        outbox: Outbox,
    ) -> None:
        self._device, self._agenda, self._control = device, agenda, control
        self._handover, self._processor, self._outbox = handover, processor, outbox
        self._queue: deque[_Queued] = deque()  # the first is running, or waits for its gap

    def on_request(self, application: str, request: QubitRequest, now: int) -> None:
        duration, time = nanoseconds(duration_of(request, self._device.inspect())), self._agenda.time
        if duration or any(queued.application == application for queued in self._queue):
            self._queue.append(_Queued(application, request, duration))
            if len(self._queue) == 1:
                self._start(time, None)
        else:
            self._processor.run(application, request, time / SECOND, time / SECOND)

    def application_gone(self, application: str) -> None:
        """Its qubits are freed at once. What it has queued still takes its time, but must not make new ones."""
        self._queue = deque(
            queued._replace(request=QubitRequest("free", queued.request.qubits))
            if queued.application == application
            else queued
            for queued in self._queue
        )

    def _start(self, time: int, _: None) -> None:
        while self._queue:
            application, request, duration = self._queue[0]
            start: int | None = time
            if duration and self._device.inspect().exclusive:
                own = {demand for owner, demand in self._handover.sessions if owner == application}
                start = self._control.claim(time, duration, own)
            if start is None:
                reason = f"the node does one thing at a time, and other demands leave no gap of {duration / SECOND:g} s"
                self._outbox.send(application, QubitReply(request.call, error=reason))
            elif start > time:
                return self._agenda.add(start, FREE, self._start, None)
            elif duration:
                self._outbox.record(Computed(application, request.action, (time, time + duration)))
                return self._agenda.add(time + duration, FREE, self._end, time)
            else:
                self._processor.run(application, request, time / SECOND, time / SECOND)
            self._queue.popleft()
        return None

    def _end(self, time: int, start: int) -> None:
        application, request, _ = self._queue.popleft()
        self._processor.run(application, request, start / SECOND, time / SECOND)
        self._start(time, None)

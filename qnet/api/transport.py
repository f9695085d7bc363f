"""Carries a session's classical messages reliably and in order, over a network that does neither.

Segments are numbered, the receiver acknowledges how many it has in order, and the sender repeats the rest. That
happens here and not in the nodes, so a session outlives their restarts. Each end has its own id for the session, and
learns the other's from its opening segment. So a late segment of an earlier session is never taken for one of this.
"""

from collections.abc import Callable
from itertools import islice

from msgspec.structs import replace

from qnet.wire.program_messages import Segment, SegmentKind
from qnet.wire.retransmission import Unacknowledged
from qnet.wire.timing import Timing

from .connection import Connection

_WINDOW = 256  # segments that may be unacknowledged before a sender waits


class Transport:
    """One end of a session's transport. `header` has the fields that all its segments share."""

    def __init__(
        self, connection: Connection, node: str, header: Segment, timing: Timing, deliver: Callable[[Segment], None]
    ) -> None:
        self._connection, self._node, self._timing, self._deliver = connection, node, timing, deliver
        self.header = header
        self._unacknowledged: Unacknowledged[Segment] = Unacknowledged()
        self._early: dict[int, Segment] = {}  # those that overtook an earlier one
        self._received = 0
        self._timer: int | None = None
        self._overdue = 0  # segments below this number were sent before the timer was set
        self._interval = timing.retry
        self._stopped = self._crossed = False

    @property
    def connected(self) -> bool:
        return bool(self.header.to)

    @property
    def flushed(self) -> bool:
        return not self._unacknowledged

    @property
    def has_room(self) -> bool:
        return len(self._unacknowledged) < _WINDOW

    def send(self, kind: SegmentKind, data: str) -> None:
        if self._stopped:
            return
        segment = replace(self.header, kind=kind, number=self._unacknowledged.sent, data=data)
        self._unacknowledged.add(segment)
        if self.connected or kind == "open":
            self._transmit(segment)
        if self._timer is None:
            self._set_timer(self._connection.keeps_time)

    def take(self, segment: Segment) -> None:
        if not self.connected and segment.kind != "open":
            return
        if segment.to:  # the peer can only know this end's id from its opening
            self._acknowledge(segment.number if segment.kind == "ack" else 1)
        if segment.kind == "ack":
            return
        # When two openings cross, each end repeats its own with the other's id, and that does for an ack.
        answered = segment.kind == "open" and self._crossed
        self._crossed = False
        if not self.connected:
            self.header = replace(self.header, to=segment.session)
            answered = self._crossed = not segment.to
            for waiting in self._unacknowledged:
                self._transmit(waiting)
        if self._received <= segment.number <= self._received + 2 * _WINDOW:
            self._early[segment.number] = segment
        while in_turn := self._early.pop(self._received, None):
            self._received += 1
            self._deliver(in_turn)
        if not answered:
            self._transmit(replace(self.header, kind="ack", number=self._received))

    def stop(self) -> None:
        """Nobody is left to acknowledge anything."""
        self._stopped = True
        self._acknowledge(self._unacknowledged.sent)

    def announce(self) -> None:
        """Tell a restarted node of this session, so that it can tell the far end if the program goes away."""
        if not self._stopped:
            self._transmit(replace(self.header, kind="ack", number=self._received))

    def _acknowledge(self, count: int) -> None:
        if self._unacknowledged.acknowledge(count):
            self._interval = self._timing.retry
        if self.flushed:
            self._cancel_timer()

    def _transmit(self, segment: Segment) -> None:
        if segment.kind != "ack" or self.connected:
            self._connection.post(self._node, replace(segment, to=self.header.to))

    def _set_timer(self, knows_time: bool) -> None:
        """In real time `now` may be long past, so the timer first rings at once, which brings the present time."""
        self._overdue = self._unacknowledged.sent if knows_time else 0
        # Timers that fall on the same step ring together, which saves the virtual clock a stop.
        step = self._timing.retry // 4 or 1
        due = -((self._connection.now + self._interval) // -step) * step if knows_time else 0
        self._timer = self._connection.call_at(due, self._on_timer)

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._connection.cancel_timer(self._timer)
            self._timer = None

    def _on_timer(self) -> None:
        overdue = [segment for segment in self._unacknowledged if segment.number < self._overdue]
        for segment in islice(overdue, None if self.connected else 1):
            self._transmit(segment)
        if overdue:
            self._interval = min(self._interval * 3 // 2, max(self._timing.beat, self._timing.retry))
        self._set_timer(knows_time=True)

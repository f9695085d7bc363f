"""Where the bus serves its clients: the run's owner, applications, taps and live commands.

Frames wait in a queue until the driver is between two instants, so a client never acts in the middle of one.
"""

import time
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from typing import Any, NamedTuple

from qnet.auditing.summary import Summary
from qnet.errors import InputError
from qnet.model.scenario import APPLICATION_PREFIX
from qnet.text import pack_path
from qnet.wire import frames as f
from qnet.wire.codec import Send, Undecodable, decode, encode
from qnet.wire.messages import PairRequest, Update
from qnet.wire.stream import LONGEST_OUTAGE
from qnet.wire.timing import SECOND

from .run import Run

APPLICATION_TIMEOUT = 2.0  # wall seconds without a heartbeat
_TAP_WINDOW = 64  # chunks that a tap may have under way; it misses what comes while it has no room
_REMOTE_TAP_WINDOW = 512  # enough for an outage

SendFrame = Callable[[f.Frame], object]


@dataclass
class _Client:
    address: str
    send: SendFrame
    heard: float  # the monotonic time of its last frame
    patience: float  # for how long it may be silent
    tap_window: int
    is_application: bool = False
    tap_room: int | None = None  # chunks that may still be sent; None without a tap


class _Alarm(NamedTuple):
    time: int
    order: int
    call: int
    client: _Client


class ClientService:
    def __init__(self, run: Run, *, owned: bool = True) -> None:
        self._run, self._owned = run, owned
        self._queue: deque[tuple[Hashable, SendFrame, f.ToBus]] = deque()
        self._clients: dict[Hashable, _Client] = {}
        self._demand_owners = {demand.id: "" for demand in run.spec.scenario.demands}  # the application, by id
        # Demands are named after their application, so a replayed scenario's ids rule out some application names.
        taken = {demand.partition("-")[0] for demand in self._demand_owners} | run.applications.replayed_names
        self._names = (name for number in count() if (name := f"app{number}") not in taken)
        self._remote: set[Hashable] = set()  # those from other hosts that are yet to be attached
        self._alarm_order = count()
        self._owner: _Client | None = None  # of an owned run, the first client: it launched the run
        self._alarms: list[_Alarm] = []
        self._go: int | None = None  # the owner's call that lets virtual time run
        self.owner_reads_trace = True
        self._steps: deque[tuple[_Client, int]] = deque()  # StepSlot calls that wait for their answer
        self._checked_at = time.monotonic()
        run.recorder.on_flush = self._feed_taps

    @property
    def time_runs(self) -> bool:
        return self._go is not None or self._run.spec.clock == "realtime"

    @property
    def wants_step(self) -> bool:
        """A guest cannot move virtual time while the owner holds it still."""
        return bool(self._steps) and (self.time_runs or any(client is self._owner for client, _ in self._steps))

    @property
    def next_alarm(self) -> int | None:
        """When `deliver` next has work: a client's alarm, or a message of a replayed application."""
        replayed = self._run.applications.next_time
        if not self._alarms:
            return replayed
        return self._alarms[0].time if replayed is None else min(replayed, self._alarms[0].time)

    def receive(self, key: Hashable, send: SendFrame, frame: f.ToBus, *, remote: bool = False) -> None:
        if key in self._clients:
            self._clients[key].heard = time.monotonic()
        elif remote and isinstance(frame, f.Hello):
            self._remote.add(key)
        self._queue.append((key, send, frame))
        self._run.wakeup.set()

    def serve(self) -> None:
        self._run.applications.replay(self._run.now)
        while self._queue:
            self._serve_frame(*self._queue.popleft())
        self._drop_silent()

    def serve_observers(self) -> None:
        """In the middle of an instant, serve only what cannot change it. Each client's frames keep their order."""
        queue, self._queue = self._queue, deque()
        deferred: set[Hashable] = set()
        for key, send, frame in queue:
            if key not in deferred and isinstance(frame, f.Hello | f.GetStatus | f.KeepAlive | f.TapAck | f.Stop):
                self._serve_frame(key, send, frame)
            else:
                deferred.add(key)
                self._queue.append((key, send, frame))

    def end_step(self) -> None:
        self._run.recorder.flush()
        client, call = self._steps.popleft()
        client.send(f.Return(call, self._run.now, self._clock_state()))

    def deliver(self) -> None:
        """Send applications their mail, and answer due alarms. Anything for the owner stops virtual time."""
        now = self._run.now
        self._run.applications.replay(now)
        self._run.bus.application_mail = False
        news: list[tuple[_Client, f.Frame]] = []
        for client in self._clients.values():
            if mail := self._run.bus.applications[client.address]:
                self._run.bus.applications[client.address] = []
                news.append((client, f.Mail(now, mail)))
        while self._alarms and self._alarms[0].time <= now:
            alarm = heappop(self._alarms)
            news.append((alarm.client, f.Return(alarm.call, now)))
        for client, frame in news:
            if client is self._owner and client.tap_room is not None:
                self._run.recorder.flush()
            client.send(frame)
        if any(client is self._owner for client, _ in news):
            self._halt()

    def close(self, summary: Summary) -> None:
        ended = f.Ended(summary, self._run.recorder.trace.count)
        for send in (*(client.send for client in self._clients.values()), *(send for _, send, _ in self._queue)):
            send(ended)

    def _serve_frame(self, key: Hashable, send: SendFrame, frame: f.ToBus) -> None:
        if isinstance(frame, f.Hello):
            if key not in self._clients:
                self._attach(key, send)
        elif key not in self._clients:
            send(f.Denied("the run has dropped this program: no heartbeat for too long"))
        elif isinstance(frame, f.Call):
            self._answer(self._clients[key], frame)
        else:
            self._on_notification(key, frame)

    def _attach(self, key: Hashable, send: SendFrame) -> None:
        run, scenario = self._run, self._run.spec.scenario
        client = _Client(
            APPLICATION_PREFIX + next(self._names), send, time.monotonic(), APPLICATION_TIMEOUT, _TAP_WINDOW
        )
        if key in self._remote:
            self._remote.remove(key)
            client.patience, client.tap_window = LONGEST_OUTAGE, _REMOTE_TAP_WINDOW
        self._clients[key], run.bus.applications[client.address] = client, []
        if self._owned and self._owner is None:
            self._owner = client
        send(
            f.Attached(
                client.address,
                scenario.topology,
                scenario.settings,
                run.spec.clock,
                pack_path(run.spec.folder),
                run.now,
            )
        )

    def _answer(self, client: _Client, call: f.Call) -> None:
        run, value = self._run, None
        try:
            match call:
                case f.Alarm():
                    heappush(self._alarms, _Alarm(call.time, next(self._alarm_order), call.id, client))
                    return
                case f.Go() if client is self._owner:
                    self._go, self.owner_reads_trace = call.id, call.reads_trace
                    return
                case f.StepSlot():
                    run.pace(paused=True, speed=run.pacer.speed)
                    self._steps.append((client, call.id))
                    return
                case _:
                    value = self._result(client, call)
        except InputError as error:
            client.send(f.Return(call.id, run.now, error=str(error)))
        else:
            client.send(f.Return(call.id, run.now, value))

    def _result(self, client: _Client, call: f.Call) -> Any:
        match call:
            case f.GetStatus():
                return self._run.status()
            case f.GetSchedule():
                return encode(self._run.recorder.auditor.schedules.latest())
            case f.Inject():
                return self._run.inject(call.fault)
            case f.Heal():
                return self._run.heal(call.fault)
            case f.SetTap():
                self._run.recorder.flush()
                client.tap_room = client.tap_window if call.on else None
                return self._run.recorder.trace.count
            case f.SetPaused():
                self._run.pace(paused=call.paused, speed=self._run.pacer.speed)
                while self._steps:
                    self.end_step()
                return self._clock_state()
            case f.SetSpeed():
                self._run.pace(paused=self._run.pacer.paused, speed=call.speed)
                return self._clock_state()
        raise InputError("only the program that launched the run moves its time")

    def _clock_state(self) -> dict[str, Any]:
        return {"paused": self._run.pacer.paused, "speed": self._run.pacer.speed, "now": self._run.now / SECOND}

    def _on_notification(self, key: Hashable, frame: f.Frame) -> None:
        run, client = self._run, self._clients[key]
        match frame:
            case f.Post():
                client.is_application = True
                run.applications.post(
                    client.address, [s for s in frame.sends if self._claim_demand_id(client, s)], run.now
                )
            case f.TapAck() if client.tap_room is not None:
                client.tap_room = min(client.tap_window, client.tap_room + 1)
            case f.Halt() if client is self._owner:
                self._halt()
            case f.Stop():
                run.stop()
            case f.Leave():
                self._drop(key)

    def _claim_demand_id(self, client: _Client, send: Send) -> bool:
        """Refuse a request whose id another application has used: a node could not, as it only knows its own."""
        try:
            request = decode(send.type, send.body, send.checksum) if send.type == PairRequest.TYPE else None
        except Undecodable:
            return True  # the node counts it
        if not isinstance(request, PairRequest):
            return True
        if self._demand_owners.setdefault(request.demand, client.address) == client.address:
            return True
        refusal = Update(request.demand, "rejected", "declined: that id is in use")
        self._run.bus.send_own(client.address, refusal, self._run.now, send.receiver)
        return False

    def _halt(self) -> None:
        call, self._go = self._go, None
        if call is not None and self._owner:
            self._owner.send(f.Return(call, self._run.now))

    def _drop(self, key: Hashable) -> None:
        self._run.applications.leave(self._clients.pop(key).address, self._run.now)

    def _drop_silent(self) -> None:
        now = time.monotonic()
        bus_stalled, self._checked_at = now - self._checked_at > APPLICATION_TIMEOUT / 2, now
        for key, client in list(self._clients.items()):
            if bus_stalled:
                client.heard = now  # its heartbeats may be waiting to be read
            elif client is not self._owner and now - client.heard > client.patience:
                # A tap that is stuck behind its reader holds no demand, and is told later what it missed.
                if client.is_application or not client.send(f.Mail(self._run.now, [])):
                    self._drop(key)
                client.heard = now

    def _feed_taps(self, chunk: bytes) -> None:
        for client in self._clients.values():
            if client.tap_room:
                client.tap_room -= client is not self._owner
                client.send(f.Records(chunk))

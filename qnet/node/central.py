"""A node's dealings with the controller: registration, heartbeats, the clock and schedules."""

from collections.abc import Container

from qnet.model.optional import without_defaults
from qnet.model.scenario import CONTROLLER
from qnet.wire.causes import DiscardCause
from qnet.wire.codec import Message
from qnet.wire.core import Refused
from qnet.wire.events import Noticed
from qnet.wire.messages import (
    Commit,
    CommitAck,
    Decision,
    Heartbeat,
    HeartbeatAck,
    Install,
    InstallAck,
    Ping,
    Register,
    RegisterAck,
)
from qnet.wire.timing import NEVER, SECOND

from .agreement import Services
from .clock import SlotClock
from .control import Control
from .policies.base import Layers
from .policies.slots import SlotPolicy
from .policies.window.policy import WindowPolicy
from .timetable import Timetable


class CentralControl(Control):
    """The node's side of the control protocol."""

    def __init__(self, layers: Layers, services: Services, boot: int) -> None:
        super().__init__(layers)
        timing, self._incarnation, self._executor = self._timing, boot, layers.executor
        self._retries, self._reservations = services.retries, services.reservations
        self._clock = SlotClock(layers.device, timing)
        self._policies = [SlotPolicy(layers), WindowPolicy(layers)]
        self._timetable = Timetable(layers.agenda, layers.executor, self._policies, timing, layers.outbox)
        self.noted, self.handlers = {k: v for policy in self._policies for k, v in policy.handlers.items()}, {}
        self._longest_silence = timing.silence + timing.beat
        self._version = self._term = 0
        self._problem = ""
        self._heard = self._forget_at = boot
        self._controller_silent = False
        self.caught_up = boot if timing.patience else NEVER
        self._survey()
        self._register()

    def time(self, now: int) -> int:
        return self._clock.time(now)

    def set_back(self) -> None:
        self._timetable.realign()
        self._outbox.record(Noticed("clock_set_back", (self._node.name,)))

    def claim(self, time: int, duration: int, giving_way: Container[str]) -> int | None:
        return self._timetable.claim(time, duration, giving_way)

    def from_controller(self, message: Message, now: int) -> None:
        if not isinstance(message, (RegisterAck, Ping, Decision, Install, Commit)):
            raise Refused(DiscardCause.UNEXPECTED)
        self._check_term(message.term, now)
        match message:
            case RegisterAck():
                self._on_register_ack(message)
            case Ping():
                self.heartbeat(now)
            case Decision():
                self._reservations.on_decision(message)
            case Install():
                self._on_install(message)
            case Commit():
                self._on_commit(message)

    def _check_term(self, term: int, now: int) -> None:
        if term < self._term:
            raise Refused(DiscardCause.DEPOSED)
        self._term, self._heard = term, now

    def beat(self, now: int) -> None:
        silent_from = self._heard + self._longest_silence
        silent = now > silent_from and self.caught_up > silent_from
        if silent != self._controller_silent:
            self._controller_silent = silent
            self._outbox.record(Noticed("controller_silent" if silent else "controller_back", (CONTROLLER,)))
        if (self.survey_due and self._survey()) or self._clock.problem != self._problem:
            self._problem = self._clock.problem
            self._version += 1
            self._register()
        self.heartbeat(now)
        if now >= self._forget_at:
            self._forget_at = now + self._timing.lease
            for policy in self._policies:
                policy.forget()

    def heartbeat(self, now: int) -> None:
        clock = self._clock
        beat = Heartbeat(self._incarnation, self._version, self._timetable.epoch, now, clock.offset, clock.round_trip)
        self._outbox.pending.append((CONTROLLER, beat, 0))

    def on_heartbeat_ack(self, ack: HeartbeatAck, now: int) -> bool:
        if ack.term == self._term:
            self._heard = now
        else:
            self._check_term(ack.term, now)
        if ack.sent < self._incarnation:
            return False
        clock, before = self._clock, self._clock.offset
        if clock.observe(ack, now):
            self._executor.sitting_out = bool(clock.problem)
            if abs(clock.offset - before) > self._timing.alignment:
                detail = clock.problem or f"its offset is now {clock.offset / SECOND:+.4f} s"
                self._outbox.record(Noticed("clock", (self._node.name,), detail))
        if not ack.registered and not self._retries.pending(Register):
            self._register()
        return clock.offset != before

    def _on_register_ack(self, ack: RegisterAck) -> None:
        if (ack.incarnation, ack.version) == (self._incarnation, self._version):
            self._retries.cancel(Register)

    def _on_install(self, install: Install) -> None:
        if install.epoch > self._timetable.epoch and not self._timetable.prepare(install):
            self._outbox.send(CONTROLLER, InstallAck(install.epoch, complete=False))
        elif install.committed:
            self._on_commit(Commit(install.term, install.epoch))
        else:
            self._outbox.send(CONTROLLER, InstallAck(install.epoch))

    def _on_commit(self, commit: Commit) -> None:
        if self._timetable.commit(commit.epoch):
            self._outbox.send(CONTROLLER, CommitAck(commit.epoch))
        else:
            self._outbox.send(CONTROLLER, InstallAck(commit.epoch, complete=False))

    def _register(self) -> None:
        node, links = without_defaults(self._node), tuple(map(without_defaults, self._link.links))
        registration = Register(self._incarnation, self._version, node, links, self._problem)
        self._retries.send(Register, CONTROLLER, registration)

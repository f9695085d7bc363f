"""A node's dealings with the controller: registration, heartbeats, the clock and schedules."""

from dataclasses import replace

from qnet.model.optional import without_defaults
from qnet.model.scenario import CONTROLLER
from qnet.wire.causes import DiscardCause
from qnet.wire.codec import Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.core import Refused
from qnet.wire.events import Noticed
from qnet.wire.messages import Commit, CommitAck, Heartbeat, HeartbeatAck, Install, InstallAck, Register, RegisterAck
from qnet.wire.retransmission import Retries
from qnet.wire.timing import NEVER, SECOND

from .clock import SlotClock
from .device import Device
from .executor import Executor
from .link import LinkLayer
from .timetable import Timetable


class ControlAgent:
    """The node's side of the control protocol."""

    def __init__(
        self,
        config: NodeConfig,
        boot: int,
        device: Device,
        clock: SlotClock,
        link: LinkLayer,
        executor: Executor,
        timetable: Timetable,
        retries: Retries,
        outbox: Outbox,
    ) -> None:
        self._node, self._timing, self._incarnation = config.node, config.timing, boot
        self._clock, self._link, self._timetable, self._retries, self._outbox = clock, link, timetable, retries, outbox
        self._device, self._executor = device, executor
        self._longest_silence = config.timing.silence + config.timing.beat
        # The built-in device changes only with a fault, so without one it is not surveyed again.
        self._may_change, self.survey_due = config.node.hardware.device is not None, False
        self._version = self._term = 0
        self._problem = ""
        self._heard = boot
        self._controller_silent = False
        # Silence only counts up to this time. On the free-running clock, the bus moves it on.
        self.caught_up = boot if config.timing.patience else NEVER
        self._survey()
        self._register()

    def check_term(self, term: int, now: int) -> None:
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

    def heartbeat(self, now: int) -> None:
        clock = self._clock
        beat = Heartbeat(self._incarnation, self._version, self._timetable.epoch, now, clock.offset, clock.round_trip)
        self._outbox.send(CONTROLLER, beat)

    def on_heartbeat_ack(self, ack: HeartbeatAck, now: int) -> None:
        self.check_term(ack.term, now)
        if ack.sent < self._incarnation:
            return
        clock, before = self._clock, self._clock.offset
        if clock.observe(ack, now):
            self._executor.sitting_out = bool(clock.problem)
            if abs(clock.offset - before) > self._timing.alignment:
                detail = clock.problem or f"its offset is now {clock.offset / SECOND:+.4f} s"
                self._outbox.record(Noticed("clock", (self._node.name,), detail))
        if not ack.registered and not self._retries.pending(Register):
            self._register()

    def on_register_ack(self, ack: RegisterAck) -> None:
        if (ack.incarnation, ack.version) == (self._incarnation, self._version):
            self._retries.cancel(Register)

    def on_install(self, install: Install) -> None:
        if install.epoch > self._timetable.epoch and not self._timetable.prepare(install):
            self._outbox.send(CONTROLLER, InstallAck(install.epoch, complete=False))
        elif install.committed:
            self.on_commit(Commit(install.term, install.epoch))
        else:
            self._outbox.send(CONTROLLER, InstallAck(install.epoch))

    def on_commit(self, commit: Commit) -> None:
        if self._timetable.commit(commit.epoch):
            self._outbox.send(CONTROLLER, CommitAck(commit.epoch))
        else:
            self._outbox.send(CONTROLLER, InstallAck(commit.epoch, complete=False))

    def _survey(self) -> bool:
        """Measure the node's own hardware and its links again, and return whether anything has changed."""
        self.survey_due, hardware = self._may_change, self._device.inspect()
        if changed := hardware is not self._node.hardware and hardware != self._node.hardware:
            self._node = replace(self._node, hardware=hardware)
            self._outbox.record(Noticed("node_changed", (self._node.name,)))
        return self._link.survey() or changed

    def _register(self) -> None:
        node, links = without_defaults(self._node), tuple(map(without_defaults, self._link.links))
        registration = Register(self._incarnation, self._version, node, links, self._problem)
        self._retries.send(Register, CONTROLLER, registration)

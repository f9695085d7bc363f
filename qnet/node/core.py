"""A whole node as one state machine: it joins the layers and hands each message to its own."""

from collections.abc import Callable
from zlib import crc32

from qnet.model.scenario import APPLICATION_PREFIX, BUS, CONTROLLER
from qnet.wire import messages as m
from qnet.wire import program_messages as p
from qnet.wire.causes import DiscardCause
from qnet.wire.codec import Message, Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.core import Refused
from qnet.wire.events import Noticed
from qnet.wire.operations import NoAnalyser, NoHerald
from qnet.wire.retransmission import Retries
from qnet.wire.timing import NEVER

from .agenda import Agenda
from .agreement import Services
from .central import CentralControl
from .control import Control
from .device import Device
from .entanglement import EntanglementManager
from .executor import Executor
from .link import LinkLayer
from .physical import make_device
from .policies.base import Handlers, Layers
from .programs.gates import GateQueue
from .programs.handover import Handover
from .programs.processor import Processor
from .programs.relay import Relay
from .qubits import QubitTable
from .reservation import ReservationManager


class NodeCore:
    def __init__(
        self, config: NodeConfig, now: int, new_device: Callable[[NodeConfig, Outbox, int], Device] = make_device
    ) -> None:
        self.outbox = outbox = Outbox()
        self._name, self._timing, self._shared_clock = config.node.name, config.timing, config.shared_clock
        outbox.record(Noticed("started", (self._name,)))
        self._agenda = agenda = Agenda()
        self._retries = retries = Retries(config.timing, outbox)
        self._device = device = new_device(config, outbox, now)
        self._link = link = LinkLayer(config, device, outbox)
        qubits = QubitTable(config.node)
        self._executor = executor = Executor(agenda, device, qubits, outbox)
        self._reservations = reservations = ReservationManager(config, agenda, retries, outbox)
        services = Services(agenda, reservations, retries, outbox)
        processor, relay = Processor(config, device, qubits, outbox), Relay(retries, outbox)
        handover = Handover(services, processor)
        entanglement = EntanglementManager(config, services, executor, handover)
        layers = Layers(config, agenda, device, executor, link, entanglement, outbox)
        self._control = control = _control_plane(config)(layers, services, now)
        gates = GateQueue(device, agenda, control, handover, processor, outbox)
        self._serving_applications = reservations, handover, gates, processor, relay
        # The built-in oscillator only ever jumps, with a fault, so it is not read again for every operation.
        self._may_drift = config.node.hardware.device is not None
        self._read_clock(now)
        agenda.time = control.time(now)
        agenda.slot = agenda.time // config.timing.slot
        self._next_beat = self._next_reservation = self._next_housekeeping = now
        self._beat, self._slot, self._unscheduled = config.timing.beat, config.timing.slot, config.distributed
        # In real time, nodes spread their heartbeats to avoid a burst. On the virtual clock they share one wake-up.
        self._beat_phase = (
            crc32(self._name.encode()) % 1000 * config.timing.beat // 1000 if config.timing.patience else 0
        )

        self._noted = control.noted | dict.fromkeys((NoHerald, NoAnalyser), lambda _, word, time: device.hear(word))
        self._from_nodes: Handlers = {
            m.Propose: reservations.on_propose,
            m.Answer: reservations.on_answer,
            m.Close: reservations.on_close,
            m.Confirm: entanglement.on_confirm,
            m.ConfirmAck: entanglement.on_confirm_ack,
            p.RelayedSegment: relay.on_relayed,
            **control.handlers,
        }
        self._from_applications: Handlers = {
            m.PairRequest: reservations.on_request,
            m.Listen: reservations.on_listen,
            m.Reply: reservations.on_reply,
            m.Cancel: reservations.on_cancel,
            m.Measure: entanglement.on_measure,
            p.QubitRequest: gates.on_request,
            p.WantPairs: handover.on_want,
            p.Segment: relay.on_segment,
        }

    def receive(self, sender: str, message: Message, now: int) -> None:
        handler = self._noted.get(type(message))
        if handler is not None and sender[0] != APPLICATION_PREFIX:
            handler(sender, message, now + self.ahead)
            return
        if type(message) is m.HeartbeatAck and sender == CONTROLLER:
            if self._control.on_heartbeat_ack(message, now):
                self._read_clock(now)
            return
        self._next_housekeeping = self._next_reservation = now
        if sender == CONTROLLER:
            self._follow_schedule(now)
            self._control.from_controller(message, now)
        elif sender == BUS and isinstance(message, m.Condition):
            self._device.set_condition(message)
            self._read_clock(now)
            self._control.survey_due = True
        elif sender == BUS and isinstance(message, m.CaughtUp):
            self._control.caught_up = message.until
        elif sender == BUS and isinstance(message, m.Gone):
            for part in self._serving_applications:
                part.application_gone(message.application)
        else:
            handlers = self._from_applications if sender[0] == APPLICATION_PREFIX else self._from_nodes
            if type(message) not in handlers:
                raise Refused(DiscardCause.UNEXPECTED)
            self._follow_schedule(now)  # what was due before this message comes first
            handlers[type(message)](sender, message, now)

    def advance(self, now: int) -> int:
        agenda = self._agenda
        if self._clock_is_true and now >= agenda.time:  # the usual case, without the further call
            agenda.time, agenda.slot = now, now // self._slot
            next_operation = self._executor.run(now)
        else:
            next_operation = self._follow_schedule(now)
        if now >= self._next_housekeeping or self._retries.fresh:
            if now >= self._next_beat:
                self._control.beat(now)
                self._next_beat = now + self._beat - (now - self._beat_phase) % self._beat
            if now >= self._next_reservation:
                self._next_reservation = self._reservations.advance(now)
            if self._unscheduled:  # with no timetable, these two may have started operations
                next_operation = self._executor.run(now)
            due = self._next_beat if self._next_beat < self._next_reservation else self._next_reservation
            retry = self._retries.advance(now)
            self._next_housekeeping = due if due < retry else retry
        return next_operation if next_operation < self._next_housekeeping else self._next_housekeeping

    def _follow_schedule(self, now: int) -> int:
        """Do the operations that are due, and return when the next one is."""
        if self._may_drift:
            self._read_clock(now)
        agenda, ahead = self._agenda, self.ahead
        agenda.time = time = now + ahead if ahead else now
        slot = time // self._slot
        if slot >= agenda.slot:
            agenda.slot = slot
        elif slot < agenda.slot - 1 - self._timing.patience // self._slot:  # more than a small correction
            agenda.slot = slot
            self._control.set_back()
        due = self._executor.run(time)
        return due - ahead if ahead and due != NEVER else due

    def _read_clock(self, now: int) -> None:
        self.ahead = self._control.time(now) - now
        """Nanoseconds by which the node's corrected clock is ahead of the process's."""
        self._clock_is_true = not (self.ahead or self._may_drift) and now // self._timing.slot >= self._agenda.slot
        if self._shared_clock:
            self._link.phase = self.ahead


def _control_plane(config: NodeConfig) -> Callable[[Layers, Services, int], Control]:
    if config.distributed:
        from .distributed.control import DistributedControl  # a node under a controller stays lean

        return DistributedControl
    return CentralControl

"""The bus as a state machine: mailboxes, timers and faults.

A message waits in its receiver's mailbox, in order of (arrival, sender, sequence number), so nothing depends on which
process was quicker. A process is woken for its timer or for a message. In lockstep, passive messages wake
nobody: they ride along with the next wake-up, each with its own arrival time.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from heapq import heappop, heappush
from typing import TYPE_CHECKING

from msgspec import structs

from qnet.model import Fault, Scenario
from qnet.model.optional import without_defaults
from qnet.model.scenario import APPLICATION_PREFIX, BUS, CONTROLLER
from qnet.wire.codec import PASSIVE, Delivery, Message, Send, Undecodable, decode, encoded
from qnet.wire.core import Refused
from qnet.wire.events import Discarded, FaultBegan, FaultEnded
from qnet.wire.messages import Back, Gone
from qnet.wire.round_messages import ROUND_TYPES
from qnet.wire.timing import Timing

from .channel import MESSAGE_FAULTS, Channel
from .endpoint import Endpoint
from .injector import Injector
from .wakeups import Wakeups

if TYPE_CHECKING:
    from .program_state import ProgramState

# Takes a record of the trace without its number, and returns that.
AddRecord = Callable[[int, str, str, str, str, int, bytes], int]


class ProcessAction(Enum):
    """What the beginning or end of a fault does to a process."""

    START, KILL, PAUSE, RESUME = range(4)


class Broker:
    def __init__(self, scenario: Scenario, timing: Timing, record: AddRecord, *, lockstep: bool) -> None:
        self._record = record
        self._channel = Channel(scenario.topology, timing, scenario.seed)
        self._passive = PASSIVE if lockstep else set()
        self.endpoints = {name: Endpoint(name) for name in (CONTROLLER, *scenario.topology.node)}
        self.wakeups = Wakeups()
        self.next_wake = self.wakeups.next_time
        self._seed = scenario.seed
        self._program_state: ProgramState | None = None  # made for the first qubit of a program
        self.injector = Injector(scenario.faults)
        self.applications: dict[str, list[Delivery]] = {}  # those attached, each with its new messages
        self.application_mail = False  # set when any of them gets one, and cleared by whoever passes them on

    def is_paused(self, name: str) -> bool:
        return self.endpoints[name].paused

    def state(self, name: str) -> str:
        endpoint = self.endpoints[name]
        return "killed" if endpoint.killed else "paused" if endpoint.paused else "up" if endpoint.up else "starting"

    def running_since(self, name: str) -> int:
        """When it last started or came out of a pause."""
        return self.endpoints[name].resumed_at

    def join(self, name: str, now: int) -> None:
        """A process has started. What arrived before went to its predecessor."""
        endpoint = self.endpoints[name]
        endpoint.up, endpoint.resumed_at = True, now
        while endpoint.mailbox and endpoint.mailbox[0][0] < now:
            heappop(endpoint.mailbox)
        self.wakeups.add(name, now)
        self._lose_qubits(name, now)
        for application in endpoint.applications:
            if application in self.applications:
                self.send_own(application, Back(), now, name)

    def lose(self, name: str) -> None:
        """A process on another host is out of reach, until it joins again."""
        self.endpoints[name].up = False
        self._forget_reachable()

    def replace_paused(self, name: str) -> None:
        """A standby takes over, and the pause that is in force does not hold it."""
        self.endpoints[name].paused = False

    def leave(self, application: str, now: int) -> None:
        del self.applications[application]
        for name, endpoint in self.endpoints.items():
            if endpoint.applications.pop(application, False):
                self.send_own(name, Gone(application), now)

    def post_from_application(self, application: str, sends: list[Send], now: int) -> None:
        """An application speaks to nodes, and to nobody else."""
        sends = [send for send in sends if send.receiver in self.endpoints and send.receiver != CONTROLLER]
        for send in sends:
            self.endpoints[send.receiver].applications[application] = True
        self.post(application, sends, now)

    def post(self, sender: str, sends: list[Send], now: int) -> None:
        for send in sends:
            if send.receiver:
                self._post_message(sender, send, now)
            else:
                self._record(now, sender, "", send.type, "", 0, send.body)

    def send_own(self, receiver: str, message: Message, now: int, sender: str = BUS) -> None:
        """Send or record a message of the bus's own."""
        self.post(sender, [encoded((receiver, message, 0))], now)

    def wake(self, now: int) -> dict[str, list[Delivery]]:
        """The processes that have something due by now, by name, each with its mail."""
        due = (self.endpoints[name] for name in self.wakeups.take(now))
        return {endpoint.name: endpoint.take_mail(now) for endpoint in due if endpoint.up and not endpoint.paused}

    def apply_faults(self, now: int) -> list[tuple[ProcessAction, str]]:
        """Begin and end the faults that are due. Return what must be done to processes."""
        actions: list[tuple[ProcessAction, str]] = []
        for injection, begins in self.injector.changes(now):
            fault = injection.fault
            self._forget_reachable()
            self.send_own(
                "",
                FaultBegan(injection.id, without_defaults(replace(fault, duration=None)))
                if begins
                else FaultEnded(injection.id),
                now,
            )
            if fault.kind in MESSAGE_FAULTS:
                self._channel.faults = self.injector.in_force(*MESSAGE_FAULTS)
            elif fault.kind in ("kill", "pause"):
                actions += self._update_process(fault, now)
            else:
                for node in fault.link or (fault.node or "",):
                    self.send_own(node, self.injector.condition(node), now)
        return actions

    def _update_process(self, fault: Fault, now: int) -> list[tuple[ProcessAction, str]]:
        """Faults may overlap: a process is dead, or frozen, while any says so."""
        name = fault.node or ""
        endpoint = self.endpoints[name]
        wanted = any(other.node == name for other in self.injector.in_force(fault.kind))
        if fault.kind == "kill" and wanted != endpoint.killed:
            endpoint.killed, endpoint.up = wanted, False
            self._lose_qubits(name, now)
            return [(ProcessAction.KILL if wanted else ProcessAction.START, name)]
        if fault.kind == "pause" and wanted != endpoint.under_pause:
            endpoint.under_pause, endpoint.paused, endpoint.resumed_at = wanted, wanted, now
            self.wakeups.add(name, now)
            return [(ProcessAction.PAUSE if wanted else ProcessAction.RESUME, name)]
        return []

    def _post_message(self, sender: str, send: Send, now: int) -> None:
        receiver, type_name, body = send.receiver, send.type, send.body
        target, source = self.endpoints.get(receiver), self.endpoints.get(sender)
        if target is None and receiver == BUS:
            self._evolve(sender, send, now)
        elif target is None:
            self._post_to_application(sender, send, now)
        elif not target.up:
            self._record(now, sender, receiver, type_name, "undeliverable", 0, body)
        elif source is None:  # the bus, or an application at that node, reaches it at once
            self._enqueue(sender, self._record(now, sender, receiver, type_name, "", 0, body), send, now)
        elif self._channel.faults:
            self._post_through_faults(sender, send, now)
        else:
            if receiver not in source.reachable:
                source.reachable[receiver] = target.mailbox, self._channel.latency(sender, receiver)
            delay = send.after + source.reachable[receiver][1]
            self._enqueue(sender, self._record(now, sender, receiver, type_name, "", delay, body), send, now + delay)

    def _forget_reachable(self) -> None:
        for endpoint in self.endpoints.values():
            endpoint.reachable.clear()

    def _enqueue(self, sender: str, number: int, send: Send, arrival: int) -> None:
        heappush(self.endpoints[send.receiver].mailbox, (arrival, sender, number, send))
        if send.type not in self._passive:
            self.wakeups.add(send.receiver, arrival)

    def _evolve(self, node: str, send: Send, now: int) -> None:
        """A node acts on its programs' qubits. The answer goes straight to the program, in the node's name."""
        self._record(now, node, BUS, send.type, "", 0, send.body)
        if self._program_state is None:
            from .program_state import ProgramState  # a run without programs does not load numpy for it

            self._program_state = ProgramState(self._seed)
        try:
            replies = self._program_state.receive(node, decode(send.type, send.body, send.checksum))
        except (Undecodable, Refused) as refusal:
            self.send_own("", Discarded(node, send.type[:100], refusal.args[0]), now)
        else:
            self._tell_programs(node, replies, now)

    def _lose_qubits(self, node: str, now: int) -> None:
        if self._program_state:
            self._tell_programs(node, self._program_state.lose(node), now)

    def _tell_programs(self, node: str, messages: list[tuple[str, Message]], now: int) -> None:
        for application, message in messages:
            if application in self.applications:
                self.send_own(application, message, now, node)

    def _post_through_faults(self, sender: str, send: Send, now: int) -> None:
        delay = send.after + self._channel.latency(sender, send.receiver)
        fate, copies = self._channel.disturb(sender, send.receiver, send.type, send.body)
        under_way = delay + copies[0][0] if copies else 0
        number = self._record(now, sender, send.receiver, send.type, fate, under_way, send.body)
        for extra, copy in copies:
            intact = extra and copy is send.body and send.type in ROUND_TYPES
            arriving = _held_up(send, extra) if intact else structs.replace(send, body=copy)
            self._enqueue(sender, number, arriving, now + delay + extra)

    def _post_to_application(self, sender: str, send: Send, now: int) -> None:
        name = send.receiver
        mail = self.applications.get(name)
        self._record(now, sender, name, send.type, "undeliverable" if mail is None else "", 0, send.body)
        if mail is not None:
            mail.append(Delivery(now, sender, send.type, send.body, send.checksum))
            self.application_mail = True
        elif name.startswith(APPLICATION_PREFIX) and sender in self.endpoints:
            self.send_own(sender, Gone(name), now)  # the node may have been dead when the application left


def _held_up(send: Send, delay: int) -> Send:
    """A round's message with a fault's delay noted, since a free-running node cannot tell that from its system's."""
    try:
        message = decode(send.type, send.body, send.checksum)
    except Undecodable:
        return send
    return encoded((send.receiver, structs.replace(message, held_up=delay), send.after))

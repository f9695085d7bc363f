"""The broker records each message and event, and takes each message to its receiver's mailbox.

A mailbox is in order of (arrival, sender, sequence number), so nothing depends on which process was quicker. A process
is woken for its timer or for a message. In lockstep, a passive message wakes nobody: it is handed over at the next
wake-up, with its own arrival time.
"""

from collections.abc import Callable, Iterable
from heapq import heappush
from typing import Any, Protocol

from msgspec import structs

from qnet.model import Scenario
from qnet.model.scenario import APPLICATION_PREFIX, BUS, CONTROLLER
from qnet.trace.file import TraceWriter
from qnet.wire.codec import FLAT_NAMES, PASSIVE, Delivery, Message, Outgoing, Send, Undecodable, decode, encode, encoded
from qnet.wire.messages import Gone
from qnet.wire.path_messages import TIMED_TYPES
from qnet.wire.timing import Timing

from .channel import Channel
from .endpoint import Endpoint, Mailbox
from .wakeups import Wakeups

_Routes = dict[str, tuple[Mailbox, int]]  # each receiver's mailbox, and the latency to it
_NO_ROUTES: _Routes = {}


class Recorder(Protocol):
    """Where the broker's records go."""

    trace: TraceWriter
    observations: list[Any]  # what the auditor has yet to check, each as (time, sender, event or record)

    def record(self, time: int, sender: str, receiver: str, type_name: str, fate: str, delay: int, body: bytes) -> int:
        """Add a record, and return its number."""


class Broker:
    def __init__(self, scenario: Scenario, timing: Timing, recorder: Recorder, *, lockstep: bool) -> None:
        self._record, self._observations = recorder.record, recorder.observations
        self._records, self._numbers = recorder.trace.pending, recorder.trace.numbers
        self._passive = PASSIVE if lockstep else set()
        self._only_delivered = self._passive - TIMED_TYPES  # they wake nobody, and the auditor does not read them
        self.now = 0  # the emulated time, which the driver moves
        self.channel = Channel(scenario.topology, timing, scenario.seed)
        self.endpoints = {name: Endpoint(name) for name in (CONTROLLER, *scenario.topology.node)}
        self._routes: dict[str, _Routes] = {name: {} for name in self.endpoints}
        self.wakeups = Wakeups()
        self.next_wake = self.wakeups.next_time
        self.applications: dict[str, list[Delivery]] = {}  # those attached, each with its new messages
        self.application_mail = False  # set when any of them gets one, and cleared by whoever passes them on
        self.on_own_mail: Callable[[str, Send, int], None] = lambda sender, send, now: None  # addressed to the bus
        # For an outside controller, this adds the events that it leaves out.
        self.complete_controller_output: Callable[[Iterable[Outgoing | Send]], list[Send]] | None = None

    def state(self, name: str) -> str:
        endpoint = self.endpoints[name]
        return "killed" if endpoint.killed else "paused" if endpoint.paused else "up" if endpoint.up else "starting"

    def post(self, sender: str, outgoing: Iterable[Outgoing | Send], now: int) -> None:
        """Every message and event of a run passes here, so this is written for speed.

        A flat one that is not encoded yet reaches its receiver, or the auditor, as the object that was sent.
        """
        if self.complete_controller_output and sender == CONTROLLER:
            outgoing = self.complete_controller_output(outgoing)
        routes = self._routes.get(sender, _NO_ROUTES)
        records, numbers = self._records, self._numbers
        item: Any
        for item in outgoing:
            if type(item) is tuple:
                receiver, mail, after = item
            elif type_name := FLAT_NAMES[type(item)]:
                records.append((next(numbers), now, sender, "", type_name, "", 0, encode(item)))
                self._observations.append((now, sender, item))
                continue
            else:
                mail = item
            if type_name := FLAT_NAMES[type(mail)]:
                body, content = encode(mail), mail
            else:
                mail = item if type(item) is Send else encoded(item)
                receiver, type_name, after = mail.receiver, mail.type, mail.after
                body = content = mail.body
            if receiver in routes or self._find_route(sender, receiver):
                mailbox, delay = routes[receiver]
                if after:
                    delay += after
                number, arrival = next(numbers), now + delay
                records.append((number, now, sender, receiver, type_name, "", delay, body))
                heappush(mailbox, (arrival, sender, number, mail))
                if type_name in self._only_delivered:
                    continue
                if type_name not in self._passive:
                    self.wakeups.add(receiver, arrival)
                if type_name in TIMED_TYPES:
                    record = number, now, sender, receiver, type_name, "", delay, content
                    self._observations.append((now, sender, record))
            elif receiver:
                self._post_without_route(sender, mail if type(mail) is Send else encoded(item), now)
            else:
                self._record(now, sender, "", type_name, "", 0, body)

    def send_own(self, receiver: str, message: Message, now: int, sender: str = BUS) -> None:
        """Send or record a message of the bus's own."""
        self.post(sender, [encoded((receiver, message, 0))], now)

    def post_from_application(self, application: str, sends: list[Send], now: int) -> None:
        """An application speaks to nodes, and to nobody else."""
        sends = [send for send in sends if send.receiver in self.endpoints and send.receiver != CONTROLLER]
        for send in sends:
            self.endpoints[send.receiver].applications[application] = True
        self.post(application, sends, now)

    def leave(self, application: str, now: int) -> None:
        del self.applications[application]
        for name, endpoint in self.endpoints.items():
            if endpoint.applications.pop(application, False):
                self.send_own(name, Gone(application), now)

    def wake(self, now: int) -> dict[str, list[Delivery]]:
        """The processes that have something due by now, by name, each with its mail."""
        due = (self.endpoints[name] for name in self.wakeups.take(now))
        return {endpoint.name: endpoint.take_mail(now) for endpoint in due if endpoint.up and not endpoint.paused}

    def forget_routes(self) -> None:
        """A process has gone, or the faults have changed."""
        for routes in self._routes.values():
            routes.clear()

    def _find_route(self, sender: str, receiver: str) -> bool:
        """There is one from a process to another that is up, unless a fault may touch their messages."""
        target = self.endpoints.get(receiver)
        if sender not in self._routes or target is None or not target.up or self.channel.faults:
            return False
        self._routes[sender][receiver] = target.mailbox, self.channel.latency(sender, receiver)
        return True

    def _post_without_route(self, sender: str, send: Send, now: int) -> None:
        receiver, target = send.receiver, self.endpoints.get(send.receiver)
        if receiver == BUS:
            self._record(now, sender, BUS, send.type, "", 0, send.body)
            self.on_own_mail(sender, send, now)
        elif target is None:
            self._post_to_application(sender, send, now)
        elif not target.up:
            self._record(now, sender, receiver, send.type, "undeliverable", 0, send.body)
        elif sender in self.endpoints:
            self._post_through_faults(sender, send, now)
        else:  # the bus, or an application at that node, reaches it at once
            self._enqueue(sender, self._record(now, sender, receiver, send.type, "", 0, send.body), send, now)

    def _enqueue(self, sender: str, number: int, send: Send, arrival: int) -> None:
        heappush(self.endpoints[send.receiver].mailbox, (arrival, sender, number, send))
        if send.type not in self._passive:
            self.wakeups.add(send.receiver, arrival)

    def _post_through_faults(self, sender: str, send: Send, now: int) -> None:
        delay = send.after + self.channel.latency(sender, send.receiver)
        fate, copies = self.channel.disturb(sender, send.receiver, send.type, send.body)
        under_way = delay + copies[0][0] if copies else 0
        number = self._record(now, sender, send.receiver, send.type, fate, under_way, send.body)
        for extra, copy in copies:
            intact = extra and copy is send.body and send.type in TIMED_TYPES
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

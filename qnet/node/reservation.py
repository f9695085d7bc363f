"""The reservation manager: the life of a demand, as one of its end nodes sees it.

    source:       request → propose to the destination → submit to the controller → decisions → close
    destination:  proposal → ask the application, if one listens → answer → decisions → close

Each end keeps a Reservation for the demand. It is an *offer* at the destination until someone there accepts it,
*agreed* once both ends want it, and *over* once it has a `last_slot`. Either end or the controller can end it. An end
that does tells the other with a Close, which names the last slot whose pairs count, and withdraws it from the
controller.

Whatever awaits a reply is sent again until it has one, and every handler can take a message twice or out of order.
Decisions are numbered, so an old one changes nothing. A node stores nothing: after a restart it rebuilds its
reservations from the controller's decisions, and gets the count of pairs from there and from the other end.

A demand from the scenario is called *scripted*. It has no application, and its source renews it when it expires.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from qnet.model import Demand
from qnet.model.demand import FINAL_STATUSES, Status
from qnet.model.endings import never_served
from qnet.model.scenario import CONTROLLER
from qnet.wire.codec import Message, Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.core import Refused
from qnet.wire.events import Demanded, StatusChanged
from qnet.wire.messages import (
    Answer,
    Cancel,
    Close,
    Confirm,
    Decision,
    DecisionAck,
    Incoming,
    Listen,
    PairRequest,
    Propose,
    Reply,
    Submit,
    Update,
    Withdraw,
)
from qnet.wire.retransmission import Retries
from qnet.wire.timing import NEVER, SECOND, nanoseconds

from .agenda import Agenda


@dataclass(slots=True)
class Reservation:
    """What one end node knows of one demand."""

    terms: Demand
    is_source: bool
    application: str = ""  # empty: the node takes the pairs itself, for the scenario or for the far end
    purpose: str = ""
    order: tuple[int, int] = (0, 0)  # when it was made, and its place in the scenario
    agreed: bool = False  # both ends want it
    proposed_in: int = 0  # the slot in which its source last asked
    status: Status = "pending"
    reason: str = ""
    serial: int = 0  # the number of the controller's latest decision
    delivered: int = 0  # pairs, or packets if they come in those
    count: int | None = None  # how many of them complete it
    undecided: list[int] = field(default_factory=list)  # ready pairs that still wait for outcomes or confirmation
    last_slot: int | None = None  # the last slot whose pairs count; set when it is over
    stop_slot: int = NEVER  # the slot of its `stop`
    give_up_at: int = NEVER  # when it is rejected if nobody has answered
    reopened: bool = False  # its source has restarted since its `start`, and does not know what it got before

    @property
    def peer(self) -> str:
        return self.terms.dst if self.is_source else self.terms.src

    @property
    def is_offer(self) -> bool:
        """It has come to its destination, where nobody has said yes or no yet."""
        return not (self.is_source or self.agreed) and self.last_slot is None

    @property
    def has_count(self) -> bool:
        return self.count is not None and self.delivered >= self.count

    @property
    def is_unserved(self) -> bool:
        return self.status == "pending" and not self.delivered and (self.serial > 0 or not self.reopened)

    def wants(self, ready_slot: int) -> bool:
        in_time = ready_slot <= (self.stop_slot if self.last_slot is None else self.last_slot)
        return self.agreed and in_time and (self.count is None or self.delivered < self.count)


class ReservationManager:
    """Agrees on demands with the other end and the controller, and keeps applications informed."""

    def __init__(self, config: NodeConfig, agenda: Agenda, retries: Retries, outbox: Outbox) -> None:
        self._name, self._timing, self._agenda, self._outbox = config.node.name, config.timing, agenda, outbox
        self._upcoming = sorted(((nanoseconds(d.start), rank, d) for rank, d in config.demands), reverse=True)
        self._listeners: dict[str, list[str]] = {}  # by purpose, the longest waiting first
        self._timed: dict[str, Reservation] = {}  # those with a stop or a max_wait still to come
        self._retries = retries
        self.by_id: dict[str, Reservation] = {}
        self._at_source: Callable[[Message], None] | None = None

    def decide_at_source(self, own_demands: Callable[[Message], None]) -> None:
        """There is no controller, so each demand's source takes its part. This gets what is for this node itself."""
        self._at_source = own_demands

    def authority(self, terms: Demand) -> str:
        """Who decides where a demand stands."""
        return CONTROLLER if self._at_source is None else terms.src

    def _ask_authority(self, message: Submit | Withdraw) -> None:
        if self._at_source and message.terms.src == self._name:
            self._retries.cancel(message.demand)
            self._at_source(message)
        else:
            self._retries.send(message.demand, self.authority(message.terms), message)

    def advance(self, now: int) -> int:
        """Do what is due, and return when there is more."""
        while self._upcoming and self._upcoming[-1][0] <= now:
            start, rank, terms = self._upcoming.pop()
            if terms.id not in self.by_id:
                self._open(terms, "", "", (start, rank))
                self.by_id[terms.id].reopened = now - start > self._timing.beat + self._timing.patience
        due = self._upcoming[-1][0] if self._upcoming else NEVER
        for reservation in list(self._timed.values()):
            stop = (reservation.stop_slot + 1) * self._timing.slot
            if stop <= now and reservation.is_unserved:
                reason = never_served(reservation.terms, reservation.reason)
                self._close(reservation, "rejected", reason, reservation.stop_slot)
            elif stop <= now:
                self._close(reservation, "completed", "", reservation.stop_slot)
            elif reservation.give_up_at <= now:
                silent = "the controller" if reservation.agreed and not self._at_source else reservation.peer
                wait = self._patience(reservation.terms) / SECOND
                self._close(reservation, "rejected", f"timeout: {silent} did not answer within {wait:g} s")
            else:
                due = min(due, stop, reservation.give_up_at)
        return due

    def decided(self, reservation: Reservation, pair: int) -> None:
        """A pair has failed, or was handed over."""
        if pair in reservation.undecided:
            reservation.undecided.remove(pair)
            if reservation.last_slot is not None and not reservation.undecided:
                self._update(reservation)

    def count(self, reservation: Reservation, delivered: int) -> None:
        """Take the other end's count of pairs, which survives a restart of this one. Complete a demand that has all."""
        reservation.delivered = max(reservation.delivered, delivered)
        if reservation.has_count:
            self._close(reservation, "completed", "")

    # From applications

    def on_request(self, application: str, request: PairRequest, now: int) -> None:
        if request.terms.src != self._name:
            raise Refused("unexpected")
        if request.demand not in self.by_id:  # or else it is a repeat: the bus refuses an id that is another's
            self._open(request.terms, application, request.purpose, (now, 0))

    def on_listen(self, application: str, listen: Listen, now: int) -> None:
        listeners = self._listeners.setdefault(listen.purpose, [])
        if listen.on and application not in listeners:
            listeners.append(application)
        elif not listen.on and application in listeners:
            listeners.remove(application)
        for reservation in self.by_id.values():
            if reservation.is_offer and reservation.purpose == listen.purpose:
                self._offer(reservation)

    def on_reply(self, application: str, reply: Reply, now: int) -> None:
        reservation = self.by_id.get(reply.demand)
        if reservation is None or reservation.application != application:
            self._outbox.send(application, Update(reply.demand, "rejected", "declined: the reply came too late"))
            return
        if not reservation.is_offer:
            self._update(reservation)  # it may have ended before the application had a stream for it
            return
        if reply.accept:
            reservation.agreed = True
        else:
            self._close(reservation, "rejected", f"declined: {self._name} says: {reply.reason or 'no'}")
        self._answer(reservation)

    def on_cancel(self, application: str, cancel: Cancel, now: int) -> None:
        reservation = self._owned(application, cancel.demand)
        status, reason = cancel.ending(reservation.terms)
        self._close(reservation, status, reason, cancelled=not reason)

    def application_gone(self, application: str) -> None:
        self._listeners = {purpose: [a for a in all_ if a != application] for purpose, all_ in self._listeners.items()}
        for reservation in self.by_id.values():
            if reservation.is_offer:
                self._offer(reservation)
            elif reservation.application == application:
                reservation.application = ""
                self._close(reservation, "expired", f"timeout: the application at {self._name} has gone")

    # From the other end

    def on_propose(self, sender: str, proposal: Propose, now: int) -> None:
        terms = proposal.terms
        if (terms.src, terms.dst) != (sender, self._name):
            raise Refused("unexpected")
        reservation = self.by_id.get(terms.id)
        if reservation is None:
            reservation = self._add(Reservation(terms, False, "", proposal.purpose, agreed=proposal.scripted))
        elif reservation.peer != sender:
            self._outbox.send(sender, Answer(terms.id, "rejected", "declined: that id is in use"))
            return
        if reservation.is_offer:
            reservation.proposed_in = self._agenda.slot
            self._offer(reservation)
            reservation.agreed = not (reservation.application or reservation.purpose)  # a purpose waits for a listener
        if not reservation.is_offer:
            self._answer(reservation)

    def on_answer(self, sender: str, answer: Answer, now: int) -> None:
        reservation = self.shared_with(sender, answer.demand)
        if not self._retries.pending(answer.demand, Propose):
            return
        self.count(reservation, answer.delivered)
        if reservation.last_slot is not None:
            return
        # A scripted demand is submitted even if it has expired: the answer has the serial that renews it.
        if answer.status in FINAL_STATUSES and not (answer.status == "expired" and _is_scripted(reservation)):
            self._close(reservation, answer.status, answer.reason)
            return
        reservation.agreed = True
        if reservation.terms.max_wait is None:
            reservation.give_up_at = NEVER
        wait = None
        if reservation.give_up_at != NEVER and (max_wait := reservation.terms.max_wait) is not None:
            wait = max(0, reservation.give_up_at - self._patience(reservation.terms) + nanoseconds(max_wait) - now)
        applications = reservation.application, answer.application
        submit = Submit(answer.demand, reservation.terms, reservation.order, applications, wait, reservation.serial)
        self._ask_authority(submit)

    def on_close(self, sender: str, close: Close, now: int) -> None:
        if close.demand in self.by_id:
            self._end(self.shared_with(sender, close.demand), close.status, close.reason, close.last_slot)

    # From the controller

    def on_decision(self, decision: Decision) -> None:
        if (authority := self.authority(decision.terms)) != self._name:
            self._outbox.send(authority, DecisionAck(decision.demand, decision.serial))
        terms, final = decision.terms, decision.status in FINAL_STATUSES
        reservation = self.by_id.get(decision.demand)
        if reservation is None:  # this node has restarted, and takes the demand up again
            is_source = terms.src == self._name
            reservation = self._add(Reservation(terms, is_source, decision.applications[not is_source], agreed=True))
            if is_source and not final:
                self._propose(reservation)  # the destination's answer says how many pairs were delivered
            elif reservation.count and not final:
                self._retries.send(terms.id, terms.src, Confirm(terms.id, (), decision.delivered))  # so does this one's
        elif not (reservation.is_source or reservation.serial or final) and reservation.last_slot is None:
            # If this node has restarted, it had agreed before. The source's proposal may have come first, and that
            # does not name the application.
            reservation.agreed, reservation.application = True, decision.applications[1]
        reservation.delivered = max(reservation.delivered, decision.delivered)
        scripted = not decision.applications[0]
        if scripted and reservation.status == "expired" and not final and decision.serial > reservation.serial:
            reservation.last_slot = None  # its source has renewed it
            self._retries.cancel(decision.demand)
            self._add(reservation)
        if reservation.last_slot is not None:
            if final:
                self._retries.cancel(decision.demand, Withdraw)
            reservation.serial = max(reservation.serial, decision.serial)
            return
        if decision.serial < reservation.serial:
            return
        if decision.serial > reservation.serial or not final:
            self._retries.cancel(decision.demand, Submit)
        if decision.serial == reservation.serial:
            return
        reservation.serial = decision.serial
        if decision.status == "expired" and reservation.is_source and _is_scripted(reservation):
            reservation.give_up_at = NEVER
            self._propose(reservation)  # the scenario still wants it
        elif final:
            self._end(reservation, decision.status, decision.reason, self._agenda.slot)
            self._retries.cancel(decision.demand)
        else:
            if decision.status != "pending":
                reservation.give_up_at = NEVER
            elif reservation.give_up_at != NEVER:
                reservation.give_up_at += self._timing.beat  # the controller will say why it took too long
            reservation.status, reservation.reason = decision.status, decision.reason
            self._update(reservation, decision.fidelity)

    def _open(self, terms: Demand, application: str, purpose: str, order: tuple[int, int]) -> None:
        reservation = Reservation(terms, True, application, purpose, order)
        if terms.max_wait is not None:
            reservation.give_up_at = max(order[0], self._agenda.slot * self._timing.slot) + self._patience(terms)
        elif application and not purpose:
            reservation.give_up_at = order[0] + self._timing.lease  # for the destination's answer
        self._outbox.record(Demanded(terms.id, terms))
        self._propose(self._add(reservation))

    def _patience(self, terms: Demand) -> int:
        """How long the source waits for an answer. The controller needs up to a period, however short `max_wait` is."""
        if terms.max_wait is None:
            return self._timing.lease
        return max(nanoseconds(terms.max_wait), self._timing.period + self._timing.patience)

    def _add(self, reservation: Reservation) -> Reservation:
        terms = reservation.terms
        if terms.stop is not None:
            reservation.stop_slot = nanoseconds(terms.stop) // self._timing.slot
        if terms.stop is not None or reservation.give_up_at != NEVER:
            self._timed[terms.id] = reservation
        reservation.count = terms.total_pairs and -(-terms.total_pairs // terms.packet_size)
        self.by_id[terms.id] = reservation
        return reservation

    def _propose(self, reservation: Reservation) -> None:
        terms = reservation.terms
        proposal = Propose(terms.id, terms, reservation.purpose, _is_scripted(reservation))
        self._retries.send(terms.id, terms.dst, proposal)

    def _offer(self, r: Reservation) -> None:
        """Ask the first application that listens, unless the one that was asked before is still listening."""
        listeners = self._listeners.get(r.purpose, [])
        if r.application not in listeners:
            still_asked = (self._agenda.slot - r.proposed_in) * self._timing.slot <= self._timing.silence
            r.application = listeners[0] if listeners and still_asked else ""
            if r.application:
                self._outbox.send(r.application, Incoming(r.terms.id, r.terms, r.purpose))

    def _answer(self, r: Reservation) -> None:
        self._outbox.send(r.peer, Answer(r.terms.id, r.status, r.reason, r.application, r.delivered))

    def _close(
        self,
        reservation: Reservation,
        status: Status,
        reason: str,
        last_slot: int | None = None,
        *,
        cancelled: bool = False,
    ) -> None:
        """End a demand here and now, and tell the others."""
        if reservation.last_slot is None:
            terms, last_slot = reservation.terms, self._agenda.slot if last_slot is None else last_slot
            self._end(reservation, status, reason, last_slot)
            self._outbox.record(StatusChanged(terms.id, status, reason, cancelled))
            self._outbox.send(reservation.peer, Close(terms.id, status, last_slot, reason))

    def _end(self, reservation: Reservation, status: Status, reason: str, last_slot: int) -> None:
        if reservation.last_slot is None:
            terms = reservation.terms
            reservation.status, reservation.reason = status, reason
            reservation.last_slot = min(last_slot, reservation.stop_slot)
            self._timed.pop(terms.id, None)
            self._ask_authority(Withdraw(terms.id, terms, status, reason))
            if not reservation.undecided:  # or else the application hears of the end after its last pair
                self._update(reservation)

    def _update(self, r: Reservation, fidelity: float = 0.0) -> None:
        if r.application:
            self._outbox.send(r.application, Update(r.terms.id, r.status, r.reason, fidelity))

    def _owned(self, application: str, demand: str) -> Reservation:
        reservation = self.by_id.get(demand)
        if reservation is None or reservation.application != application:
            raise Refused("unexpected")
        return reservation

    def shared_with(self, peer: str, demand: str) -> Reservation:
        reservation = self.by_id.get(demand)
        if reservation is None or reservation.peer != peer:
            raise Refused("unexpected")
        return reservation


def _is_scripted(reservation: Reservation) -> bool:
    return reservation.is_source and not reservation.application

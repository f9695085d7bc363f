"""How the two ends of a demand with a count agree on which pairs they hand over.

A lost message can leave one end with a good pair that the other has given up. For a stream that is harmless, since ids
tell which pairs match. A demand for three pairs must end with the same three at both ends, so there the source decides:

1. The destination keeps each good pair back, and sends `Confirm` with all that it keeps back until it has an answer.
2. The source hands over a pair that is good at both ends, while the count has room. It answers with the pairs that it
   has taken, in their order, and those that it never will. It gives up a pair that is not confirmed in time.
3. The destination hands over those that were taken, and completes the demand when the count is reached.

An answer never changes, so messages may be lost, repeated or reordered. Only a destination that dies between steps 2
and 3, or hears nothing for a lease after the demand is over, leaves a pair one-sided.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec import Struct

from qnet.wire.causes import FailureCause
from qnet.wire.codec import Outbox
from qnet.wire.messages import Confirm, ConfirmAck
from qnet.wire.parts import Ending
from qnet.wire.retransmission import Retries
from qnet.wire.timing import Timing

from .agenda import FINISH, Agenda
from .execution import Execution
from .reservation import Reservation, ReservationManager

_MOST_WAITING = 1000  # pairs of one demand, which bounds the size of a `Confirm`


class GoodPair(Struct):
    """A pair for which this end has every outcome."""

    execution: Execution
    ending: Ending
    correction: int
    for_session: bool  # it goes to a quantum program


@dataclass
class _Agreement:
    """One end's state for one demand. All but `waiting` are the source's."""

    waiting: dict[int, GoodPair] = field(default_factory=dict)  # by id
    confirmed: tuple[int, ...] = ()  # the pairs of the latest `Confirm`
    taken: list[int] = field(default_factory=list)  # handed over here, and perhaps not yet at the destination
    dropped: set[int] = field(default_factory=set)


class PairConfirmation:
    """Holds good pairs back, and calls `hand_over` or `give_up` once for each."""

    def __init__(
        self,
        timing: Timing,
        agenda: Agenda,
        retries: Retries,
        reservations: ReservationManager,
        outbox: Outbox,
        hand_over: Callable[[GoodPair], None],
        give_up: Callable[[GoodPair, str], None],
    ) -> None:
        self._agenda, self._retries, self._reservations, self._outbox = agenda, retries, reservations, outbox
        self._hand_over, self._give_up = hand_over, give_up
        self._wait_slots, self._lease_slots = max(2, timing.outcome_wait // timing.slot), timing.lease // timing.slot
        self._agreements: dict[str, _Agreement] = defaultdict(_Agreement)

    def add(self, reservation: Reservation, good: GoodPair) -> None:
        agreement, pair = self._agreements[reservation.terms.id], good.execution.pair
        if pair in agreement.dropped or len(agreement.waiting) >= _MOST_WAITING:
            self._give_up(good, FailureCause.UNCONFIRMED)
            return
        agreement.waiting[pair] = good
        wait = self._wait_slots if reservation.is_source else self._lease_slots
        self._agenda.add(self._agenda.slot + wait, FINISH, self._time_out, (reservation, pair))
        if reservation.is_source:
            self._decide(reservation, agreement)
        else:
            self._confirm(reservation, agreement)

    def withdraw(self, demand: str, pair: int, cause: str) -> None:
        """Give up a pair that is waiting."""
        if good := self._agreements[demand].waiting.pop(pair, None):
            self._give_up(good, cause)

    def on_confirm(self, sender: str, confirm: Confirm, now: int) -> None:
        if confirm.demand not in self._reservations.by_id:
            return  # this node has restarted, and has not been reminded of the demand yet
        reservation = self._reservations.shared_with(sender, confirm.demand)
        reservation.delivered = max(reservation.delivered, confirm.delivered)
        agreement, oldest = self._agreements[confirm.demand], min(confirm.pairs, default=0)
        agreement.taken = [pair for pair in agreement.taken if pair >= oldest]
        # A pair that is unknown here is only dropped when it is confirmed again, as this node's clock may lag a little.
        unknown = (
            set(agreement.confirmed).intersection(confirm.pairs).difference(agreement.taken, reservation.undecided)
        )
        agreement.dropped = {pair for pair in agreement.dropped if pair >= oldest} | unknown
        agreement.confirmed = confirm.pairs
        self._decide(reservation, agreement, always_answer=not confirm.pairs)

    def on_confirm_ack(self, sender: str, ack: ConfirmAck, now: int) -> None:
        if ack.demand not in self._reservations.by_id:
            return
        reservation, agreement = self._reservations.shared_with(sender, ack.demand), self._agreements[ack.demand]
        self._retries.cancel(ack.demand, Confirm)  # a restarted node's question for the count
        before = len(agreement.waiting)
        for pair in ack.taken:
            if good := agreement.waiting.pop(pair, None):
                self._hand_over(good)
        self._reservations.count(reservation, ack.delivered)
        for pair in ack.dropped:
            self.withdraw(ack.demand, pair, FailureCause.UNCONFIRMED)
        if len(agreement.waiting) < before:
            self._confirm(reservation, agreement)

    def _confirm(self, reservation: Reservation, agreement: _Agreement) -> None:
        demand = reservation.terms.id
        key = f"{demand}\0{Confirm.TYPE}"  # apart from the key of the demand's other messages, which is its id
        if agreement.waiting:
            self._retries.send(key, reservation.peer, Confirm(demand, tuple(agreement.waiting), reservation.delivered))
        else:
            self._retries.cancel(key)

    def _decide(self, reservation: Reservation, agreement: _Agreement, *, always_answer: bool = False) -> None:
        demand = reservation.terms.id
        for pair in agreement.confirmed:
            if pair in agreement.waiting and reservation.wants(agreement.waiting[pair].execution.ready_slot):
                agreement.taken.append(pair)
                self._hand_over(agreement.waiting.pop(pair))
        for pair in [
            pair for pair, good in agreement.waiting.items() if not reservation.wants(good.execution.ready_slot)
        ]:
            agreement.dropped.add(pair)
            self.withdraw(demand, pair, "")
        ack = ConfirmAck(demand, tuple(agreement.taken), tuple(sorted(agreement.dropped)), reservation.delivered)
        if reservation.has_count and reservation.last_slot is None:
            self._retries.send(demand, reservation.peer, ack)  # until the demand is over, which replaces it
        elif always_answer or not set(agreement.confirmed).isdisjoint((*ack.taken, *ack.dropped)):
            self._outbox.send(reservation.peer, ack)

    def _time_out(self, slot: int, subject: tuple[Reservation, int]) -> None:
        """The source may have handed the pair over, so the destination waits for as long as the demand stands."""
        reservation, pair = subject
        agreement = self._agreements[reservation.terms.id]
        if pair not in agreement.waiting:
            return
        if reservation.is_source:
            self.withdraw(reservation.terms.id, pair, FailureCause.UNCONFIRMED)
        elif reservation.last_slot is not None and slot - reservation.last_slot >= self._lease_slots:
            self.withdraw(reservation.terms.id, pair, FailureCause.UNCONFIRMED)
            self._confirm(reservation, agreement)
        else:
            since = slot if reservation.last_slot is None else reservation.last_slot
            self._agenda.add(since + self._lease_slots, FINISH, self._time_out, subject)

"""How the two ends of a demand agree on a pair before either hands it over.

A lost message can leave one end with a good pair that the other has given up. For a stream that is harmless, since ids
tell which pairs match. But a demand for three pairs must end with the same three at both ends, and two programs must
get halves of the same pair. So there the pairs fill numbered *places*, and the source decides which pair fills each:

1. Each end holds its good pairs back. The destination sends `Confirm` with all of its own, until it has an answer.
2. The source takes a pair that is good at both ends for the next place. It answers with the pairs of the latest
   places, and with those that it will never take.
3. The destination fills the same places in the same order, even with a pair that it has lost meanwhile.

An answer never changes, so messages may be lost, repeated or reordered. A restarted end is told how far it had come: by
its program, or for a count by the other end or the controller.

A source with little room lets an older pair go for a newer one. When messages take longer than the gap between pairs,
it then never has the pair on offer. So its answer names a future slot, and both ends hold the first pair from there.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from qnet.wire.causes import FailureCause
from qnet.wire.codec import Outbox
from qnet.wire.messages import Confirm, ConfirmAck
from qnet.wire.retransmission import Retries

from .agenda import Agenda
from .reservation import Reservation, ReservationManager


@dataclass(frozen=True, slots=True)
class Services:
    """What an agreement needs of its node."""

    agenda: Agenda
    reservations: ReservationManager
    retries: Retries
    outbox: Outbox


class Agreement(ABC):
    """One end's side, for one demand's count or one session. A subclass says what becomes of the pairs."""

    def __init__(self, services: Services, demand: str, session: str = "", last: int | None = None) -> None:
        self._services, self.demand, self.session = services, demand, session
        self._held: dict[int, int] = {}  # the pairs that it holds back, each with the slot in which it was ready
        self._good: set[int] = set()  # those of them whose outcomes have all come
        self._not_before = 0  # it holds back no pair from an earlier slot
        # The rest is for the source.
        self._offer = Confirm(demand, ())  # the latest
        self._taken = [] if last is None else [last]  # the pairs of the latest places, which the destination may lack
        self._dropped: set[int] = set()
        self._seen = -1  # the latest pair that was ready or has failed
        self._crowded = False  # it has let a pair go for a newer one
        self._lead = 0  # how many slots ahead `not_before` last pointed
        self._waiting = False  # it waits for the destination to offer the first pair from `not_before`

    @property
    @abstractmethod
    def count(self) -> int:
        """How many places this end has filled."""

    @property
    @abstractmethod
    def room(self) -> int:
        """How many pairs it can hold back at once."""

    @abstractmethod
    def _fill(self, pair: int, *, held: bool) -> None:
        """Hand this pair over for the next place. If it is not `held`, this end has lost it."""

    @abstractmethod
    def _let_go(self, pair: int, cause: str) -> None:
        """A pair that was held back fills no place. Without a cause, it was not wanted."""

    def _catch_up(self, count: int) -> None:  # noqa: B027
        """The other end has filled this many places, with pairs that this end cannot name."""

    def _wants(self, slot: int) -> bool:
        return True

    def hold(self, pair: int, slot: int) -> bool:
        """A pair is ready at this end. Return whether it is held back, and so may fill a place."""
        self._seen, held = max(self._seen, pair), self._held
        fits = pair not in self._dropped and slot >= self._not_before and self.room > 0
        if fits and len(held) >= self.room:
            oldest = next(iter(held))
            fits = self._reservation.is_source and not self._waiting and oldest not in self._offer.pairs
            if fits:
                self._crowded = True
                self.withdraw(oldest, FailureCause.UNCONFIRMED)
        if fits:
            held[pair] = slot
        elif pair in self._offer.pairs:
            self._decide()
        return fits

    def holds(self, pair: int) -> bool:
        return pair in self._held

    def is_good(self, pair: int) -> None:
        """A pair that is held back has all its outcomes."""
        self._good.add(pair)
        self._decide() if self._reservation.is_source else self._send_offer()

    def has_failed(self, pair: int) -> None:
        self._seen = max(self._seen, pair)
        self._held.pop(pair, None)
        if pair in self._offer.pairs:
            self._decide()

    def withdraw(self, pair: int, cause: str) -> None:
        """Give up a pair, if it is still held back."""
        if self._held.pop(pair, None) is not None:
            self._good.discard(pair)
            self._let_go(pair, cause)

    def on_confirm(self, offer: Confirm) -> None:
        self._catch_up(offer.delivered)
        lacking = self.count - offer.delivered
        self._taken = self._taken[-lacking:] if lacking > 0 else []
        oldest = min(offer.pairs, default=0)
        self._dropped = {pair for pair in self._dropped if pair >= oldest}
        before, self._offer = self._offer, offer
        self._decide(before.pairs, asked=True)

    def on_confirm_ack(self, ack: ConfirmAck) -> None:
        first = ack.delivered - len(ack.taken)
        before = self.count, len(self._good)
        self._catch_up(first)
        for place, pair in enumerate(ack.taken, first):
            if place == self.count and self.room:
                self._take(pair)
        for pair in ack.dropped:
            self.withdraw(pair, FailureCause.UNCONFIRMED)
        self._not_before = max(self._not_before, ack.not_before)
        if (self.count, len(self._good)) != before:
            self._send_offer()

    @property
    def _reservation(self) -> Reservation:
        return self._services.reservations.by_id[self.demand]

    def _take(self, pair: int) -> None:
        held = pair in self._good
        self._good.discard(pair)
        self._held.pop(pair, None)
        self._fill(pair, held=held)

    def _send_offer(self) -> None:
        key = Confirm, self.demand, self.session
        if pairs := tuple(pair for pair in self._held if pair in self._good):
            offer = Confirm(self.demand, pairs, self.count, self.session, self._held[pairs[0]])
            self._services.retries.send(key, self._reservation.peer, offer)
        else:
            self._services.retries.cancel(key)

    def _decide(self, offered_before: tuple[int, ...] = (), *, asked: bool = False) -> None:
        """The source's verdict on the pairs of the latest offer, as far as it is known by now."""
        offer, taken, dropped = self._offer, self._taken, self._dropped
        verdicts = len(taken) + len(dropped)
        # A destination that lacks an earlier place's pair must hear of that first, as it may change what it holds.
        in_step = offer.delivered + len(taken) == self.count and all(pair in offer.pairs for pair in taken)
        for pair in offer.pairs if in_step else ():
            if pair in self._good and self._wants(self._held[pair]):
                taken.append(pair)
                self._crowded = self._waiting = False
                self._take(pair)
            elif pair in self._held or pair in taken or pair in dropped:
                continue
            elif pair <= self._seen or pair in offered_before:  # or else this node's clock may lag a little
                dropped.add(pair)
                self._point_ahead(self._services.agenda.slot - offer.slot)
        for pair in [pair for pair in self._held if pair in self._good and not self._wants(self._held[pair])]:
            dropped.add(pair)
            self.withdraw(pair, "")
        answered = any(pair in taken or pair in dropped for pair in offer.pairs)
        news = len(taken) + len(dropped) > verdicts
        if (answered and (asked or news)) or (asked and not (in_step and offer.pairs)):
            ack = ConfirmAck(self.demand, tuple(taken), tuple(sorted(dropped)), self.count, self.session)
            ack.not_before = self._not_before
            self._answer(ack)

    def _point_ahead(self, lag: int) -> None:
        """The pair on offer has gone by, `lag` slots ago."""
        self._waiting = self._crowded and lag > 0
        if self._waiting:
            # The lead grows step by step, since one offer may be late for a reason that has passed.
            self._lead = min(2 * lag, max(2, 4 * self._lead))
            self._not_before = self._services.agenda.slot + self._lead
            for pair in list(self._held):
                self.withdraw(pair, FailureCause.UNCONFIRMED)

    def _answer(self, ack: ConfirmAck) -> None:
        self._services.outbox.send(self._reservation.peer, ack)

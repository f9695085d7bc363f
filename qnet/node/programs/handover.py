"""How the two ends of a session settle which pair is their programs' next.

A session's demand makes pairs all the time, and a lost message can fail a pair at one end alone. So neither program
gets a half until both ends have agreed on it. While its program waits, an end moves a fresh half into an application
qubit; that half is its *candidate*. Halves for which nobody waits are dropped.

    destination:  holds its candidate, and offers it again and again until a verdict comes
    source:       swaps its candidate for each newer half. If the offer names its candidate, it hands that over and
                  answers "taken". If the offered pair has gone by, it declines.

Only the source decides, and it gives the same answer to every later offer for that place in the session. A destination
that has lost its half by then gives its program a lost qubit, so the ends never count differently. A restarted node
hears from its program how far the session has come.

When messages take longer than the gap between pairs, the source's candidate is always newer than the offer. Its
decline then names a slot in the future, and both ends hold on to the first pair from that slot.
"""

from dataclasses import dataclass, field

from qnet.wire.codec import Outbox
from qnet.wire.program_messages import AdoptHalf, HalfOffer, HalfReady, HalfVerdict, WantPairs, WantRefused
from qnet.wire.retransmission import Retries
from qnet.wire.timing import SECOND, Timing

from ..agenda import Agenda
from ..reservation import Reservation, ReservationManager
from .processor import Processor


@dataclass(slots=True)
class _Candidate:
    pair: int
    slot: int  # in which it was ready
    goodness: float = 0.0
    correction: int | None = None  # None until the path's outcomes have come


@dataclass(slots=True)
class _Exchange:
    """One session's pairs, at one end."""

    application: str
    demand: str
    session: str
    received: int  # pairs that the program has been given
    last: int | None  # the id of the latest of them
    cells: list[str] = field(default_factory=list)  # one for each half that it waits for; the first has the candidate
    candidate: _Candidate | None = None
    not_before: int = 0  # no half from an earlier slot becomes the candidate
    # The rest is for the source.
    seen: int = -1  # the latest pair that was ready or has failed
    offer: HalfOffer | None = None  # one that cannot be answered yet
    decline: HalfVerdict | None = None  # the latest, which is repeated if its offer is
    holding: bool = False  # newer halves do not replace the candidate
    lead: int = 0  # how many slots ahead the latest decline pointed


class Handover:
    """Gives programs the halves on which both ends have agreed."""

    def __init__(
        self,
        timing: Timing,
        agenda: Agenda,
        processor: Processor,
        reservations: ReservationManager,
        retries: Retries,
        outbox: Outbox,
    ) -> None:
        self._slot, self._agenda, self._processor = timing.slot / SECOND, agenda, processor
        self._reservations, self._retries, self._outbox = reservations, retries, outbox
        self._exchanges: dict[tuple[str, str], _Exchange] = {}  # by application and demand

    def serves(self, reservation: Reservation) -> bool:
        """Whether this demand's pairs are for a session."""
        return (reservation.application, reservation.terms.id) in self._exchanges

    # From programs

    def on_want(self, application: str, want: WantPairs, now: int) -> None:
        exchange = self._exchanges.get((application, want.demand))
        if exchange is None or exchange.session != want.session:  # a demand may serve one session after another
            if exchange:
                self._shrink(exchange, 0)
            exchange = _Exchange(application, want.demand, want.session, want.received, want.last)
            self._exchanges[application, want.demand] = exchange
        missing = max(0, want.wanted - exchange.received)
        self._shrink(exchange, missing)
        if reason := self._processor.shortage(missing - len(exchange.cells)):
            wanted = exchange.received + len(exchange.cells)
            self._outbox.send(application, WantRefused(want.session, wanted, reason))
        else:
            exchange.cells += [self._processor.reserve() for _ in range(missing - len(exchange.cells))]
        if want.granted is not None and want.received == exchange.received and exchange.cells:
            self._hand_over(exchange, want.granted)

    def application_gone(self, application: str) -> None:
        for key in [key for key in self._exchanges if key[0] == application]:
            self._shrink(self._exchanges.pop(key), 0)

    # From the entanglement manager

    def ready(self, reservation: Reservation, pair: int, qubit: str, slot: int) -> None:
        """A half is in the schedule's qubit, which is about to be released."""
        exchange = self._exchanges[reservation.application, reservation.terms.id]
        exchange.seen = pair
        declined = exchange.decline is not None and exchange.decline.pair == pair
        replaceable = exchange.candidate is None or (
            reservation.is_source
            and not exchange.holding
            and not (exchange.offer and exchange.offer.pair == exchange.candidate.pair)
        )
        if exchange.cells and replaceable and slot >= exchange.not_before and not declined:
            self._processor.move_in(qubit, exchange.cells[0])
            exchange.candidate = _Candidate(pair, slot)
        self._answer(exchange, reservation)

    def decided(self, reservation: Reservation, pair: int, correction: int | None, goodness: float = 0.0) -> None:
        """The path's outcomes have given a pair's correction, or with None, the pair has failed."""
        exchange = self._exchanges.get((reservation.application, reservation.terms.id))
        if exchange is None:
            return
        candidate = exchange.candidate
        if candidate and candidate.pair == pair:
            candidate.correction, candidate.goodness = correction, goodness
            if correction is None:
                exchange.candidate = None
            elif not reservation.is_source:
                offer = HalfOffer(exchange.demand, pair, exchange.session, exchange.received, candidate.slot)
                self._retries.send(_retry_key(exchange), reservation.peer, offer)
        elif exchange.offer and exchange.offer.pair == pair:
            exchange.seen = pair  # it failed before it was ready
        self._answer(exchange, reservation)

    # From the other end

    def on_offer(self, sender: str, offer: HalfOffer, now: int) -> None:
        if found := self._addressed(sender, offer, at_source=True):
            exchange, reservation = found
            if offer.index == exchange.received - 1 and exchange.last is not None:
                self._outbox.send(sender, HalfVerdict(offer.demand, exchange.last, offer.session, offer.index, True))
            elif exchange.decline and exchange.decline.pair == offer.pair:
                self._outbox.send(sender, exchange.decline)
            elif offer.index == exchange.received:
                exchange.offer = offer
                self._answer(exchange, reservation)

    def on_verdict(self, sender: str, verdict: HalfVerdict, now: int) -> None:
        found = self._addressed(sender, verdict, at_source=False)
        if found and verdict.index == (exchange := found[0]).received and exchange.cells:
            if verdict.taken:
                self._hand_over(exchange, verdict.pair)
            elif exchange.candidate and exchange.candidate.pair == verdict.pair:
                exchange.candidate, exchange.not_before = None, verdict.not_before
                self._retries.cancel(_retry_key(exchange))

    def _addressed(
        self, sender: str, message: HalfOffer | HalfVerdict, *, at_source: bool
    ) -> tuple[_Exchange, Reservation] | None:
        """None until a restarted node has heard of the session again, and once the session is over."""
        reservation = self._reservations.by_id.get(message.demand)
        if reservation is None or reservation.peer != sender or reservation.is_source != at_source:
            return None
        exchange = self._exchanges.get((reservation.application, message.demand))
        return (exchange, reservation) if exchange and exchange.session == message.session else None

    def _answer(self, exchange: _Exchange, reservation: Reservation) -> None:
        """Give the verdict on the offer that waits, if it is known by now."""
        offer, candidate = exchange.offer, exchange.candidate
        if offer is None:
            return
        verdict = HalfVerdict(offer.demand, offer.pair, offer.session, offer.index, taken=False)
        if candidate and candidate.pair == offer.pair:
            if candidate.correction is None:
                return
            verdict.taken = True
            self._hand_over(exchange, offer.pair)
        elif offer.pair > exchange.seen:
            return
        else:
            exchange.decline = verdict
            lag = self._agenda.slot - offer.slot
            exchange.holding = bool(exchange.cells) and lag > 0
            if exchange.holding:
                # The lead grows step by step, since one offer may be late for a reason that has passed.
                exchange.lead = min(2 * lag, max(2, 4 * exchange.lead))
                exchange.not_before = verdict.not_before = self._agenda.slot + exchange.lead
                exchange.candidate = None
        exchange.offer = None
        self._outbox.send(reservation.peer, verdict)

    def _hand_over(self, exchange: _Exchange, pair: int) -> None:
        cell, candidate = exchange.cells.pop(0), exchange.candidate
        ready = HalfReady(exchange.demand, pair, exchange.session, exchange.received)
        if candidate and candidate.pair == pair and candidate.correction is not None:
            ready.qubit, ready.goodness = f"{exchange.demand}:{pair}", candidate.goodness
            peer = self._reservations.by_id[exchange.demand].peer
            half = AdoptHalf(exchange.demand, pair, peer, exchange.application, ready.qubit, candidate.correction)
            self._processor.hand_over(cell, half, self._agenda.slot * self._slot)
        else:
            self._processor.give_back(cell)
        self._outbox.send(exchange.application, ready)
        self._retries.cancel(_retry_key(exchange))
        exchange.received, exchange.last = exchange.received + 1, pair
        exchange.candidate, exchange.holding = None, False

    def _shrink(self, exchange: _Exchange, cells: int) -> None:
        while len(exchange.cells) > cells:
            self._processor.give_back(exchange.cells.pop())
        if not cells:
            exchange.candidate = None
            self._retries.cancel(_retry_key(exchange))


def _retry_key(exchange: _Exchange) -> str:
    return f"\0offer {exchange.application} {exchange.demand}"  # no demand's id, which are keys too, is like it

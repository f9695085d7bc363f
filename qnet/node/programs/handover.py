"""How a session's pairs reach its programs.

A session's demand makes pairs all the time. While its program waits, an end moves a fresh half into an application
qubit, and holds it back until both ends agree on it (see agreement.py). Halves for which nobody waits are dropped. An
end that has lost the half of a place gives its program a lost qubit, so the two programs never count differently.
"""

from qnet.wire.program_messages import AdoptHalf, HalfReady, WantPairs, WantRefused
from qnet.wire.timing import SECOND

from ..agreement import Agreement, Services
from ..executor import Execution
from ..reservation import Reservation
from .processor import Processor


class SessionPairs(Agreement):
    """One session's pairs, at one end. It holds back one half or one packet at a time, in the first of its cells."""

    def __init__(self, services: Services, processor: Processor, application: str, want: WantPairs) -> None:
        super().__init__(services, want.demand, want.session, want.last)
        self._processor, self._application = processor, application
        self._received, self._size = want.received, want.size
        self._cells: list[str] = []  # one for each half that the program waits for
        self._execution: Execution | None = None  # of the half that is held back, once that is known to be good

    @property
    def count(self) -> int:
        return self._received // self._size

    @property
    def room(self) -> int:
        return min(1, len(self._cells) // self._size)

    def on_want(self, want: WantPairs) -> None:
        missing = max(0, want.wanted - self._received)
        self.shrink(missing)
        if reason := self._processor.shortage(missing - len(self._cells)):
            refusal = WantRefused(want.session, self._received + len(self._cells), reason)
            self._services.outbox.send(self._application, refusal)
        else:
            self._cells += [self._processor.reserve(self._application) for _ in range(missing - len(self._cells))]
        if want.granted is not None and want.received == self._received and self.room:
            self._take(want.granted)
            self._send_offer()

    def shrink(self, cells: int) -> None:
        while len(self._cells) > cells:
            self._processor.give_back(self._cells.pop())
        if not self.room:
            self._empty()
            self._send_offer()

    def ready(self, execution: Execution, qubit: str) -> None:
        """A half, or the last of a packet, is in the schedule's qubit, which is about to be released."""
        if self.hold(execution.pair, execution.ready_slot):
            for each, cell in zip((*(early.qubit for early in execution.earlier), qubit), self._cells, strict=False):
                self._processor.move_in(each, cell)

    def add(self, execution: Execution) -> None:
        """This end has every outcome of a good pair."""
        if self.holds(execution.pair):
            self._execution = execution
            self.is_good(execution.pair)

    def _fill(self, pair: int, *, held: bool) -> None:
        last = self._execution if held else None
        halves: list[Execution | None] = []
        if last and len(last.earlier) == self._size - 1:
            halves += [*last.earlier, last]
        else:
            self._empty()
        for place, execution in enumerate(halves or [None] * self._size, 1):
            cell = self._cells.pop(0)
            ready = HalfReady(self.demand, pair if place == self._size else -1, self.session, self._received)
            if execution:
                ready.pair, ready.goodness = execution.pair, execution.goodness
                ready.qubit, peer = f"{self.demand}:{execution.pair}", self._reservation.peer
                half = AdoptHalf(
                    self.demand, ready.pair, peer, self._application, ready.qubit, execution.correction or 0
                )
                self._processor.hand_over(cell, half, self._services.agenda.time / SECOND)
            else:
                self._processor.give_back(cell)
            self._services.outbox.send(self._application, ready)
            self._received += 1

    def _let_go(self, pair: int, cause: str) -> None:
        self._execution = None

    def _empty(self) -> None:
        for pair in list(self._held):
            self.withdraw(pair, "")


class Handover:
    """The sessions at one node."""

    def __init__(self, services: Services, processor: Processor) -> None:
        self._services, self._processor = services, processor
        self.sessions: dict[tuple[str, str], SessionPairs] = {}  # by application and demand

    def session(self, reservation: Reservation) -> SessionPairs | None:
        """The session that this demand's pairs are for."""
        return self.sessions.get((reservation.application, reservation.terms.id))

    def on_want(self, application: str, want: WantPairs, now: int) -> None:
        pairs = self.sessions.get((application, want.demand))
        if pairs is None or pairs.session != want.session:  # a demand may serve one session after another
            if pairs:
                pairs.shrink(0)
            pairs = SessionPairs(self._services, self._processor, application, want)
            self.sessions[application, want.demand] = pairs
        pairs.on_want(want)

    def application_gone(self, application: str) -> None:
        for key in [key for key in self.sessions if key[0] == application]:
            self.sessions.pop(key).shrink(0)

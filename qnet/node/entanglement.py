"""The entanglement manager: it hands corrected pairs to applications, and looks after those that are kept."""

from qnet.physics.pauli import READS, shared_choice, shared_words
from qnet.wire.causes import FailureCause
from qnet.wire.config import NodeConfig
from qnet.wire.events import Consumed, Delivered, Failed
from qnet.wire.messages import Confirm, ConfirmAck, Failure, Measure, NoPair, PairReady, Result
from qnet.wire.parts import Ending

from .agreement import Agreement, Services
from .counting import Count
from .executor import NO_OPERATION, Execution, Executor
from .programs.handover import Handover
from .reservation import Reservation


class EntanglementManager:
    """Measures or keeps an end qubit when it is ready, and hands the pair over once the path has reported."""

    def __init__(self, config: NodeConfig, services: Services, executor: Executor, handover: Handover) -> None:
        self._name, self._seed, self._timing = config.node.name, config.seed, config.timing
        self._services, self._executor, self._handover = services, executor, handover
        self._agenda, self._reservations, self._outbox = services.agenda, services.reservations, services.outbox
        self._by_id = services.reservations.by_id
        self._kept: dict[tuple[str, int], Execution] = {}  # handed over, and not yet measured
        self._counts: dict[str, Count] = {}  # by demand

    def wants(self, demand: str, ready_slot: int) -> bool:
        reservation = self._by_id.get(demand)
        return reservation is not None and reservation.wants(ready_slot)

    def read_out(self, execution: Execution, ending: Ending, time: int) -> None:
        """The end qubit is ready, though the pair may not be decided yet. It is measured, or else marked as `kept`."""
        reservation, pair = self._by_id[execution.demand], execution.pair
        reservation.undecided.append(pair)
        terms = reservation.terms
        if terms.pairs is not None:
            self._count(terms.id).hold(pair, execution.ready_slot)
        if terms.use == "keep":
            self._executor.keep(execution, ending.qubit, time)
            if session := self._handover.session(reservation):
                execution.for_session = True
                session.ready(execution, ending.qubit)
                self._executor.release(execution, time)
            else:
                execution.kept = True
            return
        if terms.basis == "random":
            execution.basis = "XYZ"[shared_choice(self._seed, "basis", terms.id, pair)]
        elif terms.basis == "independent":
            execution.basis = "XZ"[shared_words(f"{self._seed}|{self._name}|{pair}|{terms.id}")[0] & 1]
        else:
            execution.basis = terms.basis
        self._executor.measure(execution, ending.qubit, time, self._measured)

    def deliver(self, execution: Execution, correction: int) -> None:
        """This end has every outcome of a good pair. Under a count, the two ends first agree on it."""
        reservation = self._by_id[execution.demand]
        execution.correction = 0 if reservation.is_source else correction  # only the destination corrects
        if not execution.basis or execution.reading is not None:
            self._offer(reservation, execution)

    def fail(self, execution: Execution, failure: Failure) -> None:
        demand, pair = execution.demand, execution.pair
        reservation = self._by_id[demand]
        if reservation.last_slot is None:
            self._outbox.record(Failed(demand, pair, failure.node, failure.op, str(failure.cause)))
            if reservation.application and not self._handover.session(reservation):
                self._outbox.send(reservation.application, NoPair(demand, pair, failure.cause))
        self._no_pair(reservation, pair)

    def expire(self, execution: Execution) -> None:
        """The time for keeping a good pair is over, whether it was handed over or still awaits the other end."""
        reservation = self._by_id[execution.demand]
        self._executor.release(execution, self._agenda.time)
        if self._kept.pop((execution.demand, execution.pair), None):
            self._outbox.record(Consumed(execution.demand, execution.pair))
        # With no hold, every pair expires before the ends have agreed on it.
        elif reservation.is_source and reservation.terms.hold_time and (count := self._counts.get(execution.demand)):
            count.withdraw(execution.pair, FailureCause.EXPIRED)

    def on_measure(self, application: str, request: Measure, now: int) -> None:
        key, time = (request.demand, request.pair), self._agenda.time
        execution = self._kept.get(key)
        reservation = self._by_id.get(request.demand)
        if not (execution and reservation and reservation.application == application and time < execution.expires):
            self._outbox.send(application, Result(*key, None))
            return

        def answer(execution: Execution, reading: int) -> None:
            outcome = _corrected(execution, reading, reservation.is_source)
            self._outbox.record(Consumed(*key, request.basis, outcome))
            self._outbox.send(application, Result(*key, outcome))

        assert execution.protocol.ending
        del self._kept[key]
        execution.kept, execution.basis = False, request.basis
        self._executor.measure_kept(execution, execution.protocol.ending.qubit, time, answer)

    def on_confirm(self, sender: str, confirm: Confirm, now: int) -> None:
        if agreement := self._addressed(sender, confirm, at_source=True):
            agreement.on_confirm(confirm)

    def on_confirm_ack(self, sender: str, ack: ConfirmAck, now: int) -> None:
        if agreement := self._addressed(sender, ack, at_source=False):
            agreement.on_confirm_ack(ack)

    def _addressed(self, sender: str, message: Confirm | ConfirmAck, *, at_source: bool) -> Agreement | None:
        """None until a restarted node has heard of the demand and the session again, and once the session is over."""
        if message.demand not in self._by_id:
            return None
        reservation = self._reservations.shared_with(sender, message.demand)
        if reservation.is_source != at_source:
            return None
        if not message.session:
            return self._count(message.demand)
        session = self._handover.session(reservation)
        return session if session and session.session == message.session else None

    def _count(self, demand: str) -> Count:
        if demand not in self._counts:
            self._counts[demand] = Count(self._services, demand, self._timing, self._hand_over, self._give_up)
        return self._counts[demand]

    def _measured(self, execution: Execution, reading: int) -> None:
        execution.reading = reading
        if execution.correction is not None:
            self._offer(self._by_id[execution.demand], execution)

    def _offer(self, reservation: Reservation, execution: Execution) -> None:
        if not reservation.wants(execution.ready_slot):
            self._give_up(execution, "")
        elif reservation.terms.pairs is None:
            self._hand_over(execution)
        else:
            self._count(execution.demand).add(execution)

    def _hand_over(self, execution: Execution) -> None:
        demand, pair, basis = execution.demand, execution.pair, execution.basis
        reservation = self._by_id[demand]
        outcome = None if execution.reading is None else _corrected(execution, execution.reading, reservation.is_source)
        estimate = execution.errors[0] if execution.errors else None
        self._outbox.record(Delivered(demand, pair, execution.correction or 0, basis, outcome, estimate))
        if execution.kept:
            self._kept[demand, pair] = execution
        elif not basis:  # a session has the qubit, or its time ran out while the ends agreed on it
            self._outbox.record(Consumed(demand, pair))
        if execution.for_session:
            if session := self._handover.session(reservation):
                session.add(execution)
        elif reservation.application:
            expires = None if basis else execution.expires
            self._outbox.send(
                reservation.application, PairReady(demand, pair, execution.goodness, basis, outcome, expires)
            )
        reservation.delivered += 1
        self._reservations.decided(reservation, pair)

    def _give_up(self, execution: Execution, cause: str) -> None:
        """Without a cause, the pair is not wanted any more, which is no failure."""
        self._executor.release(execution, self._agenda.time)
        if cause:
            self.fail(execution, Failure(execution.demand, execution.pair, self._name, NO_OPERATION, cause))
        else:
            self._no_pair(self._by_id[execution.demand], execution.pair)

    def _no_pair(self, reservation: Reservation, pair: int) -> None:
        for agreement in (self._counts.get(reservation.terms.id), self._handover.session(reservation)):
            if agreement:
                agreement.has_failed(pair)
        self._reservations.decided(reservation, pair)


def _corrected(execution: Execution, reading: int, is_source: bool) -> int:
    """Apply the correction. Φ+ gives opposite results in Y and equal frames do not, so the destination flips its Y."""
    basis = execution.basis
    return reading ^ READS[basis][execution.correction or 0] ^ (basis == "Y" and not is_source)

"""The entanglement manager: it hands corrected pairs to applications, and looks after those that are kept."""

from functools import partial

from qnet.physics.pauli import READS, shared_choice, shared_words
from qnet.wire.causes import FailureCause
from qnet.wire.config import NodeConfig
from qnet.wire.events import Consumed, Delivered, Failed
from qnet.wire.messages import Confirm, ConfirmAck, Failure, Measure, NoPair, PairReady, Result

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

    def read_out(self, execution: Execution, time: int) -> None:
        """The end qubit is ready, though the pair may not be decided yet. It is measured, or else marked as `kept`.

        From here on, the pair that completes a packet stands for all of it.
        """
        reservation = self._by_id[execution.demand]
        reservation.undecided.append(execution.pair)
        terms, earlier = reservation.terms, execution.earlier
        if reservation.count is not None:
            self._count(terms.id).hold(execution.pair, execution.ready_slot)
        if terms.use == "keep":
            session = self._handover.session(reservation)
            for each in (*earlier, execution):
                each.ready_slot, each.expires = execution.ready_slot, execution.expires
                each.kept, each.for_session = session is None, session is not None
                self._executor.keep(each, time)
            if session:
                session.ready(execution, execution.qubit)
                self._release(execution, time)
            return
        for each in (*earlier, execution):
            if terms.basis == "random":
                each.basis = "XYZ"[shared_choice(self._seed, "basis", terms.id, each.pair)]
            elif terms.basis == "independent":
                each.basis = "XZ"[shared_words(f"{self._seed}|{self._name}|{each.pair}|{terms.id}")[0] & 1]
            else:
                each.basis = terms.basis
            self._executor.measure(each, time, partial(self._measured, last=execution) if earlier else self._measured)

    def deliver(self, execution: Execution, correction: int) -> None:
        """This end has every outcome of a good pair. Under a count, the two ends first agree on it."""
        reservation = self._by_id[execution.demand]
        execution.correction = correction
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
        self._release(execution, self._agenda.time)
        for each in (*execution.earlier, execution):
            if self._kept.pop((each.demand, each.pair), None):
                self._outbox.record(Consumed(each.demand, each.pair))
        # With no hold, every pair expires before the ends have agreed on it.
        if reservation.is_source and reservation.terms.hold_time and (count := self._counts.get(execution.demand)):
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

        del self._kept[key]
        execution.kept, execution.basis = False, request.basis
        self._executor.measure_kept(execution, time, answer)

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

    def _measured(self, execution: Execution, reading: int, last: Execution | None = None) -> None:
        execution.reading = reading
        if last is None:
            last = execution
        elif any(each.reading is None for each in (*last.earlier, last)):
            return
        if last.correction is not None:
            self._offer(self._by_id[last.demand], last)

    def _offer(self, reservation: Reservation, execution: Execution) -> None:
        if not reservation.wants(execution.ready_slot):
            self._give_up(execution, "")
        elif reservation.count is None:
            self._hand_over(execution)
        else:
            self._count(execution.demand).add(execution)

    def _hand_over(self, last: Execution) -> None:
        demand = last.demand
        reservation, packet = self._by_id[demand], last.pair if last.earlier else None
        for each in (*last.earlier, last):
            pair, basis = each.pair, each.basis
            each.correction = correction = 0 if reservation.is_source else each.correction or 0  # only one end corrects
            outcome = None if each.reading is None else _corrected(each, each.reading, reservation.is_source)
            estimate = each.errors[0] if each.errors else None
            self._outbox.record(Delivered(demand, pair, correction, basis, outcome, estimate, packet))
            if each.kept:
                self._kept[demand, pair] = each
            elif not basis:  # a session has the qubit, or its time ran out while the ends agreed on it
                self._outbox.record(Consumed(demand, pair))
            if reservation.application and not each.for_session:
                ready = PairReady(demand, pair, each.goodness, basis, outcome, None if basis else each.expires, packet)
                self._outbox.send(reservation.application, ready)
        if last.for_session and (session := self._handover.session(reservation)):
            session.add(last)
        reservation.delivered += 1
        self._reservations.decided(reservation, last.pair)

    def _give_up(self, last: Execution, cause: str) -> None:
        """Without a cause, the pair is not wanted any more, which is no failure."""
        self._release(last, self._agenda.time)
        if cause:
            for each in (*last.earlier, last):
                self.fail(each, Failure(each.demand, each.pair, self._name, NO_OPERATION, cause))
        else:
            self._no_pair(self._by_id[last.demand], last.pair)

    def _release(self, last: Execution, time: int) -> None:
        for each in (*last.earlier, last):
            self._executor.release(each, time)

    def _no_pair(self, reservation: Reservation, pair: int) -> None:
        for agreement in (self._counts.get(reservation.terms.id), self._handover.session(reservation)):
            if agreement:
                agreement.has_failed(pair)
        self._reservations.decided(reservation, pair)


def _corrected(execution: Execution, reading: int, is_source: bool) -> int:
    """Apply the correction. Φ+ gives opposite results in Y and equal frames do not, so the destination flips its Y."""
    basis = execution.basis
    return reading ^ READS[basis][execution.correction or 0] ^ (basis == "Y" and not is_source)

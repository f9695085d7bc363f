"""The entanglement manager: it hands corrected pairs to applications, and looks after those that are kept."""

from qnet.wire.causes import FailureCause
from qnet.wire.codec import Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.events import Consumed, Delivered, Failed
from qnet.wire.messages import Failure, Measure, NoPair, PairReady, Result
from qnet.wire.parts import Ending
from qnet.wire.retransmission import Retries

from .agenda import Agenda
from .confirmation import GoodPair, PairConfirmation
from .device import Device
from .execution import Execution
from .pauli import READS, shared_choice, shared_words
from .programs.handover import Handover
from .reservation import ReservationManager
from .round import NO_OPERATION


class EntanglementManager:
    """Measures or keeps an end qubit when it is ready, and hands the pair over once the path has reported."""

    def __init__(
        self,
        config: NodeConfig,
        agenda: Agenda,
        retries: Retries,
        device: Device,
        reservations: ReservationManager,
        handover: Handover,
        outbox: Outbox,
    ) -> None:
        self._name, self._seed = config.node.name, config.seed
        self._device, self._reservations, self._outbox = device, reservations, outbox
        self._handover = handover
        self._kept: dict[tuple[str, int], tuple[Execution, Ending, int]] = {}  # each with its correction
        self.confirmation = PairConfirmation(
            config.timing, agenda, retries, reservations, outbox, self._hand_over, self._give_up
        )

    def wants(self, demand: str, ready_slot: int) -> bool:
        reservation = self._reservations.by_id.get(demand)
        return reservation is not None and reservation.wants(ready_slot)

    def read_out(self, instance: Execution, ending: Ending, slot: int) -> bool:
        """The end qubit is ready, though the pair may not be decided yet. Return whether the qubit is kept."""
        reservation = self._reservations.by_id[instance.demand]
        reservation.undecided.append(instance.pair)
        terms = reservation.terms
        if terms.use == "keep":
            self._device.keep(instance, ending.qubit, slot)
            if not self._handover.serves(reservation):
                return True
            self._handover.ready(reservation, instance.pair, ending.qubit, slot)
            self._device.release(instance, (ending.qubit,))
            instance.held.clear()
            return False
        if terms.basis == "random":
            instance.basis = "XYZ"[shared_choice(self._seed, "basis", terms.id, instance.pair)]
        elif terms.basis == "independent":
            instance.basis = "XZ"[shared_words(f"{self._seed}|{self._name}|{instance.pair}|{terms.id}")[0] & 1]
        else:
            instance.basis = terms.basis
        instance.reading = self._device.measure_directly(instance, ending.qubit, instance.basis, slot)
        instance.held.clear()
        return False

    def deliver(self, instance: Execution, ending: Ending, correction: int) -> None:
        """This end has every outcome of a good pair. Under a count, the two ends first agree on it."""
        reservation = self._reservations.by_id[instance.demand]
        for_session = reservation.terms.use == "keep" and not instance.held  # it has taken the qubit, or let it go
        good = GoodPair(instance, ending, correction, for_session)
        if not reservation.wants(instance.ready_slot):
            self._give_up(good, "")
        elif reservation.terms.pairs is None:
            self._hand_over(good)
        else:
            self.confirmation.add(reservation, good)

    def _hand_over(self, good: GoodPair) -> None:
        instance, ending = good.execution, good.ending
        demand, pair = instance.demand, instance.pair
        reservation = self._reservations.by_id[demand]
        correction = 0 if reservation.is_source else good.correction  # only the destination corrects
        outcome = expires = None
        if reservation.terms.use == "keep":
            expires = instance.expires
        else:
            outcome = _corrected(instance.reading, instance.basis, correction, reservation.is_source)
        self._outbox.record(Delivered(demand, pair, correction, instance.basis, outcome))
        if instance.held:
            self._kept[demand, pair] = instance, ending, correction
        elif expires is not None:  # a session has the qubit, or its time ran out while the ends agreed on it
            self._outbox.record(Consumed(demand, pair))
        if good.for_session:
            self._handover.decided(reservation, pair, correction, instance.goodness)
        elif reservation.application:
            ready = PairReady(demand, pair, instance.goodness, instance.basis, outcome, expires)
            self._outbox.send(reservation.application, ready)
        reservation.delivered += 1
        self._reservations.decided(reservation, pair)

    def _give_up(self, good: GoodPair, cause: str) -> None:
        """Without a cause, the pair is not wanted any more, which is no failure."""
        instance = good.execution
        reservation = self._reservations.by_id[instance.demand]
        self._release(instance)
        if cause:
            self.fail(instance, Failure(instance.demand, instance.pair, self._name, NO_OPERATION, cause))
        else:
            self._handover.decided(reservation, instance.pair, None)
            self._reservations.decided(reservation, instance.pair)

    def fail(self, instance: Execution, failure: Failure) -> None:
        reservation = self._reservations.by_id[instance.demand]
        if reservation.last_slot is None:
            self._outbox.record(Failed(instance.demand, instance.pair, failure.node, failure.op, failure.cause))
            if reservation.application and not self._handover.serves(reservation):
                self._outbox.send(reservation.application, NoPair(instance.demand, instance.pair, failure.cause))
        self._handover.decided(reservation, instance.pair, None)
        self._reservations.decided(reservation, instance.pair)

    def measure(self, application: str, request: Measure, time: int) -> None:
        key, outcome = (request.demand, request.pair), None
        if key in self._kept and (reservation := self._reservations.by_id[request.demand]).application == application:
            instance, ending, correction = self._kept[key]
            if time < instance.expires:
                del self._kept[key]
                instance.held.clear()
                reading = self._device.measure_kept(instance, ending.qubit, request.basis, time)
                outcome = _corrected(reading, request.basis, correction, reservation.is_source)
                self._outbox.record(Consumed(*key, request.basis, outcome))
        self._outbox.send(application, Result(*key, outcome))

    def expire(self, instance: Execution) -> None:
        """The time for keeping a good pair is over, whether it was handed over or still awaits confirmation."""
        reservation = self._reservations.by_id[instance.demand]
        self._release(instance)
        if self._kept.pop((instance.demand, instance.pair), None):
            self._outbox.record(Consumed(instance.demand, instance.pair))
        elif reservation.is_source and reservation.terms.hold_time:  # with no hold, every pair expires this early
            self.confirmation.withdraw(instance.demand, instance.pair, FailureCause.EXPIRED)

    def _release(self, instance: Execution) -> None:
        if instance.held:
            self._device.release(instance, instance.held)
            instance.held.clear()


def _corrected(reading: int, basis: str, correction: int, is_source: bool) -> int:
    """Apply the correction. Φ+ gives opposite results in Y and equal frames do not, so the destination flips its Y."""
    return reading ^ READS[basis][correction] ^ (basis == "Y" and not is_source)

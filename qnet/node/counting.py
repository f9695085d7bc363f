"""A demand with a count: its ends agree on each pair, and the destination completes it when it has them all.

Only a destination that dies just after the source has taken a pair, or that hears nothing for a lease after the demand
is over, leaves a pair one-sided.
"""

from collections.abc import Callable

from qnet.model.scenario import CONTROLLER
from qnet.wire.causes import FailureCause
from qnet.wire.messages import Confirm, ConfirmAck, Counted
from qnet.wire.timing import Timing

from .agenda import FREE
from .agreement import Agreement, Services
from .executor import Execution

_MOST_HELD = 1000  # pairs of one demand, which bounds the size of a `Confirm`


class Count(Agreement):
    """Calls `hand_over` or `give_up` once for each good pair."""

    def __init__(
        self,
        services: Services,
        demand: str,
        timing: Timing,
        hand_over: Callable[[Execution], None],
        give_up: Callable[[Execution, str], None],
    ) -> None:
        super().__init__(services, demand)
        self._timing, self._hand_over, self._give_up = timing, hand_over, give_up
        self._executions: dict[int, Execution] = {}  # of the good pairs

    @property
    def count(self) -> int:
        return self._reservation.delivered

    @property
    def room(self) -> int:
        return _MOST_HELD

    def add(self, execution: Execution) -> None:
        """This end has every outcome of a good pair."""
        pair, agenda, timing = execution.pair, self._services.agenda, self._timing
        if not self.holds(pair):
            self._give_up(execution, FailureCause.UNCONFIRMED)
            return
        self._executions[pair] = execution
        wait = max(2 * timing.slot, timing.outcome_wait) if self._reservation.is_source else timing.lease
        agenda.add((agenda.slot + wait // timing.slot) * timing.slot, FREE, self._time_out, pair)
        self.is_good(pair)

    def on_confirm_ack(self, ack: ConfirmAck) -> None:
        services, before = self._services, self.count
        services.retries.cancel(self.demand, Confirm)  # a restarted node's question for the count
        super().on_confirm_ack(ack)
        # The controller remembers the count, in case both ends restart.
        if self.count > before and services.reservations.authority(self._reservation.terms) == CONTROLLER:
            services.outbox.send(CONTROLLER, Counted(self.demand, self.count))
        services.reservations.count(self._reservation, self.count)

    def _fill(self, pair: int, *, held: bool) -> None:
        if held:
            self._hand_over(self._executions.pop(pair))
        else:
            self._reservation.delivered += 1

    def _let_go(self, pair: int, cause: str) -> None:
        if execution := self._executions.pop(pair, None):
            self._give_up(execution, cause)

    def _catch_up(self, count: int) -> None:
        self._reservation.delivered = max(self.count, count)

    def _wants(self, slot: int) -> bool:
        return self._reservation.wants(slot)

    def _answer(self, ack: ConfirmAck) -> None:
        reservation = self._reservation
        if reservation.has_count and reservation.last_slot is None:
            self._services.retries.send(self.demand, reservation.peer, ack)  # until the demand's end replaces it
        else:
            super()._answer(ack)

    def _time_out(self, time: int, pair: int) -> None:
        """The source may have handed the pair over, so the destination waits for as long as the demand stands."""
        reservation, timing = self._reservation, self._timing
        if pair not in self._executions:
            return
        since = time if reservation.last_slot is None else reservation.last_slot * timing.slot
        if reservation.is_source:
            self.withdraw(pair, FailureCause.UNCONFIRMED)
        elif time - since >= timing.lease:
            self.withdraw(pair, FailureCause.UNCONFIRMED)
            self._send_offer()
        else:
            self._services.agenda.add(since + timing.lease, FREE, self._time_out, pair)

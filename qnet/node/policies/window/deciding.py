"""How a round ends: the leader decides it, and the other nodes follow its word."""

from typing import TYPE_CHECKING

from qnet.model.protocol import ROUNDS_PER_WINDOW
from qnet.wire.causes import CHANCE_FAILURES, FailureCause
from qnet.wire.parts import Ending
from qnet.wire.round_messages import Errors, RoundEnd, RoundReport
from qnet.wire.timing import SECOND

from ...agenda import FREE
from ...estimate import idled
from ...network import Verdict, good_enough
from ..base import Layers
from .round import Round

if TYPE_CHECKING:
    from .policy import WindowPolicy


class Deciding:
    def __init__(self, policy: "WindowPolicy", layers: Layers) -> None:
        self._policy, self._agenda, self._executor = policy, layers.agenda, layers.executor
        self._entanglement = layers.entanglement
        self._hardware, self._slot = layers.config.node.hardware, layers.config.timing.slot
        self.delivered_in: dict[str, int] = {}  # by demand, the latest window that gave this node a pair
        self.separated_until: dict[str, int] = {}  # by demand, when its next packet may be begun

    def lead(self, round_: Round, verdict: Verdict, sender: str, report: RoundReport, time: int) -> None:
        window, ending = round_.window, round_.protocol.ending
        if ending is None or round_.settled or not (report.cause or self._policy.goes_on(round_, time)):
            return
        rules = window.rules
        round_.time = time = max(round_.time, time)
        if report.lag:
            self._policy.repeater.note_lag(round_, report.lag, time)
        verdict.add(sender, report, time)
        failure, errors = verdict.failure, verdict.errors
        far_handover = time + rules.delay_to[round_.part.ends[1]]
        if not failure and (not errors or far_handover >= window.closes):
            if verdict.first is not None and verdict.first < round_.timed_from:
                self._policy.watch_cutoff(round_, verdict.first)
            return
        round_.verdict = None  # the two refer to each other
        end = RoundEnd(demand=round_.demand, pair=round_.pair, epoch=round_.epoch, time=time, lag=round_.lag)
        window.last_end = end
        if failure:
            end.cause, end.node, end.op = failure.cause, failure.node, failure.op
            # Any other cause would fail the next round at once, and so on as fast as messages travel.
            end.next_start = time if failure.cause in CHANCE_FAILURES else None
            if failure.cause == FailureCause.LATE:  # so would a start in the past
                end.next_start = max(time, self._agenda.time)
            elif failure.cause == FailureCause.NO_ANALYSER:
                end.next_start = time + self._slot
            elif end.next_start is not None and any(op.analyser for op in rules.ops):
                end.next_start = far_handover  # by then every link has heard, and has given its analyser back
            self._policy.settle(round_, time, failure.cause, failure.node, failure.op)
        elif errors:
            end.correction, end.errors = verdict.correction, errors
            if window.gathering:
                end.early = window.gathering.choose(round_, verdict.report_of(round_.part.ends[1]))
            pause = self._take_pair(round_, ending, end, errors, far_handover)
            end.next_start = far_handover + pause if pause else time
        if end.next_start is not None and (
            end.next_start >= window.closes
            or (round_.pair + 1) % ROUNDS_PER_WINDOW == 0
            or not self._entanglement.wants(round_.demand, end.next_start // self._slot)
        ):
            end.next_start = None
        for node in rules.delay_to:
            window.say(node, end)
        self._go_on_after(round_, end, time)

    def follow(self, round_: Round, end: RoundEnd, time: int) -> None:
        window, ending = round_.window, round_.protocol.ending
        if end.pair > round_.pair:
            self._policy.settle(round_, time, FailureCause.SILENCE, window.leader)
        elif not end.errors:
            self._policy.settle(round_, time, end.cause, end.node, end.op)
        elif ending and not round_.left and self._policy.goes_on(round_, time):
            due, errors = end.time + window.rules.delay_to[window.leader], end.errors
            if round_.time != due:
                errors = idled(
                    errors, self._hardware, (round_.time - due) / SECOND, stored=ending.qubit in self._policy.storage
                )
            if window.rules.hold and round_.time >= due + window.rules.hold * self._slot:
                self._policy.settle(round_, time, FailureCause.EXPIRED)
            elif good_enough(errors, ending.fidelity):
                self._take_pair(round_, ending, end, errors, due)
        # This fails a pair only at an end, and only if the message came too late for it.
        self._policy.settle(round_, time, FailureCause.AGED)
        self._go_on_after(round_, end, time)

    def _take_pair(self, round_: Round, ending: Ending, end: RoundEnd, errors: Errors, far_handover: int) -> int:
        """Hand the pair over, or store it for its packet. Return how long the ends then make no new one."""
        window, rules = round_.window, round_.window.rules
        round_.settled = round_.over = True
        del self._executor.open[round_.demand, round_.pair]
        round_.qubit, round_.errors, round_.ready_slot = ending.qubit, errors, end.time // self._slot
        pause = rules.hold * self._slot
        round_.expires = far_handover + pause
        if window.gathering and rules.packet:
            round_.correction = end.correction
            if not window.gathering.complete(round_, end.early, max(0, round_.time - far_handover) / SECOND):
                return 0
            pause = max(pause, rules.packet.separation * self._slot)
            if rules.packet.separation:
                since = max(round_.time, far_handover)
                self.separated_until[round_.demand] = since + rules.packet.separation * self._slot
        self.delivered_in[round_.demand] = window.slot
        self._entanglement.read_out(round_, round_.time)
        if round_.kept:
            window.kept = round_
            self._agenda.add(round_.expires if rules.hold else round_.time, FREE, self._policy.end_hold, round_)
        self._entanglement.deliver(round_, end.correction)
        return pause

    def _go_on_after(self, round_: Round, end: RoundEnd, time: int) -> None:
        if end.next_start is None:
            round_.window.over = True
        else:
            self._policy.next_round(round_, end.pair + 1, end.next_start, time)

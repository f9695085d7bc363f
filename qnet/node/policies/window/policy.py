"""A node's open windows, and how each goes from one round to the next."""

from heapq import heappush

from qnet.model.protocol import ROUNDS_PER_WINDOW
from qnet.wire.causes import DiscardCause, FailureCause
from qnet.wire.core import Refused
from qnet.wire.messages import Failure
from qnet.wire.operations import Done
from qnet.wire.parts import Part, ProtocolPart, RoundRules, Step
from qnet.wire.round_messages import Attempting, Ready, RoundEnd, RoundMessage, RoundReport
from qnet.wire.timing import nanoseconds

from ...agenda import FREE, HEAR, OPERATE, TIME_OUT
from ...estimate import Estimator
from ...executor import NO_OPERATION
from ...network import Verdict
from ..base import Layers, ScheduledPolicy, Selection
from ..copies import Copies
from .deciding import Deciding
from .packets import Gathering
from .repeats import Repeater
from .round import Round

_GRACE_SHARE = 25  # of the allowance for the operating system


class OpenWindow:
    """A window at one node."""

    def __init__(self, policy: "WindowPolicy", layers: Layers, part: Part, protocol: ProtocolPart, slot: int) -> None:
        assert protocol.rounds
        self.policy, self.part, self.protocol, self.rules, self.slot = policy, part, protocol, protocol.rounds, slot
        self.link, self.executor, self.say = layers.link, layers.executor, policy.copies.say
        self.opens = slot * layers.config.timing.slot + policy.grace
        self.closes = (slot + self.rules.slots) * layers.config.timing.slot
        self.leader = part.ends[0]
        self.estimator = policy.estimator(self.rules) if self.rules.ops else None  # only the leader has one
        self.ahead: list[tuple[str, Ready | Attempting]] = []  # neighbours' messages about later rounds
        packet, ending = self.rules.packet, protocol.ending
        self.gathering = Gathering(layers, self.rules, packet, ending) if packet and ending else None
        self.over = False
        self.round: Round | None = None
        self.kept: Round | None = None  # the round whose pair is in its hold
        self.last_end: RoundEnd | None = None  # the latest that the leader has sent
        self.progress = -1, -1  # its round and that round's time, when it was last checked for being stuck


class WindowPolicy(ScheduledPolicy):
    def __init__(self, layers: Layers) -> None:
        super().__init__(layers)
        self._layers, node = layers, layers.config.node
        self.storage = frozenset(node.storage)
        self.gate_time = {
            "swap": nanoseconds(node.hardware.swap_time),
            "distill": nanoseconds(node.hardware.distill_time),
        }
        self._patience = self._timing.patience
        self.grace = self._patience // _GRACE_SHARE
        self._windows: dict[tuple[str, int], OpenWindow] = {}  # by demand and first slot
        self._deciding = Deciding(self, layers)
        self._estimator: Estimator | None = None
        self.copies = Copies(self._timing, self._outbox)
        self.repeater = Repeater(self._timing, self._agenda, self.copies)
        self.handlers = dict.fromkeys((Ready, Attempting, RoundReport, RoundEnd), self._receive)

    def runs(self, protocol: ProtocolPart) -> bool:
        return protocol.rounds is not None

    def estimator(self, rules: RoundRules) -> Estimator:
        if self._estimator is None or self._estimator.rules is not rules:  # most windows are like the one before
            self._estimator = Estimator(rules)
        return self._estimator

    def begin(self, part: Part, protocol: ProtocolPart, slot: int) -> None:
        self._windows[part.demand, slot] = window = OpenWindow(self, self._layers, part, protocol, slot)
        self._agenda.add(window.opens, OPERATE, self._open, window, window)
        self._agenda.add(window.closes + self.grace, FREE, self._time_is_up, window)

    def abandon(self, cause: FailureCause, which: Selection) -> None:
        for window in [window for window in self._windows.values() if which(window.part, window.slot)]:
            self._close(window, min(self._agenda.time, window.closes), cause)
            self._forget(self._agenda.time, window)

    def reserved(self, protocol: ProtocolPart) -> list[tuple[int, int]]:
        return [(0, protocol.rounds.slots)] if protocol.rounds else []

    def make_way(self, time: int) -> int:
        rounds = [window.round for window in self._windows.values() if window.round]
        begun = [round_ for round_ in rounds if round_.begun]
        free = max([time, *(round_.busy_until for round_ in begun)])
        for round_ in begun if free == time else ():
            if round_.left and not round_.over:
                self.fail(round_, NO_OPERATION, FailureCause.BUSY, time)
        return free

    def step_done(self, round_: Round, step: Step, done: Done) -> None:
        if self.goes_on(round_, done.time):
            report = round_.step_done(step, done)
            if round_.first is not None and round_.first < round_.timed_from:
                self.watch_cutoff(round_, round_.first)
            if report:
                if round_.window.gathering:
                    round_.window.gathering.add_to(report, round_)
                self._report(round_, report)
            if round_.left:
                round_.start_steps(step.op)

    def fail(self, round_: Round, op: int, cause: FailureCause, time: int) -> None:
        """Give the round up for a reason of this node's own, and say so."""
        round_.time = time = max(round_.time, time)
        round_.failure = Failure(round_.demand, round_.pair, self._name, op, cause)
        self._executor.stop(round_, time)
        report = RoundReport(demand=round_.demand, pair=round_.pair, epoch=round_.epoch, time=time, op=op)
        report.cause, report.lag = cause.value, round_.lag
        self._report(round_, report)

    def goes_on(self, round_: Round, time: int) -> bool:
        """Move the round on to this time. It fails here if the node cannot do what is due then."""
        if round_.over or time >= round_.window.closes:
            return False
        if time > round_.time:
            round_.time = time
        if self._agenda.time > time or round_.late or self._executor.sitting_out:
            lag = self._agenda.time - time - self.grace
            round_.late = lag > self._slot
            if cause := self._executor.obstacle(round_, lag, self._patience, 1):
                self.fail(round_, NO_OPERATION, cause, time)
                return False
        return True

    # From one round to the next

    def _open(self, _: int, window: OpenWindow) -> None:
        demand, start = window.part.demand, window.slot * self._slot
        if window.protocol.ending:
            # Pair ids must rise, so an end has one window of a demand open, and none again after its clock is set back.
            for older in [w for w in self._windows.values() if w.part.demand == demand and w.slot < window.slot]:
                self._close(older, min(start, older.closes), FailureCause.WINDOW_CLOSED)
            if self._deciding.delivered_in.get(demand, -1) >= window.slot or not self._entanglement.wants(
                demand, window.slot
            ):
                window.over = True
                return
        round_ = self._new_round(
            window, window.slot * ROUNDS_PER_WINDOW, max(start, self._deciding.separated_until.get(demand, 0))
        )
        if self._device.calibrating(window.slot, window.slot + window.rules.slots):
            self.fail(round_, NO_OPERATION, FailureCause.CALIBRATION, start)
        self.repeater.watch(window, start)
        if round_.start > start:
            self._agenda.add(round_.start, OPERATE, self._start, round_, round_)
        else:
            self._start(start, round_)

    def _new_round(self, window: OpenWindow, pair: int, start: int) -> Round:
        part, protocol = window.part, window.protocol
        round_ = Round(self, part, protocol, part.demand, pair, part.epoch, window=window)
        round_.start, round_.time, round_.left = start, start, len(protocol.steps)
        window.round = self._executor.open[part.demand, pair] = round_
        if window.estimator and (ending := window.protocol.ending):
            round_.verdict = Verdict(round_, ending, window.rules, window.estimator, self._seed)
        if window.ahead:
            ahead, window.ahead = window.ahead, [entry for entry in window.ahead if entry[1].pair > pair]
            for sender, message in ahead:
                if message.pair == pair:
                    round_.hear(sender, message)
        return round_

    def _start(self, time: int, round_: Round) -> None:
        if time <= (free := self._executor.busy_until):  # the program's next gate may come at the very end of its last
            self._agenda.add(free + 1, OPERATE, self._start, round_, round_)
        elif self.goes_on(round_, time):
            round_.begun = True
            round_.start_steps(None)

    def next_round(self, before: Round, pair: int, earliest: int, time: int) -> None:
        window = before.window
        start = max(time, earliest, before.time, before.busy_until)
        if window.kept and window.rules.hold:
            start = max(start, window.kept.expires)
        if window.gathering:
            start = max(start, self._deciding.separated_until.get(before.demand, 0))
        round_ = self._new_round(window, pair, start)
        if start > time or window.kept:
            self._agenda.add(start, OPERATE, self._start, round_, round_)
        else:
            self._start(start, round_)

    def settle(self, round_: Round, time: int, cause: str, node: str = "", op: int = NO_OPERATION) -> None:
        """End a round without a pair, if it has not ended yet."""
        if not round_.settled:
            round_.settled = True
            if time > round_.time:
                round_.time = time
            if round_.protocol.ending:
                failure = round_.failure or Failure(round_.demand, round_.pair, node or self._name, op, cause)
                failure = self.repeater.real_cause(round_, failure)
            if round_.window.gathering:
                round_.window.gathering.attempts += round_.attempts_since(0)
            self._executor.stop(round_, round_.time)
            self._executor.open.pop((round_.demand, round_.pair), None)
            if round_.protocol.ending:
                self._entanglement.fail(round_, failure)

    def _close(self, window: OpenWindow, time: int, cause: FailureCause) -> None:
        window.over = True
        if window.round:
            self.settle(window.round, time, cause)
        if window.gathering:
            window.gathering.drop_all(time)

    def _time_is_up(self, time: int, window: OpenWindow) -> None:
        self._close(window, window.closes, FailureCause.WINDOW_CLOSED)
        if window.kept:
            self._agenda.add(time + window.rules.hold * self._slot, FREE, self._forget, window)
        else:
            self._forget(time, window)

    def _forget(self, time: int, window: OpenWindow) -> None:
        if window.kept:
            self.end_hold(time, window.kept)
        window.round = None  # the two refer to each other, and would wait for the garbage collector
        if self._windows.get((window.part.demand, window.slot)) is window:
            del self._windows[window.part.demand, window.slot]

    def end_hold(self, _: int, round_: Round) -> None:
        if round_ is round_.window.kept:
            round_.window.kept = None
            if round_.kept or round_.earlier:
                self._entanglement.expire(round_)

    def watch_cutoff(self, round_: Round, first: int) -> None:
        """Time the round from this herald, which is the earliest that the node knows of."""
        window, round_.timed_from = round_.window, first
        if window.rules.cutoff is not None and (round_.left or round_.verdict):
            deadline = first + window.rules.cutoff + window.rules.tail
            if deadline < window.closes:
                self._agenda.add(deadline + self.grace, TIME_OUT, self._cut_off, round_, round_)

    def _cut_off(self, time: int, round_: Round) -> None:
        # A node that has reported leaves the timing to the leader.
        if (round_.verdict or round_.left) and self.goes_on(round_, time - self.grace):
            self.fail(round_, NO_OPERATION, FailureCause.CUTOFF, time - self.grace)

    # Messages

    def _report(self, round_: Round, report: RoundReport) -> None:
        if round_.verdict:
            self._deciding.lead(round_, round_.verdict, self._name, report, report.time)
        else:
            round_.report = report
            round_.window.say(round_.window.leader, report)

    def _receive(self, sender: str, message: RoundMessage, time: int, *, waited: bool = False) -> None:
        slot, patience = message.pair // ROUNDS_PER_WINDOW, self._patience
        window, agenda = self._windows.get((message.demand, slot)), self._agenda
        if message.time > time + patience and message.time > time + patience + self._timing.alignment:
            raise Refused(DiscardCause.LATE)
        if window is not None:
            if (delay := window.rules.delay_to.get(sender)) is not None:
                arrival = message.time + delay + message.held_up + message.resent
                if arrival < time - patience:
                    arrival = time - patience
                due, mail = arrival if arrival > window.opens else window.opens, (window, sender, message, arrival)
                heappush(agenda.entries, (due, HEAR, next(agenda.order), self._hear, mail, None))
        elif waited:
            return
        elif message.held_up and not message.resent:
            raise Refused(DiscardCause.LATE)
        elif (slot + 1) * self._slot > time - patience:  # this node may be about to open it
            self._agenda.add(max(time + 1, slot * self._slot), HEAR, self._receive_again, (sender, message, time))

    def _receive_again(self, _: int, mail: tuple[str, RoundMessage, int]) -> None:
        self._receive(*mail, waited=True)

    def _hear(self, _: int, mail: tuple[OpenWindow, str, RoundMessage, int]) -> None:
        window, sender, message, time = mail
        round_ = window.round
        if round_ is None or time >= window.closes:
            return
        if message.held_up or message.resent:
            self.repeater.hear_late(round_, sender, message, time)
        if window.over:
            return
        if message.epoch != round_.epoch:
            if self.goes_on(round_, time):
                self.fail(round_, NO_OPERATION, FailureCause.EPOCH, time)
        elif type(message) is Attempting or type(message) is Ready:
            if message.pair == round_.pair:
                # One that starts after a hold has not started yet, but takes note.
                if self.goes_on(round_, time):
                    round_.hear(sender, message)
            elif message.pair > round_.pair and not window.estimator:
                window.ahead.append((sender, message))
                overdue = time + self.copies.moment  # the leader's word normally comes within that
                self._agenda.add(
                    overdue, TIME_OUT, self._catch_up, (window, message.pair, time), None if round_.over else round_
                )
        elif type(message) is RoundReport:
            if round_.verdict and message.pair == round_.pair and not round_.settled:
                self._deciding.lead(round_, round_.verdict, sender, message, time)
        elif type(message) is RoundEnd and sender == window.leader and message.pair >= round_.pair:
            if message.lag:
                self.repeater.note_lag(round_, message.lag, time)
            self._deciding.follow(round_, message, time)
            if window.round and window.round is not round_:
                window.round.lag = message.held_up + message.resent

    def _catch_up(self, time: int, heard: tuple[OpenWindow, int, int]) -> None:
        window, pair, since = heard
        round_ = window.round
        if round_ is None or window.over or pair <= round_.pair or time >= window.closes:
            return
        self.repeater.note_lag(round_, self.copies.moment, time)
        if round_.protocol.ending and not round_.left and time < since + self._timing.retry:
            self.repeater.ask_again(round_, time)  # the lost word may hand over a pair
            self._agenda.add(time + self.copies.moment, TIME_OUT, self._catch_up, heard)
        else:
            self.settle(round_, time, FailureCause.SILENCE, window.leader)
            if window.kept:
                self.end_hold(time, window.kept)
            self.next_round(round_, pair, time, time)

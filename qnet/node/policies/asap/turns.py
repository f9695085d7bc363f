"""How neighbours agree whose turn it is on their link, under distributed control.

A node that has a free side, and the qubits for it, sends an `Offer` and starts nothing else meanwhile. The peer
accepts, or says that it is busy and makes the offer itself when it can. So a node need not wait idle for a busy one.

Demands go in the order of their *deadlines*, which their sources set for each next pair. All nodes use that one order,
so a pair's links are made close together, and its halves do not wait for long.

- No deadlock. A node that awaits an answer keeps an incoming offer waiting only if its sender's name sorts first, so
  such waits cannot form a circle. A link that lacks a qubit takes it from a demand with a later deadline.
- No starvation. Once a link has been passed over for a while, its ends keep themselves free for it, unless an earlier
  deadline needs them. A demand that has kept others waiting for long without getting a pair goes to the back.
"""

from collections.abc import Callable
from math import ceil
from typing import TYPE_CHECKING

from msgspec.structs import replace

from qnet.model.protocol import ROUNDS_PER_WINDOW
from qnet.wire.causes import FailureCause
from qnet.wire.path_messages import Accept, Busy, Offer
from qnet.wire.timing import NEVER, SECOND, nanoseconds

from ...agenda import TIME_OUT
from ..base import Layers
from .lanes import Side

if TYPE_CHECKING:
    from .policy import AsapPolicy

_TRIES_IN_FRONT = 3  # in a path's mean times for a pair
_MEANS_PER_TURN = 3  # a turn ends without a herald after about this many of the link's mean times


class Turns:
    def __init__(self, policy: "AsapPolicy", layers: Layers) -> None:
        self._policy, self._node, self._timing = policy, layers.config.node, layers.config.timing
        self._executor = layers.executor
        self._agenda, self._link, self._taken = layers.agenda, layers.link, layers.executor.qubits
        self._copies, self._wants = policy.copies, layers.entanglement.wants
        calibration, hardware = self._node.cyclic_calibration, self._node.hardware
        self._calibration = calibration and [
            n * self._timing.slot for n in calibration.in_slots(self._timing.slot / SECOND)
        ]
        self._after_herald = nanoseconds(hardware.move_time + hardware.swap_time + hardware.distill_time)
        self.sides: list[Side] = []
        self.busy_until: dict[str, int] = {}  # by qubit, while a gate or a move uses it
        self._held_until = 0
        self._deferred: list[tuple[Side, Offer]] = []
        self._wake_at = NEVER

    def needs_storage(self, side: Side) -> bool:
        """Whether this side's next half has to wait, and cannot do so in its communication qubit."""
        if side.pumps:
            return side.pumped is None
        other, lane = side.other, side.lane
        if (other and other.half and other.half.since != NEVER) or len(lane.setup.path) == 2 or not self._node.storage:
            return False
        return not (lane.prefers_comm and len(self.sides) <= len(self._node.comm))

    def can_gate(self) -> bool:
        """A node that does one thing at a time must first end its attempts and its other gates."""
        if not self._node.hardware.exclusive:
            return True
        busy = max([self._executor.busy_until, *self.busy_until.values()]) > self._policy.time
        return not (busy or self._engaged())

    def free(self, qubits: tuple[str, ...]) -> list[str]:
        time, aside = self._policy.time, set[str]()
        for side in self.sides:
            if side.offer:
                aside.update(side.qubits)
            elif side.half:
                aside.add(side.half.storage)
        return [q for q in qubits if q not in self._taken and q not in aside and self.busy_until.get(q, 0) <= time]

    def go_on(self) -> None:
        """Answer the offers that have waited, and make one if the node can."""
        deferred, self._deferred = self._deferred, []
        for side, offer in deferred:
            if not side.lane.over and offer.pair == side.heard:
                self._answer(side, offer)
        while self._can_attempt():
            ready = sorted((side for side in self.sides if self._is_ready(side)), key=_urgency)
            for side in ready:
                if side.initiative and self._offer(side):
                    break
                if self._is_overdue(side):
                    return
            else:
                return

    def charge(self, side: Side, duration: int) -> None:
        """This side has attempted for so long."""
        lane = side.lane
        if any(each.lane.deadline > lane.deadline and each.initiative and self._is_ready(each) for each in self.sides):
            lane.favoured += duration
            if lane.favoured > _TRIES_IN_FRONT * lane.setup.pair_time:
                lane.postpone(self._policy.time + self._timing.period)

    def on_offer(self, side: Side, offer: Offer) -> None:
        if offer.pair <= side.heard:
            if offer.asks and side.answer and side.answer.pair == offer.pair:
                self._copies.say_again(side.peer, side.answer, self._policy.time)
            return
        side.heard, side.answer, side.last_pair = offer.pair, None, max(side.last_pair, offer.pair)
        side.lane.postpone(offer.deadline)
        if side.offer:  # the two have crossed, and that of the first name stands
            if self._node.name < side.peer:
                return
            side.offer = None
        self._answer(side, offer)

    def on_accept(self, side: Side, accept: Accept) -> bool:
        """Return False if the offer no longer stands."""
        offer = side.offer
        if offer is None or offer.pair != accept.pair:
            return False
        side.offer = None
        self._policy.attempt(side, offer.pair, side.qubits, (accept.start, accept.until))
        return True

    def on_busy(self, side: Side, busy: Busy) -> None:
        if side.offer and side.offer.pair == busy.pair:
            side.offer = None
            side.lane.postpone(busy.deadline)
            self._wait(side, busy.since, initiative=side.heard > busy.pair)

    def occupy(self, qubits: tuple[str, str], until: int) -> None:
        """A gate or a move uses these qubits."""
        self.busy_until.update(dict.fromkeys(qubits, until))
        self.wake_at(until)

    def hold(self, until: int) -> None:
        """An application has a pair or runs a gate, so the node attempts nothing."""
        self._held_until = max(self._held_until, until)
        self.wake_at(until)

    def wake_at(self, time: int) -> None:
        if self._policy.time < time < self._wake_at or self._wake_at <= self._policy.time < time:
            self._wake_at = time
            self._agenda.add(time, TIME_OUT, self._policy.timer(self._wake), None)

    def _wake(self, _: None) -> None:
        """Only the earliest such timer is kept, so the next is set here."""
        times = [self._held_until, *self.busy_until.values(), self._calibration_span()[1]]
        for side in self.sides:
            times += side.lane.paused_until, side.since + side.lane.patience if side.both_free else 0
        self.wake_at(min((time for time in times if self._policy.time < time < NEVER), default=0))

    def _wait(self, side: Side, since: int | None, *, initiative: bool) -> None:
        side.initiative, side.both_free = initiative, since is not None
        if since is not None:
            side.since = max(side.since, since)
            self.wake_at(side.since + side.lane.patience)

    def _is_ready(self, side: Side) -> bool:
        lane = side.lane
        if side.half or side.offer or lane.paused_until > self._policy.time:
            return False
        if side.pumped and (side.pumped.parity or side.pumped.usable > self._policy.time):
            return False
        return bool(lane.left and lane.right) or self._wants(lane.setup.demand, self._agenda.slot)

    def _is_away(self) -> bool:
        begins, ends = self._calibration_span()
        if begins - 2 * self._after_herald <= self._policy.time:
            self.wake_at(ends)
            return True
        return self._policy.time < self._held_until

    def _engaged(self) -> int:
        return sum(bool(side.offer or (side.half and side.half.since == NEVER)) for side in self.sides)

    def _can_attempt(self) -> bool:
        """Whether the node's other work leaves it free for one more link."""
        if self._node.hardware.exclusive:
            return self.can_gate() and not self._awaits_parity() and not self._is_away()
        return self._engaged() < len(self._node.comm) and not self._is_away()

    def _awaits_parity(self) -> bool:
        """The peer's bit is due in a moment and may allow a swap, which a link's attempts would hold up."""
        for side in self.sides:
            if side.pumped and side.pumped.parity and side.our_parity:
                due = side.our_parity.time + side.delay + self._copies.moment
                if side.our_parity.spent == side.pumped.parity.spent and due > self._policy.time:
                    self.wake_at(due)
                    return True
        return False

    def _is_overdue(self, side: Side) -> bool:
        return side.both_free and self._policy.time - side.since >= side.lane.patience

    def _qubits_for(self, side: Side) -> tuple[str, str] | None:
        """A communication qubit, and a storage qubit if the half will need one. It may take them from another lane."""
        comm = self._take(side, self._node.comm)
        if comm and not self.needs_storage(side):
            return comm, ""
        return (comm, storage) if comm and (storage := self._take(side, self._node.storage)) else None

    def _take(self, side: Side, qubits: tuple[str, ...]) -> str:
        if free := self.free(qubits):
            return free[0]
        if any(self.busy_until.get(qubit, 0) > self._policy.time for qubit in qubits):  # one may be free in a moment
            return ""
        later = [each.pumped or each.half for each in self.sides if _urgency(each)[:2] > _urgency(side)[:2]]
        spare = [
            half for half in later if half and half.qubit in qubits and half.since != NEVER and not half.awaits_verdict
        ]
        if not spare:
            return ""
        half = max(spare, key=lambda half: _urgency(half.side))
        self._policy.drop(half, FailureCause.EVICTED)
        return half.qubit

    def _offer(self, side: Side) -> bool:
        setup, time = side.lane.setup, self._policy.time
        setting = self._link.settings[side.peer, setup.fidelities[side.hop]]
        if not isinstance(setting, tuple) or (qubits := self._qubits_for(side)) is None:
            return False
        # Neighbouring links differ in parity, so a relay's two halves never have the same id.
        pair = max(time * ROUNDS_PER_WINDOW // self._timing.slot, side.last_pair + 1)
        side.last_pair = pair = pair + (pair + side.hop) % 2
        begins, side.qubits = self._calibration_span()[0], qubits
        side.offer = offer = Offer(
            demand=setup.demand,
            pair=pair,
            epoch=setup.epoch,
            time=time,
            since=side.since,
            deadline=side.lane.deadline,
            fidelity=setting[1],
            onto=side.pumped.pair if side.pumped else None,
            until=None if begins == NEVER else begins - self._after_herald,
        )
        self._copies.say(side.peer, offer)
        self._await_answer(side, offer, 2 * side.delay + self._copies.moment)
        return True

    def _await_answer(self, side: Side, offer: Offer, wait: int) -> None:
        look: Callable[[int, tuple[Side, Offer, int]], None] = self._policy.timer(self._ask_again)
        self._agenda.add(offer.time + wait, TIME_OUT, look, (side, offer, wait), _Unanswered(side, offer))

    def _ask_again(self, awaited: tuple[Side, Offer, int]) -> None:
        side, offer, wait = awaited
        if wait > self._timing.beat + 4 * side.delay:  # the peer is away; the next beat tries again
            side.offer = None
            self._wait(side, None, initiative=False)
        else:
            self._copies.say_again(side.peer, replace(offer, asks=True), self._policy.time)
            self._await_answer(side, offer, 2 * wait)

    def _answer(self, side: Side, offer: Offer) -> None:
        time, setup = self._policy.time, side.lane.setup
        setting = self._link.settings[side.peer, setup.fidelities[side.hop]]
        header = {"demand": offer.demand, "pair": offer.pair, "epoch": offer.epoch, "time": time}
        if (
            not (self._is_ready(side) and isinstance(setting, tuple) and setting[1] == offer.fidelity)
            or self._is_away()
        ):
            self._wait(side, None, initiative=not isinstance(setting, tuple) or setting[1] == offer.fidelity)
            side.answer = Busy(**header)  # type: ignore[arg-type]
            self._copies.say(side.peer, side.answer)
            return
        if side.pumped and side.pumped.pair != offer.onto:  # the peer has lost its half
            self._policy.drop(side.pumped, FailureCause.SILENCE, side.peer)
        if offer.onto is not None and side.pumped is None:  # or this end has, and the peer learns so from its offer
            self._wait(side, None, initiative=True)
            side.answer = Busy(**header)  # type: ignore[arg-type]
            self._copies.say(side.peer, side.answer)
            return
        self._wait(side, offer.since, initiative=True)
        passed = (each for each in self.sides if self._is_ready(each) and _urgency(each) < _urgency(side))
        able = self._can_attempt() and not any(map(self._is_overdue, passed))
        qubits = self._qubits_for(side) if able else None
        if qubits is None and side.peer < self._node.name and any(each.offer for each in self.sides):
            self._deferred.append((side, offer))
            return
        start = time + side.delay
        until = min(
            start + self._turn(side, setting[0]), self._calibration_span()[0] - self._after_herald, offer.until or NEVER
        )
        if qubits is None:
            side.answer = Busy(**header, since=side.since, deadline=side.lane.deadline)  # type: ignore[arg-type]
        else:
            side.answer = Accept(**header, start=start, until=max(start + 1, until))  # type: ignore[arg-type]
            self._policy.attempt(side, offer.pair, qubits, (start, side.answer.until))
        self._copies.say(side.peer, side.answer)

    def _turn(self, side: Side, setting: int) -> int:
        """A whole number of attempts. A link that heralds by chance loses nothing by a break, so its turn is short."""
        link = self._link.to(side.peer)
        seconds = _MEANS_PER_TURN / link.capabilities[setting][1]
        if link.hardware.heralding != "certain":
            seconds = min(seconds, max(self._timing.period / SECOND / 2, 20 * link.hardware.preparation_time))
        return nanoseconds(link.hardware.preparation_time + ceil(seconds / link.attempt_time) * link.attempt_time) + 2

    def _calibration_span(self) -> tuple[int, int]:
        """The calibration that is under way, or else the next."""
        if not self._calibration:
            return NEVER, NEVER
        period, first, length = self._calibration
        begins = self._policy.time - (self._policy.time - first) % period
        begins += period * (begins + length <= self._policy.time)
        return begins, begins + length


class _Unanswered:
    """Owns an offer's timer, so that the timer wakes nobody once there is an answer."""

    def __init__(self, side: Side, offer: Offer) -> None:
        self._side, self._offer = side, offer

    @property
    def over(self) -> bool:
        return self._side.offer is not self._offer


def _urgency(side: Side) -> tuple[int, str, int]:
    """Both ends of a link give it the same place in this order. Every other link goes first, as those can overlap."""
    return side.lane.deadline, side.lane.setup.demand, side.hop % 2

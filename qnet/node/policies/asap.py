"""Swap as soon as possible: the policy of distributed control, which has no schedule.

Each link of a path attempts whenever both of its sides are free and it has its turn (turns.py). A relay swaps as soon
as it has both halves, and its sides are then free again. So a path holds *segments*, each joining two halves.

    a half is lost, or too old  →  Drop      →  along the segment, to free its other half and nothing more
    the source's link heralds   →  Track     →  through each swap as it happens, to the destination and back
    the source has decided      →  TrackEnd  →  the destination

A track passes a node only by the id of the link pair that this node really swapped, so the ends never take halves that
do not belong together. Whatever is lost on the way is found by the probes that each node sends for an old half.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from msgspec.structs import replace

from qnet.model import Node
from qnet.physics.bell_diagonal import Contrasts, errors_of, swap_noise
from qnet.wire.causes import FailureCause
from qnet.wire.messages import Failure
from qnet.wire.operations import Done
from qnet.wire.parts import Ending, Part, ProtocolPart, Step
from qnet.wire.path_messages import PATH_MESSAGES, Accept, Busy, Drop, NextPair, Offer, Probe, Setup, Track, TrackEnd
from qnet.wire.round_messages import Errors, RoundMessage
from qnet.wire.timing import NEVER, SECOND, nanoseconds

from ..agenda import FREE, HEAR, TIME_OUT
from ..distributed.routes import prefers_comm
from ..estimate import decay_rates, drift_contrast, idled, joined, waited
from ..executor import NO_OPERATION
from ..network import good_enough
from .base import Layers, Policy
from .copies import Copies
from .lanes import Half, Lane, Side, Swap
from .turns import Turns

_PATIENCE = 8  # for a link that is passed over, in its path's mean times for a pair
_REMEMBERED = 32  # swaps and endings, for each lane
_LIFETIME = 3  # periods for which a lane outlasts its latest setup
# A source keeps to its demand's rate times one of these. It may also make up for this many pairs that it fell behind.
_HEADROOM_ALONE, _HEADROOM_SHARED, _ARREARS = 2.0, 1.1, 20
_TRIES_TO_JUDGE = 20

_T = TypeVar("_T")


class AsapPolicy(Policy):
    def __init__(self, layers: Layers) -> None:
        super().__init__(layers)
        self._node = layers.config.node
        self.time = layers.agenda.time  # of the latest thing that has happened here; it never goes back
        self.copies = Copies(self._timing, self._outbox)
        self._turns = Turns(self, layers)
        self._lanes: dict[str, Lane] = {}  # by demand
        self._attempts = 0.0  # of the node's links that have ended
        self._swapping: dict[Half, Swap] = {}
        self.handlers = dict.fromkeys(PATH_MESSAGES, self._receive)
        self._hear_later = self.timer(self._hear)

    def timer(self, action: Callable[[_T], None]) -> Callable[[int, _T], None]:
        """An action for the agenda. After it, the node does whatever has become possible."""

        def act(time: int, subject: _T) -> None:
            self._move_to(time)
            action(subject)
            self._go_on()

        return act

    # Lanes

    def install(self, setup: Setup, spacing: int = 0) -> bool:
        """Serve this path, or go on serving it. Return False if it is out of date."""
        self._move_to(self._agenda.time)
        lane = self._lanes.get(setup.demand)
        if lane and lane.setup.epoch >= setup.epoch:
            lane.refreshed = self.time
            return lane.setup.epoch == setup.epoch
        self.remove(setup.demand, setup.epoch)
        path, position = setup.path, setup.path.index(self._name)
        hops = {hop: path[hop + (hop == position)] for hop in (position - 1, position) if 0 <= hop < len(path) - 1}
        part = Part(setup.demand, setup.epoch, (path[0], path[-1]), 1, 0, ())
        ending = Ending("", 0, 0, setup.fidelity, (), ()) if len(hops) == 1 else None
        protocol = ProtocolPart(tuple(Step(hop, "link", 0, 1, ("", "")) for hop in hops), ending)
        patience = _PATIENCE * setup.pair_time
        in_comm = prefers_comm(self._node, setup.pair_time / SECOND / 2)
        self._lanes[setup.demand] = new = Lane(
            setup, position, part, protocol, in_comm, patience, self.time, setup.epoch * self._slot
        )
        new.left, new.right = (
            Side(new, hop, hops[hop], self.time) if hop in hops else None for hop in (position - 1, position)
        )
        new.spacing, new.due = spacing, lane.due if lane else self.time
        for side in new.sides:
            side.initiative = side is new.left  # the next node has no lane yet, and will offer when it has
        self._turns.sides += new.sides
        self._agenda.add(self.time, HEAR, self.timer(lambda _: None), None)  # the setup is passed on first
        return True

    def remove(self, demand: str, epoch: int) -> None:
        lane = self._lanes.get(demand)
        if lane and lane.setup.epoch <= epoch:
            self._move_to(self._agenda.time)
            del self._lanes[demand]
            lane.over = True
            for side in lane.sides:
                side.offer = None
                self._turns.sides.remove(side)
                if side.half and not side.half.kept:
                    self.drop(side.half, FailureCause.REROUTED)
            self._agenda.add(self.time, HEAR, self.timer(lambda _: None), None)

    def load(self, demand: str, assumed: float) -> float:
        """How many times as long as on an idle path the source should now take its halves to wait."""
        lane = self._lanes.get(demand)
        if lane is None or lane.tries < _TRIES_TO_JUDGE:
            return assumed
        share, lane.tries, lane.too_old = lane.too_old / lane.tries, 0, 0
        if not lane.shared:
            return 1.0
        return min(64.0, 2 * assumed) if share > 1 / 3 else assumed

    def beat(self, node: Node) -> None:
        """Ask after everything that has waited for long, since a message may have been lost."""
        self._move_to(self._agenda.time)
        self._node, old = node, self.time - self._timing.beat
        for lane in list(self._lanes.values()):
            if self.time - lane.refreshed > _LIFETIME * self._timing.period + self._timing.patience:
                self.remove(lane.setup.demand, lane.setup.epoch)
        for side in self._turns.sides:
            half = side.half
            if half is None:
                side.initiative |= side.since < old
            elif half.kept or half.since >= old:
                continue
            elif self.is_being_decided(half) and half.track:
                if self.time - half.track.time > self._timing.lease:
                    self.drop(half, FailureCause.SILENCE)
                elif half.track.time < old:
                    self.copies.say_again(half.part.ends[0], replace(half.track, asks=True), self.time)
            elif side.lane.left is None:
                self._send_track(half, asks=True)
            else:
                self.copies.say(side.peer, Probe(demand=half.demand, pair=half.pair, epoch=half.epoch, time=self.time))
        self._go_on()

    def make_way(self, time: int, duration: int) -> int:
        """A program's gate is due, and goes before any link. Return when it may begin."""
        self._move_to(time)
        if (free := max([time, *self._turns.busy_until.values()])) > time:
            return free
        for side in self._turns.sides:
            side.offer = None
            if side.half and side.half.since == NEVER:
                self.drop(side.half, FailureCause.BUSY)
        self._executor.busy_until = time + duration
        self._turns.hold(time + duration + 1)  # the program's next gate may come at the very end of its last
        return time

    # Links and swaps

    def attempt(self, side: Side, pair: int, qubits: tuple[str, str], interval: tuple[int, int]) -> None:
        lane, needed = side.lane, side.lane.setup.fidelities[side.hop]
        side.half = half = Half(self, lane.part, lane.protocol, lane.part.demand, pair, lane.part.epoch, side=side)
        half.qubit, half.storage, half.start, side.both_free = *qubits, interval[0], False
        setting = self._link.settings[side.peer, needed]
        if not isinstance(setting, tuple):
            self.drop(half, setting)
            return
        half.fidelity, self._executor.open[half.demand, pair] = setting[1], half
        step = Step(side.hop, "link", 0, 1, (half.qubit, half.qubit), side.peer, needed)
        # An end whose offer is answered late has been attempting since the answer was due.
        self._executor.attempt(half, step, setting[0], min(self.time, interval[0]), interval)
        self._agenda.add(interval[1], TIME_OUT, self.timer(self._end_turn), half, _Attempting(half))

    def step_done(self, half: Half, step: Step, done: Done) -> None:
        self._move_to(done.time)
        del self._executor.open[half.demand, half.pair]
        if step.kind == "link":
            self._heralded(half, done.outcome or 0)
        else:
            swap = self._swapping.pop(half)
            swap.bits = done.outcome
            self._pass_track_on(half.side.lane, swap)
        self._go_on()

    def fail(self, half: Half, op: int, cause: FailureCause, time: int) -> None:
        self._move_to(time)
        if swap := self._swapping.pop(half, None):
            del self._executor.open[half.demand, half.pair]
            swap.lost = True
            for side, pair in zip(half.side.lane.sides, (swap.left, swap.right), strict=True):
                self._say_lost(side.peer, half, pair, cause, self._name)
        else:
            self.drop(half, cause)
            if cause != FailureCause.NO_HERALD:  # it would fail again at once
                half.side.lane.paused_until = max(half.side.lane.paused_until, self.time + self._slot)
                self._turns.wake_at(half.side.lane.paused_until)
        self._go_on()

    def drop(self, half: Half, cause: str, node: str = "", *, tell: bool = True) -> None:
        side, lane = half.side, half.side.lane
        if half.since == NEVER:
            self._attempts_end(half, self.time)
            self._executor.open.pop((half.demand, half.pair), None)
        self._executor.stop(half, self.time)
        self._free(side)
        if tell:
            self._say_lost(side.peer, half, half.pair, cause, node or self._name)
        if self.is_being_decided(half) and half.track:
            half.pair = half.track.origin
        elif lane.left is not None or half.since == NEVER:
            return
        lane.tries += 1
        lane.too_old += cause in (FailureCause.AGED, FailureCause.CUTOFF)
        self._entanglement.fail(half, Failure(half.demand, half.pair, node or self._name, NO_OPERATION, cause))

    def is_being_decided(self, half: Half) -> bool:
        """The source may have handed its own half over, so this one must not be given up lightly."""
        return half.kept or (half.side.lane.right is None and half.track is not None and half.track.whole)

    def _move_to(self, time: int) -> None:
        self.time = max(self.time, time, self._agenda.time - self._timing.patience)

    def _go_on(self) -> None:
        for lane in self._lanes.values():
            left, right = lane.left and lane.left.half, lane.right and lane.right.half
            if left and right and left.usable <= self.time and right.usable <= self.time:
                self._swap(lane, left, right)
        self._turns.go_on()

    def _free(self, side: Side) -> None:
        side.half, side.since, side.initiative, side.both_free = None, self.time, True, False

    def _end_turn(self, half: Half) -> None:
        self.drop(half, FailureCause.NO_HERALD)

    def _heralded(self, half: Half, herald: int) -> None:
        side, other = half.side, half.side.other
        self._attempts_end(half, herald)
        half.since, half.usable, target, half.storage = herald, self.time, half.storage, ""
        half.attempts = self._all_attempts()
        if not (other and other.half and other.half.since != NEVER) and not self._turns.stays(side):
            target = target or next(iter(self._turns.free(self._node.storage)), "")
            if target:
                half.usable, half.stored = self.time + nanoseconds(self._node.hardware.move_time), True
                self._occupy((half.qubit, target), half.usable)
                self._executor.move(half, target, (self.time, half.usable))
        self._watch_cutoff(half)
        if side.lane.left is None:
            self._send_track(half)
        elif half.track and side.lane.right is None:
            self._return_track(half, half.track)

    def _swap(self, lane: Lane, left: Half, right: Half) -> None:
        noise = joined(
            joined(self._noise(left, self.time), self._noise(right, self.time)), swap_noise(self._node.hardware)
        )
        self._swapping[left] = swap = Swap(left.pair, right.pair, noise, left.track)
        for half in (left, right):
            _remember(half.side.swaps, half.pair, swap)
            self._free(half.side)
        step = Step(len(lane.setup.delays) + lane.position - 1, "swap", 0, 1, (left.qubit, right.qubit), method="swap")
        end = self.time + nanoseconds(self._node.hardware.swap_time)
        right.over, self._executor.qubits[right.qubit].owner = True, left  # from here on they are one execution
        self._executor.open[left.demand, left.pair] = left
        self._occupy(step.qubits, end)
        self._executor.gate(left, step, self.time, (self.time, end))

    def _occupy(self, qubits: tuple[str, str], until: int) -> None:
        self._turns.busy_until.update(dict.fromkeys(qubits, until))
        self._turns.wake_at(until)

    def _watch_cutoff(self, half: Half) -> None:
        """The timer is set as if the node attempted all the time. If it has not, the half is given more."""
        setup, hardware = half.side.lane.setup, self._node.hardware
        if half.side.half is not half or self.is_being_decided(half):
            return
        age, loss = self.time - half.since, setup.losses[half.side.lane.position]
        left = NEVER if setup.cutoff is None else setup.cutoff - age
        _, dephasing, per_attempt = decay_rates(hardware, half.stored)
        if loss is not None and (fastest := dephasing + per_attempt / self._link.pace[half.side.peer][1]):
            spare = loss - age / SECOND * dephasing - (self._all_attempts() - half.attempts) * per_attempt
            left = min(left, nanoseconds(spare / fastest) if spare > loss / 20 else 0)
        if left <= 0 < age:
            self.drop(half, FailureCause.CUTOFF)
        elif left < NEVER // 2:
            self._agenda.add(self.time + max(1, left), TIME_OUT, self.timer(self._watch_cutoff), half, half)

    def _attempts_end(self, half: Half, time: int) -> None:
        self._attempts += self._attempts_of(half, time)
        self._turns.charge(half.side, max(0, time - half.start))

    def _attempts_of(self, half: Half, until: int) -> float:
        preparation, each = self._link.pace[half.side.peer]
        return max(0, until - half.start - preparation) / SECOND / each

    def _all_attempts(self) -> float:
        total = self._attempts
        for side in self._turns.sides:
            if side.half and side.half.since == NEVER:
                total += self._attempts_of(side.half, self.time)
        return total

    def _noise(self, half: Half, until: int) -> Contrasts:
        """What this node adds to the pair through this half. A link's own errors are counted by its first node."""
        hardware, attempts = self._node.hardware, self._all_attempts() - half.attempts
        kept = drift_contrast(self._node) * (1 - hardware.move_error * half.stored)
        if half.side is half.side.lane.right:
            kept *= (4 * half.fidelity - 1) / 3
        return joined((kept, kept, kept), waited(hardware, (until - half.since) / SECOND, half.stored, attempts))

    # Messages

    def _receive(self, sender: str, message: RoundMessage, time: int) -> None:
        """A message takes effect when the fibre delivers it, even if the operating system was slower."""
        lane, delay = self._lanes.get(message.demand), 0
        if lane and sender in lane.setup.path:
            one, other = sorted((lane.position, lane.setup.path.index(sender)))
            delay = sum(lane.setup.delays[one:other])
        arrival = min(time, message.time + delay + message.held_up + message.resent)
        self._agenda.add(arrival, HEAR, self._hear_later, (sender, message))

    def _hear(self, mail: tuple[str, Any]) -> None:
        sender, message = mail
        lane, kind = self._lanes.get(message.demand), type(message)
        if message.held_up:
            self.copies.beware(self.time)
        if lane is None or lane.setup.epoch != message.epoch:
            if kind is Offer:
                self.copies.say(
                    sender, Busy(demand=message.demand, pair=message.pair, epoch=message.epoch, time=self.time)
                )
            elif kind in (Accept, Track, Probe) and not message.resent:
                self._say_lost(sender, message, message.pair, FailureCause.REROUTED, self._name)
        elif kind is Track and message.whole:
            if lane.left is None and lane.right and sender == lane.setup.path[-1]:
                self._decide(lane, lane.right.half, message)
        elif kind is TrackEnd or kind is NextPair:
            if lane.left and sender == lane.setup.path[0]:
                self._on_track_end(lane.left.half, message) if kind is TrackEnd else self._await_next(
                    lane, message.deadline
                )
        elif side := next((side for side in lane.sides if side.peer == sender), None):
            if kind is Offer:
                self._turns.on_offer(side, message)
            elif kind is Busy:
                self._turns.on_busy(side, message)
            elif kind is not Accept or not self._turns.on_accept(side, message):
                self._about_pair(side, message)

    def _about_pair(self, side: Side, message: RoundMessage) -> None:
        half, swap, other = side.half, side.swaps.get(message.pair), side.other
        if side.offer and side.offer.pair == message.pair:  # this has overtaken the acceptance
            if isinstance(message, Drop):
                side.offer = None
        elif half and half.pair == message.pair and not half.kept:
            if isinstance(message, Drop):
                self.drop(half, message.cause, message.node, tell=False)
            elif isinstance(message, Track) and half.track is None and side is side.lane.left:
                half.track = message
                if other is None and half.since != NEVER:
                    self._return_track(half, message)
        elif swap and other and not swap.lost:
            onward = swap.right if side is side.lane.left else swap.left
            if isinstance(message, Drop):
                swap.lost = True
                self._say_lost(other.peer, message, onward, message.cause, message.node)
            elif isinstance(message, Probe) and not message.resent:
                self.copies.say(other.peer, replace(message, pair=onward, time=self.time, held_up=0))
            elif isinstance(message, Track) and (not swap.passed_on or (message.asks and not message.resent)):
                swap.track = message
                self._pass_track_on(side.lane, swap)
        elif not (
            isinstance(message, Drop) or message.resent or message.pair in side.lane.endings or (half and half.kept)
        ):
            self._say_lost(side.peer, message, message.pair, FailureCause.SILENCE, self._name)

    def _say_lost(self, receiver: str, about: Half | RoundMessage, pair: int, cause: str, node: str) -> None:
        drop = Drop(demand=about.demand, pair=pair, epoch=about.epoch, time=self.time, cause=str(cause), node=node)
        self.copies.say(receiver, drop)

    def _send_track(self, half: Half, *, asks: bool = False) -> None:
        track = Track(
            demand=half.demand,
            pair=half.pair,
            epoch=half.epoch,
            time=self.time,
            origin=half.pair,
            contrasts=(1.0, 1.0, 1.0),
        )
        track.asks = asks
        self.copies.say(half.side.peer, track)

    def _onward(self, track: Track, pair: int, noise: Contrasts) -> Track:
        shared, contrasts = track.shared or len(self._lanes) > 1, joined(track.contrasts, noise)
        return replace(track, pair=pair, time=self.time, held_up=0, resent=0, contrasts=contrasts, shared=shared)

    def _pass_track_on(self, lane: Lane, swap: Swap) -> None:
        if swap.track and swap.bits is not None and lane.right and not (swap.lost or lane.over):
            track, swap.track, swap.passed_on = self._onward(swap.track, swap.right, swap.contrasts), None, True
            track.correction ^= swap.bits
            self.copies.say(lane.right.peer, track)

    def _return_track(self, half: Half, track: Track) -> None:
        """The half goes on waiting until the source's answer can come."""
        there_and_back = 2 * sum(half.side.lane.setup.delays)
        half.track = track = self._onward(track, track.origin, self._noise(half, self.time + there_and_back))
        track.whole, track.asks = True, False
        self.copies.say(half.part.ends[0], track)

    def _decide(self, lane: Lane, half: Half | None, track: Track) -> None:
        end = lane.endings.get(track.pair)
        if end is None:
            end = TrackEnd(demand=track.demand, pair=track.pair, epoch=track.epoch, time=self.time)
            _remember(lane.endings, track.pair, end)
            if half is None or half.pair != track.pair or half.since == NEVER:
                end.cause = FailureCause.CUTOFF.value
            elif good_enough(
                errors := errors_of(joined(track.contrasts, self._noise(half, self.time))), lane.setup.fidelity
            ):
                end.errors = errors
            else:
                end.cause = FailureCause.AGED.value
            self.copies.say(lane.setup.path[-1], end)
            lane.shared = track.shared or len(self._lanes) > 1
            if half and end.errors:
                self._hand_over(half, end.errors, track.correction, self.time + sum(lane.setup.delays))
                self._keep_to_rate(lane)
            elif half and end.cause == FailureCause.AGED:
                self.drop(half, end.cause, tell=False)
        elif track.asks:
            self.copies.say_again(lane.setup.path[-1], end, self.time)

    def _on_track_end(self, half: Half | None, end: TrackEnd) -> None:
        if half is None or half.kept or half.track is None or not half.track.whole or half.track.origin != end.pair:
            return
        setup = half.side.lane.setup
        late = max(0, self.time - half.track.time - 2 * sum(setup.delays)) / SECOND
        attempts = late / self._link.pace[half.side.peer][1]  # at most
        errors = end.errors and idled(end.errors, self._node.hardware, late, stored=half.stored, attempts=attempts)
        if errors and good_enough(errors, setup.fidelity):
            half.pair = end.pair
            self._hand_over(half, errors, half.track.correction, end.time + sum(setup.delays))
        else:
            self.drop(half, end.cause or FailureCause.LATE_MESSAGE, half.part.ends[0], tell=False)

    def _hand_over(self, half: Half, errors: Errors, correction: int, far_handover: int) -> None:
        hold, time = half.side.lane.setup.hold, self.time
        half.over, half.errors, half.ready_slot = (
            True,
            errors,
            (far_handover - sum(half.side.lane.setup.delays)) // self._slot,
        )
        half.expires = max(time, far_handover + hold)
        self._entanglement.read_out(half, time)
        if hold:
            self._turns.hold(half.expires)
        if half.kept:
            self._agenda.add(half.expires, FREE, self.timer(self._end_hold), half)
        self._free(half.side)
        self._entanglement.deliver(half, correction)

    def _end_hold(self, half: Half) -> None:
        if half.kept:
            self._entanglement.expire(half)

    def _keep_to_rate(self, lane: Lane) -> None:
        """A source that is ahead pauses its whole path, so that no link makes a pair that would only decay."""
        lane.tries += 1
        spacing = round(lane.spacing / (_HEADROOM_SHARED if lane.shared else _HEADROOM_ALONE))
        lane.due = max(lane.due, self.time - _ARREARS * spacing) + spacing
        setup = lane.setup
        deadline = lane.due if spacing else self.time + setup.pair_time
        if lane.shared or deadline - setup.pair_time > self.time:
            word = NextPair(demand=setup.demand, pair=0, epoch=setup.epoch, time=self.time, deadline=max(0, deadline))
            for node in setup.path[1:]:
                self.copies.say(node, word)
        self._await_next(lane, deadline)

    def _await_next(self, lane: Lane, deadline: int) -> None:
        lane.postpone(deadline)
        if (until := deadline - lane.setup.pair_time) > max(self.time, lane.paused_until):
            lane.paused_until = until
            self._turns.wake_at(until)
            for side in lane.sides:
                if side.half and side.other and until - self.time > lane.setup.pair_time:
                    self.drop(side.half, FailureCause.CUTOFF)
                side.since, side.both_free = until, False


class _Attempting:
    """Owns a turn's timer, so that the timer wakes nobody once the link has heralded or failed."""

    def __init__(self, half: Half) -> None:
        self._half = half

    @property
    def over(self) -> bool:
        return self._half.over or self._half.since != NEVER


def _remember(latest: dict[int, _T], pair: int, value: _T) -> None:
    latest[pair] = value
    if len(latest) > _REMEMBERED:
        del latest[next(iter(latest))]

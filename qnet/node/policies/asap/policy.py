"""A node's lanes, and the halves in them: from a link's attempts to a swap, or until they are lost."""

from collections.abc import Callable
from typing import Any, TypeVar

from msgspec.structs import replace

from qnet.model import Node, NodeHardware
from qnet.physics.bell_diagonal import joined, swap_noise
from qnet.wire.causes import FailureCause
from qnet.wire.messages import Failure
from qnet.wire.operations import Done
from qnet.wire.parts import Step
from qnet.wire.path_messages import (
    MOST_PUMPS,
    PATH_MESSAGES,
    Accept,
    Busy,
    Drop,
    NextPair,
    Offer,
    Parity,
    Probe,
    Setup,
    Track,
    TrackEnd,
)
from qnet.wire.round_messages import RoundMessage
from qnet.wire.timing import NEVER, nanoseconds

from ...agenda import HEAR, TIME_OUT
from ...estimate import drift_contrast
from ...executor import NO_OPERATION
from ..base import Layers, Policy
from ..copies import Copies
from . import pumping
from .ageing import Ageing
from .ends import Ends
from .lanes import Half, Lane, Side, Swap, remember
from .turns import Turns

_LIFETIME = 3  # periods for which a lane outlasts its latest setup
_TRIES_TO_JUDGE = 20

_T = TypeVar("_T")


class AsapPolicy(Policy):
    def __init__(self, layers: Layers, hardware_of: Callable[[str], NodeHardware]) -> None:
        super().__init__(layers)
        self._hardware_of = hardware_of
        self.time = layers.agenda.time  # of the latest thing that has happened here; it never goes back
        self.lanes: dict[str, Lane] = {}  # by demand
        self.copies = Copies(self._timing, self._outbox)
        self.turns = Turns(self, layers)
        self.ageing = Ageing(layers, self.turns.sides)
        self.ends = Ends(self, layers)
        self._swapping: dict[Half, Swap] = {}
        self._hear_later, self._look = self.timer(self._hear), self.timer(lambda _: None)
        self.handlers = dict.fromkeys(PATH_MESSAGES, self._receive)

    def timer(self, action: Callable[[_T], None]) -> Callable[[int, _T], None]:
        """An action for the agenda. After it, the node does whatever has become possible."""

        def act(time: int, subject: _T) -> None:
            self._move_to(time)
            action(subject)
            self._go_on()

        return act

    def _move_to(self, time: int) -> None:
        self.time = max(self.time, time, self._agenda.time - self._timing.patience)

    def _go_on(self) -> None:
        for lane in self.lanes.values():
            left, right = lane.left and lane.left.half, lane.right and lane.right.half
            if left and right and left.usable <= self.time and right.usable <= self.time and self.turns.can_gate():
                self._swap(lane, left, right)
        self.turns.go_on()

    # Lanes

    def install(self, setup: Setup, spacing: int = 0) -> bool:
        """Serve this path, or go on serving it. Return False if it is out of date."""
        self._move_to(self._agenda.time)
        before = self.lanes.get(setup.demand)
        if before and before.setup.epoch >= setup.epoch:
            before.refreshed = self.time
            return before.setup.epoch == setup.epoch
        self.remove(setup.demand, setup.epoch)
        self.lanes[setup.demand] = lane = Lane(setup, self.ageing.node, self._hardware_of, self.time, self._slot)
        lane.spacing, lane.due = spacing, before.due if before else self.time
        self.turns.sides.extend(lane.sides)
        self._agenda.add(self.time, HEAR, self._look, None)  # not at once, as the setup is passed on first
        return True

    def remove(self, demand: str, epoch: int) -> None:
        lane = self.lanes.get(demand)
        if lane and lane.setup.epoch <= epoch:
            self._move_to(self._agenda.time)
            del self.lanes[demand]
            lane.over = True
            for side in lane.sides:
                side.offer = None
                if half := side.pumped or side.half:
                    self.drop(half, FailureCause.REROUTED)
                self.turns.sides.remove(side)
            self._agenda.add(self.time, HEAR, self._look, None)

    def load(self, demand: str, assumed: float) -> float:
        """How many times as long as on an idle path the source should now take its halves to wait."""
        lane = self.lanes.get(demand)
        if lane is None or lane.tries < _TRIES_TO_JUDGE:
            return assumed
        share, lane.tries, lane.too_old = lane.too_old / lane.tries, 0, 0
        if not lane.shared:
            return 1.0
        return min(64.0, 2 * assumed) if share > 1 / 3 else assumed

    def beat(self, node: Node) -> None:
        """Ask after everything that has waited for long, since a message may have been lost."""
        self._move_to(self._agenda.time)
        self.ageing.node, old = node, self.time - self._timing.beat
        for lane in list(self.lanes.values()):
            if self.time - lane.refreshed > _LIFETIME * self._timing.period + self._timing.patience:
                self.remove(lane.setup.demand, lane.setup.epoch)
        for side in self.turns.sides:
            side.initiative |= side.half is None and side.since < old
            half = side.pumped or side.half
            if half is None or half.since >= old:
                continue
            if half.parity and side.our_parity:
                self.copies.say_again(side.peer, replace(side.our_parity, asks=True), self.time)
            elif half.awaits_verdict and half.track:
                if self.time - half.track.time > self._timing.lease:
                    self.drop(half, FailureCause.SILENCE)
                elif half.track.time < old:
                    self.copies.say_again(half.part.ends[0], replace(half.track, asks=True), self.time)
            elif side.lane.left is None and half is side.half:
                self.ends.half_ready(half, asks=True)
            else:
                self.copies.say(side.peer, Probe(demand=half.demand, pair=half.pair, epoch=half.epoch, time=self.time))
        self._go_on()

    def make_way(self, time: int, duration: int) -> int:
        """A program's gate is due, and goes before any link. Return when it may begin."""
        self._move_to(time)
        if (free := max([time, *self.turns.busy_until.values()])) > time:
            return free
        for side in self.turns.sides:
            side.offer = None
            if side.half and side.half.since == NEVER:
                self.drop(side.half, FailureCause.BUSY)
        self._executor.busy_until = time + duration
        self.turns.hold(time + duration + 1)  # the program's next gate may come at the very end of its last
        return time

    # Halves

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

    def gate(self, kept: Half, spent: Half, step: Step, duration: int) -> None:
        spent.over, self._executor.qubits[spent.qubit].owner = True, kept  # from here on they are one execution
        self._executor.open[kept.demand, kept.pair] = kept
        self.turns.occupy(step.qubits, self.time + duration)
        self._executor.gate(kept, step, self.time, (self.time, self.time + duration))

    def step_done(self, half: Half, step: Step, done: Done) -> None:
        self._move_to(done.time)
        del self._executor.open[half.demand, half.pair]
        if step.kind == "link":
            self._heralded(half, done.outcome or 0)
        elif step.kind == "distill":
            pumping.measured(self, half, done.outcome or 0)
        else:
            swap = self._swapping.pop(half)
            half.over, swap.bits = True, done.outcome
            self._pass_track_on(half.side.lane, swap)
        self._go_on()

    def fail(self, half: Half, op: int, cause: FailureCause, time: int) -> None:
        self._move_to(time)
        lane = half.side.lane
        if swap := self._swapping.pop(half, None):
            del self._executor.open[half.demand, half.pair]
            half.over = swap.lost = True
            for side, pair in zip(lane.sides, (swap.left, swap.right), strict=True):
                self._say_lost(side.peer, half, pair, cause, self._name)
        else:
            self.drop(half, cause)
            if cause != FailureCause.NO_HERALD:  # it would fail again at once
                lane.paused_until = max(lane.paused_until, self.time + self._slot)
                self.turns.wake_at(lane.paused_until)
        self._go_on()

    def drop(self, half: Half, cause: str, node: str = "", *, tell: bool = True) -> None:
        side, lane, node = half.side, half.side.lane, node or self._name
        if half is side.pumped:  # the turn that was to improve it is of no use either
            side.pumped = side.offer = None
            if side.half:
                self.drop(side.half, cause, node)
        if half.since == NEVER:
            self._attempts_end(half, self.time)
        self._executor.open.pop((half.demand, half.pair), None)
        self._executor.stop(half, self.time)
        side.free(self.time)
        if tell:
            self._say_lost(side.peer, half, half.pair, cause, node)
        if half.awaits_verdict and half.track:
            half.pair = half.track.origin
        elif lane.left is not None or half.since == NEVER:
            return
        lane.tries += 1
        lane.too_old += cause in (FailureCause.AGED, FailureCause.CUTOFF)
        self._entanglement.fail(half, Failure(half.demand, half.pair, node, NO_OPERATION, cause))

    def _end_turn(self, half: Half) -> None:
        self.drop(half, FailureCause.NO_HERALD)

    def _attempts_end(self, half: Half, time: int) -> None:
        self.ageing.attempts_end(half, time)
        self.turns.charge(half.side, max(0, time - half.start))

    def _heralded(self, half: Half, herald: int) -> None:
        side, node = half.side, self.ageing.node
        self._attempts_end(half, herald)
        spared = drift_contrast(node)
        if side is side.lane.right:  # a link's own errors are counted by its first node
            spared *= (4 * half.fidelity - 1) / 3
        half.usable, target, half.storage = self.time, half.storage, ""
        if self.turns.needs_storage(side) and (target := target or next(iter(self.turns.free(node.storage)), "")):
            half.usable, half.stored = self.time + nanoseconds(node.hardware.move_time), True
            spared *= 1 - node.hardware.move_error
            self.turns.occupy((half.qubit, target), half.usable)
            self._executor.move(half, target, (self.time, half.usable))
        self.ageing.restart(half, herald, self.time, (spared, spared, spared))
        if side.pumped:
            side.half = None
            pumping.distil(self, side.pumped, half)
            return
        if side.pumps:
            side.free(self.time)
            side.pumped = half
        else:
            self.ends.half_ready(half)
        self.watch_cutoff(half)

    def _swap(self, lane: Lane, left: Half, right: Half) -> None:
        hardware, time = self.ageing.node.hardware, self.time
        noise = joined(joined(self.ageing.noise(left, time), self.ageing.noise(right, time)), swap_noise(hardware))
        self._swapping[left] = swap = Swap(left.pair, right.pair, noise, left.track)
        for half in (left, right):
            remember(half.side.swaps, half.pair, swap)
            half.side.free(time)
        op = (MOST_PUMPS + 1) * len(lane.setup.delays) + lane.position - 1
        step = Step(op, "swap", 0, 1, (left.qubit, right.qubit), method="swap")
        self.gate(left, right, step, nanoseconds(hardware.swap_time))

    def watch_cutoff(self, half: Half) -> None:
        if half not in (half.side.half, half.side.pumped) or half.awaits_verdict:
            return
        left = self.ageing.time_left(half, self.time)
        if left <= 0 and self.time > half.since:
            self.drop(half, FailureCause.CUTOFF)
        elif left < NEVER // 2:
            self._agenda.add(self.time + max(1, left), TIME_OUT, self.timer(self.watch_cutoff), half, half)

    # Messages

    def _receive(self, sender: str, message: RoundMessage, time: int) -> None:
        """A message takes effect when the fibre delivers it, even if the operating system was slower."""
        lane, delay = self.lanes.get(message.demand), 0
        if lane and sender in lane.setup.path:
            one, other = sorted((lane.position, lane.setup.path.index(sender)))
            delay = sum(lane.setup.delays[one:other])
        arrival = min(time, message.time + delay + message.held_up + message.resent)
        self._agenda.add(arrival, HEAR, self._hear_later, (sender, message))

    def _hear(self, mail: tuple[str, Any]) -> None:
        sender, message = mail
        lane, kind = self.lanes.get(message.demand), type(message)
        if message.held_up:
            self.copies.beware(self.time)
        if lane is None or lane.setup.epoch != message.epoch:
            if kind is Offer:
                self.copies.say(
                    sender, Busy(demand=message.demand, pair=message.pair, epoch=message.epoch, time=self.time)
                )
            elif kind in (Accept, Track, Probe, Parity) and not message.resent:
                self._say_lost(sender, message, message.pair, FailureCause.REROUTED, self._name)
        elif kind is Track and message.whole:
            if lane.left is None and lane.right and sender == lane.setup.path[-1]:
                self.ends.on_whole_track(lane, lane.right.half, message)
        elif kind is TrackEnd and lane.left and sender == lane.setup.path[0]:
            self.ends.on_track_end(lane.left.half, message)
        elif kind is NextPair and sender == lane.setup.path[0]:
            self.ends.await_next(lane, message)
        elif side := next((side for side in lane.sides if side.peer == sender), None):
            if kind is Offer:
                self.turns.on_offer(side, message)
            elif kind is Busy:
                self.turns.on_busy(side, message)
            elif kind is not Accept or not self.turns.on_accept(side, message):
                self._about_pair(side, message)

    def _about_pair(self, side: Side, message: RoundMessage) -> None:
        half, swap, other = side.holding(message.pair), side.swaps.get(message.pair), side.other
        if isinstance(message, Parity) and (half or (side.our_parity and side.our_parity.spent >= message.spent)):
            pumping.hear(self, side, message)
        elif side.offer and side.offer.pair == message.pair:  # this has overtaken the acceptance
            if isinstance(message, Drop):
                side.offer = None
        elif half:
            if isinstance(message, Drop):
                self.drop(half, message.cause, message.node, tell=half.pair != message.pair)
            elif isinstance(message, Track) and half.track is None and side is side.lane.left:
                half.track = message
                if half is side.half and half.since != NEVER:
                    self.ends.half_ready(half)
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
        # A repeat may be about a pair that has long been dealt with, but one that asks does need its answer.
        elif (
            not isinstance(message, Drop)
            and (message.asks or not message.resent)
            and message.pair not in side.lane.endings
        ):
            self._say_lost(side.peer, message, message.pair, FailureCause.SILENCE, self._name)

    def _say_lost(self, receiver: str, about: Half | RoundMessage, pair: int, cause: str, node: str) -> None:
        drop = Drop(demand=about.demand, pair=pair, epoch=about.epoch, time=self.time, cause=str(cause), node=node)
        self.copies.say(receiver, drop)

    def _pass_track_on(self, lane: Lane, swap: Swap) -> None:
        if swap.track and swap.bits is not None and lane.right and not (swap.lost or lane.over):
            track, swap.track, swap.passed_on = self.ends.onward(swap.track, swap.right, swap.contrasts), None, True
            track.correction ^= swap.bits
            self.copies.say(lane.right.peer, track)


class _Attempting:
    """Owns a turn's timer, so that the timer wakes nobody once the link has heralded or failed."""

    def __init__(self, half: Half) -> None:
        self._half = half

    @property
    def over(self) -> bool:
        return self._half.over or self._half.since != NEVER

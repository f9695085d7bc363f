"""What the two ends of a path do: track a half to the other end, decide on the pair, and keep to the demand's rate."""

from typing import TYPE_CHECKING

from msgspec.structs import replace

from qnet.physics.bell_diagonal import Contrasts, errors_of, joined
from qnet.wire.causes import FailureCause
from qnet.wire.path_messages import NextPair, Track, TrackEnd
from qnet.wire.round_messages import Errors
from qnet.wire.timing import NEVER, SECOND

from ...agenda import FREE
from ...estimate import idled
from ...network import good_enough
from ..base import Layers
from .lanes import NO_NOISE, Half, Lane, remember

if TYPE_CHECKING:
    from .policy import AsapPolicy

# A source keeps to its demand's rate times one of these. It may also make up for this many pairs that it fell behind.
_HEADROOM_ALONE, _HEADROOM_SHARED, _ARREARS = 2.0, 1.1, 20


class Ends:
    def __init__(self, policy: "AsapPolicy", layers: Layers) -> None:
        self._policy, self._say, self._ageing = policy, policy.copies.say, policy.ageing
        self._agenda, self._entanglement, self._pace = layers.agenda, layers.entanglement, layers.link.pace
        self._slot, self._period = layers.config.timing.slot, layers.config.timing.period

    def half_ready(self, half: Half, *, asks: bool = False) -> None:
        """The link has made this half, or a track has come for it."""
        lane, time = half.side.lane, self._policy.time
        if lane.left is None:
            demand, pair, epoch = half.demand, half.pair, half.epoch
            track = Track(demand=demand, pair=pair, epoch=epoch, time=time, asks=asks, origin=pair, contrasts=NO_NOISE)
            self._say(half.side.peer, track)
        elif lane.right is None and half.track:
            noise = self._ageing.noise(half, time, 2 * lane.delay)  # it waits on until the source's answer can come
            half.track = track = self.onward(half.track, half.track.origin, noise)
            track.whole, track.asks = True, False
            self._say(lane.setup.path[0], track)

    def onward(self, track: Track, pair: int, noise: Contrasts) -> Track:
        """The track as this node passes it on."""
        shared, contrasts = track.shared or len(self._policy.lanes) > 1, joined(track.contrasts, noise)
        return replace(
            track, pair=pair, time=self._policy.time, held_up=0, resent=0, contrasts=contrasts, shared=shared
        )

    def on_whole_track(self, lane: Lane, half: Half | None, track: Track) -> None:
        time, destination = self._policy.time, lane.setup.path[-1]
        if end := lane.endings.get(track.pair):
            if track.asks:
                self._policy.copies.say_again(destination, end, time)
            return
        end = TrackEnd(demand=track.demand, pair=track.pair, epoch=track.epoch, time=time)
        remember(lane.endings, track.pair, end)
        lane.shared = track.shared or len(self._policy.lanes) > 1
        if half is None or half.pair != track.pair or half.since == NEVER:
            end.cause = FailureCause.CUTOFF.value
            self._say(destination, end)
        elif good_enough(errors := errors_of(joined(track.contrasts, self._ageing.noise(half, time))), lane.fidelity):
            end.errors = errors
            self._say(destination, end)
            self._hand_over(half, errors, track.correction, time)
            self._keep_to_rate(lane)
        else:
            end.cause = FailureCause.AGED.value
            self._say(destination, end)
            self._policy.drop(half, end.cause, tell=False)

    def on_track_end(self, half: Half | None, end: TrackEnd) -> None:
        if half is None or half.track is None or not half.track.whole or half.track.origin != end.pair:
            return
        lane, hardware = half.side.lane, self._ageing.node.hardware
        late = max(0, self._policy.time - half.track.time - 2 * lane.delay) / SECOND
        attempts = late / self._pace[half.side.peer][1]  # at most
        errors = end.errors and idled(end.errors, hardware, late, stored=half.stored, attempts=attempts)
        if errors and good_enough(errors, lane.fidelity):
            half.pair = end.pair
            self._hand_over(half, errors, half.track.correction, end.time)
        else:
            self._policy.drop(half, end.cause or FailureCause.LATE_MESSAGE, lane.setup.path[0], tell=False)

    def await_next(self, lane: Lane, word: NextPair) -> None:
        """A path that is ahead of its rate pauses, so that no link makes a pair that would only decay."""
        time, until = self._policy.time, word.not_before
        lane.postpone(word.deadline)
        if until > max(time, lane.paused_until):
            lane.paused_until = until
            self._policy.turns.wake_at(until)
            for side in lane.sides:
                if side.half and side.other and until - time > lane.setup.pair_time:
                    self._policy.drop(side.half, FailureCause.CUTOFF)
                side.since, side.both_free = until, False

    def _hand_over(self, half: Half, errors: Errors, correction: int, decided: int) -> None:
        lane, time = half.side.lane, self._policy.time
        half.over, half.errors, half.ready_slot = True, errors, decided // self._slot
        half.expires = max(time, decided + lane.delay + lane.setup.hold)
        self._entanglement.read_out(half, time)
        if lane.setup.hold:
            self._policy.turns.hold(half.expires)
        if half.kept:
            self._agenda.add(half.expires, FREE, self._policy.timer(self._end_hold), half)
        half.side.free(time)
        self._entanglement.deliver(half, correction)

    def _end_hold(self, half: Half) -> None:
        if half.kept:
            self._entanglement.expire(half)

    def _keep_to_rate(self, lane: Lane) -> None:
        setup, time = lane.setup, self._policy.time
        spacing = round(lane.spacing / (_HEADROOM_SHARED if lane.shared else _HEADROOM_ALONE))
        lane.tries, lane.due = lane.tries + 1, max(lane.due, time - _ARREARS * spacing) + spacing
        # Demands that are behind take turns. One that takes all it can get lets them go first for a period.
        deadline = max(lane.due, time) if spacing else time + self._period
        word = NextPair(demand=setup.demand, pair=0, epoch=setup.epoch, time=time, deadline=deadline)
        if lane.due - setup.pair_time > time:
            word.not_before = lane.due - setup.pair_time
        if lane.shared or word.not_before:
            for node in setup.path[1:]:
                self._say(node, word)
        self.await_next(lane, word)

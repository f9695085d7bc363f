"""A run's faults, and which of them the trace connects with a failure or a delay. Times are nanoseconds."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import pairwise

from msgspec import Struct

from qnet.model import Fault, Topology
from qnet.model.scenario import CONTROLLER
from qnet.wire.causes import CHANCE_FAILURES, FailureCause
from qnet.wire.codec import TYPES
from qnet.wire.events import Noticed
from qnet.wire.messages import HEARTBEAT_TYPES
from qnet.wire.round_messages import RoundMessage
from qnet.wire.timing import NEVER, SECOND, Timing, nanoseconds

from .schedules import ScheduledInstance

_STOPS = ("kill", "pause")
_OF_HARDWARE = ("cut", "degrade", "device")
_LOCAL = (*_STOPS, *_OF_HARDWARE, "skew")  # these strike one node or one link, and the others strike messages
# A duplicate is harmless by itself, and a message to a dead node is covered by the kill.
_KIND_OF_FATE = {"dropped": "drop", "partitioned": "partition", "corrupted": "corrupt", "delayed": "delay"}
_SILENCES = ("node_silent", "controller_silent")
_NOTICES = {
    "kill": (*_SILENCES, "node_restarted"),
    "pause": _SILENCES,
    "cut": ("link_dark",),
    "maintenance": ("link_dark",),  # under distributed control, nobody is told of it
    "degrade": ("link_changed", "link_dark", "node_changed"),
    "device": ("link_changed", "link_dark", "node_changed"),
    "skew": ("clock", "node_sits_out"),
}
# The kinds of local fault that can give a cause. Any other cause comes from a node or a message that was not in time.
_KINDS_OF_CAUSE: dict[str, tuple[str, ...]] = {
    FailureCause.DARK: _OF_HARDWARE,
    FailureCause.UNSUPPORTED: _OF_HARDWARE,
    FailureCause.CALIBRATION: ("device", "skew"),
    FailureCause.MAINTENANCE: ("maintenance",),
    FailureCause.CLOCK: ("skew",),
    FailureCause.EPOCH: (*_STOPS, "skew"),
}
OF_WORSE_GATES = frozenset((FailureCause.DISTILL, FailureCause.SWAP, FailureCause.AGED))

Route = tuple[str, ...]


@dataclass(eq=False)
class FaultSpan:
    """One fault, from when it began until the network is over it."""

    id: int  # 0 for a downtime that the controller plans around, until it turns out to be maintenance
    fault: Fault
    began: int
    fibres: set[frozenset[str]]  # the two ends of each that it strikes
    ended: int = NEVER
    settled: int = NEVER  # the boundary by which a schedule normally takes its end into account
    detected: int | None = None
    # By node, when it first and last lost or delayed one of the node's messages that are about no pair:
    heartbeats: dict[str, tuple[int, int]] = field(default_factory=dict)
    control: dict[str, tuple[int, int]] = field(default_factory=dict)
    silenced: set[str] = field(default_factory=set)  # the nodes that were given up for the heartbeats that it touched
    demands: set[str] = field(default_factory=set)  # those that had a message about a pair lost or delayed

    def overlaps(self, since: int, until: int) -> bool:
        return self.began <= until and self.ended > since

    def strikes(self, route: Route) -> bool:
        """Whether it is a fault of one of the route's nodes or links."""
        if self.fibres:
            return any(frozenset(link) in self.fibres for link in pairwise(route))
        return self.fault.kind in _LOCAL and self.fault.node in route

    def takes_away(self, route: Route) -> bool:
        """Whether it gave the controller a reason to plan without this route."""
        return (self.detected is not None and self.strikes(route)) or not self.silenced.isdisjoint(route)

    def holds_up(self, route: Route, since: int, until: int) -> bool:
        """Whether it kept the controller from serving one of the route's nodes at some time in a span."""
        if self.fault.kind in _STOPS:
            return self.fault.node == CONTROLLER and self.overlaps(since, until)
        return any(_meets(self.control.get(node), since, until) for node in route)

    def unheard(self, route: Route, since: int, until: int) -> bool:
        """Whether it lost or delayed a heartbeat of one of the route's nodes at some time in a span."""
        return any(_meets(self.heartbeats.get(node), since, until) for node in route)

    def __str__(self) -> str:
        end = "" if self.ended == NEVER else f" to {self.ended / SECOND:g} s"
        return f"{self.fault} (from {self.began / SECOND:g} s{end})"


class Evidence(Struct, gc=False):
    """What the trace shows of one instance, or of one round in it. Most show only a pair, so the rest starts shared."""

    pairs: list[int] = []  # when both ends had each
    causes: frozenset[str] = frozenset()  # of the failures that its ends reported
    missed: frozenset[FaultSpan] = frozenset()  # these were on a link whose attempts gave no herald
    lost: frozenset[FaultSpan] = frozenset()  # these lost or spoilt one of its messages
    delayed: frozenset[FaultSpan] = frozenset()  # these delayed one
    late: dict[object, tuple[int, int]] | None = None  # each such message: when it was sent, and when any copy came
    first_touch: int = NEVER  # of a fault on one of its messages
    was_ending: bool = False  # that message was one of those that end a round
    last_sign: int = 0  # the latest record of harm

    @property
    def faulty_causes(self) -> frozenset[str]:
        return self.causes.difference(CHANCE_FAILURES)

    def touch(self, spans: Iterable[FaultSpan], time: int) -> None:
        for span in spans:
            if span.fault.kind == "delay":
                self.delayed |= {span}
            else:
                self.lost |= {span}
            self.first_touch, self.last_sign = min(self.first_touch, time), time

    def follow(self, message: RoundMessage, ends: Route, spans: list[FaultSpan], time: int, delay: int) -> None:
        """Take a round's message that these faults touched, or a copy of any. A copy matters only if it is needed."""
        key, late = (type(message), ends, message.pair, message.time, getattr(message, "op", -1)), self.late or {}
        arrival = time + delay if all(span.fault.kind == "delay" for span in spans) else NEVER
        if key in late:
            late[key] = late[key][0], min(arrival, late[key][1])
        elif spans and not message.resent:
            self.was_ending = self.was_ending if late else message.LAYER == "network"
            self.late, late[key] = late, (time, arrival)
            self.touch(spans, time)

    def miss(self, spans: Iterable[FaultSpan], time: int) -> None:
        for span in spans:
            self.missed |= {span}
            self.last_sign = time

    def fail(self, cause: str, time: int) -> None:
        self.causes |= {cause}
        if cause not in CHANCE_FAILURES:
            self.last_sign = time


class FaultLog:
    """Every fault of a run, with the records that point to it."""

    def __init__(self, topology: Topology, timing: Timing) -> None:
        self.topology, self._timing = topology, timing
        self.spans: dict[int, FaultSpan] = {}
        self.recent: list[FaultSpan] = []  # those that can still explain something; see `forget_before`

    def begin(self, number: int, fault: Fault, time: int) -> None:
        span = FaultSpan(number, fault, time, {*map(frozenset, fault.fibres(self.topology))})
        foreseen = [other for other in self.recent if not other.id and other.fibres == span.fibres]
        if fault.kind == "maintenance" and foreseen:
            span = foreseen[-1]
            span.id, span.fault, span.began, span.detected = number, fault, time, time
            span.ended = span.settled = NEVER
        else:
            self.recent.append(span)
        self.spans[number] = span

    def close(self, about: tuple[str, ...], time: int) -> FaultSpan:
        """The controller plans without a node or a link, ahead of its maintenance or of a long calibration."""
        fault = (
            Fault("maintenance", link=(about[0], about[1]))
            if len(about) == 2
            else Fault("maintenance", node="".join(about))
        )
        fibres = {*map(frozenset, fault.fibres(self.topology))}
        begun = [span for span in self.recent if span.fault.kind == "maintenance" and span.id and span.detected is None]
        span = next((span for span in begun if span.fibres == fibres and span.ended == NEVER), None)
        if span is None:
            self.recent.append(span := FaultSpan(0, fault, time, fibres))
        span.detected = time
        return span

    def reopen(self, about: tuple[str, ...], time: int) -> None:
        for span in self.recent:
            if not span.id and span.ended == NEVER and {*about} == {*(span.fault.link or (span.fault.node,))}:
                span.ended = span.settled = self.answered(time)
                return

    def end(self, number: int, time: int) -> None:
        if span := self.spans.get(number):
            # What it has delayed is still under way, and a clock that it has set back runs some slots again.
            lingers = nanoseconds(abs(span.fault.seconds) + span.fault.spread)
            span.ended, span.settled = time, self.answered(time + lingers + self._timing.beat)

    def answered(self, time: int) -> int:
        """The boundary from which a schedule normally meets a change that the controller hears of at this time."""
        period = self._timing.period
        return ((time + period // 5) // period + 1) * period

    def forget_before(self, time: int) -> None:
        self.recent = [span for span in self.recent if span.settled + self._timing.period > time]

    def noticed(self, event: Noticed, time: int) -> None:
        about = set(event.about)
        near = [span for span in self.recent if time < span.settled + self._timing.period]
        found = [span for span in near if event.what in _NOTICES.get(span.fault.kind, ()) and _is_about(span, about)]
        if not found and event.what in (*_SILENCES, *_NOTICES["skew"]):
            since = time - 2 * self._timing.period
            for span in near:
                nodes = span.heartbeats if event.what == "controller_silent" else about
                if span.unheard(tuple(nodes), since, time):
                    span.silenced |= about
                    found.append(span)
        self._detect(found, time)

    def discarded(self, cause: str, time: int) -> None:
        kind = {"corrupt": "corrupt", "late": "delay"}.get(cause)
        self._detect((span for span in self.recent if span.fault.kind == kind and time < span.settled), time)

    def touched(self, spans: Iterable[FaultSpan], nodes: Iterable[str], type_name: str, time: int) -> None:
        """These faults lost or delayed a message between these nodes that is about no pair."""
        for span in spans:
            times = span.heartbeats if type_name in HEARTBEAT_TYPES else span.control
            for node in nodes:
                times[node] = times.get(node, (time,))[0], time

    def behind_failure(
        self, spans: Collection[FaultSpan], instance: ScheduledInstance, seen: Evidence
    ) -> list[FaultSpan]:
        """Those of the faults that made an instance fail for a reason other than bad luck, or kept it from running."""
        route, causes = instance.flow.route, seen.faulty_causes
        if not instance.flow.window and (seen.pairs or (causes != seen.causes and not seen.missed)):
            return []  # it gave its pair, or had failed by chance in any case
        near = [span for span in spans if span.began <= max(instance.due, seen.last_sign)]
        kinds = {kind for cause in causes for kind in _KINDS_OF_CAUSE.get(cause, (*_STOPS, "skew"))}
        local = [span for span in near if span.strikes(route)]
        found = [
            span
            for span in local
            if (span in seen.missed and span.fault.kind == "cut")
            or (span.fault.kind in kinds and span.ended > instance.opens)
            or (span.fault.kind == "kill" and span.overlaps(instance.opens, instance.due))
        ]
        if causes - _KINDS_OF_CAUSE.keys():  # something did not come in time
            found += sorted(seen.lost if found or seen.lost else seen.delayed, key=lambda span: span.id)
        if not found and (causes or not (seen.pairs or seen.causes)):
            found = self._lingering(near, local, instance, kinds or (*_STOPS, "skew"), causes)
        return found + [span for span in self._delaying_rescue(near, instance, found) if span not in found]

    def _lingering(
        self,
        near: list[FaultSpan],
        local: list[FaultSpan],
        instance: ScheduledInstance,
        kinds: Collection[str],
        causes: frozenset[str],
    ) -> list[FaultSpan]:
        """A node that has restarted, or has missed a schedule or a correction of its clock, fails for a while."""
        route, period = instance.flow.route, self._timing.period
        return (
            [span for span in local if span.fault.kind in kinds and span.settled > instance.opens]
            or [span for span in near if span.holds_up(route, instance.opens - period, instance.due)]
            or [
                span
                for span in near
                if span.settled + period > instance.opens
                and (span.takes_away(route) or (FailureCause.CLOCK in causes and span.heartbeats.keys() & route))
            ]
        )

    def _delaying_rescue(
        self, near: list[FaultSpan], instance: ScheduledInstance, found: list[FaultSpan]
    ) -> list[FaultSpan]:
        """The faults that kept the controller from moving a flow away from those that were found, where it could."""
        route, timing = instance.flow.route, self._timing
        broken = [span for span in found if span.strikes(route) and span.ended > instance.opens]
        if not broken:
            return []
        heard = min(span.began + timing.beat + timing.silence * (span.fault.kind in _STOPS) for span in broken)
        late = self.answered(heard) <= instance.opens
        holding = [
            span for span in near if late and span.holds_up(route, instance.opens - timing.period, instance.opens)
        ]
        return holding if holding and self.route_between(route[0], route[-1], broken) else []

    def route_between(self, src: str, dst: str, avoiding: Collection[FaultSpan] = ()) -> Route:
        """A route with the fewest links that none of these faults strikes; empty if there is none."""
        routes: list[Route] = [(src,)]
        reached = {src}
        for route in routes:
            if route[-1] == dst:
                return route
            for node in self.topology.adjacent.get(route[-1], ()):
                if node not in reached and not any(span.strikes((route[-1], node)) for span in avoiding):
                    reached.add(node)
                    routes.append((*route, node))
        return ()

    def _detect(self, spans: Iterable[FaultSpan], time: int) -> None:
        for span in spans:
            if span.detected is None:
                span.detected = time


def behind_fate(
    spans: Iterable[FaultSpan], time: int, sender: str, receiver: str, type_name: str, fate: str
) -> list[FaultSpan]:
    """Those of the faults that lost, spoilt or delayed a message."""
    kinds, ends = [_KIND_OF_FATE.get(word) for word in fate.split(",")], {sender, receiver}
    types = None, type_name, TYPES[type_name].LAYER if type_name in TYPES else None

    def selects(fault: Fault) -> bool:
        if fault.kind == "partition":
            return len(ends.intersection(fault.nodes)) == 1
        return fault.node in (None, *ends) and ends == {*(fault.link or ends)} and fault.type in types

    return [s for s in spans if s.fault.kind in kinds and s.began <= time < s.ended and selects(s.fault)]


def behind_miss(spans: Iterable[FaultSpan], link: Route, since: int, until: int) -> list[FaultSpan]:
    """Those of the faults that were on a link while it made attempts that gave no herald."""
    return [
        span
        for span in spans
        if (span.fault.kind == "device" or span.fibres) and span.overlaps(since, until) and span.strikes(link)
    ]


def worsening(spans: Iterable[FaultSpan], instance: ScheduledInstance, seen: Evidence) -> list[FaultSpan]:
    """Those of the faults that made an instance slower or less lucky, although it might have fared as badly anyway."""
    flow, found = instance.flow, []
    for span in spans:
        kind = span.fault.kind
        if not (span.overlaps(instance.opens, instance.due) and span.strikes(flow.route)):
            continue
        if kind != "pause" and span.detected is not None and span.detected < flow.committed:
            continue  # the flow was planned for the hardware as it is now
        slows = flow.window and (kind in ("pause", "skew") or (kind == "degrade" and span.fibres))
        spoils = kind in ("degrade", "device") and span.fault.node and seen.causes & OF_WORSE_GATES
        if slows or spoils or span in seen.missed:
            found.append(span)
    return found


def _is_about(span: FaultSpan, about: set[str]) -> bool:
    fault = span.fault
    if fault.node and fault.kind in ("device", "maintenance"):  # it may show on any of the node's links
        return fault.node in about
    return about in span.fibres or about == {fault.node}


def _meets(times: tuple[int, int] | None, since: int, until: int) -> bool:
    return times is not None and times[0] <= until and times[1] >= since

"""What each fault cost: the pairs that the run would have delivered without it, less those that it did deliver.

A demand loses pairs in two ways.

1. An instance runs and is harmed, or cannot run. It costs the pairs that the plan expects of it, less those that came.
   faults.py says which faults the instance's records point to, and they share its cost.
2. A *gap*: the demand has no slots, or worse ones, because of a fault. It costs the pairs that its proper flow would
   have yielded meanwhile, less those that it has in their place.

Bad luck hides harm: an instance that fails by chance reports nothing else. So all the instances that a fault could have
harmed count towards its shortfall, and the records of harm give the least and the most that this can be. A fault
without any such record costs nothing.

Instances are settled some time after they are due, and then forgotten. Times are nanoseconds.
"""

from collections import defaultdict
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from math import inf, prod, sqrt

from qnet.wire.timing import NEVER, SECOND, Timing, nanoseconds

from .faults import Evidence, FaultLog, FaultSpan, Route, worsening
from .harm import Books, Harm
from .schedules import ScheduledFlow, ScheduledInstance, Schedules
from .tally import Tally

_SETTLING_PERIODS = 4  # from one settlement to the next
_CROWDED = ("capacity", "jitter", "preempted")  # how the reason begins when other demands are in the way
_OUTAGE = "; just now "  # in a reason, this comes before the nodes and links that are down
_NOTHING = Evidence()


@dataclass
class _Gap:
    """A time in which a demand does not have the flow that it would have without faults."""

    since: int
    route: Route  # the one that it lost, or waits for
    proper: ScheduledFlow | None  # None if it has never had a flow
    faults: list[FaultSpan]  # those that opened the gap, or last kept it open
    substitute: ScheduledFlow | None = None

    @property
    def healed(self) -> list[FaultSpan]:
        """Those of its faults that had degraded the substitute's route, and have ended."""
        route = self.substitute.route if self.substitute else ()
        return [
            s for s in self.faults if s.fault.kind in ("degrade", "device") and s.ended < NEVER and s.strikes(route)
        ]


@dataclass
class _Calm:
    """A demand's pairs while no fault mattered."""

    planned: float = 0.0
    delivered: int = 0

    @property
    def factor(self) -> float:
        """On the planned pairs. The plan is surer than a count, unless the count rules it out, as for an odd device."""
        differs = abs(self.delivered - self.planned) > 3 * sqrt(self.planned) + 2
        return self.delivered / self.planned if differs and self.planned else 1.0


class RecoveryTracker:
    """Charges each demand's lost pairs to the faults that caused them."""

    def __init__(self, tallies: dict[str, Tally], schedules: Schedules, faults: FaultLog, timing: Timing) -> None:
        self._tallies, self._schedules, self._faults, self._timing = tallies, schedules, faults, timing
        self._books: dict[str, Books] = {}
        self._gaps: dict[str, _Gap] = {}  # those that are open
        self._latest_moves: dict[str, tuple[int, _Gap]] = {}  # by demand: when, and the gap if a fault caused it
        self._seen = defaultdict[str, defaultdict[int, Evidence]](_by_instance)  # by demand
        self._calm: dict[str, _Calm] = {}
        self._calm_since = 0
        self._active: dict[str, int] = {}  # the demands that may still get pairs, each with those before the calm
        self._settled = 0  # the instances that were due by then are in the books
        self.settle_at = NEVER  # while no fault matters, nothing is recorded or settled

    def wake(self, time: int) -> None:
        """A fault begins."""
        if self.settle_at < NEVER:
            return
        for demand, delivered_before in self._active.items():
            tally, flows = self._tallies[demand], self._schedules.flows[demand]
            calm, span = self._calm.setdefault(demand, _Calm()), (self._calm_since, min(time, tally.horizon))
            calm.planned += sum(flow.planned_pairs(flow.first, flow.until, *span) for flow in flows)
            calm.delivered += tally.delivered - delivered_before
        self._settled, self.settle_at = time - 1, time + _SETTLING_PERIODS * self._timing.period

    def evidence(self, demand: str, pair: int) -> Evidence:
        if demand not in self._active and demand in self._schedules.flows and demand in self._tallies:
            self._active[demand] = self._tallies[demand].delivered  # its nodes still run a flow that has ended
        return self._seen[demand][self._schedules.start_of(demand, pair)]

    def moved(self, demand: str, slot: int, time: int) -> None:
        """An epoch that starts in this slot gives the demand a flow, or another, or takes its flow away."""
        if demand not in self._tallies:
            return
        flows, new, at = self._schedules.flows[demand], self._schedules.current.get(demand), slot * self._timing.slot
        self._active.setdefault(demand, self._tallies[demand].delivered)
        if new and len(flows) == 1:
            if self._faults.spans and (gap := self._first_wait(demand, new)) and gap.since < at:
                self._close_gap(demand, gap, at, time)
            return
        old, gap = flows[-2 if new else -1], self._gaps.pop(demand, None)
        if gap:
            self._close_gap(demand, gap, at, time)
        faults = [span for span in self._faults.recent if span.takes_away(old.route) and at <= span.settled]
        if gap and (gap.substitute is None or not faults):
            # It stays the doing of the same faults if it has slots again, or moves on while they last.
            faults = [span for span in gap.faults if gap.substitute is None or at <= span.settled]
        proper = gap.proper if gap and gap.proper else old
        if new and abs(new.pair_rate - proper.pair_rate) < 1e-9 * proper.pair_rate:
            return
        self._latest_moves[demand] = time, _Gap(at, old.route, proper, faults, new)
        if faults:
            self._gaps[demand] = self._latest_moves[demand][1]
            self.wake(time)

    def closed(self, downtime: FaultSpan, time: int) -> None:
        """The controller says what it has planned around only after the epoch that moves flows away from it."""
        self.wake(time)
        for demand, (moved, gap) in self._latest_moves.items():
            if moved == time and downtime.strikes(gap.route):
                gap.faults = [span for span in gap.faults if span.takes_away(gap.route) and span is not downtime]
                gap.faults.append(downtime)
                self._gaps[demand] = gap

    def settle(self, time: int) -> None:
        """Enter the instances that nothing more will be heard of in the books."""
        until = max(self._settled, time - 2 * self._timing.period)
        busy = bool(self._faults.recent) or any(gap.healed for gap in self._gaps.values())
        for demand in list(self._active):
            books, flows = self._books.get(demand) or Books(), self._schedules.flows[demand]
            self._charge_instances(books, demand, until, time)
            if books.harms:
                self._books[demand] = books
            seen, longest = self._seen[demand], max(flow.longest for flow in flows)
            for start in [start for start in seen if start * self._timing.slot + longest <= until]:
                del seen[start]
            if seen or flows[-1].until * self._timing.slot + longest > until:
                busy |= bool(books.unrecovered) and self._tallies[demand].horizon > until
            else:
                del self._active[demand], self._seen[demand]
        self._settled = until
        self._faults.forget_before(until - max((f.longest for f in self._schedules.current.values()), default=0))
        self.settle_at = time + _SETTLING_PERIODS * self._timing.period if busy else NEVER
        if not busy:
            self._calm_since = time
            self._active = {demand: self._tallies[demand].delivered for demand in self._active}

    def harms(self, demand: str, now: int) -> dict[FaultSpan, Harm]:
        """Each fault that has harmed the demand by now."""
        books = self._books.get(demand, Books()).draft()
        if gap := self._gaps.get(demand) if demand in self._schedules.flows else self._first_wait(demand, None):
            self._charge_gap(books, demand, copy(gap), NEVER, now)
        if self.settle_at < NEVER and demand in self._active:
            self._charge_instances(books, demand, now, now)
        return {span: harm for span, harm in books.harms.items() if harm.first < NEVER and span.id}

    def _close_gap(self, demand: str, gap: _Gap, until: int, time: int) -> None:
        books = self._books.setdefault(demand, Books())
        self._charge_gap(books, demand, gap, until, NEVER)
        if books.unrecovered:  # its next pair must be seen
            self.wake(time)

    def _factor(self, demand: str) -> float:
        return self._calm[demand].factor if demand in self._calm else 1.0

    def _expected(self, instance: ScheduledInstance) -> float:
        pairs = instance.protocol.expected_pairs * self._factor(instance.flow.demand)
        return pairs if instance.flow.window else min(1.0, pairs)

    # Gaps

    def _first_wait(self, demand: str, flow: ScheduledFlow | None) -> _Gap | None:
        """The gap before a demand's first flow, unless it had to wait or was refused for a reason of its own."""
        tally = self._tallies[demand]
        reasons = [change.reason for change in tally.changes if change.reason]
        if any(reason.startswith(_CROWDED) and _OUTAGE not in reason for reason in reasons):
            return None
        since = self._faults.answered(nanoseconds(tally.made))
        if flow is None and tally.terms.max_wait is not None and since > nanoseconds(tally.made + tally.terms.max_wait):
            return None
        route = flow.route if flow else self._faults.route_between(tally.terms.src, tally.terms.dst)
        excuses = ("no_path", "timeout", "maintenance", *["fidelity"] * self._was_spoilt(tally, route))
        blameless = flow is not None or all(reason.startswith(excuses) for reason in reasons)
        return _Gap(since, route, flow, []) if route and blameless else None

    def _was_spoilt(self, tally: Tally, route: Route) -> bool:
        """Whether the demand met a degraded route, whose sound links would have given its fidelity by swaps alone."""
        if not tally.reason.startswith("fidelity"):
            return False
        made, links = nanoseconds(tally.made), (self._faults.topology.adjacent[a][b] for a, b in pairwise(route))
        sound = prod((4 * max(link.capabilities, default=(0.25, 0))[0] - 1) / 3 for link in links)
        spans = (span for span in self._faults.spans.values() if span.overlaps(made, self._faults.answered(made)))
        degraded = any(span.fault.kind in ("degrade", "device") and span.strikes(route) for span in spans)
        return degraded and (1 + 3 * sound) / 4 >= tally.terms.fidelity

    def _charge_gap(self, books: Books, demand: str, gap: _Gap, until: int, now: int) -> None:
        end, slot = min(until, now, self._tallies[demand].horizon), self._timing.slot
        if gap.substitute and gap.proper:
            lost = (gap.proper.pair_rate - gap.substitute.pair_rate) * max(0, end - gap.since) / SECOND
            for span in gap.faults:
                books[span].in_gaps += lost / len(gap.faults)
                if lost >= 0.5:
                    books.harmed(span, gap.since, gap.since - 1)
            return
        spans = [span for span in self._faults.spans.values() if span.began < end and span.settled > gap.since]
        edges = {time for span in spans for time in (span.began, span.settled) if gap.since < time < end}
        for since, to in pairwise(sorted({gap.since, *edges, end}) if gap.since < end else ()):
            gap.faults = self._blocking(spans, gap.route, since) or gap.faults
            terms = self._tallies[demand].terms
            lost = terms.min_rate * terms.packet_size * (to - since) / SECOND
            if gap.proper:
                due_by = min(now, self._tallies[demand].horizon)
                lost = gap.proper.planned_pairs(since // slot, to // slot, 0, due_by) * self._factor(demand)
            for span in gap.faults:
                books[span].in_gaps += lost / len(gap.faults)
                books.harmed(span, since, NEVER if to == end < until else to - 1)

    def _blocking(self, spans: list[FaultSpan], route: Route, time: int) -> list[FaultSpan]:
        """The faults that keep a demand from having slots at this time."""
        near = [span for span in spans if span.began <= time < span.settled]
        ends = [span for span in near if span.fault.kind in ("kill", "pause") and span.strikes(route)]
        return (
            [span for span in near if span.takes_away(route) or span in ends]
            or [span for span in near if span.fault.kind in ("kill", "pause") and span.holds_up(route, 0, NEVER)]
            or [span for span in near if span.holds_up(route, time - self._timing.period, time)]
        )

    # Instances

    def _charge_instances(self, books: Books, demand: str, until: int, now: int) -> None:
        """Enter those that are due by `until` and not yet settled."""
        seen, until = self._seen.get(demand) or _by_instance(), min(until, self._tallies[demand].horizon)
        flows = self._schedules.flows.get(demand, [])
        for flow in reversed(flows):
            if flow.until * self._timing.slot + flow.longest <= self._settled:
                break
            self._charge_flow(books, flow, seen, until, now)
        for start in sorted(seen) if flows else ():
            matters = books.unrecovered or not flows[-1].first <= start < flows[-1].until
            if matters and (instance := self._schedules.instance_at(demand, start)):
                self._take_pairs(books, instance, seen[start], until)

    def _charge_flow(self, books: Books, flow: ScheduledFlow, seen: dict[int, Evidence], until: int, now: int) -> None:
        slot, gap, settled = self._timing.slot, self._gaps.get(flow.demand), self._settled
        spans = [span for span in self._faults.recent if _may_harm(span, flow)]
        healed = gap.healed if gap and gap.substitute is flow else []
        first = max(flow.first, (settled - flow.longest) // slot)
        for instance in flow.instances(first, min(flow.until, until // slot + 1)) if spans or healed else ():
            evidence, is_due = seen.get(instance.start, _NOTHING), settled < instance.due <= until
            if healed and is_due:
                self._credit_healing(books, healed, spans, instance, evidence)
            if flow.window or not evidence.pairs:
                if is_due or (flow.window and until == now < instance.due):
                    self._charge_instance(books, spans, instance, evidence, now)
            elif is_due and (luck := self._expected(instance) - 1):
                _share_luck(books, spans, instance, luck)

    def _take_pairs(self, books: Books, instance: ScheduledInstance, seen: Evidence, until: int) -> None:
        """Pairs of the flow in force show that the demand has recovered. Those of an earlier one lessen its loss."""
        if instance.start < instance.flow.until:
            for time in seen.pairs:
                books.recover(time if instance.flow.window else instance.opens, time)
        elif self._settled < instance.due <= until:
            self._credit_old_flow(books, instance, seen)

    def _charge_instance(
        self, books: Books, spans: list[FaultSpan], instance: ScheduledInstance, seen: Evidence, now: int
    ) -> None:
        """Enter a window, or an instance in slots of its own that gave no pair."""
        spans = [span for span in spans if span.settled + self._timing.period > instance.opens]
        unheard = seen is _NOTHING or not (seen.pairs or seen.causes)
        if not spans or (
            unheard and now < instance.due + self._timing.outcome_wait and not _is_killed(spans, instance)
        ):
            return
        if instance.flow.window:
            self._charge_window(books, spans, instance, seen, now)
            return
        expected, found = self._expected(instance), self._faults.behind_failure(spans, instance, seen)
        # An instance that did not fail by chance first is at least as likely to have given a pair as any other.
        least = expected if found else 0.0
        if found := found or worsening(spans, instance, seen):
            books.share(found, expected, least, 1.0, (instance.opens, instance.opens))
        else:
            _share_luck(books, spans, instance, expected)

    def _charge_window(
        self, books: Books, spans: list[FaultSpan], instance: ScheduledInstance, seen: Evidence, now: int
    ) -> None:
        """Only the part of the window after the first harm counts, so that earlier luck adds no noise."""
        found = self._faults.behind_failure(spans, instance, seen)
        found = found or list({*worsening(spans, instance, seen), *seen.lost}) or list(seen.delayed)
        if not found:
            return
        since, window = max(instance.opens, min(span.began for span in found)), instance.flow.window
        assert window
        at_hand = 0.0
        if by_messages := all(span in seen.lost or span in seen.delayed for span in found):
            # A round that gets as far as its last messages is likely to give a pair, however long it took.
            before = [seen.first_touch] if seen.was_ending else [time for time in seen.pairs if time < seen.first_touch]
            since, at_hand = max([since, *before]), window.round_success * seen.was_ending
        rate = self._expected(instance) / (instance.due - instance.opens)
        most = expected = at_hand + rate * max(0, min(instance.due, now) - since)
        if by_messages and seen.late:
            # A message holds a round up until it or a copy comes, and may take it past the cutoff or lose its pair.
            held_up = sum(min(came, instance.due) - sent for sent, came in seen.late.values() if sent < instance.due)
            never_came = sum(came >= instance.due for _, came in seen.late.values())
            most = min(most, never_came + held_up * (rate + 1 / (window.cutoff or inf) / SECOND))
        last = seen.last_sign or min(instance.due, max(span.ended for span in found))
        shortfall = expected - sum(time > since for time in seen.pairs)
        books.share(found, shortfall, -inf, most, (since, min(last, instance.due)))

    def _credit_healing(
        self, books: Books, healed: list[FaultSpan], spans: list[FaultSpan], instance: ScheduledInstance, seen: Evidence
    ) -> None:
        """A flow that was planned for degraded hardware yields more than planned once that has healed."""
        harmed = any(
            span not in healed and span.began <= instance.due and span.settled > instance.opens for span in spans
        )
        if instance.opens >= max(span.ended for span in healed) and not harmed:
            for span in healed:
                books[span].in_gaps += (self._expected(instance) - len(seen.pairs)) / len(healed)

    def _credit_old_flow(self, books: Books, instance: ScheduledInstance, seen: Evidence) -> None:
        """Nodes that have not heard of a new epoch go on with the old flow, and its pairs make up for some loss."""
        spans, route = self._faults.recent, instance.flow.route
        found = self._blocking(spans, route, instance.opens) or [span for span in spans if span.takes_away(route)]
        ran = (seen.pairs or seen.causes) and not (seen.faulty_causes or seen.lost or seen.delayed or seen.missed)
        for span in found:
            books[span].in_gaps -= (self._expected(instance) if ran else len(seen.pairs)) / len(found)


def _by_instance() -> defaultdict[int, Evidence]:
    """The key is the instance's first slot."""
    return defaultdict(Evidence)


def _may_harm(span: FaultSpan, flow: ScheduledFlow) -> bool:
    route = flow.route
    touched = flow.demand in span.demands or not span.heartbeats.keys().isdisjoint(route)
    return touched or span.strikes(route) or span.holds_up(route, 0, NEVER)


def _share_luck(books: Books, spans: list[FaultSpan], instance: ScheduledInstance, shortfall: float) -> None:
    """An instance without a record of harm counts towards the shortfall of the faults that could have harmed it."""
    exposed = [span for span in spans if span.began <= instance.due and span.settled > instance.opens]
    if len(exposed) > 1:
        exposed = [span for span in exposed if span in books.harms and books.harms[span].most] or exposed
    for span in exposed:
        books[span].shortfall += shortfall / len(exposed)


def _is_killed(spans: Iterable[FaultSpan], instance: ScheduledInstance) -> bool:
    return any(
        s.fault.kind == "kill" and s.overlaps(instance.opens, instance.due) and s.strikes(instance.flow.route)
        for s in spans
    )

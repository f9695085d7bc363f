"""What each fault cost under distributed control, where no plan says how many pairs were due.

A demand's time is *calm* while no fault touches it, and its rate then stands in for the plan. An *outage* runs from
when a fault reaches the demand until the first pair after the fault. A source that keeps to a rate then makes up for
some of what it has missed, so its outage lasts until it is on time again. The fault costs what the calm rate would have
yielded in the outage, less what came, provided that some record shows harm. Times are nanoseconds.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field
from math import inf

from qnet.wire.timing import NEVER, SECOND, Timing, nanoseconds

from .faults import OF_WORSE_GATES, FaultLog, FaultSpan, Route
from .harm import Harm
from .paths import Paths
from .tally import Tally


@dataclass(slots=True)
class _Outage:
    """One fault's share of a demand's time, and of the pairs that came in it."""

    time: float = 0.0
    pairs: float = 0.0
    held_up: float = 0.0  # the most time that it can have cost; 0 while no record shows harm
    harm: Harm = field(default_factory=Harm)


@dataclass(slots=True)
class _Account:
    """One demand's time, entered up to `since`."""

    since: int
    delivered: int = 0  # by then
    calm: _Outage = field(default_factory=_Outage)
    outages: dict[FaultSpan, _Outage] = field(default_factory=dict)
    open: list[FaultSpan] = field(default_factory=list)
    paced: bool = False

    def enter(self, until: int, delivered: int) -> None:
        """Faults that have shown harm share the time. Others get it only if there are none, in case they show some."""
        outages = [self.outages[span] for span in self.open]
        sure = [each for each in outages if each.held_up == inf] or [each for each in outages if each.held_up]
        for outage in (sharing := sure or outages or [self.calm]):
            outage.time += max(0, until - self.since) / len(sharing)
            outage.pairs += (delivered - self.delivered) / len(sharing)
        self.since, self.delivered = max(until, self.since), delivered


class OutageTracker:
    def __init__(self, tallies: dict[str, Tally], paths: Paths, faults: FaultLog, timing: Timing) -> None:
        self._tallies, self._paths, self._faults, self._timing = tallies, paths, faults, timing
        self._accounts: dict[str, _Account] = {}  # of the demands that have had a path

    def began(self, span: FaultSpan, time: int) -> None:
        for demand, path in self._paths.current.items():
            self._meet(demand, [span], path.route, time)

    def routed(self, demand: str, before: Route, time: int) -> None:
        """The demand has a first path, another one, or none any more."""
        path = self._paths.current.get(demand)
        if demand not in self._accounts and path:
            self._accounts[demand] = self._first_wait(demand, path.route, time)
        elif before and (path is None or path.route != before) and self._tallies[demand].ended is None:
            since = time - 2 * self._timing.period
            near = [span for span in self._faults.recent if span.overlaps(since, time)]
            struck = [span for span in near if span.strikes(before) and span.fault.kind != "skew"]
            self.shows_harm(demand, struck or [span for span in near if span.unheard(before, since, time)], time)
        if path:
            self._meet(demand, [span for span in self._faults.recent if span.ended > time], path.route, time)

    def failed(self, demand: str, cause: str, time: int) -> None:
        if cause in OF_WORSE_GATES and (account := self._accounts.get(demand)):
            worse = [span for span in account.open if span.fault.kind in ("degrade", "device") and span.ended > time]
            self.shows_harm(demand, worse, time)

    def shows_harm(self, demand: str, spans: Iterable[FaultSpan], time: int, delay: int = 0) -> None:
        """A record connects these faults with the demand. A delay holds it up by no more than its own length."""
        for span in spans if demand in self._accounts else ():
            outage = self._open(demand, span, time)
            outage.held_up += delay if span.fault.kind == "delay" and delay else inf
            outage.harm.first, outage.harm.last, outage.harm.recovered = min(outage.harm.first, time), time, None

    def delivered(self, demand: str, pair: int, time: int) -> None:
        account = self._accounts.get(demand)
        if account and account.open:
            for harm in (account.outages[span].harm for span in account.open):
                if harm.recovered is None and harm.last < self._paths.begun(pair):
                    harm.recovered = time
            # A source that has had no calm time may yet turn out to keep to a rate.
            grace = 0 if account.calm.pairs > 1 or self._tallies[demand].terms.unlimited else self._timing.lease // 2
            if not account.paced:
                self._close_ended(demand, account, time, grace)

    def on_time(self, demand: str, time: int) -> None:
        """Its source says that the next pair is not due yet. If it keeps to a rate, it has no more to make up for."""
        if (account := self._accounts.get(demand)) and not self._tallies[demand].terms.unlimited:
            account.paced = True
            self._close_ended(demand, account, time)

    def harms(self, demand: str, now: int) -> dict[FaultSpan, Harm]:
        """Each fault that has harmed the demand by now."""
        tally, account = self._tallies[demand], self._accounts.get(demand)
        until = min(now, tally.horizon)
        if account is None:
            waits = all(change.reason.startswith(("path", "timeout")) for change in tally.changes if change.reason)
            route = self._faults.route_between(tally.terms.src, tally.terms.dst) if waits else ()
            account = self._first_wait(demand, route, until)
        account = copy(account)  # so that a summary leaves no mark
        account.calm, account.outages = copy(account.calm), {s: copy(each) for s, each in account.outages.items()}
        account.enter(until, tally.delivered)
        rate = 0.0 if tally.terms.unlimited else tally.terms.min_rate / SECOND  # with no calm time to go by
        if (pairs := account.calm.pairs - account.paced) > 0 and account.calm.time:  # a pace starts one pair ahead
            rate = pairs / account.calm.time
        harms = {}
        for span, outage in account.outages.items():
            if outage.held_up and rate:
                harm = harms[span] = copy(outage.harm)
                harm.shortfall, harm.most = rate * outage.time - outage.pairs, rate * outage.held_up
        return harms

    def _meet(self, demand: str, spans: list[FaultSpan], route: Route, time: int) -> None:
        """A node that stops, or a link that slows, does harm at once. Other faults on the path have yet to show any."""
        for span in spans:
            if demand in self._accounts and span.strikes(route) and span.fault.kind != "skew":
                self._open(demand, span, time)
                if span.fault.kind in ("kill", "pause") or (span.fault.kind == "degrade" and span.fibres):
                    self.shows_harm(demand, [span], time)

    def _first_wait(self, demand: str, route: Route, until: int) -> _Account:
        """A path is normally found within moments of the demand's start."""
        made, account = nanoseconds(self._tallies[demand].made), _Account(until)
        if route and until > made + self._timing.beat:
            near = [span for span in self._faults.spans.values() if span.overlaps(made, until)]
            spans = [span for span in near if span.strikes(route) and span.fault.kind != "skew"]
            account.open = spans or [span for span in near if span.holds_up(route, made, until)]
            for span in account.open:
                time = (until - made) / len(account.open)
                account.outages[span] = _Outage(
                    time, held_up=inf, harm=Harm(first=made, last=until - self._timing.slot)
                )
        return account

    def _open(self, demand: str, span: FaultSpan, time: int) -> _Outage:
        account = self._accounts[demand]
        if span not in account.open:
            account.enter(min(time, self._tallies[demand].horizon), self._tallies[demand].delivered)
            account.open.append(span)
            account.outages.setdefault(span, _Outage())
        return account.outages[span]

    def _close_ended(self, demand: str, account: _Account, time: int, grace: int = 0) -> None:
        def is_over(span: FaultSpan) -> bool:
            harm = account.outages[span].harm
            return span.ended + grace <= time and (harm.first == NEVER or harm.recovered is not None)

        if any(map(is_over, account.open)):
            account.enter(time, self._tallies[demand].delivered)
            account.open = [span for span in account.open if not is_over(span)]

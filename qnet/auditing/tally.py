"""What one demand was promised and what it got."""

from collections import defaultdict
from copy import copy
from dataclasses import dataclass, field, replace
from math import fsum, inf
from typing import Any, Literal, NamedTuple

from qnet.model import Demand
from qnet.model.demand import FINAL_STATUSES, Status
from qnet.model.endings import NEVER_SERVED
from qnet.wire.events import StatusChanged
from qnet.wire.timing import NEVER, SECOND, nanoseconds

from .binomial import wilson
from .intervals import Spacing
from .key_rate import ErrorCounts
from .schedules import ScheduledFlow

EndedBy = Literal["count", "stop", "cancel", "refusal", "expiry"]

_EXCUSES = "maintenance", "preempted"  # how their reasons begin


class StatusChange(NamedTuple):
    time: float
    sender: str
    status: Status
    reason: str


@dataclass(slots=True)
class Tally:
    """One demand's story and running counts. Times are seconds."""

    terms: Demand
    made: float  # when it was requested
    scripted: bool = False  # it is one of the scenario's, and no application's
    asked: float | None = None  # when its source took it up, which is later if the source was down
    status: Status = "pending"
    reason: str = ""
    changes: list[StatusChange] = field(default_factory=list)
    ended: float | None = None
    cancelled: bool = False
    flow: ScheduledFlow | None = None  # its latest
    promised_fidelity: float | None = None
    began: float | None = None  # when its first flow came into force
    opened: float | None = None  # when its first instance began
    due: float | None = None  # when its first instance was to hand over a pair
    halves: dict[str, int] = field(default_factory=lambda: defaultdict(int))  # deliveries, by node
    delivered: int = 0  # pairs that both ends have
    spacing: Spacing = field(default_factory=Spacing)  # of those pairs, or of their packets
    # No promise holds while it is suspended for maintenance or for a more urgent demand.
    excused: list[tuple[float, float]] = field(default_factory=list)  # from when to when it had no slots for that
    spacing_unexcused: Spacing | None = None  # on a clock that stands still then; None until there is such a time
    checked: int = 0  # those whose hidden bits are known
    good: int = 0  # those of them that are Φ+ after correction
    estimated: int = 0  # the pairs whose ends have an estimate of the fidelity
    estimates: float = 0.0  # the sum of these
    failures: dict[str, int] = field(default_factory=dict)  # by cause, as the source reports them
    errors: ErrorCounts = field(default_factory=ErrorCounts)

    def ask(self, time: float) -> None:
        if self.asked is None:
            self.asked = time

    def set_status(self, sender: str, event: StatusChanged, time: float) -> None:
        status, reason = event.status, event.reason
        # An end node may end a demand before the controller's earlier decision is recorded; the end stands.
        over = self.status in ("completed", "rejected") or (
            self.status == "expired" and (status == "pending" or event.cancelled)
        )
        if not over and (status, reason) != (self.status, self.reason):
            self.status, self.reason, self.cancelled = status, reason, event.cancelled
            self.ended = time if status in FINAL_STATUSES else None
            self.changes.append(StatusChange(time, sender, status, reason))
            if status == "suspended" and reason.startswith(_EXCUSES) and self.flow and not self._is_excused:
                self.excused.append((max(time, self.flow.until * self.flow.slot / SECOND), inf))
                self.spacing_unexcused = self.spacing_unexcused or copy(self.spacing)
            elif status == "suspended" and not reason.startswith(_EXCUSES) and self._is_excused:
                self.excused[-1] = self.excused[-1][0], time

    @property
    def _is_excused(self) -> bool:
        return bool(self.excused) and self.excused[-1][1] == inf

    def unexcused(self, time: float) -> float:
        """This time on a clock that stands still while no promise holds."""
        return time - fsum(max(0.0, min(time, end) - start) for start, end in self.excused)

    def while_promised(self) -> "Tally":
        """The demand as it looks on that clock."""
        if self.spacing_unexcused is None:
            return self
        return replace(self, spacing=self.spacing_unexcused, ended=self.ended and self.unexcused(self.ended))

    @property
    def horizon(self) -> int:
        """The nanosecond until which it wants pairs. A scripted one still does when it has expired or is refused."""
        over = self.ended if self.status == "completed" or not self.scripted else None
        return min((nanoseconds(time) for time in (over, self.terms.stop) if time is not None), default=NEVER)

    @property
    def was_served(self) -> bool:
        """Without a controller, a demand is admitted but has no flow."""
        return self.flow is not None or any(change.status == "admitted" for change in self.changes)

    @property
    def was_turned_away(self) -> bool:
        return self.status in ("rejected", "expired") and not self._stopped_before_planning

    @property
    def _stopped_before_planning(self) -> bool:
        return self.reason.startswith(NEVER_SERVED) and self.reason.endswith("schedule")

    @property
    def ended_by(self) -> EndedBy | None:
        """What ended the demand, since `completed` alone does not say that it got what it asked for."""
        if self.status != "completed":
            return "refusal" if self.status == "rejected" else "expiry" if self.status == "expired" else None
        count, stop = self.terms.total_pairs, self.terms.stop
        if count and self.delivered >= count:
            return "count"
        if self.cancelled:
            return "cancel"
        if stop is not None and self.ended is not None and self.ended >= stop:
            return "stop"
        # Traces of the first release do not mark a cancel, and one end's count was enough there.
        return "count" if count and max(self.halves.values(), default=0) >= count else "cancel"

    def warning(self, end: float) -> str | None:
        """Why a demand that nobody refused had no chance of a pair, in a run that ended at this time."""
        name, by = self.terms.id, self.ended_by
        if self._stopped_before_planning:
            return f"{name} has no pairs: it stops at {self.terms.stop:g} s, before its first schedule"
        if self.halves or self.reason or by == "cancel" or self.made >= end:
            return None
        until = end if self.ended is None else self.ended
        ending = f"it stops at {self.terms.stop:g} s" if by == "stop" else f"the run ends at {end:g} s"
        if self.due is None and self.began is not None:  # it had a path, and no schedule to wait for
            return None
        if self.due is None:
            return f"{name} has no pairs: {ending}, before its first schedule"
        if self.due >= until:
            return f"{name} has no pairs: {ending}, before its first schedule yields one at {self.due:g} s"
        return None

    def promise(self, flow: ScheduledFlow) -> None:
        if self.flow is None:
            first = min(flow.instances(flow.first, flow.first + flow.cycle), key=lambda instance: instance.due)
            self.began, self.due = flow.first * flow.slot / SECOND, first.due / SECOND
            self.opened = first.opens / SECOND
        if self._is_excused:
            self.excused[-1] = self.excused[-1][0], flow.first * flow.slot / SECOND
        self.flow = flow
        self.promised_fidelity = min(flow.fidelity, self.promised_fidelity or 1.0)

    def route(self, time: float) -> None:
        """Under distributed control, it has a path."""
        if self.began is None:
            self.began = self.opened = time

    def add_pair(self, time: float, estimate: float | None, ends_packet: bool) -> None:
        self.delivered += 1
        if ends_packet:
            self.spacing.add(time)
            if self.spacing_unexcused:
                self.spacing_unexcused.add(self.unexcused(time))
        if estimate is not None:
            self.estimated += 1
            self.estimates += estimate

    @property
    def _comes_in_bursts(self) -> bool:
        """Only slots of their own space pairs evenly. Windows do not, and neither does a path without a schedule."""
        return bool(self.flow.window) if self.flow else self.began is not None

    @property
    def jitter_bound(self) -> float | None:
        """Pairs that come in bursts have no bound, unless the demand asks for one."""
        has_default = self.terms.jitter is None and not (self._comes_in_bursts or self.terms.unlimited)
        return self.terms.min_rate**-2 if has_default else self.terms.jitter

    def served_for(self, now: float) -> float:
        """The time from its first flow until its end, or until now."""
        return 0.0 if self.began is None else max(0.0, (now if self.ended is None else self.ended) - self.began)

    def rate(self, now: float) -> float | None:
        """Pairs or packets per second from the first to the last, lowered by an unusual wait before or after them."""
        count, first, last = self.spacing.count, self.spacing.first, self.spacing.last
        if not count:
            return 0.0
        since = first if self.due is None else min(self.due, first)
        until = now if self.ended is None else self.ended
        # Between bursts, a long wait is usual, so all the time counts.
        if (
            self._comes_in_bursts
            and self.opened is not None
            and until > self.opened
            and (count > 1 or self.ended is None)
        ):
            return count / (until - self.opened)
        usual = 1 / (self.flow.pair_rate if self.flow and self.terms.unlimited else self.terms.min_rate)
        silence = sum(max(0.0, gap - 2 * usual) for gap in (first - since, until - last))
        if last > first:
            return (count - 1) / (last - first + silence)
        return count / (until - since) if silence else None

    def summary(self, now: float) -> dict[str, Any]:
        terms, flow, rate, jitter = self.terms, self.flow, self.rate(now), self.spacing.variance
        until = now if self.ended is None else self.ended
        size = terms.packet_size  # the key rate is worked out from the rate and the jitter of single pairs
        low, high = wilson(self.good, self.checked) if self.checked else (None, None)
        intervals = self.spacing.rate_interval(rate, self.served_for(now)), self.spacing.variance_interval()
        return {
            "id": terms.id,
            "src": terms.src,
            "dst": terms.dst,
            "status": self.status,
            "reason": self.reason or None,
            "ended_by": self.ended_by,
            "delivered": self.delivered,
            "packets": self.spacing.count,
            "failed": sum(self.failures.values()),
            "failures": dict(sorted(self.failures.items())),
            "one_sided": sum(self.halves.values()) - 2 * self.delivered,
            "rate": _rounded(rate),
            "jitter": _rounded(jitter),
            **{
                f"{name}_{end}": interval and _rounded(interval[index])
                for name, interval in zip(("rate", "jitter"), intervals, strict=True)
                for index, end in enumerate(("low", "high"))
            },
            "fidelity": {
                "promised": self.promised_fidelity,
                "expected": round(self.estimates / self.estimated, 9) if self.estimated else None,
                "measured": self.good / self.checked if self.checked else None,
                "low": low,
                "high": high,
            },
            "excused_seconds": round(until - self.unexcused(until), 9),
            "latency": self._latency(),
            **self.errors.summary(rate and rate * size, terms, self.delivered, jitter and jitter / size),
            "asked": {
                "fidelity": terms.fidelity,
                "rate": None if terms.unlimited else terms.min_rate,
                "jitter": self.jitter_bound,
            }
            | {key: getattr(terms, key) for key in ("priority", "packet_size", "packet_window", "separation")},
            "instance_rate": flow and flow.instance_rate,
            "success_probability": flow and flow.success_probability,
            "pairs_per_instance": flow and flow.pairs_per_instance,
        }

    def _latency(self) -> dict[str, float | None]:
        times = {
            "admitted": next((change.time for change in self.changes if change.status == "admitted"), None),
            "first_pair": self.spacing.first if self.spacing.count else None,
            "completed": self.ended if self.status == "completed" else None,
        }
        return {name: None if time is None else round(time - self.made, 9) for name, time in times.items()}


def _rounded(value: float | None) -> float | None:
    """Further digits would only show the operating system's timing, and rounding errors."""
    return None if value is None else round(float(f"{value:.4g}"), 12)

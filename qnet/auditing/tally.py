"""What one demand was promised and what it got."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal

from qnet.model import Demand
from qnet.model.demand import FINAL_STATUSES, Status
from qnet.model.endings import NEVER_SERVED
from qnet.wire.events import PackedFlow

from .binomial import wilson
from .key_rate import ErrorCounts

EndedBy = Literal["count", "stop", "cancel", "refusal", "expiry"]


@dataclass
class Tally:
    """The running counts behind one demand's entry in the summary. Times are seconds."""

    terms: Demand
    made: float  # when it was requested
    status: Status = "pending"
    reason: str = ""
    ended: float | None = None
    cancelled: bool = False
    promised_fidelity: float | None = None
    success_probability: float | None = None
    pairs_per_instance: float | None = None  # on average, as planned
    scheduled_rate: float | None = None
    opened: float | None = None  # when its first adaptive window opened
    due: float | None = None  # when its first instance was to hand over a pair
    halves: Counter[str] = field(default_factory=Counter)  # deliveries, by node
    delivered: int = 0  # pairs that both ends have
    good: int = 0  # those that are Φ+ after correction
    first: float = 0.0  # when the first pair came
    last: float = 0.0
    gap_squares: float = 0.0
    failures: dict[str, int] = field(default_factory=dict)  # by cause
    errors: ErrorCounts = field(default_factory=ErrorCounts)

    def set_status(self, status: Status, reason: str, time: float, cancelled: bool = False) -> None:
        # An end node may end a demand before the controller's earlier decision is recorded; the end stands.
        over = self.status in ("completed", "rejected") or (
            self.status == "expired" and (status == "pending" or cancelled)
        )
        if not over and (status, reason) != (self.status, self.reason):
            self.status, self.reason, self.cancelled = status, reason, cancelled
            self.ended = time if status in FINAL_STATUSES else None

    @property
    def ended_by(self) -> EndedBy | None:
        """What ended the demand, since `completed` alone does not say that it got what it asked for."""
        if self.status != "completed":
            return "refusal" if self.status == "rejected" else "expiry" if self.status == "expired" else None
        count, stop = self.terms.pairs, self.terms.stop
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
        if self.reason.startswith(NEVER_SERVED) and self.reason.endswith("schedule"):
            return f"{name} has no pairs: it stops at {self.terms.stop:g} s, before its first schedule"
        if self.halves or self.reason or by == "cancel" or self.made >= end:
            return None
        until = end if self.ended is None else self.ended
        ending = f"it stops at {self.terms.stop:g} s" if by == "stop" else f"the run ends at {end:g} s"
        if self.due is None:
            return f"{name} has no pairs: {ending}, before its first schedule"
        if self.due >= until:
            return f"{name} has no pairs: {ending}, before its first schedule yields one at {self.due:g} s"
        return None

    def promise(self, packed: PackedFlow, epoch_slot: int, slot: float) -> None:
        flow = packed.unpack()
        if self.due is None:
            since = max(epoch_slot, flow.first_slot)
            self.due = slot * min(since + (i.start - since) % flow.cycle + i.protocol.ready for i in flow.instances)
            if window := flow.instances[0].protocol.window:
                self.opened = self.due - window.slots * slot
        self.promised_fidelity = min(flow.fidelity, self.promised_fidelity or 1.0)
        self.success_probability = flow.success_probability
        self.pairs_per_instance = flow.expected_pairs
        self.scheduled_rate = len(flow.instances) / (flow.cycle * slot)

    def add_pair(self, time: float, *, good: bool) -> None:
        if self.delivered:
            self.gap_squares += (time - self.last) ** 2
        else:
            self.first = time
        self.last = time
        self.delivered += 1
        self.good += good

    def _rate(self, now: float) -> float | None:
        """Pairs per second from the first pair to the last, lowered by any unusually long wait before or after."""
        if not self.delivered:
            return 0.0
        since = self.first if self.due is None else min(self.due, self.first)
        until = now if self.ended is None else self.ended
        # Adaptive windows give pairs in bursts, so there all the time counts.
        if self.opened is not None and until > self.opened and (self.delivered > 1 or self.ended is None):
            return self.delivered / (until - self.opened)
        silence = sum(max(0.0, gap - 2 / self.terms.min_rate) for gap in (self.first - since, until - self.last))
        if self.last > self.first:
            return (self.delivered - 1) / (self.last - self.first + silence)
        return self.delivered / (until - since) if silence else None

    def summary(self, now: float) -> dict[str, Any]:
        terms, gaps, span = self.terms, self.delivered - 1, self.last - self.first
        jitter = max(0.0, self.gap_squares / gaps - (span / gaps) ** 2) if span > 0 else None
        low, high = wilson(self.good, self.delivered) if self.delivered else (None, None)
        return {
            "id": terms.id,
            "src": terms.src,
            "dst": terms.dst,
            "status": self.status,
            "reason": self.reason or None,
            "ended_by": self.ended_by,
            "delivered": self.delivered,
            "failed": sum(self.failures.values()),
            "failures": dict(sorted(self.failures.items())),
            "one_sided": self.halves.total() - 2 * self.delivered,
            "rate": _rounded(self._rate(now)),
            "jitter": _rounded(jitter),
            "fidelity": {
                "promised": self.promised_fidelity,
                "measured": self.good / self.delivered if self.delivered else None,
                "low": low,
                "high": high,
            },
            **self.errors.summary(self._rate(now), terms, self.delivered, jitter),
            "asked": {
                "fidelity": terms.fidelity,
                "rate": terms.min_rate,
                "jitter": terms.min_rate**-2 if terms.jitter is None and self.opened is None else terms.jitter,
            },
            "instance_rate": self.scheduled_rate,
            "success_probability": self.success_probability,
            "pairs_per_instance": self.pairs_per_instance,
        }


def _rounded(value: float | None) -> float | None:
    """Further digits would only show the operating system's timing, and rounding errors."""
    return None if value is None else round(float(f"{value:.4g}"), 12)

"""What one demand was promised and what it got."""

from dataclasses import dataclass, field
from math import sqrt
from typing import Any

from qnet.bus.events import PackedFlow
from qnet.model import Demand
from qnet.model.demand import FINAL_STATUSES, Status

Z_95 = 1.959964


def wilson(hits: int, trials: int, z: float = Z_95) -> tuple[float, float]:
    """The Wilson score interval of a share; 95% by default."""
    share, pull = hits / trials, z * z / trials
    spread = z * sqrt(share * (1 - share) / trials + pull / trials / 4)
    return max(0.0, (share + pull / 2 - spread) / (1 + pull)), min(1.0, (share + pull / 2 + spread) / (1 + pull))


@dataclass
class Tally:
    """Times are seconds."""

    terms: Demand
    made: float
    status: Status = "pending"
    reason: str = ""
    ended: float | None = None
    promised_fidelity: float | None = None
    success_probability: float | None = None
    scheduled_rate: float | None = None
    halves: int = 0
    delivered: int = 0
    good: int = 0
    first: float = 0.0
    last: float = 0.0
    gap_squares: float = 0.0
    failures: dict[str, int] = field(default_factory=dict)  # by cause

    def set_status(self, status: Status, reason: str, time: float) -> None:
        # An end node's word that a demand is over may overtake the controller's last decision.
        over = self.status in ("completed", "rejected") or (self.status == "expired" and status == "pending")
        if not over and (status, reason) != (self.status, self.reason):
            self.status, self.reason = status, reason
            self.ended = time if status in FINAL_STATUSES else None

    def promise(self, packed: PackedFlow, slot: float) -> None:
        flow = packed.unpack()
        self.promised_fidelity = min(flow.fidelity, self.promised_fidelity or 1.0)
        self.success_probability = flow.success_probability
        self.scheduled_rate = len(flow.instances) / (flow.cycle * slot)

    def add_pair(self, time: float, *, good: bool) -> None:
        if self.delivered:
            self.gap_squares += (time - self.last) ** 2
        else:
            self.first = time
        self.last = time
        self.delivered += 1
        self.good += good

    def summary(self, now: float) -> dict[str, Any]:
        terms, gaps, span = self.terms, self.delivered - 1, self.last - self.first
        rate = jitter = None
        if gaps > 0 and span > 0:
            # Silence since the last pair counts against the rate, once it is longer than any ordinary gap.
            jitter = max(0.0, self.gap_squares / gaps - (span / gaps) ** 2)
            silence = (now if self.ended is None else self.ended) - self.last
            rate = gaps / (span + max(0.0, silence - 2 / terms.min_rate))
        low, high = wilson(self.good, self.delivered) if self.delivered else (None, None)
        return {
            "id": terms.id,
            "src": terms.src,
            "dst": terms.dst,
            "status": self.status,
            "reason": self.reason or None,
            "delivered": self.delivered,
            "failed": sum(self.failures.values()),
            "failures": dict(sorted(self.failures.items())),
            "one_sided": self.halves - 2 * self.delivered,
            "rate": _rounded(rate) if self.delivered else 0.0,
            "jitter": _rounded(jitter),
            "fidelity": {
                "promised": self.promised_fidelity,
                "measured": self.good / self.delivered if self.delivered else None,
                "low": low,
                "high": high,
            },
            "asked": {
                "fidelity": terms.fidelity,
                "rate": terms.min_rate,
                "jitter": terms.min_rate**-2 if terms.jitter is None else terms.jitter,
            },
            "instance_rate": self.scheduled_rate,
            "success_probability": self.success_probability,
        }


def _rounded(value: float | None) -> float | None:
    """Further digits would only show the operating system's timing, and rounding errors."""
    return None if value is None else round(float(f"{value:.4g}"), 12)

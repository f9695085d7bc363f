"""What faults have done to demands, as recovery.py enters it, and each fault's entry in the summary."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field
from typing import Any

from qnet.wire.timing import NEVER, SECOND, nanoseconds

from .faults import FaultLog, FaultSpan
from .tally import Tally


@dataclass
class Harm:
    """What one fault has done to one demand."""

    shortfall: float = 0.0  # of all the instances that it could have harmed
    least: float = 0.0  # the bounds that the records of harm put on that
    most: float = 0.0
    in_gaps: float = 0.0
    first: int = NEVER  # when the harm began; NEVER if there was none
    last: int = -1  # a pair that was begun after this time shows that the demand has recovered
    recovered: int | None = None

    @property
    def pairs(self) -> float:
        return max(0.0, self.in_gaps + min(max(self.shortfall, self.least), self.most))


@dataclass
class Books:
    """The harm to one demand, by fault. A `draft` changes only copies, so that a summary leaves no mark."""

    harms: dict[FaultSpan, Harm] = field(default_factory=dict)
    unrecovered: set[FaultSpan] = field(default_factory=set)
    copied: set[FaultSpan] | None = None

    def draft(self) -> "Books":
        return Books(dict(self.harms), set(self.unrecovered), set())

    def __getitem__(self, span: FaultSpan) -> Harm:
        if span not in self.harms:
            self.harms[span] = Harm()
        elif self.copied is not None and span not in self.copied:
            self.harms[span] = copy(self.harms[span])
            self.copied.add(span)
        return self.harms[span]

    def share(
        self, spans: list[FaultSpan], shortfall: float, least: float, most: float, harmed: tuple[int, int]
    ) -> None:
        """Split one instance's shortfall and its bounds evenly. `harmed` is from when to when."""
        for span in spans:
            harm = self[span]
            harm.shortfall += shortfall / len(spans)
            harm.least += least / len(spans)
            harm.most += most / len(spans)
            self.harmed(span, *harmed)

    def harmed(self, span: FaultSpan, since: int, until: int) -> None:
        harm = self[span]
        harm.first = min(harm.first, since)
        if until > harm.last:
            harm.last, harm.recovered = until, None
            self.unrecovered.add(span)

    def recover(self, begun: int, time: int) -> None:
        """A pair came at this time."""
        for span in [span for span in self.unrecovered if self.harms[span].last < begun]:
            self[span].recovered = time
            self.unrecovered.remove(span)


def fault_summaries(
    faults: FaultLog, harms: dict[str, dict[FaultSpan, tuple[Harm, float]]], tallies: dict[str, Tally]
) -> Iterator[dict[str, Any]]:
    """Each fault's entry in the summary, given each demand's harms."""
    lost = dict.fromkeys(faults.spans.values(), 0.0)
    recoveries: dict[FaultSpan, dict[str, int | None]] = {span: {} for span in lost}
    for demand, own in harms.items():
        tally = tallies[demand]
        # A demand that has its count needs no more pairs. One that stops or is cancelled first has not recovered.
        complete = nanoseconds(tally.ended or 0) if tally.ended_by == "count" else None
        for span, (harm, pairs) in own.items():
            lost[span] += pairs
            recoveries[span][demand] = harm.recovered or complete
    for (span, times), pairs in zip(recoveries.items(), whole_numbers(list(lost.values())), strict=True):
        last = None if None in times.values() else max([span.began, *filter(None, times.values())])
        yield {
            "id": span.id,
            "spec": str(span.fault),
            "kind": span.fault.kind,
            "at": span.began / SECOND,
            "ended": None if span.ended == NEVER else span.ended / SECOND,
            "time_to_detect": None if span.detected is None else (span.detected - span.began) / SECOND,
            "time_to_recover": None if last is None else (last - span.began) / SECOND,
            "pairs_lost": pairs,
            "demands": list(times),
        }


def whole_numbers(shares: list[float]) -> list[int]:
    """Rounded so that they add up to the rounded total."""
    whole = [int(share + 1e-9) for share in shares]
    by_remainder = sorted(range(len(shares)), key=lambda index: whole[index] - shares[index])
    for index in by_remainder[: round(sum(shares)) - sum(whole)]:
        whole[index] += 1
    return whole

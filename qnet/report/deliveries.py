"""The pairs and failures of a run over time, in bins."""

from collections import Counter
from dataclasses import dataclass, field
from math import floor, log10

from qnet.auditing.run_model import PairResult, RunModel


def bin_width(seconds: float, most_bins: int) -> float:
    """The shortest of 1, 2 or 5 times a power of ten that covers the run with so many bins."""
    least = max(seconds, 1e-3) / most_bins
    power = 10.0 ** floor(log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)


@dataclass
class _Series:
    """Counts by the index of their bin."""

    delivered: Counter[int] = field(default_factory=Counter)
    failed: Counter[int] = field(default_factory=Counter)


class DeliveryBins:
    """Counts each demand's pairs, and its failures at the source as the summary does, in bins of `width` seconds."""

    def __init__(self, run: RunModel, width: float) -> None:
        self._run, self.width = run, width
        self._series: dict[str, _Series] = {}

    def add(self, result: PairResult) -> None:
        if result.completes:
            self._of(result.demand).delivered[int(result.time / self.width)] += 1
        elif result.cause and result.node == self._run.tallies[result.demand].terms.src:
            self._of(result.demand).failed[int(result.time / self.width)] += 1

    def catch_up(self, demand: str, delivered: int, now: float) -> None:
        """Count at this time the pairs whose records were not seen."""
        counts = self._of(demand).delivered
        if delivered > counts.total():
            counts[int(now / self.width)] += delivered - counts.total()

    def fit(self, now: float, most_bins: int) -> None:
        """Double the bins' width as often as it takes, for a run whose length is not known."""
        while now > most_bins * self.width:
            self.width *= 2
            for counts in (each for series in self._series.values() for each in (series.delivered, series.failed)):
                narrow = list(counts.items())
                counts.clear()
                for index, count in narrow:
                    counts[index // 2] += count

    def data(self, demand: str | None = None) -> dict[str, list[tuple[int, int]]]:
        """Of one demand, or of all together."""
        total = _Series()
        for series in self._series.values() if demand is None else [self._series.get(demand, total)]:
            total.delivered.update(series.delivered)
            total.failed.update(series.failed)
        return {"deliveredBins": sorted(total.delivered.items()), "failedBins": sorted(total.failed.items())}

    def _of(self, demand: str) -> _Series:
        return self._series.get(demand) or self._series.setdefault(demand, _Series())

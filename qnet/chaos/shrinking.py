"""From a run that failed to the fewest and shortest faults that still give its problem."""

import math
from dataclasses import replace

from qnet.auditing.summary import Summary
from qnet.model import Fault
from qnet.model.expectation import Expectation

from .finding import Finding, checked, examine

_CLOSE_ENOUGH = 1.15  # the search for a duration stops when one that fails is within this factor of one that passes


def shrink(finding: Finding) -> Finding:
    """Drop faults, shorten the rest and round their times, for as long as the finding's first problem remains.

    Every fault that is left is needed. Each lasts one slot at most, or was seen to pass when it was a little shorter.
    """
    if not finding.problems:
        return finding
    search = _Search(finding)
    search.drop()
    while True:
        for index in range(len(search.faults)):
            search.round_start(index)
            search.shorten(index)
        if not search.drop():
            return search.result()


class _Search:
    """Keeps the smallest finding so far."""

    def __init__(self, finding: Finding) -> None:
        self.best = finding
        self._wanted = finding.problems[0]
        self._passed: dict[tuple[Fault, ...], Summary | None] = {}

    @property
    def faults(self) -> tuple[Fault, ...]:
        return self.best.scenario.faults

    def result(self) -> Finding:
        """A fault also changes the luck of a run. The figure without faults shows whether the margin was thin."""
        first, calm = self.best.problems[0], self._passed.get(())
        if not (first.expectation and calm) or Expectation.parse(first.expectation).path[0] == "faults":
            return self.best
        detail = f"{first.detail}; without faults, {Expectation.parse(first.expectation).describe(calm)}"
        return replace(self.best, problems=[replace(first, detail=detail), *self.best.problems[1:]])

    def drop(self) -> bool:
        """Whether any fault could go. One fault alone may fail where the run with all but one of them does not."""
        before = len(self.faults)
        while self.faults:
            faults = self.faults
            fewer = [faults[:index] + faults[index + 1 :] for index in range(len(faults))]
            alone = [(fault,) for fault in faults if len(faults) > 2]
            if not any(map(self._adopt, [(), *alone, *fewer])):
                break
        return len(self.faults) < before

    def round_start(self, index: int) -> None:
        at = self.faults[index].at
        for digits in range(4):
            if round(at, digits) == at or self._adopt_changed(index, at=round(at, digits)):
                return

    def shorten(self, index: int) -> None:
        """Bisect its duration. What matters may be when it begins or when it ends, so each try keeps one of the two."""
        passes = self.best.scenario.settings.slot
        if (self.faults[index].duration or 0) <= passes or self._adopt_duration(index, passes):
            return
        while (fails := self.faults[index].duration or 0) > passes * _CLOSE_ENOUGH:
            middle = float(f"{math.sqrt(passes * fails):.2g}")
            if not passes < middle < fails:
                return
            if not self._adopt_duration(index, middle):
                passes = middle

    def _adopt_duration(self, index: int, duration: float) -> bool:
        fault = self.faults[index]
        later = round(fault.at + (fault.duration or 0) - duration, 6)
        return any(self._adopt_changed(index, at=at, duration=duration) for at in (fault.at, later))

    def _adopt_changed(self, index: int, *, at: float, duration: float | None = None) -> bool:
        faults = self.faults
        changed = replace(faults[index], at=at, duration=duration or faults[index].duration)
        return self._adopt((*faults[:index], changed, *faults[index + 1 :]))

    def _adopt(self, faults: tuple[Fault, ...]) -> bool:
        """Run with these faults, and keep them if the problem is still there."""
        if faults in self._passed:
            return False
        best = self.best
        found = checked(examine(replace(best.scenario, faults=faults), best.app, best.external), best.check)
        same = [p for p in found.problems if (p.kind, p.expectation) == (self._wanted.kind, self._wanted.expectation)]
        if same:
            self.best = replace(found, problems=same)
        else:
            self._passed[faults] = found.summary
        return bool(same)

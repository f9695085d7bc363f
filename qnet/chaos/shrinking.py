"""From a run that failed to the fewest and shortest faults that still give its problem."""

import math
from dataclasses import replace

from qnet.auditing.summary import Summary
from qnet.model import Fault, Scenario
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
    search.drop_demands()
    while True:
        for index in range(len(search.faults)):
            search.round_start(index)
            search.shorten(index)
        if not (search.drop() | search.drop_demands()):
            return search.result()


class _Search:
    """Keeps the smallest finding so far."""

    def __init__(self, finding: Finding) -> None:
        self.best = finding
        self._wanted = finding.problems[0]
        self._passed: dict[Scenario, Summary | None] = {}

    @property
    def faults(self) -> tuple[Fault, ...]:
        return self.best.scenario.faults

    def result(self) -> Finding:
        """A fault also changes the luck of a run. The figure without faults shows whether the margin was thin."""
        first, calm = self.best.problems[0], self._passed.get(replace(self.best.scenario, faults=()))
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

    def drop_demands(self) -> bool:
        """Whether any of the random demands could go."""
        before = self.best.scenario.demands
        for name in self.best.added:
            scenario = self.best.scenario
            if len(fewer := tuple(each for each in scenario.demands if each.id != name)) < len(scenario.demands):
                self._adopt_scenario(replace(scenario, demands=fewer))
        return self.best.scenario.demands != before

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
        changed = replace(changed, announced=min(changed.announced, at))
        return self._adopt((*faults[:index], changed, *faults[index + 1 :]))

    def _adopt(self, faults: tuple[Fault, ...]) -> bool:
        return self._adopt_scenario(replace(self.best.scenario, faults=faults))

    def _adopt_scenario(self, scenario: Scenario) -> bool:
        """Run it, and keep it if the problem is still there."""
        if scenario in self._passed:
            return False
        found = checked(examine(scenario, self.best.app, self.best.external), self.best.check)
        same = [p for p in found.problems if (p.kind, p.expectation) == (self._wanted.kind, self._wanted.expectation)]
        if same:
            self.best = replace(self.best, scenario=scenario, problems=same, summary=found.summary)
        else:
            self._passed[scenario] = found.summary
        return bool(same)

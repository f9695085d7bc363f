"""Whether a network served its demands again once its faults had ended.

It compares two summaries of one run: one from when the network has had time to settle, and the final one.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qnet.auditing.binomial import at_most
from qnet.auditing.summary import Summary
from qnet.controller.core import CROWDING_CAUSES, MAINTENANCE, OUTAGE_CLAUSE
from qnet.model import Demand, Scenario
from qnet.model.endings import NEVER_SERVED
from qnet.trace.records import read_trace
from qnet.wire.causes import CHANCE_FAILURES, FailureCause

from .draw import RECOVERY_PERIODS, faults_end
from .problem import Problem

_FALSE_ALARM_CHANCE = 1e-7  # so that thousands of sound runs raise no false alarm
_RARE = 0.01
_RESUMING_PERIODS = 4  # a waiting demand is served within this many, once nothing is in its way
_PLANNERS_ERROR = 0.95  # the share of its estimate of pairs that must be right
_LEAST_EXPECTED = 20  # pairs; chance alone makes it none in one run of 500 million
# Without a controller, a source also sets its path up anew when the load on it changes.
_HEALTHY_CAUSES = (*CHANCE_FAILURES, FailureCause.REROUTED)

Entry = dict[str, Any]  # of one demand in a summary


def settling_time(scenario: Scenario) -> float:
    """From when on every demand should be served as if there had been no faults."""
    # Where a new demand may take from the others, they get fewer pairs for a good reason until the last has come.
    shared = scenario.settings.preempt or scenario.settings.distributed
    last_start = max((terms.start for terms in scenario.demands if shared), default=0.0)
    return max(last_start, faults_end(scenario.faults)) + 0.75 * RECOVERY_PERIODS * scenario.settings.reconfiguration


def room_may_be_taken(scenario: Scenario, folder: Path) -> bool:
    """Whether a demand that need not give way may hold the slots: one admitted after a fault, or bound by jitter."""
    first_fault, admitted = min((fault.at for fault in scenario.faults), default=0.0), set()
    for record in read_trace(folder, type="status"):
        demand, status = record.fields["demand"], record.fields["status"]
        if status == "expired" or (status == "admitted" and demand not in admitted and record.time > first_fault):
            return True  # one that has expired comes back as new
        if status == "admitted":
            admitted.add(demand)
    return any(terms.jitter is not None for terms in scenario.demands if terms.id in admitted)


@dataclass(frozen=True)
class Recovery:
    """The evidence of one run. `calm` is the summary of the same scenario without faults."""

    scenario: Scenario
    calm: Summary
    settled: Summary
    final: Summary
    room_was_taken: bool

    def problems(self) -> list[Problem]:
        problems, since = [], self.settled["emulated_seconds"]
        summaries = (summary["demands"] for summary in (self.calm, self.settled, self.final))
        for terms, calm, before, after in zip(self.scenario.demands, *summaries, strict=True):
            if calm["status"] not in ("admitted", "completed") or terms.start + 5 * self._period >= since:
                continue
            if after["status"] == "admitted" and (how := self._starvation(terms, calm, before, after)):
                problems.append(Problem("starved", f"{terms.id} {how}"))
            elif after["status"] not in ("admitted", "completed") and not self.may_go_unserved(terms, after):
                why = after["reason"] or "with no reason"
                problems.append(Problem("stuck", f"{terms.id} is still {after['status']}: {why}"))
        return problems + self._leaks()

    def may_go_unserved(self, terms: Demand, got: Entry) -> bool:
        """Whether a sound network could leave the demand with this status and reason."""
        scenario, status, reason = self.scenario, str(got["status"]), got["reason"] or ""
        resumed = faults_end(scenario.faults) + _RESUMING_PERIODS * self._period
        if reason.startswith(NEVER_SERVED) and terms.stop is not None and terms.stop < resumed:
            return True
        if MAINTENANCE in reason:
            return status == "rejected" or self._calibrates_at_length
        if reason.startswith("preempted"):
            served = {demand["id"] for demand in self.final["demands"] if demand["status"] == "admitted"}
            outranked = any(other.priority > terms.priority for other in scenario.demands if other.id in served)
            return scenario.settings.preempt and outranked
        if OUTAGE_CLAUSE in reason:
            return status == "rejected"  # the outage lasted longer than a demand waits
        if any(f"{cause}:" in reason for cause in CROWDING_CAUSES):
            return status != "suspended" or self.room_was_taken  # faults change the order of admission, and the paths
        # The network cannot know that a weak link will get better.
        degraded = any(f.kind == "degrade" and faults_end([f]) > terms.start - self._period for f in scenario.faults)
        return status == "rejected" and (
            terms.max_wait is not None or (degraded and reason.startswith(("rate", "fidelity", "packet")))
        )

    @property
    def _period(self) -> float:
        return self.scenario.settings.reconfiguration

    @property
    def _calibrates_at_length(self) -> bool:
        """Such calibrations recur for ever, and take their nodes out of the schedule as maintenance does."""
        return any(node.calibration and node.calibration.maintenance for node in self.scenario.topology.nodes)

    def _starvation(self, terms: Demand, calm: Entry, before: Entry, after: Entry) -> str:
        """In what way an admitted demand gets too little; empty if it does not."""
        failed = {cause: n - before["failures"].get(cause, 0) for cause, n in after["failures"].items()}
        if causes := [cause for cause, n in failed.items() if n and cause not in _HEALTHY_CAUSES]:
            return f"still fails for {', '.join(causes)}"
        if before["status"] != "admitted" or self._calibrates_at_length:
            return ""
        seconds = self.final["emulated_seconds"] - self.settled["emulated_seconds"]
        got = after["delivered"] - before["delivered"]
        shortfall = f"got {got} pairs in the last {seconds:.0f} s"
        if after["instance_rate"] is None:  # nothing was planned, so the run without faults is the only measure
            usual = calm["delivered"] / (self.calm["emulated_seconds"] - terms.start)
            return f"{shortfall}, and {usual:.3g} a second without faults" * (
                not got and usual * seconds > _LEAST_EXPECTED
            )
        if terms.unlimited and before["instance_rate"] != after["instance_rate"]:  # its share has changed
            return ""
        due = int(seconds * after["instance_rate"]) - 2
        return f"{shortfall}, of {due} or more instances" * _is_too_few(got, sum(failed.values()), due, after)

    def _leaks(self) -> list[Problem]:
        final = self.final
        statuses = [demand["status"] for demand in final["demands"]]
        if statuses != [demand["status"] for demand in self.settled["demands"]]:
            return []
        standing, flows, qubits = statuses.count("admitted"), final["scheduled_demands"], final["qubits_held"]
        if (flows != standing and not self.scenario.settings.distributed) or (qubits and not standing):
            return [
                Problem(
                    "leak", f"{standing} demands are admitted at the end, which has {flows} flows and {qubits} qubits"
                )
            ]
        return []


def _is_too_few(got: int, failed: int, instances: int, plan: Entry) -> bool:
    """Whether bad luck cannot explain so few pairs from so many instances."""
    if plan["success_probability"] == 1:  # the plan may have assumed that nothing fails, so count what was tried
        too_few = got + failed < instances
    else:
        too_few = at_most(got, instances, plan["success_probability"]) < _FALSE_ALARM_CHANCE
    if plan["pairs_per_instance"] > plan["success_probability"] and instances > 0:
        # An instance may give many pairs. Their total scatters less than a count of rare events with the same mean.
        events = round(instances * plan["pairs_per_instance"] * _PLANNERS_ERROR / _RARE)
        too_few = too_few or at_most(got, events, _RARE) < _FALSE_ALARM_CHANCE
    return too_few

"""Whether a run with faults was safe, and whether it recovered once they had ended."""

import asyncio
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from qnet.api.emulation import Emulation
from qnet.auditing.binomial import at_most, wilson
from qnet.auditing.summary import Summary
from qnet.controller.core import CROWDING_CAUSES, MAINTENANCE, OUTAGE_CLAUSE
from qnet.errors import RunError
from qnet.external.commands import External
from qnet.model import PROFILES, Demand, Scenario
from qnet.model.endings import NEVER_SERVED
from qnet.model.expectation import broken_expectations
from qnet.model.scenario import CONTROLLER
from qnet.trace.records import read_trace
from qnet.wire.causes import CHANCE_FAILURES

from .draw import RECOVERY_PERIODS, faults_end

_FALSE_ALARM_CHANCE = 1e-7  # so that thousands of sound runs raise no false alarm
_Z = 5.3  # that chance, in standard deviations
_RARE = 0.01
_RESUMING_PERIODS = 4  # after the last fault, a waiting demand is served within this many
_PLANNERS_ERROR = 0.95  # the share of its estimate of pairs that must be right


@dataclass(frozen=True)
class Problem:
    """One way in which a run was unsafe, or did not recover."""

    kind: str  # crash, a kind of violation, fidelity, count, stuck, starved, leak, expectation or check
    detail: str
    expectation: str = ""  # the one that failed

    def __str__(self) -> str:
        return f"{self.kind}: {self.detail}"


def problems_in(summary: Summary) -> list[Problem]:
    """What a run's summary itself says is wrong: violations, and expectations that failed."""
    found = [Problem(v["kind"], f"at {v['time']:.3f} s, {v['node']}: {v['detail']}") for v in summary["violations"]]
    broken = broken_expectations(summary).items()
    return found + [Problem("expectation", f"{text}, but {got}", text) for text, got in broken]


def judge(scenario: Scenario) -> list[Problem]:
    """Run the scenario in-process, and return what went wrong.

    Recovery is only judged if the run goes on for over 15 periods after its last fault.
    """
    return judge_run(scenario, External())[1]


def judge_run(scenario: Scenario, external: External) -> tuple[Summary | None, list[Problem]]:
    # A demand that comes later may preempt others, which then get no pairs for a good reason.
    last_start = max((terms.start for terms in scenario.demands if scenario.settings.preempt), default=0.0)
    settled_at = (
        max(last_start, faults_end(scenario.faults)) + RECOVERY_PERIODS * scenario.settings.reconfiguration * 0.75
    )
    try:
        settled, final, room_was_taken = asyncio.run(_observe(scenario, external, settled_at))
    except RunError as error:
        return None, [Problem("crash", str(error))]
    problems = problems_in(final)
    results = {demand["id"]: demand for demand in final["demands"]}
    for terms in scenario.demands:
        problems += _unsafe(scenario, terms, results[terms.id])
    if settled_at < final["emulated_seconds"]:
        problems += _not_recovered(scenario, served_without_faults(scenario, external), settled, final, room_was_taken)
    return final, problems


def _not_recovered(
    scenario: Scenario, served: frozenset[str], settled: Summary, final: Summary, room_was_taken: bool
) -> list[Problem]:
    settle, problems = RECOVERY_PERIODS * scenario.settings.reconfiguration, []
    for terms, before, after in zip(scenario.demands, settled["demands"], final["demands"], strict=True):
        if terms.id in served and terms.start + settle / 4 < settled["emulated_seconds"]:
            window = final["emulated_seconds"] - settled["emulated_seconds"]
            if after["status"] == "admitted":
                problems += _starved(scenario, terms, before, after, window)
            elif after["status"] != "completed" and not _rightly_refused(scenario, terms, final, after, room_was_taken):
                why = after["reason"] or "with no reason"
                problems.append(Problem("stuck", f"{terms.id} is still {after['status']}: {why}"))
    standing = sum(demand["status"] == "admitted" for demand in final["demands"])
    quiet = [d["status"] for d in settled["demands"]] == [d["status"] for d in final["demands"]]
    if quiet and (final["scheduled_demands"] != standing or (final["qubits_held"] and not standing)):
        held = f"{final['scheduled_demands']} flows and {final['qubits_held']} qubits"
        problems.append(Problem("leak", f"{standing} demands are admitted at the end, which has {held}"))
    return problems


async def _observe(scenario: Scenario, external: External, settled_at: float) -> tuple[Summary, Summary, bool]:
    async with Emulation(scenario, in_process=True, listen=False, external=external) as network:
        await network.advance(min(settled_at, scenario.duration or settled_at))
        settled = await network.summary()
        await network.advance()
        final = await network.summary()
        suspended = any(demand["status"] == "suspended" for demand in final["demands"])
        return settled, final, suspended and _room_may_be_taken(scenario, network.folder)


def _room_may_be_taken(scenario: Scenario, folder: Path) -> bool:
    """Whether a demand that need not give way may hold the slots: one admitted after a fault, or bound by jitter."""
    first_fault, admitted = min((fault.at for fault in scenario.faults), default=0.0), set()
    for record in read_trace(folder, type="status"):
        demand, status = record.fields["demand"], record.fields["status"]
        if status == "expired" or (status == "admitted" and demand not in admitted and record.time > first_fault):
            return True  # one that has expired comes back as new
        if status == "admitted":
            admitted.add(demand)
    return any(terms.jitter is not None for terms in scenario.demands if terms.id in admitted)


def served_without_faults(scenario: Scenario, external: External) -> frozenset[str]:
    """The ids of the demands that are served when nothing fails. Raises RunError if even that run breaks."""
    return _served(replace(scenario, faults=(), seed=0, duration=None, expect=()), external)


@lru_cache(maxsize=4)
def _served(scenario: Scenario, external: External) -> frozenset[str]:
    length = (
        max((d.start for d in scenario.demands), default=0.0) + RECOVERY_PERIODS * scenario.settings.reconfiguration
    )
    _, summary, _ = asyncio.run(_observe(replace(scenario, duration=length), external, 0.0))
    return frozenset(d["id"] for d in summary["demands"] if d["status"] in ("admitted", "completed"))


def _unsafe(scenario: Scenario, terms: Demand, got: dict[str, Any]) -> list[Problem]:
    problems, count, fidelity = [], got["delivered"], got["fidelity"]
    # A degraded link gives worse pairs until its nodes have measured it, and the paper's provision ignores noise.
    degraded = any(fault.kind == "degrade" for fault in scenario.faults)
    noisy = any(node.hardware != PROFILES["ideal"].node for node in scenario.topology.nodes)
    if fidelity["measured"] is not None and not degraded and not (noisy and scenario.settings.provision == "paper"):
        _, best = wilson(round(fidelity["measured"] * count), count, _Z)
        if best < fidelity["promised"]:
            detail = (
                f"{terms.id} measured {fidelity['measured']:.3f} over {count} pairs, not {fidelity['promised']:.3f}"
            )
            problems.append(Problem("fidelity", detail))
    if terms.total_pairs is not None and count > terms.total_pairs and not _count_may_be_lost(scenario, terms):
        problems.append(Problem("count", f"{terms.id} got {count} pairs, not {terms.total_pairs}"))
    return problems


def _count_may_be_lost(scenario: Scenario, terms: Demand) -> bool:
    """The two ends and the controller know the count. It is lost if both ends die and the controller has not heard."""
    killed = {fault.node for fault in scenario.faults if fault.kind == "kill"}
    unheard = any(
        fault.node == CONTROLLER or fault.kind in ("partition", "drop", "corrupt", "delay") for fault in scenario.faults
    )
    return unheard and {terms.src, terms.dst} <= killed


def _starved(
    scenario: Scenario, terms: Demand, before: dict[str, Any], after: dict[str, Any], window: float
) -> list[Problem]:
    failed = {cause: n - before["failures"].get(cause, 0) for cause, n in after["failures"].items()}
    if causes := [cause for cause, n in failed.items() if n and cause not in CHANCE_FAILURES]:
        return [Problem("starved", f"{terms.id} still fails for {', '.join(causes)}")]
    got, due = after["delivered"] - before["delivered"], int(window * after["instance_rate"]) - 2
    if after["success_probability"] == 1:  # the plan may have assumed that nothing fails, so count what was tried
        unlikely = got + sum(failed.values()) < due
    else:
        unlikely = at_most(got, due, after["success_probability"]) < _FALSE_ALARM_CHANCE
    if after["pairs_per_instance"] > after["success_probability"] and due > 0:
        # An instance may give many pairs. Their total scatters less than a count of rare events with the same mean.
        events = round(due * after["pairs_per_instance"] * _PLANNERS_ERROR / _RARE)
        unlikely = unlikely or at_most(got, events, _RARE) < _FALSE_ALARM_CHANCE
    # The share of a demand with the rate "max" changes as others come and go.
    steady = before["status"] == "admitted" and not (
        terms.unlimited and before["instance_rate"] != after["instance_rate"]
    )
    if steady and unlikely and not _calibrates_at_length(scenario):
        return [
            Problem("starved", f"{terms.id} got {got} pairs in the last {window:.0f} s, of {due} or more instances")
        ]
    return []


def _calibrates_at_length(scenario: Scenario) -> bool:
    """Such calibrations recur for ever, and take their nodes out of the schedule as maintenance does."""
    return any(node.calibration and node.calibration.maintenance for node in scenario.topology.nodes)


def _rightly_refused(
    scenario: Scenario, terms: Demand, final: Summary, got: dict[str, Any], room_was_taken: bool
) -> bool:
    status, reason = str(got["status"]), got["reason"] or ""
    resumed = faults_end(scenario.faults) + _RESUMING_PERIODS * scenario.settings.reconfiguration
    if reason.startswith(NEVER_SERVED) and terms.stop is not None and terms.stop < resumed:
        return True
    if MAINTENANCE in reason:
        return status == "rejected" or _calibrates_at_length(scenario)
    if reason.startswith("preempted"):
        served = {demand["id"] for demand in final["demands"] if demand["status"] == "admitted"}
        return scenario.settings.preempt and any(
            d.priority > terms.priority for d in scenario.demands if d.id in served
        )
    if OUTAGE_CLAUSE in reason:
        return status == "rejected"  # the outage lasted longer than a demand waits
    if any(f"{cause}:" in reason for cause in CROWDING_CAUSES):
        return status != "suspended" or room_was_taken  # faults change the order of admission, and the paths
    # The controller cannot know that a weak link will get better.
    lag = scenario.settings.reconfiguration
    degraded = any(fault.kind == "degrade" and faults_end([fault]) > terms.start - lag for fault in scenario.faults)
    return status == "rejected" and (
        terms.max_wait is not None or (degraded and reason.startswith(("rate", "fidelity")))
    )

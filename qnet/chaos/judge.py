"""Whether a run with faults was safe, and whether it recovered once they had ended."""

import asyncio
from dataclasses import dataclass, replace
from functools import lru_cache
from math import exp, lgamma, log
from typing import Any

from qnet.api.emulation import Emulation
from qnet.controller.core import CROWDING_CAUSES, OUTAGE_CLAUSE
from qnet.errors import RunError
from qnet.model import PROFILES, Demand, Scenario
from qnet.trace.recovery import BAD_LUCK
from qnet.trace.summary import Summary
from qnet.trace.tally import wilson

from .draw import CALM_PERIODS, calm_from

_IMPLAUSIBLE = 1e-7  # so that thousands of sound runs raise no false alarm
_Z = 5.3  # the same, in standard deviations


@dataclass(frozen=True)
class Problem:
    kind: str  # crash, a kind of violation, fidelity, count, stuck, starved or leak
    detail: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.detail}"


def judge(scenario: Scenario) -> list[Problem]:
    """Run the scenario in-process, and return what went wrong."""
    settle = CALM_PERIODS * scenario.settings.reconfiguration
    try:
        settled, final = asyncio.run(_observe(scenario, calm_from(scenario.faults) + settle * 0.75))
    except RunError as error:
        return [Problem("crash", str(error))]
    problems = [Problem(v["kind"], f"at {v['time']:.3f} s, {v['node']}: {v['detail']}") for v in final["violations"]]
    served = _served_without_faults(replace(scenario, faults=(), seed=0, duration=None))
    for terms, before, after in zip(scenario.demands, settled["demands"], final["demands"], strict=True):
        problems += _unsafe(scenario, terms, after)
        if terms.id in served and terms.start + settle / 4 < settled["emulated_seconds"]:
            window = final["emulated_seconds"] - settled["emulated_seconds"]
            problems += _unrecovered(scenario, terms, before, after, window)
    standing = sum(demand["status"] == "admitted" for demand in final["demands"])
    quiet = [d["status"] for d in settled["demands"]] == [d["status"] for d in final["demands"]]
    if quiet and (final["scheduled_demands"] != standing or (final["qubits_held"] and not standing)):
        held = f"{final['scheduled_demands']} flows and {final['qubits_held']} qubits"
        problems.append(Problem("leak", f"{standing} demands are admitted at the end, which has {held}"))
    return problems


async def _observe(scenario: Scenario, settled_at: float) -> tuple[Summary, Summary]:
    async with Emulation(scenario, in_process=True, listen=False) as network:
        await network.advance(settled_at)
        settled = await network.summary()
        await network.advance()
        return settled, await network.summary()


@lru_cache(maxsize=4)
def _served_without_faults(scenario: Scenario) -> frozenset[str]:
    length = max((d.start for d in scenario.demands), default=0.0) + CALM_PERIODS * scenario.settings.reconfiguration
    _, calm = asyncio.run(_observe(replace(scenario, duration=length), 0.0))
    return frozenset(d["id"] for d in calm["demands"] if d["status"] in ("admitted", "completed"))


def _unsafe(scenario: Scenario, terms: Demand, got: dict[str, Any]) -> list[Problem]:
    problems, count, fidelity = [], got["delivered"], got["fidelity"]
    # A degraded link gives worse pairs until its nodes have measured it, and the paper's provision ignores noise.
    degraded = any(fault.kind == "degrade" for fault in scenario.faults)
    noisy = any(node.hardware != PROFILES["ideal"].node for node in scenario.topology.nodes)
    if count and not degraded and not (noisy and scenario.settings.provision == "paper"):
        _, best = wilson(round(fidelity["measured"] * count), count, _Z)
        if best < fidelity["promised"]:
            detail = (
                f"{terms.id} measured {fidelity['measured']:.3f} over {count} pairs, not {fidelity['promised']:.3f}"
            )
            problems.append(Problem("fidelity", detail))
    # The count lives in the two ends, so it is only lost when both have died.
    killed = {fault.node for fault in scenario.faults if fault.kind == "kill"}
    if terms.pairs is not None and count > terms.pairs and not {terms.src, terms.dst} <= killed:
        problems.append(Problem("count", f"{terms.id} got {count} pairs, not {terms.pairs}"))
    return problems


def _unrecovered(
    scenario: Scenario, terms: Demand, before: dict[str, Any], after: dict[str, Any], window: float
) -> list[Problem]:
    status, reason = after["status"], after["reason"] or ""
    if status != "admitted":
        excused = status == "completed" or _rightly_refused(scenario, terms, status, reason)
        return [] if excused else [Problem("stuck", f"{terms.id} is still {status}: {reason or 'with no reason'}")]
    failed = {cause: n - before["failures"].get(cause, 0) for cause, n in after["failures"].items()}
    if causes := [cause for cause, n in failed.items() if n and cause not in BAD_LUCK]:
        return [Problem("starved", f"{terms.id} still fails for {', '.join(causes)}")]
    got, due = after["delivered"] - before["delivered"], int(window * after["instance_rate"]) - 2
    # The paper's provision plans as if nothing failed, so there only the instances that ran can be judged.
    unlikely = (
        _at_most(got, due, after["success_probability"]) < _IMPLAUSIBLE
        if scenario.settings.provision == "confidence"
        else got + sum(failed.values()) < due
    )
    if before["status"] == "admitted" and unlikely:
        return [
            Problem("starved", f"{terms.id} got {got} pairs in the last {window:.0f} s, of {due} or more instances")
        ]
    return []


def _rightly_refused(scenario: Scenario, terms: Demand, status: str, reason: str) -> bool:
    if OUTAGE_CLAUSE in reason:
        return status == "rejected"  # the outage outlasted its patience
    # Faults change the order of admission, and a demand that has moved aside does not move back.
    if any(f"{cause}:" in reason for cause in CROWDING_CAUSES):
        return True
    # The controller cannot know that a weak link will get better.
    lag = scenario.settings.reconfiguration
    degraded = any(fault.kind == "degrade" and calm_from([fault]) > terms.start - lag for fault in scenario.faults)
    return status == "rejected" and (
        terms.max_wait is not None or (degraded and reason.startswith(("rate", "fidelity")))
    )


def _at_most(successes: int, tries: int, chance: float) -> float:
    """The binomial distribution function."""
    if successes >= tries or chance >= 1:
        return float(successes >= tries)
    return sum(
        exp(lgamma(tries + 1) - lgamma(k + 1) - lgamma(tries - k + 1) + k * log(chance) + (tries - k) * log(1 - chance))
        for k in range(successes + 1)
    )

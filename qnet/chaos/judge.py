"""Whether a run with faults was safe, and whether it recovered once they had ended."""

import asyncio
from dataclasses import replace
from functools import lru_cache
from typing import Any

from qnet.api.emulation import Emulation
from qnet.auditing.binomial import at_most
from qnet.auditing.summary import Summary
from qnet.errors import RunError
from qnet.external.commands import External
from qnet.model import PROFILES, Demand, Scenario
from qnet.model.scenario import CONTROLLER

from .draw import RECOVERY_PERIODS
from .problem import Problem, problems_in
from .recovery import Recovery, room_may_be_taken, settling_time

_FALSE_ALARM_CHANCE = 1e-7  # so that thousands of sound runs raise no false alarm


def judge(scenario: Scenario) -> list[Problem]:
    """Run the scenario in-process, and return what went wrong.

    Recovery is only judged if the run goes on for over 15 periods after its last fault.
    """
    return judge_run(scenario, External())[1]


def judge_run(scenario: Scenario, external: External) -> tuple[Summary | None, list[Problem]]:
    settled_at = settling_time(scenario)
    try:
        settled, final, room_was_taken = asyncio.run(_observe(scenario, external, settled_at))
    except RunError as error:
        return None, [Problem("crash", str(error))]
    problems = problems_in(final)
    results = {demand["id"]: demand for demand in final["demands"]}
    for terms in scenario.demands:
        problems += _unsafe(scenario, terms, results[terms.id])
    if settled_at < final["emulated_seconds"]:
        problems += Recovery(scenario, without_faults(scenario, external), settled, final, room_was_taken).problems()
    return final, problems


async def _observe(scenario: Scenario, external: External, settled_at: float) -> tuple[Summary, Summary, bool]:
    async with Emulation(scenario, in_process=True, listen=False, external=external) as network:
        await network.advance(min(settled_at, scenario.duration or settled_at))
        settled = await network.summary()
        await network.advance()
        final = await network.summary()
        suspended = any(demand["status"] == "suspended" for demand in final["demands"])
        return settled, final, suspended and room_may_be_taken(scenario, network.folder)


def without_faults(scenario: Scenario, external: External) -> Summary:
    """The summary of a run without faults, long enough to answer every demand. Raises RunError if it breaks."""
    last_start = max((terms.start for terms in scenario.demands), default=0.0)
    duration = last_start + RECOVERY_PERIODS * scenario.settings.reconfiguration
    return _summary_of(replace(scenario, faults=(), seed=0, duration=duration, expect=()), external)


@lru_cache(maxsize=4)
def _summary_of(scenario: Scenario, external: External) -> Summary:
    return asyncio.run(_observe(scenario, external, 0.0))[1]


def _unsafe(scenario: Scenario, terms: Demand, got: dict[str, Any]) -> list[Problem]:
    problems, count, fidelity = [], got["delivered"], got["fidelity"]
    # A degraded link gives worse pairs until its nodes have measured it, and the paper's provision ignores noise.
    degraded = any(fault.kind == "degrade" for fault in scenario.faults)
    noisy = any(node.hardware != PROFILES["ideal"].node for node in scenario.topology.nodes)
    if fidelity["measured"] is not None and not degraded and not (noisy and scenario.settings.provision == "paper"):
        least = fidelity["promised"] or terms.fidelity
        if at_most(round(fidelity["measured"] * count), count, least) < _FALSE_ALARM_CHANCE:
            detail = f"{terms.id} measured {fidelity['measured']:.3f} over {count} pairs, not {least:.3f}"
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
    return (unheard or scenario.settings.distributed) and {terms.src, terms.dst} <= killed

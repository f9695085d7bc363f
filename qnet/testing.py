"""Tests for your own plug-ins: a scheduler under the verifier, and a device beside the built-in one."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from qnet.api.emulation import run
from qnet.errors import InputError, PluginError, RunError
from qnet.files import load_scenario
from qnet.model import Demand, Scenario, Topology
from qnet.planning import Plan, Planner, Scheduler
from qnet.plugins import find, name_of

__all__ = ["SchedulerCheck", "check_device", "check_scheduler"]


@dataclass(frozen=True)
class SchedulerCheck:
    """What a scheduler that passed was given, and how many of those demands it admitted, over all plans."""

    plans: int
    """How many plans were made and verified."""
    demands: int
    """How many demands those plans had in all."""
    admitted: int
    """How many of those demands were admitted."""


def check_scheduler(scheduler: Scheduler | str, networks: int = 20, seed: int = 1, **keys: Any) -> SchedulerCheck:
    """Plan on random networks as a controller would: some demands, more, a cut link, its repair, and other demands.

    `scheduler` is a function or a name, and `keys` replace the scenarios', as in `provision="paper"`. Raises
    PluginError if the scheduler raises, breaks a schedule, answers one question in two ways, or never admits a demand.
    The error gives the `seed` that shows the fault again with `networks=1`.
    """
    if not isinstance(networks, int) or networks < 1:
        raise InputError(f"networks: it must be a whole number of at least 1, not {networks!r}")
    name = name_of("scheduler", scheduler)
    plans: list[Plan] = []
    for number in range(seed, seed + networks):
        scenario = load_scenario(_random_scenario(random.Random(number)), {**keys, "scheduler": name})
        try:
            for (step, plan), (_, again) in zip(_plans(scenario, number), _plans(scenario, number), strict=True):
                if plan.schedule != again.schedule:
                    raise find("scheduler", name).error(
                        f"gave two different schedules {step}; it must not keep state or draw unseeded random numbers"
                    )
                plans.append(plan)
        except RunError as error:
            raise PluginError(f"with networks=1, seed={number} ({scenario.name}): {error}") from error
    admitted = sum(len(plan.schedule.flows) for plan in plans)
    if not admitted:
        raise PluginError(f"the scheduler {name!r} admitted no demand on {networks} networks, so nothing was checked")
    return SchedulerCheck(len(plans), sum(len(plan.demands) for plan in plans), admitted)


def _random_scenario(draw: random.Random) -> dict[str, Any]:
    size = draw.randint(4, 9)
    topology = draw.choice([f"ring:{size}", f"star:{size}", f"grid:2x{size // 2}", f"random:{size},seed={size}"])
    nodes: dict[str, Any] = {"*": {"comm_qubits": draw.randint(1, 2), "storage_qubits": draw.randint(1, 3)}}
    if draw.random() < 0.25:
        nodes["N1"] = {"calibration": {"period": draw.choice([2, 4]), "duration": 0.1}}
    demands = []
    for _ in range(draw.randint(4, 10)):
        src, dst = (f"N{number}" for number in draw.sample(range(1, size // 2 * 2 + 1), 2))
        rate = draw.choice([0.25, 0.5, 1, 1.3, 2, 5])
        extras: list[dict[str, Any]] = [{}, {}, {}, {"jitter": 0.1 / rate**2}, {"use": "keep", "hold": 0.03}]
        more = draw.choice(extras)
        demands.append({"src": src, "dst": dst, "fidelity": draw.choice([0.55, 0.6, 0.7]), "rate": rate, **more})
    return {"name": topology, "topology": topology, "hardware": "ideal", "nodes": nodes, "demands": demands}


def _during_an_instance(plan: Plan, earliest: int, draw: random.Random) -> int:
    """A switch is hardest just after an instance has begun, since the new flows must keep clear of it."""
    if not plan.schedule.flows:
        return earliest
    flow = draw.choice(list(plan.schedule.flows.values()))
    return earliest + min((instance.start - earliest) % flow.cycle for instance in flow.instances) + 1


def _plans(scenario: Scenario, seed: int) -> Iterator[tuple[str, Plan]]:
    """Each plan takes over from the one before, some seconds later."""
    draw, whole, everyone = random.Random(seed), scenario.topology, scenario.demands
    lost = draw.choice(whole.links)
    cut = replace(whole, links=tuple(link for link in whole.links if link is not lost))
    successors = [replace(demand, id=f"{demand.id}-next", rate=demand.min_rate * 2) for demand in everyone[:0:-1]]
    steps: dict[str, tuple[Topology, tuple[Demand, ...]]] = {
        "for the first demands": (whole, everyone[: len(everyone) // 2]),
        "when more demands came": (whole, everyone),
        "when a link was cut": (cut, everyone),
        "when the link came back": (whole, everyone),
        "when others took their place": (whole, (everyone[0], *successors)),
    }
    planner, switch_slot, planned_on = Planner(scenario.settings), 0, whole
    last: Plan | None = None
    for step, (topology, demands) in steps.items():
        last = planner.plan(
            topology,
            demands,
            last.schedule if last else None,
            switch_slot,
            planned_on=planned_on,
            draining=last.draining if last else (),
            homes=last.homes if last else None,
        )
        yield step, last
        switch_slot, planned_on = _during_an_instance(last, switch_slot + draw.randint(50, 400), draw), topology


def check_device(device: Callable[..., Any] | str, seed: int = 1, **hardware: Any) -> None:
    """Run a device on a short chain: as the relay, as the ends and everywhere, in fixed and in adaptive windows.

    `device` is a class or a name, and `hardware` replaces keys of the `ideal` profile. Raises PluginError unless the
    audit is clean, links, swaps and distillations give entangled pairs, a cut fibre is noticed, pairs flow again after
    each of the device's own faults, and a second run gives the same trace.
    """
    plugin = find("device", name_of("device", device))
    own_faults = list(getattr(plugin.function, "FAULTS", ()))
    for provision in ("confidence", "adaptive"):
        for nodes in ("B", "AC", "ABC"):
            faults = [f"{kind} node={nodes[0]}" for kind in own_faults] + ["cut link=A,B"] if nodes == "ABC" else []
            scenario = _device_scenario(plugin.name, nodes, faults, {"base": "ideal", **hardware})
            summary = run(scenario, provision=provision, seed=seed, listen=False)
            flaw = _device_flaw(summary)
            if (
                not flaw
                and faults
                and summary["digest"] != run(scenario, provision=provision, seed=seed, listen=False)["digest"]
            ):
                flaw = "two runs of one seed differ; draw only from the device's `random`"
            if flaw:
                raise plugin.error(f"fails at {', '.join(nodes)} of A–B–C under provision = {provision}: {flaw}")


def _device_scenario(name: str, nodes: str, faults: list[str], hardware: dict[str, Any]) -> dict[str, Any]:
    return {
        "hardware": hardware,
        "nodes": [{"name": node, "hardware": {"device": name if node in nodes else "none"}} for node in "ABC"],
        "links": [{"a": a, "b": b, "length_km": 5, "capabilities": [[0.9, 200]]} for a, b in ("AB", "BC")],
        "duration": 6 + 3 * len(faults),
        "demands": [
            {"id": "swapped", "src": "A", "dst": "C", "fidelity": 0.6, "rate": 5},
            {"id": "distilled", "src": "A", "dst": "B", "fidelity": 0.91, "rate": 3},
            {"id": "kept", "src": "B", "dst": "C", "fidelity": 0.6, "rate": 3, "use": "keep", "hold": 0.01},
        ],
        "faults": [f"{fault} at={3.1 + 3 * index} duration=1" for index, fault in enumerate(faults)],
    }


def _device_flaw(summary: dict[str, Any]) -> str | None:
    if summary["error"] or summary["violations"]:
        return str(summary["error"] or "the audit found that {detail} ({kind})".format(**summary["violations"][0]))
    for got in summary["demands"]:
        # Noise of its own, or the hardware asked for, may put distillation out of reach.
        if got["status"] == "rejected" and got["id"] == "distilled":
            continue
        if not got["delivered"]:
            return f"the {got['id']} demand got no pair: {got['reason'] or got['failures']}"
        wrong = sum(count * (got["error_rates"][basis] or 0) for basis, count in got["compared_pairs"].items())
        measured = got["fidelity"]["measured"]  # None for a device without hidden bits, whose outcomes must do
        if not summary["faults"] and ((measured is not None and measured <= 0.5) or wrong > got["delivered"] / 3):
            return f"the {got['id']} pairs are not entangled, or are read wrongly; error rates {got['error_rates']}"
    for fault in summary["faults"]:
        if fault["time_to_recover"] is None:
            return f"no pair came after the fault `{fault['spec']}` had ended"
        if fault["kind"] == "cut" and fault["time_to_detect"] is None:
            return "a cut fibre was not noticed; `probe` must then return no capabilities"
    return None

"""One point: plan or emulate it, and reduce the outcome to rows. This is what a worker runs."""

import asyncio
import time
from collections.abc import Iterable
from statistics import fmean
from typing import Any

from qnet.errors import QnetError, RunError
from qnet.external.commands import External
from qnet.files import load_scenario
from qnet.model import Demand, Flow, Scenario, Settings
from qnet.planning import plan
from qnet.planning.capacity import Capacities
from qnet.planning.provisioning.promise import STRETCH
from qnet.planning.provisioning.windows import gaps_of
from qnet.planning.resources.cycles import gap_variance
from qnet.programs.app import App

from .apps import result_means

Row = dict[str, Any]

_POINT = ("requested", "admitted", "load", "throughput", "jitter", "worst_jitter", "fidelity")
_EMULATED = ("delivered", "failed_pairs", "violations", "secret_key_rate", "blocking", "first_pair")
_DEMAND = ("demand", "src", "dst", "asked_rate", "asked_fidelity", "status", "rate", "jitter", "promised_fidelity")
_KEY = ("error_rate_x", "error_rate_y", "error_rate_z", "secret_key_rate")
CAPACITY_COLUMNS = ("max_rate", "best_fidelity")  # of a demand, and of a point as the mean over its demands


def point_columns(emulate: bool) -> tuple[str, ...]:
    """The numbers of a point, apart from its `seconds`."""
    return *_POINT, *(_EMULATED if emulate else ("expected_rate", "cycle"))


def demand_columns(emulate: bool) -> tuple[str, ...]:
    return (
        *_DEMAND,
        "success_probability",
        *(("fidelity", "delivered", "failed_pairs") if emulate else ()),
        "reason",
        *((*_KEY, "first_pair", "packets") if emulate else ()),
        "priority",
        "packet_size",
    )


def failure(cause: str) -> Row:
    return {"status": "failed", "error": cause}


def measure(
    document: dict[str, Any],
    seed: int,
    emulate: bool,
    per_demand: bool,
    capacity: bool = False,
    app: App | None = None,
    external: External | None = None,
) -> Row:
    """The point's row, with its demands' rows under `per_demand`. An exception becomes a failed row."""
    began = time.thread_time()
    try:
        scenario = load_scenario(document, {"seed": seed})
        row, demands = _emulated(scenario, app, external) if emulate else _planned(scenario)
        if capacity:
            _add_capacities(scenario, row, demands)
    except Exception as error:
        return failure(str(error) if isinstance(error, QnetError) else f"{type(error).__name__}: {error}")
    return {
        "status": "ok",
        **_rounded(row),
        "seconds": round(time.thread_time() - began, 4),
        "per_demand": [_rounded(demand) for demand in demands] if per_demand else [],
    }


def _add_capacities(scenario: Scenario, point: Row, demands: list[Row]) -> None:
    capacities, by_id = Capacities(scenario.topology, scenario.settings), {d.id: d for d in scenario.demands}
    for row in demands:
        asked = Demand(
            row["demand"],
            row["src"],
            row["dst"],
            row["asked_fidelity"],
            row["asked_rate"] or "max",
            use="keep",
            hold=scenario.settings.slot,
        )
        demand = by_id.get(row["demand"], asked)  # a session's demand is not in the scenario
        row.update(max_rate=capacities.max_rate(demand), best_fidelity=capacities.best_fidelity(demand))
    for column in CAPACITY_COLUMNS:
        values = [row[column] for row in demands if row[column] is not None]
        point[column] = fmean(values) if values else None


def _planned(scenario: Scenario) -> tuple[Row, list[Row]]:
    result = plan(scenario)
    flows = result.schedule.flows
    demands: list[Row] = [
        _asked(demand) | _scheduled(flows[demand.id], scenario.settings)
        if demand.id in flows
        else _asked(demand) | {"status": "rejected", "rate": 0.0, "reason": str(result.refusals[demand.id])}
        for demand in scenario.demands
    ]
    return _totals(demands) | {
        "throughput": _pairs_per_second(
            (row, row["asked_rate"] or row["rate"]) for row in demands if row["demand"] in flows
        ),
        "fidelity": fmean(flow.fidelity for flow in flows.values()) if flows else None,
        "expected_rate": _pairs_per_second((row, row["rate"]) for row in demands),
        "cycle": result.schedule.cycle,
    }, demands


def _scheduled(flow: Flow, settings: Settings) -> Row:
    """Rate and jitter as the provision expects them."""
    chance = flow.success_probability
    period = flow.cycle * settings.slot / len(flow.instances)
    spacing = gap_variance((instance.start + instance.protocol.ready for instance in flow.instances), flow.cycle)
    jitter = spacing * settings.slot**2 / chance + (1 - chance) * (period / chance) ** 2
    protocol = flow.instances[0].protocol
    expected = flow.expected_pairs / (protocol.packet.size if protocol.packet else 1)  # pairs or packets an instance
    if window := protocol.window:
        gaps = gaps_of(window, window.slots * settings.slot, STRETCH, settings.confidence)
        jitter = spacing * settings.slot**2 / expected + gaps.mean_variance(period)
    return {
        "status": "admitted",
        "rate": expected / period,
        "jitter": jitter,
        "promised_fidelity": flow.fidelity,
        "success_probability": flow.success_probability,
    }


def _emulated(scenario: Scenario, app: App | None, external: External | None) -> tuple[Row, list[Row]]:
    from qnet.api.emulation import run
    from qnet.programs.running import AppRun

    if app:
        summary = asyncio.run(AppRun(app, scenario, quiet=True, in_process=True, listen=False, external=external).run())
    else:
        summary = run(scenario, listen=False, external=external)
    if summary["error"]:
        raise RunError(summary["error"])
    demands = [_served(entry) for entry in summary["demands"]]
    delivered = sum(demand["delivered"] for demand in demands)
    known = [demand for demand in demands if demand["fidelity"] is not None]  # an outside device may not tell
    early = {demand.id for demand in scenario.demands if demand.start < scenario.warm_up}
    waits = [row["first_pair"] for row in demands if row["first_pair"] is not None and row["demand"] not in early]
    blocking = summary["blocking"] or {}
    key_rates = [demand["secret_key_rate"] for demand in demands if demand["secret_key_rate"] is not None]
    return _totals(demands) | {
        "throughput": delivered / summary["emulated_seconds"] if delivered else 0.0,
        "fidelity": fmean([d["fidelity"] for d in known], [d["delivered"] for d in known]) if known else None,
        "delivered": delivered,
        "failed_pairs": sum(demand["failed_pairs"] for demand in demands),
        "violations": summary["violation_count"],
        "secret_key_rate": sum(key_rates) if key_rates else None,
        "blocking": blocking.get("probability"),
        "offered": blocking.get("offered"),
        "first_pair": fmean(waits) if waits else None,
        "expectations_failed": sum(not each["held"] for each in summary["expectations"]),
        "digest": summary["digest"],
        **({"results": summary["results"], **result_means(summary["results"])} if app else {}),
    }, demands


def _served(entry: Row) -> Row:
    return {
        "demand": entry["id"],
        "asked_rate": entry["asked"]["rate"],
        "asked_fidelity": entry["asked"]["fidelity"],
        **{
            key: entry[key]
            for key in ("src", "dst", "status", "rate", "jitter", "success_probability", "delivered", "reason")
        },
        "promised_fidelity": entry["fidelity"]["promised"],
        "fidelity": entry["fidelity"]["measured"],
        "failed_pairs": entry["failed"],
        "packets": entry["packets"],
        "had_path": entry["latency"]["admitted"] is not None,  # without a controller, nothing is promised
        **{key: entry["asked"][key] for key in ("priority", "packet_size")},
        "first_pair": entry["latency"]["first_pair"],
        **dict(zip(_KEY, (*entry["error_rates"].values(), entry["secret_key_rate"]), strict=True)),
    }


def _asked(demand: Demand) -> Row:
    ends = {"demand": demand.id, "src": demand.src, "dst": demand.dst}
    terms = {"priority": demand.priority, "packet_size": demand.packet_size, "asked_fidelity": demand.fidelity}
    return ends | terms | {"asked_rate": None if demand.unlimited else demand.min_rate}


def _pairs_per_second(rates: Iterable[tuple[Row, float | None]]) -> float:
    """The sum of the demands' rates. One for packets counts packets, and one that asks for `max` has no number."""
    return sum(((rate or 0) * demand["packet_size"] for demand, rate in rates), 0.0)


def _totals(demands: list[Row]) -> Row:
    jitters = [demand["jitter"] for demand in demands if demand.get("jitter") is not None]
    return {
        "requested": len(demands),
        "admitted": sum(row.get("promised_fidelity") is not None or bool(row.get("had_path")) for row in demands),
        "load": _pairs_per_second((row, row["asked_rate"]) for row in demands),
        "jitter": fmean(jitters) if jitters else None,
        "worst_jitter": max(jitters, default=None),
    }


def rounded(value: Any) -> Any:
    """Ten digits: a sum's last bits differ between versions of Python."""
    return float(f"{value:.10g}") if isinstance(value, float) else value


def _rounded(row: Row) -> Row:
    return {key: rounded(value) for key, value in row.items()}

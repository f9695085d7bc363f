"""Everything that the page shows, as JSON data of bounded size, from two passes over the trace."""

import json
from collections import Counter
from collections.abc import Sequence
from typing import Any

from qnet.auditing.explanation.explain import no_such_pair
from qnet.auditing.explanation.history import RunHistory
from qnet.auditing.summary import FORMAT, Summary, audit, describe_pace
from qnet.errors import InputError
from qnet.figures.layout import positions
from qnet.installation import version
from qnet.model import PROFILES, NodeHardware, Scenario
from qnet.trace.file import TraceFile
from qnet.trace.records import Filter, demand_ids, parse_pair, refuse_unknown, select

from . import programs
from .collector import TYPES, Collector
from .deliveries import bin_width
from .pairs import PairId, charts
from .schedule import MOST_EPOCHS

MOST_DEMANDS = 500
MOST_FAULTS = 200

_MOST_BINS = 60_000  # for all demands together
_PROJECTED = "nv"
_HARDWARE = {
    "ideal": "ideal (noiseless nodes)",
    _PROJECTED: "nv (a projection of near-term nodes)",
    "nv-2019": "nv-2019 (demonstrated components)",
    "ion-projected": "ion-projected (a projection of trapped-ion nodes)",
}
_SUMMARY_KEYS = (
    *("clock", "seed", "emulated_seconds", "digest", "operations", "late_operations", "error", "warnings"),
    *("violations", "violation_count", "discarded_messages", "epoch", "qnet"),
)


def content(trace: TraceFile, pairs: Sequence[str] = (), schedule_from: float = 0.0) -> dict[str, Any]:
    """`pairs` get a sequence chart for certain. The schedule is shown from `schedule_from`, in seconds."""
    if not 0 <= schedule_from < 1e10:
        raise InputError(f"the schedule is shown from a time in seconds, not from {schedule_from}")
    wanted = _wanted(trace, pairs)
    scenario, summary = trace.header.scenario, _summary(trace)
    demands = _shown(summary["demands"], {demand for demand, _ in wanted})
    index = {demand["id"]: number for number, demand in enumerate(demands)}
    width = bin_width(summary["emulated_seconds"], min(1000, _MOST_BINS // max(1, len(demands))))
    collected = Collector(scenario, width, index, int(schedule_from / scenario.settings.slot + 1e-6))
    messages, types = programs.MessageLog(), (*TYPES, *programs.TYPES)
    for record in Filter(scenario.settings.slot, type=types, until=summary["emulated_seconds"]).apply(trace):
        if record.decoded:
            (messages if record.type in programs.TYPES else collected).add(record)
    drawn = charts(trace, collected.history, collected.samples, wanted)
    for demand, pair in wanted:
        if (demand, pair) not in drawn:
            raise no_such_pair(trace, demand, pair)
    return {
        **setup(scenario),
        **views(summary, collected, demands, summary["faults"][:MOST_FAULTS]),
        "pairs": [{"demand": index[key[0]]} | drawn[key] for key in sorted(drawn, key=lambda key: key[::-1])],
        "firstPair": wanted and [index[wanted[0][0]], wanted[0][1]],
        "programs": messages.section(summary.get("results", [])),
        "leftOut": _left_out(summary, collected, len(drawn)),
    }


def setup(scenario: Scenario) -> dict[str, Any]:
    """The part of the page's data that is fixed when a run starts."""
    topology, at = scenario.topology, positions(scenario.topology)
    index = {name: number for number, name in enumerate(topology.node)}
    return {
        "name": scenario.name,
        "version": version(),
        "hardware": hardware_label(scenario),
        "settings": vars(scenario.settings),
        "nodes": [
            {"name": n.name, "role": n.role, "qubits": (n.comm_qubits, n.storage_qubits), "at": at[n.name]}
            for n in topology.nodes
        ],
        "links": [(index[link.a], index[link.b], link.length_km) for link in topology.links],
    }


def views(
    summary: Summary, collected: Collector, demands: list[dict[str, Any]], faults: list[dict[str, Any]]
) -> dict[str, Any]:
    """The part that changes as a run goes on. `demands` and `faults` are those of the summary that get a row."""
    slots = collected.schedule.epoch_slots
    return {
        "summary": {key: summary[key] for key in _SUMMARY_KEYS},
        "pace": describe_pace(summary),
        "overloaded": summary.get("overloaded", False),
        "totals": {
            "statuses": Counter(demand["status"] for demand in summary["demands"]),
            "delivered": sum(demand["delivered"] for demand in summary["demands"]),
            "failed": sum(demand["failed"] for demand in summary["demands"]),
            "oneSided": sum(demand["one_sided"] for demand in summary["demands"]),
            "faults": len(summary["faults"]),
        },
        "binWidth": collected.width,
        "demands": [collected.described(demand, summary["emulated_seconds"]) for demand in demands],
        "overall": collected.overall.bins(),
        "faults": [_fault(fault, collected.history) for fault in faults],
        "epochSlots": slots[:: len(slots) // MOST_EPOCHS + 1],
        "schedule": collected.schedule.data([demand["id"] for demand in demands]),
    }


def hardware_label(scenario: Scenario) -> str:
    """A scenario keeps values and not their profile's name, so each node goes by the profile that it is nearest to."""

    def label(hardware: NodeHardware) -> str:
        changes = {
            name: sum(value != getattr(profile.node, key) for key, value in vars(hardware).items())
            for name, profile in PROFILES.items()
        }
        nearest = min(changes, key=lambda name: (changes[name], name != _PROJECTED))
        return f"{'modified from ' * bool(changes[nearest])}{_HARDWARE.get(nearest, nearest)}"

    return "; ".join(dict.fromkeys(label(node.hardware) for node in scenario.topology.nodes))


def _summary(trace: TraceFile) -> Summary:
    """The saved summary if it belongs to this trace and has every key; otherwise the trace is audited again."""
    try:
        saved: Summary = json.loads(trace.path.with_name("summary.json").read_bytes())
        whole = saved.keys() >= {*_SUMMARY_KEYS, "demands", "faults"}
        if whole and saved["format"] == FORMAT and saved["digest"] == trace.digest():
            return saved
    except (OSError, ValueError, LookupError, AttributeError):
        pass
    return audit(trace.path)


def _wanted(trace: TraceFile, pairs: Sequence[str]) -> list[PairId]:
    keys: list[PairId] = []
    for text in pairs:
        demand, pair = parse_pair(text)
        if demand is not None:
            refuse_unknown("demand", [demand], demand_ids(trace, [demand]))
            keys.append((demand, pair))
        elif found := [(r.fields["demand"], pair) for r in select(trace, pair=pair) if r.decoded]:
            keys += found
        else:
            raise no_such_pair(trace, None, pair)
    return list(dict.fromkeys(keys))


def _shown(demands: list[dict[str, Any]], wanted: set[str]) -> list[dict[str, Any]]:
    """The demands for the table, in their order. If there are too many, those that had a schedule are preferred."""
    ranked = sorted(demands, key=lambda d: (d["id"] not in wanted, d["fidelity"]["promised"] is None))
    chosen = {demand["id"] for demand in ranked[: max(MOST_DEMANDS, len(wanted))]}
    return [demand for demand in demands if demand["id"] in chosen]


def _fault(described: dict[str, Any], history: RunHistory) -> dict[str, Any]:
    span = history.faults.get(described["id"])
    fault = span.fault if span else None
    where = {"link": fault.link, "nodes": [fault.node] if fault.node else fault.nodes} if fault else {"nodes": []}
    harmed = {"harmed": len(described["demands"])}
    return {key: value for key, value in described.items() if key != "demands"} | where | harmed


def _left_out(summary: Summary, collected: Collector, charted: int) -> dict[str, str]:
    """For each section that had no room for everything, a note of what is missing."""
    notes = {}
    if (total := len(summary["demands"])) > len(collected.samples):
        notes["demands"] = (
            f"The table has {len(collected.samples):,} of {total:,} demands; `qnet trace DIR --audit --json` lists all."
        )
    if (total := len(summary["faults"])) > MOST_FAULTS:
        notes["faults"] = f"The page shows the first {MOST_FAULTS} of {total:,} faults."
    if (total := len(collected.schedule.epoch_slots)) >= MOST_EPOCHS:
        notes["deliveries"] = f"One in {total // MOST_EPOCHS + 1} of the {total:,} epochs is marked."
    if collected.schedule.cut_at is not None:
        time = f"{collected.schedule.cut_at * collected.history.slot:.12g}"
        notes["schedule"] = f"Routes and schedules stop at {time} s; `qnet report DIR --schedule-from {time}` goes on."
    if (total := sum(demand["delivered"] + demand["failed"] for demand in summary["demands"])) > charted:
        notes["pairs"] = (
            f"{charted:,} of {total:,} instances have a chart; `qnet report DIR --pair DEMAND:PAIR` adds any other."
        )
    return notes

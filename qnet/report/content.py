"""Everything that the page shows, as JSON data of bounded size, from two passes over the trace."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import Any

from qnet.auditing.auditor import Auditor
from qnet.auditing.explanation.explain import no_such_pair
from qnet.auditing.run_model import PairResult, RunModel
from qnet.auditing.summary import Summary, describe_pace, saved_summary, summarize_trace
from qnet.errors import InputError
from qnet.figures.layout import positions
from qnet.installation import version
from qnet.model import PROFILES, NodeHardware, Scenario
from qnet.model.expectation import Expectation
from qnet.trace.file import RawRecord, TraceFile
from qnet.trace.records import Filter, demand_ids, parse_pair, refuse_unknown, select
from qnet.wire.timing import SECOND

from . import programs
from .deliveries import DeliveryBins, bin_width
from .pairs import PairId, PairSample, charts
from .schedule import MOST_EPOCHS, schedule_data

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
    *("violations", "violation_count", "discarded_messages", "epoch", "qnet", "complete", "blocking"),
)


def content(trace: TraceFile, pairs: Sequence[str] = (), schedule_from: float = 0.0) -> dict[str, Any]:
    """`pairs` get a sequence chart for certain. The schedule is shown from `schedule_from`, in seconds."""
    if not 0 <= schedule_from < 1e10:
        raise InputError(f"the schedule is shown from a time in seconds, not from {schedule_from}")
    wanted, scenario = _wanted(trace, pairs), trace.header.scenario
    saved, end = saved_summary(trace), trace.end()
    # An older summary lacks figures that the page shows, so its trace is audited again.
    is_whole = saved.keys() >= {*_SUMMARY_KEYS, "demands", "faults"}
    run = RunModel(scenario) if is_whole else Auditor(scenario, clock=trace.header.clock)
    rows = min(MOST_DEMANDS, len(saved.get("demands") or scenario.demands))
    bins = DeliveryBins(run, bin_width(end / SECOND, min(1000, _MOST_BINS // max(1, rows))))
    samples, messages = defaultdict[str, PairSample](PairSample), programs.MessageLog()

    def take(result: PairResult) -> None:
        bins.add(result)
        samples[result.demand].add(result, run.tallies[result.demand].terms.src)

    def records() -> Iterator[RawRecord]:
        """A live run's trace grows meanwhile."""
        of_programs = Filter(scenario.settings.slot)
        for record in takewhile(lambda record: record[1] <= end, trace):
            yield record
            if record[4] in programs.TYPES and (decoded := next(of_programs.apply([record]))).decoded:
                messages.add(decoded)

    run.on_result = take
    run.add(records())
    summary = summarize_trace(trace, run) | _of_the_launch(saved) if isinstance(run, Auditor) else saved
    demands = _shown(summary["demands"], {demand for demand, _ in wanted})
    index = {demand["id"]: number for number, demand in enumerate(demands)}
    drawn = charts(trace, run, {demand: samples[demand] for demand in index}, wanted)
    for demand, pair in wanted:
        if (demand, pair) not in drawn:
            raise no_such_pair(trace, demand, pair)
    first_slot = int(schedule_from / scenario.settings.slot + 1e-6)
    shown = views(summary, run, bins, demands, summary["faults"][:MOST_FAULTS], first_slot)
    return {
        **setup(scenario),
        **shown,
        "pairs": [{"demand": index[key[0]]} | drawn[key] for key in sorted(drawn, key=lambda key: key[::-1])],
        "firstPair": wanted and [index[wanted[0][0]], wanted[0][1]],
        "programs": messages.section(summary.get("results", [])),
        "leftOut": _left_out(summary, run, shown, len(drawn)),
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
        "stations": [
            vars(station) | {"links": [(index[link.a], index[link.b]) for link in topology.links_of(name)]}
            for name, station in topology.stations.items()
        ],
    }


def views(
    summary: Summary,
    run: RunModel,
    bins: DeliveryBins,
    demands: list[dict[str, Any]],
    faults: list[dict[str, Any]],
    first_slot: int | None = None,
) -> dict[str, Any]:
    """The part that changes as a run goes on. `demands` and `faults` are those of the summary that get a row."""
    expectations = [
        each | {"words": Expectation.parse(each["text"]).describe(summary)} for each in summary.get("expectations", ())
    ]
    slots = [epoch.slot for epoch in run.schedules.epochs[1:]]
    return {
        "summary": {key: summary[key] for key in _SUMMARY_KEYS} | {"expectations": expectations},
        "pace": describe_pace(summary),
        "overloaded": summary.get("overloaded", False),
        "totals": {
            "statuses": Counter(demand["status"] for demand in summary["demands"]),
            "delivered": sum(demand["delivered"] for demand in summary["demands"]),
            "failed": sum(demand["failed"] for demand in summary["demands"]),
            "oneSided": sum(demand["one_sided"] for demand in summary["demands"]),
            "faults": len(summary["faults"]),
        },
        "binWidth": bins.width,
        "demands": [demand | bins.data(demand["id"]) for demand in demands],
        "overall": bins.data(),
        "faults": [_fault(fault, run) for fault in faults],
        "epochSlots": slots[:: len(slots) // MOST_EPOCHS + 1],
        "schedule": schedule_data(run, [demand["id"] for demand in demands], first_slot),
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


def _of_the_launch(saved: Summary) -> Summary:
    """What only a saved summary knows."""
    return {key: saved[key] for key in ("results", "slowed_seconds", "error") if saved.get(key)}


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


def _fault(described: dict[str, Any], run: RunModel) -> dict[str, Any]:
    span = run.faults.spans.get(described["id"])
    fault = span.fault if span else None
    where: dict[str, Any] = (
        {"link": fault.link, "nodes": [fault.node] if fault.node else fault.nodes} if fault else {"nodes": []}
    )
    where["fibres"] = fault.fibres(run.scenario.topology) if fault else []
    where["station"] = fault and fault.station
    harmed = {"harmed": len(described["demands"])}
    return {key: value for key, value in described.items() if key != "demands"} | where | harmed


def _left_out(summary: Summary, run: RunModel, shown: dict[str, Any], charted: int) -> dict[str, str]:
    """For each section that had no room for everything, a note of what is missing."""
    notes = {}
    if (total := len(summary["demands"])) > (rows := len(shown["demands"])):
        notes["demands"] = f"The table has {rows:,} of {total:,} demands; `qnet trace DIR --audit --json` lists all."
    if (total := len(summary["faults"])) > MOST_FAULTS:
        notes["faults"] = f"The page shows the first {MOST_FAULTS} of {total:,} faults."
    if (total := len(run.schedules.epochs) - 1) >= MOST_EPOCHS:
        notes["deliveries"] = f"One in {total // MOST_EPOCHS + 1} of the {total:,} epochs is marked."
    if (cut_at := shown["schedule"]["cutAt"]) is not None:
        time = f"{cut_at * run.scenario.settings.slot:.12g}"
        notes["schedule"] = f"Routes and schedules stop at {time} s; `qnet report DIR --schedule-from {time}` goes on."
    if (total := sum(demand["delivered"] + demand["failed"] for demand in summary["demands"])) > charted:
        notes["pairs"] = (
            f"{charted:,} of {total:,} instances have a chart; `qnet report DIR --pair DEMAND:PAIR` adds any other."
        )
    return notes

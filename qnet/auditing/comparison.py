"""How two runs differ: in their settings, in their results, and at the first record where their traces part.

Both are read from their traces, so a fault that was injected by hand is a setting like one in the scenario.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

from qnet.trace.file import TraceFile
from qnet.trace.records import Filter, Record
from qnet.wire.timing import NEVER, SECOND

from .auditor import Auditor
from .summary import saved_summary, summarize_trace

# These are settings, or say nothing that the other results do not.
_NOT_RESULTS = ("format", "qnet", "control", "clock", "seed", "plugins", "emulated_seconds", "digest", "violations")
_TERMS = ("id", "src", "dst", "asked", "spec", "kind", "at", "ended")  # of a demand or a fault

Table = dict[str, Any]


class Difference(NamedTuple):
    """A value that two runs do not share. None stands for one that a run lacks."""

    key: str
    first: Any
    second: Any


@dataclass
class Comparison:
    settings: list[Difference]
    results: list[Difference]
    records: tuple[Record | None, Record | None] | None  # the first that differ; None for a trace that has ended
    versions: tuple[str | None, str | None]  # of the qnet that made each run; they alone make no difference

    @property
    def same(self) -> bool:
        return not (self.settings or self.results or self.records)


def compare(first: TraceFile, second: TraceFile) -> Comparison:
    (settings, results), (other_settings, other_results) = _described(first), _described(second)
    return Comparison(
        list(differences(settings, other_settings)),
        list(differences(results, other_results)),
        _parting(first, second),
        (first.header.qnet, second.header.qnet),
    )


def differences(first: Table, second: Table) -> Iterator[Difference]:
    """Keys are paths with dots. A change that is the same in every node, or in every link, is given once with `*`."""
    for key in {**first, **second}:
        one, other = first.get(key), second.get(key)
        if one == other:
            continue
        if not (isinstance(one, dict) and isinstance(other, dict)):
            yield Difference(key, one, other)
            continue
        inner = list(differences(one, other))
        if key in ("nodes", "links") and len(one) > 1 and one.keys() == other.keys():
            own = [list(differences(one[name], other[name])) for name in one]
            shared = [each for each in own[0] if all(each in found for found in own)]
            inner = [each._replace(key=f"*.{each.key}") for each in shared]
            for name, found in zip(one, own, strict=True):
                inner += [each._replace(key=f"{name}.{each.key}") for each in found if each not in shared]
        yield from (each._replace(key=f"{key}.{each.key}") for each in inner)


def _described(trace: TraceFile) -> tuple[Table, Table]:
    """A run's settings and its results."""
    header, scenario = trace.header, trace.header.scenario
    run = Auditor(scenario, clock=header.clock)
    run.add(trace)
    summary = summarize_trace(trace, run)
    settings = {
        "seed": scenario.seed,
        "duration": summary["emulated_seconds"] if run.complete else scenario.duration,
        "clock": header.clock,
        "warm_up": scenario.warm_up,
        **asdict(scenario.settings),
        "plugins": {f"{plugin.kind} {plugin.name}": plugin.sha256 for plugin in header.plugins},
        "nodes": {node.name: asdict(node) for node in scenario.topology.nodes},
        "links": {f"{link.a}-{link.b}": asdict(link) for link in scenario.topology.links},
        "demands": {name: asdict(tally.terms) | {"start": tally.made} for name, tally in run.tallies.items()},
        "faults": {
            str(span.id): f"{span.fault} at={span.began / SECOND:.12g}"
            + f" duration={(span.ended - span.began) / SECOND:.12g}" * (span.ended < NEVER)
            for span in run.faults.spans.values()
        },
    }
    results = {key: value for key, value in summary.items() if key not in _NOT_RESULTS and not key.endswith("_seconds")}
    for name in ("demands", "faults"):
        results[name] = {str(row["id"]): {k: v for k, v in row.items() if k not in _TERMS} for row in summary[name]}
    results["expectations"] = {each["text"]: each["held"] for each in summary["expectations"]}
    if returned := saved_summary(trace).get("results"):  # by programs, which the trace does not hold
        results["results"] = {str(index): each for index, each in enumerate(returned)}
    return settings, results


def _parting(first: TraceFile, second: TraceFile) -> tuple[Record | None, Record | None] | None:
    for records in zip_longest(first, second):
        if records[0] != records[1]:
            one, other = (
                record and next(Filter(trace.header.scenario.settings.slot).apply([record]))
                for record, trace in zip(records, (first, second), strict=True)
            )
            return one, other
    return None

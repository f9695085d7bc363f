"""A run's summary, from its auditor: while it runs, at its end, or afterwards from its trace."""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from qnet.model.control import ignored_by_control
from qnet.model.expectation import with_expectations
from qnet.text import plain_number
from qnet.trace.file import Header, TraceFile
from qnet.wire import events
from qnet.wire.codec import TYPES
from qnet.wire.messages import HEARTBEAT_TYPES
from qnet.wire.timing import SECOND

from .auditor import Auditor
from .blocking import blocking
from .harm import fault_summaries
from .verdict import verdicts

FORMAT = 1

Summary = dict[str, Any]


def summarize(header: Header, auditor: Auditor, now: int, digest: str, error: str | None = None) -> Summary:
    """`error` is why the run went no further than `now`. Whoever ran it fills in the wall times."""
    seconds, tallies, cut_short = now / SECOND, auditor.tallies, error is not None and not auditor.complete
    harms = {demand: auditor.harms(demand, now) for demand in tallies}
    demands = [
        tally.summary(seconds) | verdicts(tally, seconds, harms[demand], cut_short=cut_short)
        for demand, tally in tallies.items()
    ]
    arrivals = [tallies[demand] for demand in header.scenario.arrivals if demand in tallies]
    return {
        "format": FORMAT,
        "qnet": header.qnet,
        "control": header.scenario.settings.control,
        "clock": header.clock,
        "seed": header.scenario.seed,
        "plugins": [asdict(plugin) for plugin in header.plugins],
        "emulated_seconds": seconds,
        "complete": auditor.complete,
        "wall_seconds": None,
        "startup_seconds": None,
        "slowed_seconds": None if header.clock == "realtime" else 0.0,
        "overloaded": auditor.overload is not None,
        "overload": auditor.overload,
        "digest": digest,
        "operations": auditor.operations,
        "late_operations": auditor.late_operations,
        "violations": auditor.violations,
        "violation_count": auditor.violation_count,
        "messages": _classical_messages(auditor.by_type),
        "discarded_messages": dict(sorted(auditor.discarded.items())),
        "epoch": auditor.schedules.epoch,
        "scheduled_demands": len(auditor.schedules.current) + len(auditor.paths.current),
        "qubits_held": len(auditor.qubits.held),
        "error": error,
        "warnings": [
            *header.scenario.topology.warnings,
            *ignored_by_control(header.scenario),
            *(text for tally in tallies.values() if auditor.complete and (text := tally.warning(seconds))),
        ],
        "faults": list(fault_summaries(auditor.faults, harms, tallies)),
        "demands": demands,
        "blocking": blocking(arrivals, header.scenario.warm_up) if arrivals else None,
    }


def _classical_messages(by_type: Counter[str]) -> dict[str, int]:
    """How many the nodes and the controller sent, by layer, with those that only show a process alive apart."""
    counts = dict.fromkeys(("heartbeats", "control", "routing", "reservation", "network", "link"), 0)
    for name, count in by_type.items():
        if name in TYPES and TYPES[name].LAYER in counts and TYPES[name].__module__ != events.__name__:
            counts["heartbeats" if name in HEARTBEAT_TYPES else TYPES[name].LAYER] += count
    return counts


def describe_overload(overload: dict[str, Any]) -> str:
    return (
        f"the machine was overloaded from {overload['at']:.1f} s on, so the results cannot be trusted: "
        f"{overload['process']} fell {plain_number(overload['behind_seconds'], 2)} s behind. "
        f"Try --speed {overload['suggested_speed']:g}, or --overload slow on one machine"
    )


def describe_pace(summary: Summary) -> str:
    """What the machine's speed did to a run, as a sentence; empty if nothing."""
    if overload := summary.get("overload"):
        return "T" + describe_overload(overload)[1:] + "."
    if (slowed := summary.get("slowed_seconds") or 0) >= 0.05:
        return f"Emulated time gave way for {slowed:.1f} s while the machine caught up. No result was changed."
    return ""


def saved_summary(trace: TraceFile) -> Summary:
    """The summary that the run wrote beside its trace. It is empty if there is none, or if it is another run's."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        saved: Summary = json.loads(trace.path.with_name("summary.json").read_bytes())
        if saved["format"] == FORMAT and saved["digest"] == trace.digest():
            return saved
    return {}


def interruption(trace: TraceFile, end: int) -> str:
    """Why a trace stops at this time, before the end of its run. The run may have had time to say."""
    if error := saved_summary(trace).get("error"):
        return str(error)
    when = f"{plain_number(end / SECOND, 4)} s"
    return f"the trace stops before the end of its run, which was interrupted at {when} or is still going"


def summarize_trace(trace: TraceFile, auditor: Auditor) -> Summary:
    """Given an auditor that has taken all of the trace's records."""
    error = None if auditor.complete else interruption(trace, auditor.time)
    summary = summarize(trace.header, auditor, auditor.time, trace.digest(), error)
    return with_expectations(summary, trace.header.scenario.expect, of_a_trace=True)


def audit(path: str | Path) -> Summary:
    """Audit a recorded trace, given as its file or its run's folder."""
    trace = TraceFile(path)
    auditor = Auditor(trace.header.scenario, clock=trace.header.clock)
    auditor.add(trace)
    return summarize_trace(trace, auditor)

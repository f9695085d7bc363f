"""A run's summary, from its auditor: while it runs, at its end, or afterwards from its trace."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from qnet.text import plain_number
from qnet.trace.file import Header, TraceFile
from qnet.wire.timing import SECOND

from .auditor import Auditor

FORMAT = 1

Summary = dict[str, Any]


def summarize(header: Header, auditor: Auditor, now: int, digest: str) -> Summary:
    """The wall times are not in the trace; whoever ran it fills them in."""
    seconds, tallies = now / SECOND, auditor.tallies.values()
    return {
        "format": FORMAT,
        "qnet": header.qnet,
        "clock": header.clock,
        "seed": header.scenario.seed,
        "plugins": [asdict(plugin) for plugin in header.plugins],
        "emulated_seconds": seconds,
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
        "discarded_messages": dict(sorted(auditor.discarded.items())),
        "epoch": auditor.schedules.epoch,
        "scheduled_demands": auditor.schedules.standing,
        "qubits_held": len(auditor.qubits.held),
        "error": None,
        "warnings": [text for tally in tallies if auditor.run_ended and (text := tally.warning(seconds))],
        "faults": auditor.recovery.summary(seconds),
        "demands": [tally.summary(seconds) for tally in tallies],
    }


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


def audit(path: str | Path) -> Summary:
    """Audit a recorded trace, given as its file or its run's folder."""
    trace = TraceFile(path)
    auditor, now = Auditor(trace.header.scenario, clock=trace.header.clock), 0
    for record in trace:
        auditor.observe_record(record)
        now = record[1]
    summary = summarize(trace.header, auditor, now, trace.digest())
    if not auditor.run_ended:
        summary["error"] = "the trace stops before the end of its run"
    return summary

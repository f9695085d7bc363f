"""A run's summary on a terminal."""

from collections import Counter
from typing import Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from qnet.auditing.summary import Summary, describe_pace
from qnet.model import Scenario
from qnet.text import plain_number, printable

_MOST_ROWS = 40
_WIDE = 100  # columns
_COLOURS = {"admitted": "green", "completed": "green", "suspended": "yellow", "rejected": "red", "expired": "red"}
_VERDICT_COLOURS = {"kept": "green", "undecided": "", "broken": "bold red"}
_ENDINGS = {"stop": "stopped", "cancel": "closed"}  # in place of "completed": by its stop time, or by its application


class _Console(Console):
    """It leaves a closed pipe to the command, where rich would exit with status 1."""

    def on_broken_pipe(self) -> None:
        raise BrokenPipeError


def console() -> Console:
    """In a pipe, lines are not folded at 80 columns."""
    terminal = _Console(highlight=False)
    return terminal if terminal.is_terminal else _Console(highlight=False, width=160)


def text(value: object, style: str = "") -> Text:
    return Text(printable(str(value)), style)


def number(value: float | None, form: str) -> str:
    return "–" if value is None else format(value, form)


def figure(value: float | None, digits: int = 3) -> str:
    """So many significant digits, written out."""
    return "–" if value is None else plain_number(value, digits)


def table(*headings: str, left: int) -> Table:
    """The first `left` columns hold words, and the others numbers."""
    result = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        result.add_column(heading, justify="left" if index < left else "right", overflow="fold")
    return result


def title(scenario: Scenario) -> str:
    """The scenario's name, and how it is planned."""
    s = scenario.settings
    if s.distributed:
        return f"{scenario.name}: distributed control"
    return f"{scenario.name}: {s.scheduler} scheduler, {s.protocols} protocols, {s.provision} provision"


def _names(demand: dict[str, Any]) -> tuple[Text, ...]:
    colour, ending = _COLOURS.get(demand["status"], ""), _ENDINGS.get(demand.get("ended_by", ""), "")
    status = text(ending or demand["status"], "yellow" if ending and not demand["delivered"] else colour)
    return text(demand["id"]), text(f"{demand['src']}–{demand['dst']}"), status


def _asked_rate(demand: dict[str, Any]) -> str:
    return "max" if demand["asked"]["rate"] is None else figure(demand["asked"]["rate"])


def _pairs(demand: dict[str, Any]) -> str:
    return f"{demand['delivered']} +{demand['one_sided']}*" if demand["one_sided"] else str(demand["delivered"])


def _one_sided(demands: list[dict[str, Any]]) -> list[Text]:
    return [text("* one-sided: pairs that only one end got", "dim")] * any(d["one_sided"] for d in demands)


def _packets(demands: list[dict[str, Any]]) -> list[Text]:
    sizes = ((d, d["asked"].get("packet_size", 1)) for d in demands if d["delivered"])
    return [
        text(f"{d['id']} got {d['packets']:,} packets of {size}; its rate and jitter are those of packets.", "dim")
        for d, size in sizes
        if size > 1
    ]


def _reasons(demands: list[dict[str, Any]]) -> list[Text]:
    return [text(f"{d['id']} {d['status']}: {d['reason']}", "dim") for d in demands if d["reason"]]


def _more(demands: list[dict[str, Any]], shown: int) -> list[Text]:
    if len(demands) <= shown:
        return []
    statuses = ", ".join(f"{n} {status}" for status, n in Counter(d["status"] for d in demands[shown:]).items())
    return [text(f"… and {len(demands) - shown} more ({statuses}); --json lists them all", "dim")]


def _pace(summary: Summary) -> list[Text]:
    sentence = describe_pace(summary)
    return [text(sentence, "bold red" if summary.get("overloaded") else "yellow")] if sentence else []


def progress(status: Summary, duration: float | None, most_rows: int = _MOST_ROWS) -> RenderableType:
    """The live table."""
    demands = status["demands"][:most_rows]
    rows = table("demand", "ends", "status", "pairs", "failed", "pairs/s", "asked/s", "fidelity", left=3)
    for d in demands:
        counts = _pairs(d), str(d["failed"])
        rates = figure(d["rate"]), _asked_rate(d)
        rows.add_row(*_names(d), *counts, *rates, number(d["fidelity"]["measured"], ".3f"))
    of = "" if duration is None else f" of {plain_number(duration, 6)}"
    paused = " (paused)" if status.get("paused") else ""
    head = text(
        f"{status['emulated_seconds']:.1f}{of} s{paused} · epoch {status['epoch']} · {status['operations']} operations",
        "bold",
    )
    faults = [text(f"fault {f['id']}: {f['spec']}", "yellow") for f in status["injected"] if f["state"] == "active"]
    return Group(
        head,
        rows,
        *_one_sided(demands),
        *_packets(demands),
        *_more(status["demands"], most_rows),
        *_reasons(demands)[:3],
        *faults[:5],
        *_pace(status),
    )


def results(summary: Summary) -> RenderableType:
    """Promised against measured, and what the auditor found. What the run's error says is left to that."""
    demands, distributed = summary["demands"][:_MOST_ROWS], summary.get("control") == "distributed"
    emulated = plain_number(round(summary["emulated_seconds"], 2), 9)
    wall = "" if summary["wall_seconds"] is None else f" in {summary['wall_seconds']:.1f} s"
    lines = [
        text(f"{emulated} s emulated{wall}: {summary['operations']} operations, {summary['late_operations']} late.")
    ]
    if not summary.get("complete", True):
        lines.append(text(f"The run was interrupted: these figures cover only its first {emulated} s.", "bold yellow"))
    if not (summary["error"] and summary.get("overloaded")):  # with --overload stop, the error says it
        lines += _pace(summary)
    if (blocking := summary.get("blocking")) and blocking["offered"]:
        share = f"{blocking['probability']:.1%} (95%: {blocking['low']:.1%} to {blocking['high']:.1%})"
        lines.append(text(f"Of {blocking['offered']:,} arrivals, {blocking['blocked']:,} were blocked: {share}."))
    lines += [_secret_key(d) for d in demands if d.get("secret_key_rate")]
    if discarded := summary["discarded_messages"]:
        lines.append(text(f"Messages dropped on receipt: {', '.join(f'{n} {why}' for why, n in discarded.items())}."))
    if summary["violations"]:
        lines.append(text(f"The audit found {summary['violation_count']} violations:", "bold red"))
        lines += [
            text(f"  {v['time']:.3f} s {v['kind']} at {v['node']}: {v['detail']}") for v in summary["violations"][:10]
        ]
    else:
        lines.append(text("The audit is clean" + ("." if summary.get("complete", True) else " so far."), "green"))
    return Group(
        *([_best_effort(demands) if distributed else _promises(demands)] if demands else []),
        *[text("Under distributed control, nothing is promised.", "dim")] * distributed,
        *_one_sided(demands),
        *_packets(demands),
        *_more(summary["demands"], _MOST_ROWS),
        *_verdict_notes(demands),
        *_reasons([d for d in demands if d["reason"] and d["reason"] not in (summary["error"] or "")]),
        *(text(f"Warning: {warning}.", "yellow") for warning in summary.get("warnings", ())[:_MOST_ROWS]),
        *_faults(summary),
        *lines,
    )


def _promises(demands: list[dict[str, Any]]) -> Table:
    """Jitter only gets a column if a demand has a bound on it. On a narrow terminal, the interval then makes room."""
    bounded = any(d["verdicts"]["jitter"] for d in demands)
    is_wide = console().width >= _WIDE
    intervals = is_wide or not bounded
    jitter_heading = ["jitter s²\nmax→got"] * bounded
    rows = table(
        *("\ndemand", "\nends", "\nstatus", "\nverdict", "\npairs", "pairs/s\nmin→got", *jitter_heading),
        *("fidelity\nmin→expected", "fidelity\nmeasured (95%)" if intervals else "fidelity\nmeasured"),
        left=4,
    )
    if not is_wide:
        rows.padding = 0, 0
    for d in demands:
        fidelity, asked = d["fidelity"], d["asked"]
        if fidelity["promised"] is None:
            rows.add_row(*_names(d), "–", "0", *["–"] * (3 + bounded))
            continue
        jitter = f"{'any' if asked['jitter'] is None else figure(asked['jitter'], 2)}→{figure(d['jitter'], 2)}"
        rows.add_row(
            *_names(d),
            text(d["verdict"], _VERDICT_COLOURS[d["verdict"]]),
            _pairs(d),
            f"{_asked_rate(d)}→{figure(d['rate'])}",
            *[jitter] * bounded,
            f"{fidelity['promised']:.3f}→{number(fidelity['expected'], '.3f')}",
            _measured(d, interval=intervals),
        )
    return rows


def _best_effort(demands: list[dict[str, Any]]) -> Table:
    headings = "pairs/s\nasked→got", "fidelity\nasked→expected", "fidelity\nmeasured (95%)"
    rows = table("\ndemand", "\nends", "\nstatus", "\npairs", *headings, left=3)
    for d in demands:
        fidelities = f"{d['asked']['fidelity']:.3f}→{number(d['fidelity']['expected'], '.3f')}"
        rows.add_row(*_names(d), _pairs(d), f"{_asked_rate(d)}→{figure(d['rate'])}", fidelities, _measured(d))
    return rows


def _measured(demand: dict[str, Any], *, interval: bool = True) -> str:
    fidelity = demand["fidelity"]
    if fidelity["measured"] is None:
        return "unknown" if demand["delivered"] else "–"
    return f"{fidelity['measured']:.3f}" + f" ({fidelity['low']:.2f}–{fidelity['high']:.2f})" * interval


def _verdict_notes(demands: list[dict[str, Any]]) -> list[Text]:
    notes = []
    for d in demands:
        if broken := [name for name, verdict in d["verdicts"].items() if verdict == "broken"]:
            notes.append(text(f"{d['id']} did not get the {' and '.join(broken)} that it was promised.", "red"))
        if seconds := d["excused_seconds"]:
            why = f"{figure(seconds)} s in which it was preempted or waited for maintenance"
            notes.append(text(f"The verdict on {d['id']} leaves out the {why}.", "dim"))
    if any(d["verdict"] == "undecided" for d in demands):
        notes.append(text("undecided: the run has too few pairs to tell the promise from chance", "dim"))
    fidelities = (d["fidelity"] for d in demands if d["verdicts"]["fidelity"] not in (None, "broken"))
    if any(each["measured"] is not None and each["measured"] < each["promised"] for each in fidelities):
        notes.append(text("A measured fidelity is a sample, so it scatters around the expected one.", "dim"))
    return notes


def _secret_key(demand: dict[str, Any]) -> Text:
    rates, compared = demand["error_rates"], demand["compared_pairs"]
    errors = " and ".join(f"{rates[basis]:.1%} of {compared[basis]:,} pairs in {basis}" for basis in "XZ")
    rate, low, high = (demand.get(f"secret_key_rate{end}") for end in ("", "_low", "_high"))
    interval = "" if low is None else f" (95%: {figure(low, 2)} to {figure(high, 2)})"
    key = f"A long BB84 key would grow by about {figure(rate, 2)} secret bits/s{interval}."
    return text(f"{demand['id']}: errors in {errors}. {key}")


def _faults(summary: Summary) -> list[RenderableType]:
    if not summary.get("faults"):
        return []
    rows = table("fault", "at (s)", "detected in (s)", "recovered in (s)", "pairs lost", left=1)
    unrecovered = "never" if summary.get("complete", True) else "not seen"
    for fault in summary["faults"][:_MOST_ROWS]:
        times = (number(fault[key], ".2f") for key in ("at", "time_to_detect"))
        recovered = unrecovered if fault["time_to_recover"] is None else f"{fault['time_to_recover']:.2f}"
        rows.add_row(
            text(fault["spec"]), *times, recovered if fault["demands"] else "no harm", str(fault["pairs_lost"])
        )
    rest = summary["faults"][_MOST_ROWS:]
    more = (
        f"… and {len(rest)} more, which cost {sum(fault['pairs_lost'] for fault in rest)} pairs; --json lists them all"
    )
    return [Text(), rows, *[text(more, "dim")] * bool(rest), Text()]

"""`qnet sweep`, and what `qnet paper` shares with it."""

import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import progress as bars
from rich.console import Console

from qnet import sweep as sweeps
from qnet.errors import InputError, RunError
from qnet.files.parsing.options import parse_vary
from qnet.sweep import Results
from qnet.sweep.apps import typed_inputs
from qnet.sweep.grid import describe, label
from qnet.sweep.running import Progress
from qnet.text import printable

from .app import AppOptions
from .external import ExternalOptions
from .options import JsonOption, ScenarioOptions, print_json, with_option_groups
from .streams import note
from .tables import console, figure, number, table, text

OutOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="The folder for the results. An unfinished one is resumed. [default: a new one in runs/]"
    ),
]
JobsOption = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="How many processes work at once. [default: one per core]")
]
DaskOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Do the work on the Dask cluster at this address.")
]

_MOST_ROWS, _MOST_FAILURES, _MOST_RESULTS = 40, 5, 3


@with_option_groups
def sweep(
    context: typer.Context,
    scenario: Annotated[str, typer.Argument(help="A scenario file, the name of a built-in one, or an app's folder.")],
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=V1,V2,...",
            help="A scenario key with its values, or a range: 1..5, 0..1:0.25 (in steps), 1..1000:log7. Repeatable.",
        ),
    ] = None,
    together: Annotated[
        list[str] | None,
        typer.Option(
            "--with",
            metavar="KEY=V1,V2,...",
            help="A key that moves with the --vary before it, and so has as many values. Repeatable.",
        ),
    ] = None,
    seeds: Annotated[
        int, typer.Option(min=1, metavar="N", help="How many seeds to try, from the scenario's own upwards.")
    ] = 1,
    emulate: Annotated[
        bool, typer.Option("--emulate/--plan", help="Emulate each combination, or only plan it.")
    ] = False,
    capacity: Annotated[
        bool, typer.Option("--capacity", help="Also find the highest rate and fidelity that can be promised.")
    ] = False,
    out: OutOption = None,
    jobs: JobsOption = None,
    dask: DaskOption = None,
    figures: Annotated[bool, typer.Option(help="Draw figures of the results.")] = True,
    json: JsonOption = False,
    *,
    changes: ScenarioOptions,
    app: AppOptions,
    outside: ExternalOptions,
) -> None:
    """Plan or emulate a scenario for every combination of values and seeds, and write CSV files and figures.

    Each combination is called a point. Give the same command again to resume after an interruption, or to try failed
    points again. For example:

    \b
      qnet sweep demo --vary scheduler=joint,pts-edf --vary 'demands.*.rate=1,2,4'
    """
    axes, fixed = parse_vary([*(vary or []), *(together or [])]), changes.overrides()
    if programs := app.load_if_app(scenario):
        axes, fixed = typed_inputs(programs, axes), typed_inputs(programs, fixed)
    with watched() as progress:
        results = sweeps.sweep(
            programs or scenario,
            _joined(axes, context) if together else axes,
            fixed=fixed,
            seeds=seeds,
            emulate=emulate,
            capacity=capacity,
            out=out,
            jobs=jobs,
            dask=dask,
            figures=figures,
            external=outside.chosen(),
            progress=progress,
            note=note,
        )
    if not json:
        _print_summary(results)
    if broke := sum(bool(row.get("expectations_failed")) for row in results.points()):
        note(f"an expectation failed in {broke:,} point{'s' * (broke > 1)}; see expectations_failed in points.csv")
    conclude(results, json)


def _joined(axes: dict[str, list[Any]], context: Any) -> dict[Any, list[Any]]:
    """Put each key of --with on the axis of the --vary before it. `axes` has all keys of --vary first."""
    # A command gets a list for each option, so the order among the two has to be read from its words again.
    *_, order = context.command.make_parser(context).parse_args(list(context.obj))
    flags = [option.name for option in order if option.name in ("vary", "together")]
    leaders, followers = iter(list(axes)[: flags.count("vary")]), iter(list(axes)[flags.count("vary") :])
    groups: list[list[str]] = []
    for flag in flags:
        if flag == "vary":
            groups.append([next(leaders)])
            continue
        key = next(followers)
        if not groups:
            raise InputError(f"--with {key}: it moves with the --vary before it, and there is none")
        if len(axes[key]) != len(axes[leader := groups[-1][0]]):
            raise InputError(
                f"--with {key}: it needs as many values as --vary {leader}, "
                f"which has {len(axes[leader])}, and not {len(axes[key])}"
            )
        groups[-1].append(key)
    return {tuple(keys): list(zip(*(axes[key] for key in keys), strict=True)) for keys in groups}


@contextmanager
def watched() -> Iterator[Progress]:
    """A progress bar on a terminal. Ctrl-C and SIGTERM stop the sweep in order, and set the usual exit status."""
    terminal, received = Console(stderr=True), signal.SIGINT.value

    def interrupt(signal_number: int, _: object) -> None:
        nonlocal received
        received = signal_number
        raise KeyboardInterrupt

    columns = "{task.description}", bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn()
    bar = bars.Progress(*columns, console=terminal, transient=True, speed_estimate_period=600)
    task, counting = bar.add_task("checking", total=None), False

    def progress(done: int, size: int) -> None:
        nonlocal counting
        if not counting:  # the points of an earlier call must not count as speed
            bar.reset(task, description="points", total=size, completed=done)
            counting = True
        bar.update(task, completed=done)

    # Dask logs a traceback when its cluster goes away, which the sweep reports in a line.
    logging.getLogger("distributed.client").disabled = True
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        with bar if terminal.is_terminal else nullcontext():
            yield progress
    except KeyboardInterrupt:
        sys.exit(128 + received)
    finally:
        signal.signal(signal.SIGTERM, previous)


def conclude(results: Results, as_json: bool) -> None:
    """Say where the results are, and raise RunError if a point failed."""
    size = sum(row["points"] + row["failed"] for row in results.summary)
    files = [*sorted(results.folder.glob("*.csv")), *results.figures]
    if as_json:
        print_json(
            {
                "format": 1,
                "folder": str(results.folder),
                "files": [file.name for file in files],
                "points": size,
                "resumed": results.resumed,
                "failures": results.failures,
                "summary": results.summary,
            }
        )
    else:
        print(printable(f"{size:,} point{'s' * (size > 1)} in {results.folder}: {', '.join(f.name for f in files)}"))
    if failures := results.failures:
        lines = [
            f"{describe({key: row[key] for key in [*results.keys, 'seed']})}: "
            + (row["error"] or f"the audit found {row['violations']} violations")
            for row in failures[:_MOST_FAILURES]
        ]
        lines[1:] = (line.partition("\n")[0] for line in lines[1:])  # one plug-in's traceback is enough
        raise RunError("\n".join([*lines, f"{len(failures):,} of {size:,} points failed; points.csv has them all"]))


def spread(row: dict[str, Any], column: str, form: str) -> str:
    deviation = row[f"{column}_sd"]
    return number(row[f"{column}_mean"], form) + ("" if deviation is None else f" ± {deviation:{form}}")


def _with_interval(row: dict[str, Any], column: str) -> str:
    low, high = row[f"{column}_low"], row[f"{column}_high"]
    return number(row[f"{column}_mean"], ".3f") + ("" if low is None else f" ({low:.3f}–{high:.3f})")


def _result(row: dict[str, Any], column: str) -> str:
    deviation = row[f"{column}_sd"]
    return figure(row[f"{column}_mean"]) + ("" if deviation is None else f" ± {figure(deviation)}")


def _print_summary(results: Results) -> None:
    keys = [key for key in results.keys if len({label(row[key]) for row in results.summary}) > 1]
    most = {"most pairs/s": "max_rate_mean", "best fidelity": "best_fidelity_mean"}
    most = {heading: column for heading, column in most.items() if column in results.summary[0]}
    blocking = ["blocking (95%)"] * any(row.get("blocking_mean") is not None for row in results.summary)
    headings = "points", "admitted", "pairs/s", "jitter (s²)", "fidelity", *most, *blocking
    rows = table(*[""] * len(keys), *headings, left=len(keys))
    returned = results.result_columns[:_MOST_RESULTS]
    for name in returned:
        rows.add_column(text(name), justify="right")
    for column, key in zip(rows.columns, keys, strict=False):
        column.header = text(key)
    for row in results.summary[:_MOST_ROWS]:
        rows.add_row(
            *(text(label(row[key])) for key in keys),
            str(row["points"]),
            f"{figure(row['admitted_mean'], 4)} of {figure(row['requested_mean'], 4)}",
            spread(row, "throughput", ".2f"),
            figure(row["jitter_mean"], 2),
            number(row["fidelity_mean"], ".3f"),
            *(figure(row[column], 4) for column in most.values()),
            *(_with_interval(row, "blocking") for _ in blocking),
            *(_result(row, name) for name in returned),
        )
    console().print(rows)
    if len(results.summary) > _MOST_ROWS:
        print(f"… and {len(results.summary) - _MOST_ROWS:,} more in summary.csv")

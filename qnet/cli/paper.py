"""`qnet paper`."""

from functools import partial
from itertools import groupby
from typing import Annotated

import typer

from qnet.installation import check_installation
from qnet.sweep import Results
from qnet.sweep.paper import FULL, FULL_LOAD, QUICK, distribution_fidelity, paper_grid
from qnet.sweep.running import as_begun, run_grid

from .options import JsonOption, ScenarioOptions, with_option_groups
from .streams import note
from .sweep import DaskOption, JobsOption, OutOption, conclude, spread, watched
from .tables import console, table


@with_option_groups
def paper(
    full: Annotated[
        bool, typer.Option("--full", help="Do all of it: every fidelity, 17 loads, 1,000 runs of each.")
    ] = False,
    topology: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this topology: symmetric, star, h, line or surfnet. Repeatable."),
    ] = None,
    runs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many runs to average for each point of a figure.")
    ] = None,
    out: OutOption = None,
    jobs: JobsOption = None,
    dask: DaskOption = None,
    json: JsonOption = False,
    *,
    changes: ScenarioOptions,
) -> None:
    """Redo the evaluation of Skrzypczyk and Wehner, for their three schedulers and qnet's own, and draw its figures.

    It takes a few minutes, and many hours with --full. The same command goes on after an interruption.
    With --set scheduler=NAME, a plug-in is drawn beside the four.
    """
    check_installation()
    with watched() as progress:
        names = [name.strip().casefold() for name in topology or []]
        make = partial(paper_grid, FULL if full else QUICK, names, runs, changes.overrides())
        results = run_grid(as_begun(make(), make, out, note), out, jobs, dask, progress, note)
        _draw(results)
    if not json:
        _print_table(results)
    conclude(results, json)


def _draw(results: Results) -> None:
    from qnet.figures.paper import draw_paper

    distributions = [
        row
        for row in results.points()
        if (row["status"], row["generate.load"], row["generate.fidelity"])
        == ("ok", FULL_LOAD, distribution_fidelity(row["topology"]))
    ]
    results.figures = draw_paper(results.summary, distributions, results.folder)


def _print_table(results: Results) -> None:
    rows = table("topology", "fidelity", "runs", *dict.fromkeys(row["scheduler"] for row in results.summary), left=2)
    loaded = (row for row in results.summary if row["generate.load"] == FULL_LOAD)
    for (name, fidelity), group in groupby(loaded, lambda row: (row["topology"], row["generate.fidelity"])):
        entries = list(group)
        runs = min(row["points"] for row in entries)
        rows.add_row(name, str(fidelity), str(runs), *(spread(row, "throughput", ".2f") for row in entries))
    print(f"Throughput in pairs/s at a load of {FULL_LOAD}:")
    console().print(rows)

"""From a grid to its results: run the points that are not yet done, and write the tables."""

import glob
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qnet.errors import InputError
from qnet.external.commands import Commands, External
from qnet.files.parsing.limits import FORMAT
from qnet.files.parsing.locations import Note
from qnet.installation import check_installation
from qnet.plugins.parcel import call_with
from qnet.programs.app import App, is_app, load_app
from qnet.text import file_name

from .cluster import connect, run_on_cluster
from .grid import Grid, Vary, make_grid
from .journal import JOURNAL, open_journal, stored_digest
from .local import call_in_child, cores, run_locally
from .measure import measure
from .results import Results

Progress = Callable[[int, int], None]  # told how many points are done, and how many there are


def _ignore(*_: object) -> None:
    pass


def sweep(
    source: Any,
    vary: Vary | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    seeds: int = 1,
    emulate: bool = False,
    capacity: bool = False,
    out: str | Path | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    figures: bool = True,
    external: Commands | External = None,
    external_device: Commands = None,
    external_timeout: float | None = None,
    progress: Progress = _ignore,
    note: Note = _ignore,
) -> Results:
    """Plan or emulate a scenario for every combination of the values in `vary`, each with `seeds` seeds.

    `source` and the keys are as for `load_scenario`. A value may be a plug-in's function. `fixed` replaces keys
    in every point. The same call again goes on where this one stopped. A point that fails raises nothing;
    see `Results.failures`. `capacity` adds each demand's `max_rate` and `best_fidelity`, as in `qnet.capacity`.
    Keys that move together form a tuple, as in `{("slot", "duration"): [(0.01, 10), (0.02, 20)]}`.
    `source` may also be an app's folder, whose programs then run at every point.
    The three `external` keywords are those of `qnet.run`, and need `emulate`.
    """
    check_installation()
    source = load_app(source) if is_app(source) else source
    emulate = emulate or isinstance(source, App)
    given = External.of(external, external_device, external_timeout)
    if (outside := given if given.commands else None) and not emulate:
        raise InputError("outside programs only take part in a run; add --emulate")
    vary = {key: list(values) if isinstance(values, Iterator) else values for key, values in (vary or {}).items()}

    def make(version: int, note: Note = _ignore) -> Grid:
        return replace(make_grid(source, vary, seeds, emulate, note, fixed, version, outside), capacity=capacity)

    grid = as_begun(make(FORMAT, note), make, out, note)
    if capacity and any(cell.document.get("control") == "distributed" for cell in grid.cells):
        raise InputError("--capacity is what a controller can promise, and distributed control has none; leave it out")
    results = run_grid(grid, out, jobs, dask, progress, note)
    if figures:
        from qnet.figures.sweep import draw_sweep

        leading = [key for key in grid.keys if key not in grid.followers]
        results.figures = draw_sweep(results.summary, leading, results.folder, grid.name, emulate, note)
    return results


def _folder(grid: Grid, out: str | Path | None) -> Path:
    """By default it is named after what it holds, so that the same command finds it again."""
    return Path("runs", f"{file_name(grid.name)[:60]}-sweep-{grid.digest[:8]}") if out is None else Path(out)


def as_begun(grid: Grid, make: Callable[[int], Grid], out: str | Path | None, note: Note) -> Grid:
    """The grid, or its form in an older scenario format if a sweep of that is stored. `make` gives it in a format."""
    for version in range(FORMAT - 1, 0, -1) if _may_be_older(grid, out) else ():
        with suppress(InputError):
            older = make(version)
            if stored_digest(_folder(older, out)) == older.digest:
                note(f"{_folder(older, out)} was begun in scenario format {version}, and goes on with its profiles")
                return older
    return grid


def _may_be_older(grid: Grid, out: str | Path | None) -> bool:
    """Whether another sweep lies where this one would, had it been begun in an older scenario format."""
    folder = _folder(grid, out)
    if stored := stored_digest(folder):
        return stored != grid.digest
    return out is None and any(folder.parent.glob(f"{glob.escape(folder.name[:-8])}*"))


def run_grid(
    grid: Grid,
    out: str | Path | None,
    jobs: int | None = None,
    dask: str | None = None,
    progress: Progress = _ignore,
    note: Note = _ignore,
) -> Results:
    if jobs is not None and (dask is not None or not isinstance(jobs, int) or jobs < 1):
        raise InputError("--jobs is the number of local workers: at least 1, and not for a Dask cluster")
    folder = _folder(grid, out)
    with ExitStack() as stack:
        client = None if dask is None else stack.enter_context(connect(dask, note))
        journal = stack.enter_context(open_journal(folder, grid))
        done, size = len(journal) - len(journal.failed), grid.size
        results = Results(grid, journal, resumed=done)
        if done:
            note(f"{folder} has {done:,} of the {size:,} points already")
        if others := " and ".join(sorted(journal.versions - {journal.version})):
            note(
                f"{folder} has points from qnet {others}, and {journal.version} may give other results; "
                f"{JOURNAL} tells them apart, and a new folder runs them all again"
            )
        tasks = (
            (
                point,
                partial(
                    call_with,
                    grid.cells[point.cell].plugins,
                    measure,
                    grid.cells[point.cell].document,
                    point.seed,
                    grid.emulate,
                    grid.per_demand,
                    grid.capacity,
                    grid.cells[point.cell].app,
                    grid.external,
                ),
            )
            for point in grid.points()
            if not journal.is_done(point)
        )
        if client is None:
            outcomes = run_locally(tasks, jobs or cores())
        else:
            outcomes = run_on_cluster(((point, partial(call_in_child, call)) for point, call in tasks), client)
        try:
            with closing(outcomes):
                progress(done, size)
                for point, row in outcomes:
                    journal.add(point, row)
                    progress(done := done + 1, size)
        except KeyboardInterrupt:
            note(f"stopped with {len(journal):,} of {size:,} points in {folder}; the same command goes on from there")
            raise
        finally:
            results._write_tables()
    return results

"""`qnet run`."""

import asyncio
import shlex
import sys
from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.live import Live

from qnet.api.emulation import Emulation
from qnet.emulation.folder import new_folder
from qnet.errors import InputError, RunError
from qnet.files import load_scenario, parse_fault
from qnet.installation import check_installation
from qnet.model import Scenario
from qnet.text import printable

from . import tables
from .options import JsonOption, print_json, until_interrupted
from .streams import note

_REFRESH = 0.25


class ClockChoice(StrEnum):
    realtime = "realtime"
    virtual = "virtual"


def run(
    scenario: Annotated[str, typer.Argument(help="A scenario or topology: a file or a built-in name.")] = "demo",
    clock: Annotated[ClockChoice | None, typer.Option(case_sensitive=False, help="[default: realtime]")] = None,
    in_process: Annotated[bool, typer.Option("--in-process", help="One process, on the virtual clock.")] = False,
    speed: Annotated[float, typer.Option(metavar="X", help="Emulated seconds per second, in real time.")] = 1.0,
    duration: Annotated[str | None, typer.Option(metavar="S", help="Emulated seconds, or `forever`.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="[default: a new folder under ./runs]")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier run in --out.")] = False,
    fault: Annotated[
        list[str] | None, typer.Option(metavar="SPEC", help='Such as "cut link=R1,R2 at=5". Repeatable.')
    ] = None,
    json: JsonOption = False,
) -> None:
    """Launch an emulation; without a scenario, the demo."""
    check_installation()
    given = {key: value for key, value in (("duration", duration), ("seed", seed)) if value is not None}
    loaded = _with_faults(load_scenario(scenario, given, note=note), fault or [])
    virtual = clock == ClockChoice.virtual or (clock is None and in_process)

    def emulation(folder: Path | None) -> Emulation:
        return Emulation(
            loaded,
            clock="virtual" if virtual else "realtime",
            in_process=in_process,
            speed=speed,
            out=folder,
            overwrite=overwrite,
        )

    emulation(out)  # the options are checked before a folder is made
    folder = out or new_folder(loaded.name)
    until_interrupted(_conduct(emulation(folder), folder, json))


def _with_faults(scenario: Scenario, specs: list[str]) -> Scenario:
    faults = list(scenario.faults)
    problems: list[str] = []
    for spec in specs:
        try:
            faults.append(parse_fault(spec, scenario.topology))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return replace(scenario, faults=tuple(faults))


async def _conduct(emulation: Emulation, folder: Path, json: bool) -> None:
    async with emulation:
        watcher = asyncio.create_task(_watch(emulation)) if sys.stderr.isatty() else None
        # An interrupted run still ends in order, with its summary. The `async with` reports one that broke.
        with suppress(asyncio.CancelledError, RunError):
            await emulation.advance()
        if watcher:
            watcher.cancel()
            await asyncio.wait([watcher])
        summary = await emulation.stop()
        if json:
            print_json(summary)
        elif summary["emulated_seconds"] or not summary["error"]:
            tables.console().print(tables.results(summary))
        where = f"The run is in {folder}", f"For a report: qnet report {shlex.quote(str(folder))}"
        print(*map(printable, where), sep="\n", file=sys.stderr if json else sys.stdout)
    if summary["violations"]:
        raise RunError(f"the audit found {summary['violation_count']} violations")


async def _watch(emulation: Emulation) -> None:
    terminal = Console(stderr=True)
    with Live(console=terminal, auto_refresh=False, transient=True) as live, suppress(RunError):
        while "injected" in (status := await emulation.summary()):
            rows = max(3, terminal.height - 14)
            live.update(tables.progress(status, emulation.scenario.duration, rows), refresh=True)
            await asyncio.sleep(_REFRESH + len(status["demands"]) / 1000)

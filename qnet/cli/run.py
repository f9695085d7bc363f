"""`qnet run`."""

import asyncio
import sys
from contextlib import AsyncExitStack, suppress
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.live import Live

from qnet.api.emulation import Emulation
from qnet.errors import RunError

from . import tables
from .external import ExternalOptions
from .launching import chosen_scenario, conclude, prepare
from .options import InProcessOption, LaunchOptions, ScenarioArgument, until_interrupted, with_option_groups
from .watch import WatchOptions

_REFRESH = 0.25
CLOCK_HELP = "On the real-time clock a second takes a second. The virtual clock jumps to whatever is due next."


class ClockChoice(StrEnum):
    realtime = "realtime"
    virtual = "virtual"


@with_option_groups
def run(
    scenario: ScenarioArgument = "demo",
    clock: Annotated[
        ClockChoice | None, typer.Option(case_sensitive=False, help=f"{CLOCK_HELP} [default: realtime]")
    ] = None,
    in_process: InProcessOption = False,
    *,
    launch: LaunchOptions,
    outside: ExternalOptions,
    page: WatchOptions,
) -> None:
    """Launch an emulation; without a scenario, the demo."""
    loaded = chosen_scenario(scenario, launch)
    clock = clock or (ClockChoice.virtual if in_process else ClockChoice.realtime)
    make = partial(Emulation, loaded, external=outside.chosen())
    emulation, folder = prepare(make, loaded.name, launch, clock=clock.value, in_process=in_process)
    until_interrupted(_run_to_end(emulation, folder, launch.json, page))


async def _run_to_end(emulation: Emulation, folder: Path, json: bool, page: WatchOptions) -> None:
    async with AsyncExitStack() as serving, emulation:
        await page.serve(serving, folder, json)
        progress = asyncio.create_task(_show_progress(emulation)) if sys.stderr.isatty() else None
        # An interrupted run still ends in order, with its summary. One that broke is reported below.
        with suppress(asyncio.CancelledError, RunError):
            await emulation.advance()
        if progress:
            progress.cancel()
            await asyncio.wait([progress])
        conclude(await emulation.stop(), folder, json)


async def _show_progress(emulation: Emulation) -> None:
    terminal = Console(stderr=True)
    with Live(console=terminal, auto_refresh=False, transient=True) as live, suppress(RunError):
        while "injected" in (status := await emulation.summary()):
            rows = max(3, terminal.height - 14)
            live.update(tables.progress(status, emulation.scenario.duration, rows), refresh=True)
            await asyncio.sleep(_REFRESH + len(status["demands"]) / 1000)

"""`qnet chaos`."""

import os
import shlex
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import track

from qnet.chaos import Finding, campaign, shrink
from qnet.chaos.campaign import known_in_chaos, refuse_if_idle
from qnet.errors import RunError
from qnet.model.fault import FAULT_KEYS
from qnet.programs.running import scenario_for
from qnet.text import printable

from .app import AppOptions, command_options
from .expectations import ExpectOption, expecting
from .external import ExternalOptions
from .options import JsonOption, ScenarioOptions, print_json, with_option_groups
from .streams import note

_MOST_SHRUNK = 5


@with_option_groups
def chaos(
    scenario: Annotated[str, typer.Argument(help="A scenario with demands, or an app's folder.")] = "demo",
    runs: Annotated[int, typer.Option(min=1, metavar="N", help="How many runs to make.")] = 100,
    seed: Annotated[
        int, typer.Option(min=0, metavar="N", help="The first run's seed. Each further run takes the next.")
    ] = 1,
    faults: Annotated[int, typer.Option(min=1, metavar="N", help="The most faults in one run.")] = 6,
    demands: Annotated[
        int, typer.Option(min=0, metavar="N", help="Add up to this many random demands, with packets and priorities.")
    ] = 0,
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many runs at once. [default: one per core]")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where failing scenarios are written.")] = Path("runs/chaos"),
    expect: ExpectOption = None,
    json: JsonOption = False,
    *,
    changes: ScenarioOptions,
    programs: AppOptions,
    outside: ExternalOptions,
) -> None:
    """Run a scenario under random faults, and check that each run obeys its schedule, recovers and is as expected.

    A run that fails is shrunk to the fewest and shortest faults, and written as a scenario that `qnet run` replays.
    An app's programs must get the same pairs at both ends, must not hang, and may raise only errors that faults cause.
    """
    app = programs.load_if_app(scenario)
    app = app and app.with_network()
    loaded = scenario_for(app, changes.overrides(), note) if app else changes.load(scenario)
    refuse_if_idle(loaded, app)
    loaded = expecting(loaded, expect, known_in_chaos(loaded, app))
    terminal = Console(stderr=True)
    jobs = jobs or min(os.cpu_count() or 1, 1 + runs // 20)
    external = outside.chosen()
    findings = campaign(loaded, range(seed, seed + runs), faults, jobs, app, most_demands=demands, external=external)
    thrown = Counter(dict.fromkeys(FAULT_KEYS, 0))
    failures: list[tuple[Finding, Path]] = []
    for finding in track(findings, "chaos", runs, console=terminal, transient=True, disable=not terminal.is_terminal):
        thrown.update(fault.kind for fault in finding.scenario.faults)
        if finding.problems:
            kept = shrink(finding) if len(failures) < _MOST_SHRUNK else finding
            failures.append((kept, kept.save(out)))

    clean = runs - len(failures)
    if json:
        listed = [_as_json(*failure) for failure in failures]
        print_json(
            {"format": 1, "runs": runs, "clean": clean, "faults": dict(sorted(thrown.items())), "failures": listed}
        )
    else:
        print(f"{clean} of {runs} runs are clean, under {thrown.total()} faults.")
        command = (
            ["app", "--in-process", scenario, *command_options(app), "--scenario"] if app else ["run", "--in-process"]
        )
        plugins = [word for each in changes.plugin or () for word in ("--plugin", each)]
        for finding, path in failures[:_MOST_SHRUNK]:
            replay = f"  qnet {shlex.join([*command, str(path), *plugins, *external.as_options()])}"
            print(*map(printable, [*str(finding).splitlines(), replay]), sep="\n")
    if failures:
        raise RunError(f"{len(failures)} of {runs} runs failed; their scenarios are in {out}")


def _as_json(finding: Finding, path: Path) -> dict[str, Any]:
    problems = [str(problem) for problem in finding.problems[:10]]
    return {"seed": finding.scenario.seed, "problems": problems, "faults": finding.faults, "scenario": str(path)}

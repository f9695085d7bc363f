"""Whether an app came through a run with faults: its pairs were aligned, and it did not hang or crash."""

import asyncio
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from qnet.auditing.summary import Summary
from qnet.errors import DemandError, InputError, QubitLost, RunError, SessionError
from qnet.external.commands import External
from qnet.model import Scenario
from qnet.programs.app import App
from qnet.programs.running import AppRun
from qnet.trace.records import read_trace

from .problem import Problem, problems_in

# A program may end with one of these: it is how the API tells of a fault.
_FROM_FAULTS = tuple(error.__name__ for error in (QubitLost, DemandError, SessionError, TimeoutError))


def with_app_duration(app: App, scenario: Scenario, external: External) -> Scenario:
    """The scenario, as long as the app takes without faults. Random faults then fall within its run."""
    run = AppRun(app, replace(scenario, faults=()), quiet=True, in_process=True, listen=False, external=external)
    summary = asyncio.run(run.run())
    if summary["error"]:
        raise InputError(f"{app.folder}: it fails even without faults: {summary['error']}")
    return replace(scenario, duration=summary["emulated_seconds"] or scenario.settings.slot)


def judge_app(app: App, scenario: Scenario, external: External) -> tuple[Summary | None, list[Problem]]:
    """Run the app in-process until it ends, and return its summary and what went wrong."""
    with TemporaryDirectory() as folder:
        run = AppRun(
            app,
            replace(scenario, duration=None),
            quiet=True,
            in_process=True,
            listen=False,
            out=folder,
            external=external,
        )
        try:
            summary = asyncio.run(run.run())
        except RunError as error:
            return None, [Problem("crash", str(error))]
        problems = problems_in(summary) + misaligned_pairs(Path(folder))
    for role, raised in run.failures.items():
        if raised.partition(":")[0] not in _FROM_FAULTS:
            problems.append(Problem("crash", f"{role} raised {raised}"))
    return summary, problems + ([Problem("hang", run.hang)] if run.hang and not run.failures else [])


def misaligned_pairs(folder: Path) -> list[Problem]:
    """From the trace: each place in a session must hold the same pair at both ends, and no pair two places."""
    problems = []
    pair_at: dict[tuple[str, int], int] = {}
    place_of: dict[tuple[str, int], tuple[str, int]] = {}
    for record in read_trace(folder, type="half"):
        demand, pair, session, index = (record.fields[key] for key in ("demand", "pair", "session", "index"))
        if pair < 0:  # an end that lost a packet in a restart does not know the ids of its early pairs
            continue
        place = session, index
        if pair_at.setdefault(place, pair) != pair or place_of.setdefault((demand, pair), place) != place:
            detail = f"at {record.time:.3f} s, {record.sender} handed over {demand}:{pair} as pair {index} of {session}"
            problems.append(Problem("misaligned", detail))
    return problems

"""The result of one run with faults."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path

from qnet.auditing.summary import Summary
from qnet.emulation.folder import write_json
from qnet.exhaustion import cannot_write
from qnet.external.commands import External
from qnet.files import dump_scenario
from qnet.model import Fault, Scenario
from qnet.model.fault import TIME_KEYS
from qnet.programs.app import App
from qnet.text import file_name, plain_number

from .apps import judge_app
from .judge import judge_run
from .problem import Problem

Check = Callable[[Summary], object]


@dataclass(frozen=True)
class Finding:
    """The result of one run with random faults. As text, it is its first problem and its faults."""

    scenario: Scenario
    """The scenario, with the faults that were drawn."""
    problems: list[Problem]
    """What went wrong. A clean run has none."""
    app: App | None = None
    """The programs that ran on it, if any."""
    summary: Summary | None = field(default=None, repr=False, compare=False)
    """The run's summary, or None if it crashed."""
    check: Check | None = None
    """The user's own test, if the run was put to one."""
    external: External = field(default_factory=External)
    """The outside programs that took part."""
    added: tuple[str, ...] = ()
    """The ids of the random demands that were added to the scenario's own."""

    @property
    def faults(self) -> list[str]:
        """Each fault as `--fault` takes it."""
        return [" ".join([str(fault), *_times(fault)]) for fault in self.scenario.faults]

    def save(self, folder: str | Path) -> Path:
        """Write its scenario to a new file in this folder, for `qnet run` to replay."""
        stem = f"{file_name(self.scenario.name)}-seed-{self.scenario.seed}"
        path = next(p for n in count(1) if not (p := Path(folder, f"{stem}{f'-{n}' * (n > 1)}.json")).exists())
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_json(path, dump_scenario(self.scenario, values=True))
        except OSError as error:
            raise cannot_write(f"{path} (the scenario of failing seed {self.scenario.seed})", error) from None
        return path

    def __str__(self) -> str:
        faults = self.faults or ["It fails with no fault at all." if self.problems else "It has no faults."]
        head = f"Seed {self.scenario.seed}: {self.problems[0] if self.problems else 'clean'}"
        added = [demand for demand in dump_scenario(self.scenario)["demands"] if demand["id"] in self.added]
        demands = (" ".join(["demand", *(f"{key}={value}" for key, value in each.items())]) for each in added)
        return "\n  ".join([head, *faults, *demands])


def _times(fault: Fault) -> list[str]:
    values = ((key, getattr(fault, key)) for key in (*TIME_KEYS, "announced"))
    return [f"{key}={plain_number(value, 12)}" for key, value in values if value or key == "at"]


def examine(scenario: Scenario, app: App | None = None, external: External | None = None) -> Finding:
    external = external or External()
    summary, problems = judge_app(app, scenario, external) if app else judge_run(scenario, external)
    return Finding(scenario, problems, app, summary, external=external)


def checked(finding: Finding, check: Check | None) -> Finding:
    """A check that only asserts returns None, so that is a pass."""
    if check is None or finding.summary is None:
        return finding
    name = getattr(check, "__name__", "the check")
    try:
        verdict = check(finding.summary)
        failures = [] if verdict is None or verdict else [f"{name} returned {verdict!r}"]
    except AssertionError as error:
        failures = [f"{name}: {str(error) or 'an assertion failed'}"]
    return replace(finding, problems=[*finding.problems, *(Problem("check", text) for text in failures)], check=check)

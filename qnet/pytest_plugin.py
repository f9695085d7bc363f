"""The `qnet_run` fixture. pytest loads this wherever qnet is installed, so it imports the rest only when used."""

import shlex
from itertools import count
from pathlib import Path
from typing import Any

import pytest

import qnet


class Runner:
    """What the `qnet_run` fixture gives: call it for one run, or call its `chaos` for many with random faults."""

    def __init__(self, tmp_path: Path) -> None:
        self._tmp_path = tmp_path
        self.folder: Path | None = None
        """The folder of the latest run, with its trace. It is in the test's temporary folder."""

    def __call__(self, source: Any = "demo", **options: Any) -> dict[str, Any]:
        """Run a scenario as `qnet.run` does, or an app as `qnet.run_app` does, and return its summary.

        The test fails if the run breaks, the audit finds a violation or an expectation does not hold.
        """
        __tracebackhide__ = True
        from qnet.chaos.problem import problems_in
        from qnet.programs.app import is_app

        fresh = next(path for n in count(1) if not (path := self._tmp_path / f"qnet-run-{n}").exists())
        self.folder = Path(options.pop("out", None) or fresh)
        try:
            summary = (qnet.run_app if is_app(source) else qnet.run)(source, out=self.folder, **options)
        except qnet.RunError as error:
            problems = [f"crash: {error}"]
        else:
            problems = [str(problem) for problem in problems_in(summary)]
        if problems:
            pytest.fail("\n".join([*problems, f"For a report: qnet report {shlex.quote(str(self.folder))}"]))
        return summary

    def chaos(self, source: Any = "demo", *, runs: int = 20, **options: Any) -> None:
        """Fail the test with the smallest faults that break the scenario. It takes what `qnet.chaos.hunt` takes."""
        __tracebackhide__ = True
        from qnet.chaos import hunt

        if finding := hunt(source, runs=runs, **options):
            pytest.fail(f"{finding}\nIts scenario is {finding.save(self._tmp_path)}")


@pytest.fixture
def qnet_run(tmp_path: Path) -> Runner:
    """Run a qnet scenario or app, and fail the test if the run is unsound or breaks an expectation."""
    return Runner(tmp_path)

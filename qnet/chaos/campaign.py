"""Many runs with random faults."""

from collections.abc import Generator, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from multiprocessing import active_children, get_context
from typing import Any

from qnet.errors import InputError, RunError
from qnet.external.commands import Commands, External
from qnet.files import load_scenario
from qnet.files.scenarios.expectations import Known, check_expectations, known_of
from qnet.model import Scenario
from qnet.model.expectation import Expectation
from qnet.plugins import pack, unpack, used_by
from qnet.programs.app import App, is_app, load_app
from qnet.programs.running import scenario_for

from .apps import with_app_duration
from .draw import random_demands, with_random_faults
from .finding import Check, Finding, checked, examine
from .judge import without_faults
from .shrinking import shrink

_SETTLING_PERIODS = 5  # left free of faults at the end of a run that keeps the scenario's duration


def hunt(
    source: Any = "demo",
    *,
    check: Check | None = None,
    runs: int = 100,
    seed: int = 1,
    most_faults: int = 6,
    most_demands: int = 0,
    jobs: int = 1,
    external: Commands = None,
    external_device: Commands = None,
    external_timeout: float | None = None,
    **keys: Any,
) -> Finding | None:
    """Look for faults that break a scenario or an app, as `qnet chaos` does. Return the first find, shrunk, or None.

    `check` is your own test of each run's summary; it fails a run by returning False or raising AssertionError.
    `keys` replace the scenario's, as in `expect=["faults.*.pairs_lost < 5"]` or `scheduler=my_function`.
    The three keywords for outside programs are those of `Emulation`.
    """
    numbers = {"runs": runs, "seed": seed, "most_faults": most_faults, "most_demands": most_demands, "jobs": jobs}
    for name, value in numbers.items():
        least = int(name not in ("seed", "most_demands"))
        if not isinstance(value, int) or value < least:
            raise InputError(f"{name}: it must be a whole number of at least {least}, not {value!r}")
    app = load_app(source).with_network() if is_app(source) else None
    scenario = scenario_for(app, keys) if app else load_scenario(source, keys)
    refuse_if_idle(scenario, app)
    outside, seeds = External.of(external, external_device, external_timeout), range(seed, seed + runs)
    findings = campaign(
        scenario, seeds, most_faults, jobs, app, most_demands=most_demands, check=check, external=outside
    )
    with closing(findings):
        found = next((finding for finding in findings if finding.problems), None)
    return found and shrink(found)


def known_in_chaos(scenario: Scenario, app: App | None) -> Known:
    """What an expectation may name. The faults differ from run to run, so only `*` reaches them."""
    return replace(known_of(scenario, list(app.programs) if app else ()), faults=0)


def refuse_if_idle(scenario: Scenario, app: App | None) -> None:
    if not (scenario.demands or app):
        raise InputError(f"{scenario.name}: it has no demands, so no fault could harm anything")


def campaign(
    scenario: Scenario,
    seeds: Iterable[int],
    most_faults: int = 6,
    jobs: int = 1,
    app: App | None = None,
    *,
    most_demands: int = 0,
    check: Check | None = None,
    external: External | None = None,
) -> Generator[Finding, None, None]:
    """One finding per seed, in their order. `check` is as for `hunt`, and is always called in this process."""
    if check is not None and not callable(check):
        raise InputError(f"check: it must be a function of the summary, not {check!r}")
    check_expectations(scenario.expect, known_in_chaos(scenario, app))
    if most_demands and not scenario.demands:
        raise InputError(f"{scenario.name}: random demands are modelled on the scenario's own, and it has none")
    external = external or External()
    scenario = external.applied_to(scenario)
    if app:
        scenario = with_app_duration(app, scenario, external)
    elif external.commands:
        try:
            without_faults(scenario, external)
        except RunError as error:
            raise RunError(f"{scenario.name} fails even without faults: {error}") from None
    trial = _Trial(scenario, app, external, most_faults, most_demands, check is not None)
    with closing(_spread(trial, seeds, jobs)) as findings:
        for finding in findings:
            yield finding if finding.problems else checked(finding, check)


@dataclass(frozen=True)
class _Trial:
    """One seed's faults, and the one or two runs that judge them.

    Recovery is judged on a run that goes on long after the last fault, and so are expectations on `faults`. The other
    expectations and a user's check speak of the scenario as it was written, so they get a run of its own duration.
    """

    scenario: Scenario
    app: App | None
    external: External
    most_faults: int
    most_demands: int
    has_check: bool

    def __call__(self, seed: int) -> Finding:
        added = random_demands(self.scenario, seed, self.most_demands)
        finding = self._judge(replace(self.scenario, demands=self.scenario.demands + added), seed)
        # Each of the two runs judges only some expectations, but a replay should show them all.
        scenario = replace(finding.scenario, expect=self.scenario.expect)
        return replace(finding, scenario=scenario, added=tuple(demand.id for demand in added))

    def _judge(self, scenario: Scenario, seed: int) -> Finding:
        app, duration = self.app, scenario.duration
        draw = partial(with_random_faults, scenario, seed, self.most_faults)
        run = partial(examine, app=app, external=self.external)
        if app:
            ends = list(combinations(dict.fromkeys(app.placed_on(scenario.topology).values()), 2))
            return run(replace(draw(ends=ends), duration=None))
        on_faults = tuple(text for text in scenario.expect if Expectation.parse(text).path[0] == "faults")
        others = tuple(text for text in scenario.expect if text not in on_faults)
        if duration is None or not (others or self.has_check):
            return run(draw())
        end_by = max(duration / 2, duration - _SETTLING_PERIODS * scenario.settings.reconfiguration)
        faulty = draw(end_by=end_by)
        long = run(replace(faulty, expect=on_faults))
        if long.problems:
            return long
        # This run has all of the scenario's maintenance, also what is planned for after the random faults.
        planned = tuple(fault for fault in scenario.faults if fault.kind == "maintenance")
        drawn = with_random_faults(replace(scenario, faults=()), seed, self.most_faults, end_by=end_by).faults
        return run(replace(faulty, faults=drawn + planned, expect=others, duration=duration))


def _spread(trial: _Trial, seeds: Iterable[int], jobs: int) -> Generator[Finding, None, None]:
    if jobs == 1:
        yield from map(trial, seeds)
        return
    others, plugins = set(active_children()), pack(used_by(trial.scenario))
    pool = ProcessPoolExecutor(jobs, get_context("spawn"), initializer=unpack, initargs=(plugins,))
    try:
        yield from pool.map(trial, seeds)
    except BaseException:
        for worker in set(active_children()) - others:  # the pool would wait for a plug-in that hangs
            worker.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)

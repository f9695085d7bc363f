"""From an app to its run: the network, the roles, and the summary with their results."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

from qnet.api.emulation import Emulation, blocking
from qnet.api.role_settings import DEFAULT_FIDELITY, DEFAULT_RATE
from qnet.api.values import encode_value
from qnet.auditing.summary import Summary
from qnet.emulation.folder import APP_RESULTS, SUMMARY, write_json
from qnet.errors import InputError, ProgramError
from qnet.files.parsing.locations import Note
from qnet.files.scenarios.expectations import check_expectations, known_of
from qnet.files.scenarios.reader import load
from qnet.model import Scenario
from qnet.model.expectation import with_expectations

from . import groups
from .app import App, load_app
from .coordinator import Coordinator
from .netqasm.layouts import write_results
from .turns import RoleSpec


def scenario_for(app: App, overrides: Mapping[str, Any], note: Note | None = None) -> Scenario:
    """The app's network. A run lasts until its programs end, unless a duration is written down."""
    overrides = app.overrides | dict(overrides)
    if isinstance(app.network, Scenario) and not overrides:
        return app.network
    if note:
        for text in app.notes:
            note(text)
    loaded = load(app.network, overrides, note, more_demands=True)
    # A run's own scenario records what its programs did. Here they run again, and make their demands themselves.
    recorded = loaded.scenario.requested_demands
    demands = tuple(demand for demand in loaded.scenario.demands if demand.id not in recorded)
    scenario = replace(loaded.scenario, demands=demands, application_messages=())
    they_ended_it = loaded.scenario.application_messages and "duration" not in overrides
    return scenario if loaded.has_duration and not they_ended_it else replace(scenario, duration=None)


class AppRun:
    """One run of an app. `options` are those of `Emulation`; with `quiet`, programs print to standard error.

    `results` gives the summary's rounds, in place of what the roles return.
    """

    def __init__(
        self,
        app: App,
        scenario: Scenario,
        *,
        quiet: bool = False,
        results: Callable[[], list[dict[str, Any]]] | None = None,
        **options: Any,
    ) -> None:
        self._results = results
        self._app, self._quiet, self._in_process = app, quiet, options.get("in_process", False)
        self._nodes = app.placed_on(scenario.topology)
        self._is_kept = options.get("out") is not None and not app.mains
        if self._is_kept and app.folder.resolve().is_relative_to(Path(options["out"]).resolve()):
            raise InputError(f"{options['out']}: the app itself is there; keep the run in another folder")
        check_expectations(scenario.expect, known_of(scenario, list(app.programs)))
        self.emulation = Emulation(scenario, **options)
        self.summary: Summary | None = None
        self.failures: dict[str, str] = {}  # what each role that failed has raised
        self.hang = ""  # who waited for what, if the programs did not end
        self.inspected = False  # whether a program has asked for the state of a qubit

    async def run(self, before_start: Callable[[], Awaitable[None]] | None = None) -> Summary:
        """A program's failure is in the summary's `error`. If this is cancelled, `summary` has what was done."""
        app = self._app
        async with self.emulation as network:
            if self._is_kept:
                app.save(network.folder, self._nodes, network.scenario.duration)
            if before_start:
                await before_start()
            coordinator = Coordinator(network, self._nodes, app.rounds, endless=network.scenario.duration is None)
            group = partial(groups.in_this_process, mains=app.mains) if self._in_process else groups.as_processes
            try:
                async with group(list(map(self._spec, app.programs)), coordinator.on_status, self._quiet) as roles:
                    await coordinator.run(roles)
                await network.advance(0)  # the nodes take what the roles said last
            finally:
                self.failures = {role: result.error for role, result in coordinator.failures.items()}
                self.inspected = coordinator.inspected
                summary, self.hang = await network.stop(), coordinator.hang
                self.summary = summary | {
                    "error": summary["error"] or coordinator.error,
                    "results": self._results() if self._results else coordinator.results,
                }
                self.summary = with_expectations(self.summary, network.scenario.expect)
                write_json(network.folder / SUMMARY, self.summary)
                if app.is_netqasm:
                    write_results(network.folder / APP_RESULTS, coordinator.results)
        return self.summary

    def _spec(self, role: str) -> RoleSpec:
        app = self._app
        return RoleSpec(
            role=role,
            path=str(app.programs[role].absolute()),
            inputs=encode_value(app.inputs.get(role, {})),
            nodes=self._nodes,
            fidelity=DEFAULT_FIDELITY if app.fidelity is None else app.fidelity,
            rate=DEFAULT_RATE if app.rate is None else app.rate,
            rounds=app.rounds,
            seed=self.emulation.scenario.seed,
            run=self.emulation._info,
        )


def run_app(
    folder: str | Path,
    scenario: Any = None,
    *,
    roles: Mapping[str, str] | None = None,
    inputs: Mapping[str, Any] | None = None,
    fidelity: float | None = None,
    rate: float | None = None,
    rounds: int | None = None,
    **options: Any,
) -> Summary:
    """Run the programs in a folder, as `qnet app` does, and return the run's summary with their `results`.

    `inputs` has keys such as "alice.theta". `options` are those of `qnet.run`, so they may replace scenario keys too.
    If a program fails, or the programs wait for each other, it raises ProgramError, which has the `summary`.
    """
    app = load_app(folder).changed(
        scenario=scenario, roles=roles, inputs=inputs, fidelity=fidelity, rate=rate, rounds=rounds
    )
    app = app.with_network()
    launch = {key: options.pop(key) for key in signature(Emulation).parameters if key in options}
    launch.setdefault("in_process", launch.get("clock", "virtual") == "virtual")
    summary = blocking(AppRun(app, scenario_for(app, options), **launch).run)
    if summary["error"]:
        raise ProgramError(summary["error"], summary)
    return summary

"""`qnet app`."""

import asyncio
import json
from contextlib import AsyncExitStack
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from qnet.api.role_settings import DEFAULT_FIDELITY
from qnet.errors import InputError, RunError
from qnet.model import NodeHardware, Scenario
from qnet.model.hardware import LIFETIMES
from qnet.programs.app import App, is_app, load_app, parse_input
from qnet.programs.running import AppRun, scenario_for
from qnet.text import printable

from .launching import conclude, prepare, with_faults
from .options import InProcessOption, LaunchOptions, raise_if_unsound, until_interrupted, with_option_groups
from .run import CLOCK_HELP, ClockChoice
from .streams import note
from .watch import WatchOptions

_SHOWN_ROUNDS = 20
_POOR_FIDELITY = 0.7


@dataclass(frozen=True)
class AppOptions:
    """The options of every command that runs an app."""

    network: Annotated[
        str | None,
        typer.Option(
            "--scenario",
            metavar="FILE",
            help="The network to run an app on. [default: the app's own, or noiseless links]",
        ),
    ] = None
    role: Annotated[
        list[str] | None,
        typer.Option(metavar="ROLE=NODE", help="Run one of an app's programs at this end node. Repeatable."),
    ] = None
    inputs: Annotated[
        list[str] | None,
        typer.Option(
            "--input", metavar="ROLE.NAME=VALUE", help="Pass an argument to a program's main function. Repeatable."
        ),
    ] = None
    fidelity: Annotated[
        float | None,
        typer.Option(
            metavar="F", help="The least fidelity of an app's pairs, where its programs give none. [default: 0.5]"
        ),
    ] = None
    rate: Annotated[
        float | None,
        typer.Option(metavar="R", help="The least pairs per second for an app, where its programs give none."),
    ] = None
    rounds: Annotated[int | None, typer.Option(min=1, metavar="N", help="How many times to run an app's programs.")] = (
        None
    )

    def load(self, folder: Path) -> App:
        inputs = _assignments("--input", self.inputs, "alice.theta=0.3")
        return load_app(folder).changed(
            scenario=self.network,
            roles=_assignments("--role", self.role, "alice=A"),
            inputs={key: parse_input(text) for key, text in inputs.items()},
            fidelity=self.fidelity,
            rate=self.rate,
            rounds=self.rounds,
        )

    def load_if_app(self, source: str) -> App | None:
        """For a command that takes a scenario or an app."""
        if is_app(source):
            return self.load(Path(source))
        if self != AppOptions():
            flags = "--scenario, --role, --input, --fidelity, --rate and --rounds"
            raise InputError(f"{source}: it is not a folder with programs, and {flags} are only for one")
        return None


def command_options(app: App) -> list[str]:
    """The options that run this app again, but for its network."""
    given = [("--role", f"{role}={node}") for role, node in app.nodes.items()]
    given += [("--input", f"{role}.{name}={v!r}") for role, values in app.inputs.items() for name, v in values.items()]
    numbers = {"--fidelity": app.fidelity, "--rate": app.rate, "--rounds": app.rounds}
    return [str(word) for pair in (*given, *numbers.items()) if pair[1] is not None for word in pair]


def _assignments(option: str, given: list[str] | None, example: str) -> dict[str, str]:
    values: dict[str, str] = {}
    for text in given or ():
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals):
            raise InputError(f"{option} {text}: write it as in {option} {example}")
        if key in values:
            raise InputError(f"{option} {key}: it is given twice")
        values[key] = value
    return values


@with_option_groups
def app(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A folder with app_ROLE.py for each role, or an earlier run of one.")
    ],
    clock: Annotated[ClockChoice, typer.Option(case_sensitive=False, help=CLOCK_HELP)] = ClockChoice.virtual,
    in_process: InProcessOption = False,
    *,
    options: AppOptions,
    launch: LaunchOptions,
    page: WatchOptions,
) -> None:
    """Run quantum programs on an emulated network, until they end.

    An app is a folder of programs. Each program plays a role, such as alice, and runs at an end node.
    """
    chosen = options.load(folder).with_network()
    overrides = launch.overrides({"duration": launch.duration, "seed": launch.seed})
    loaded = with_faults(scenario_for(chosen, overrides, note), launch, list(chosen.programs))
    make = partial(AppRun, chosen, loaded, quiet=launch.json)
    run, out = prepare(make, folder.resolve().name, launch, clock=clock.value, in_process=in_process)
    until_interrupted(_run_to_end(run, out, launch.json, page))


async def _run_to_end(run: AppRun, folder: Path, as_json: bool, page: WatchOptions) -> None:
    async with AsyncExitStack() as serving:
        try:
            await run.run(before_start=lambda: page.serve(serving, folder, as_json))
        except (asyncio.CancelledError, RunError):  # an interrupted or broken run still has its summary
            if run.summary is None:
                raise
        assert run.summary
        try:
            if not as_json:
                _print_results(run.summary["results"])
            _note_poor_pairs(run.summary["demands"])
            if run.inspected and len(run.summary["results"]) == 1 and _is_sampled(run.emulation.scenario):
                note("noise is sampled, so a state is that of one round; average over --rounds, or use --formalism dm")
            conclude(run.summary, folder, as_json)
        except BrokenPipeError:  # it must not hide a real failure
            raise_if_unsound(run.summary)


def _is_sampled(scenario: Scenario) -> bool:
    """Whether chance can change the state of a program's qubits."""
    noisy = (*LIFETIMES, *(field.name for field in fields(NodeHardware) if field.name.endswith("_error")))
    return scenario.formalism == "ket" and (
        any(fidelity < 1 for link in scenario.topology.links for fidelity, _ in link.capabilities)
        or any(getattr(node.hardware, key) for node in scenario.topology.nodes for key in noisy)
    )


def _note_poor_pairs(demands: list[dict[str, Any]]) -> None:
    """A noisy network serves the default fidelity with its cheapest pairs, on which results look like chance."""
    promised = [d["fidelity"]["promised"] for d in demands if d["asked"]["fidelity"] == DEFAULT_FIDELITY]
    if (least := min(filter(None, promised), default=1.0)) < _POOR_FIDELITY:
        note(f"the pairs were promised a fidelity of only {least:.2f}; --fidelity asks for better ones")


def _print_results(results: list[dict[str, Any]]) -> None:
    for number, result in enumerate(results[:_SHOWN_ROUNDS], 1):
        for role, value in result.items():
            if value is None:
                continue
            text = json.dumps(value, ensure_ascii=False)
            text = text if len(text) <= 400 else f"{text[:400]}… (all of it is in summary.json)"
            print(printable(f"{f'round {number}  ' * (len(results) > 1)}{role}: {text}"))
    if len(results) > _SHOWN_ROUNDS:
        print(f"and {len(results) - _SHOWN_ROUNDS:,} more rounds, which are in summary.json")
    print()

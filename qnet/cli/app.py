"""`qnet app`."""

import asyncio
import json
from contextlib import AsyncExitStack
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from qnet.errors import InputError, RunError
from qnet.programs.app import App, is_app, load_app, parse_input, script_in
from qnet.programs.running import AppRun, scenario_for
from qnet.text import printable

from .app_notes import note_poor_pairs, note_sampled_state
from .external import ExternalOptions
from .launching import conclude, prepare, with_faults
from .options import InProcessOption, LaunchOptions, raise_if_unsound, until_interrupted, with_option_groups
from .run import CLOCK_HELP, ClockChoice
from .script import run_script
from .streams import note
from .watch import WatchOptions

_SHOWN_ROUNDS = 20
_SCRIPT_REMEDIES = {
    "--input": "whose own arguments go after --",
    "--rounds": "which gives run() its num_times",
    "--watch": "whose run `qnet watch DIR` plays back afterwards",
    "--clock": "which runs on the virtual clock",
}


class FormalismChoice(StrEnum):
    KET, DM = "ket", "dm"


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
        if script_in(Path(source)):
            raise InputError(f"{source}: a SquidASM script only runs with `qnet app`")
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
        Path,
        typer.Argument(
            metavar="DIR_OR_SCRIPT",
            help="A folder with app_ROLE.py for each role, an earlier run of one, or a SquidASM script or its folder.",
        ),
    ],
    arguments: Annotated[
        list[str] | None, typer.Argument(metavar="[-- ARGS]", help="The arguments of a SquidASM script.")
    ] = None,
    clock: Annotated[ClockChoice, typer.Option(case_sensitive=False, help=CLOCK_HELP)] = ClockChoice.virtual,
    in_process: InProcessOption = False,
    formalism: Annotated[
        FormalismChoice | None,
        typer.Option(
            case_sensitive=False,
            help="Sample noise on state vectors, or keep density matrices. [default: ket, or what a script sets]",
        ),
    ] = None,
    *,
    options: AppOptions,
    launch: LaunchOptions,
    outside: ExternalOptions,
    page: WatchOptions,
) -> None:
    """Run quantum programs on an emulated network, until they end.

    An app is a folder of programs. Each program plays a role, such as alice, and runs at an end node.
    A SquidASM script runs as it would with `python`.
    """
    flags = {"duration": launch.duration, "seed": launch.seed, "formalism": formalism and formalism.value}
    overrides = launch.overrides(flags)
    if script := script_in(folder.expanduser()):
        refused = {"--input": options.inputs, "--rounds": options.rounds, "--watch": page.watch}
        for flag in (flag for flag, given in (refused | {"--clock": clock != ClockChoice.virtual}).items() if given):
            raise InputError(f"{flag}: it is not for a SquidASM script, {_SCRIPT_REMEDIES[flag]}")
        roles = _assignments("--role", options.role, "Alice=A")
        terms: dict[str, Any] = {"network": options.network, "fidelity": options.fidelity, "rate": options.rate}
        terms["external"] = outside.chosen()
        run_script(script, arguments or [], launch, overrides, enter=folder.is_dir(), nodes=roles, **terms)
        return
    if arguments:
        raise InputError(f"{arguments[0]}: only a SquidASM script takes arguments; an app takes --input")
    chosen = options.load(folder).with_network()
    loaded = with_faults(scenario_for(chosen, overrides, note), launch, list(chosen.programs))
    make = partial(AppRun, chosen, loaded, quiet=launch.json, external=outside.chosen())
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
            note_poor_pairs(run.summary["demands"])
            if run.inspected and len(run.summary["results"]) == 1:
                note_sampled_state(run.emulation.scenario, "--rounds")
            conclude(run.summary, folder, as_json)
        except BrokenPipeError:  # it must not hide a real failure
            raise_if_unsound(run.summary)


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

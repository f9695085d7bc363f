"""What several commands share."""

import asyncio
import inspect
import json
import signal
import sys
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass, is_dataclass
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from qnet.errors import InputError, RunError
from qnet.text import printable

from .expectations import ExpectOption, raise_if_unexpected

if TYPE_CHECKING:
    from qnet.model import Scenario

JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
RunOption = Annotated[
    Path | None, typer.Option("--run", metavar="DIR", help="The run's folder. Needed when several are live.")
]
BusOption = Annotated[
    str | None, typer.Option("--bus", metavar="HOST:PORT", help="In place of --run: the address of a `qnet bus`.")
]
KeyOption = Annotated[
    Path | None,
    typer.Option("--key", metavar="FILE", help="Your key for the bus, if it needs one. `qnet keys` makes them."),
]
InProcessOption = Annotated[
    bool, typer.Option("--in-process", help="Run all nodes in one process, on the virtual clock. It is the quickest.")
]

ScenarioArgument = Annotated[str, typer.Argument(help="A scenario or topology file, or the name of a built-in one.")]
PluginOption = Annotated[
    list[str] | None,
    typer.Option("--plugin", metavar="FILE_OR_MODULE", help="Load your own scheduler, router or the like. Repeatable."),
]


class OverloadChoice(StrEnum):
    SLOW, CONTINUE, STOP = "slow", "continue", "stop"


_T = TypeVar("_T")


@dataclass(frozen=True)
class ScenarioOptions:
    """The options of every command that takes a scenario."""

    plugin: PluginOption = None
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Replace a key of the scenario, such as slot=1ms. Repeatable."),
    ] = None

    def overrides(self, flags: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Load the plug-ins. Return the values of --set, with those of the command's own flags that were given."""
        from qnet.files.parsing.options import key_identity, parse_set

        load_plugins(self.plugin)
        values = parse_set(self.assignments or ())
        given = {key: value for key, value in (flags or {}).items() if value is not None}
        for key in (key for key in values if key_identity(key) in map(key_identity, given)):
            raise InputError(f"--set {key}: another option sets this key too; keep one of them")
        return values | given

    def load(self, source: Any, flags: Mapping[str, Any] | None = None) -> "Scenario":
        from qnet.files import load_scenario

        from .streams import note

        return load_scenario(source, self.overrides(flags), note=note)


def load_plugins(given: list[str] | None) -> None:
    for file_or_module in given or ():
        from qnet.plugins import load

        load(file_or_module)


@dataclass(frozen=True)
class LaunchOptions(ScenarioOptions):
    """The options of every command that starts a run."""

    speed: Annotated[float, typer.Option(metavar="X", help="Emulated seconds per second, on the real-time clock.")] = (
        1.0
    )
    overload: Annotated[
        OverloadChoice | None,
        typer.Option(
            case_sensitive=False,
            help="What to do if the machine cannot keep real time: slow the clock, continue and report it, or stop the "
            "run. [default: slow; across hosts, continue]",
        ),
    ] = None
    duration: Annotated[
        str | None, typer.Option(metavar="S", help="Emulated seconds to run, or `forever`. [default: the scenario's]")
    ] = None
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="The seed of the random numbers. [default: the scenario's]")
    ] = None
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the trace and summary. [default: a new one in runs/]"),
    ] = None
    overwrite: Annotated[bool, typer.Option("--force", help="Replace an earlier run in --out.")] = False
    fault: Annotated[
        list[str] | None, typer.Option(metavar="SPEC", help='Add a fault, such as "cut link=R1,R2 at=5". Repeatable.')
    ] = None
    expect: ExpectOption = None
    json: JsonOption = False


def with_option_groups(command: Callable[..., _T]) -> Callable[..., _T]:
    """Let a command take a dataclass of options as one keyword argument. typer sees the fields in its place."""
    own = inspect.signature(command).parameters.values()
    groups = {p.name: inspect.signature(p.annotation).parameters for p in own if _is_group(p.annotation)}
    flat = [each.replace(kind=p.KEYWORD_ONLY) for p in own for each in groups.get(p.name, {p.name: p}).values()]

    @wraps(command)
    def grouped(**given: Any) -> _T:
        made = {p.name: p.annotation(**{n: given.pop(n) for n in groups[p.name]}) for p in own if p.name in groups}
        return command(**given, **made)

    grouped.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    grouped.__annotations__ = {p.name: p.annotation for p in flat}
    return grouped


def _is_group(annotation: object) -> bool:
    return is_dataclass(annotation)


def print_json(value: object) -> None:
    """On one line, so that a stream of them is JSON Lines."""
    print(json.dumps(value), flush=True)


def raise_if_unsound(summary: Mapping[str, Any]) -> None:
    """The run broke, the audit found a violation, or an expectation failed.

    A key without the right to the status is told only of the first.
    """
    if summary["error"] or summary.get("violations"):
        raise RunError(summary["error"] or f"the audit found {summary['violation_count']} violations")
    raise_if_unexpected(summary)


def until_interrupted(work: Coroutine[Any, Any, _T]) -> _T:
    """Run a command's coroutine. Ctrl-C, SIGTERM and SIGHUP cancel it, so that it cleans up, and set the status."""
    received: list[int] = []

    async def guarded() -> _T:
        task = asyncio.ensure_future(work)

        def interrupt(number: int) -> None:
            received.append(number)
            task.cancel()

        hang_up = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]  # nohup ignores it
        for number in (signal.SIGINT, signal.SIGTERM, *hang_up):
            asyncio.get_running_loop().add_signal_handler(number, interrupt, number)
        return await task

    try:
        result = asyncio.run(guarded())
    except asyncio.CancelledError:
        sys.exit(128 + received[0])
    except RunError as error:
        if not received:
            raise
        print(*(f"qnet: {printable(line)}" for line in str(error).splitlines()), sep="\n", file=sys.stderr)
    if received:
        sys.exit(128 + received[0])
    return result

"""`qnet serve`, `qnet check` and `qnet schema`, and the options that put outside programs in a run."""

import signal
import sys
from dataclasses import asdict, dataclass
from enum import StrEnum
from json import dumps
from pathlib import Path
from typing import Annotated

import typer

from qnet.errors import InputError, RunError
from qnet.external.commands import DEFAULT_TIMEOUT, External, by_name
from qnet.text import printable

from .options import JsonOption, PluginOption, load_plugins, print_json

TimeoutOption = Annotated[
    float, typer.Option(metavar="S", help="The wall seconds that an outside program may take to answer.")
]


@dataclass(frozen=True)
class ExternalOptions:
    """The options of every command that can put outside programs in a run."""

    external: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=COMMAND", help="Let a program be the `controller`, or this node. Repeatable."),
    ] = None
    external_device: Annotated[
        list[str] | None, typer.Option(metavar="NODE=COMMAND", help="Let a program be this node's device. Repeatable.")
    ] = None
    external_timeout: TimeoutOption = DEFAULT_TIMEOUT

    def chosen(self) -> External:
        processes, devices = by_name("--external", self.external), by_name("--external-device", self.external_device)
        return External.of(processes, devices, self.external_timeout)


class RoleChoice(StrEnum):
    controller = "controller"
    node = "node"
    device = "device"


def serve(
    role: Annotated[RoleChoice, typer.Argument(help="The part to play.")],
    own_device: Annotated[
        bool, typer.Option("--own-device", help="For a node: bring a device along, as quantum programs need.")
    ] = False,
    plugin: PluginOption = None,
) -> None:
    """Be qnet's own controller, node or device as an outside program, on standard input and output."""
    from qnet.external.serve import serve

    def write(line: bytes) -> None:
        output.write(line)
        output.flush()

    if own_device and role != RoleChoice.node:
        raise InputError("--own-device is for `qnet serve node`")
    output = sys.stdout.buffer
    load_plugins(plugin)
    serve(role.value, sys.stdin.buffer, write, own_device=own_device)


def schema() -> None:
    """Print the protocol of outside programs as JSON Schema."""
    from qnet.external.schema import schema

    print(dumps(schema(), indent=1))


def check(
    role: Annotated[RoleChoice, typer.Argument(help="The part that the program plays.")],
    command: Annotated[str, typer.Argument(help='The command that starts it, in quotes: "node controller.mjs".')],
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Make only the check of this name. Repeatable.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Keep each check's run and whole exchange here, in place of earlier ones.",
        ),
    ] = None,
    external_timeout: TimeoutOption = DEFAULT_TIMEOUT,
    json: JsonOption = False,
) -> None:
    """Put your own controller, node or device through scenarios of rising difficulty.

    For each that fails, it says what was expected, and shows the lines that the program read and wrote.
    """
    from qnet.conformance import run_checks

    results = []
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for result in run_checks(role.value, command, external_timeout, only, out):
        results.append(result)
        if not json:
            print(*map(printable, str(result).splitlines()), sep="\n", flush=True)
    passed = sum(result.status == "passed" for result in results)
    if json:
        print_json(
            {"format": 1, "role": role.value, "passed": passed == len(results), "checks": [*map(asdict, results)]}
        )
    if passed < len(results):
        raise RunError(f"the {role.value} passed {passed} of {len(results)} checks")
    if not json:
        print(f"The {role.value} passed all {len(results)} checks.")

"""`qnet serve` and `qnet schema`."""

import json
import sys
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated

import typer

from qnet.external.commands import DEFAULT_TIMEOUT, External, by_name

from .options import PluginOption, load_plugins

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


def serve(role: Annotated[RoleChoice, typer.Argument(help="The part to play.")], plugin: PluginOption = None) -> None:
    """Be qnet's own controller, node or device as an outside program, on standard input and output."""
    from qnet.external.serve import serve

    def write(line: bytes) -> None:
        output.write(line)
        output.flush()

    output = sys.stdout.buffer
    load_plugins(plugin)
    serve(role.value, sys.stdin.buffer, write)


def schema() -> None:
    """Print the protocol of outside programs as JSON Schema."""
    from qnet.external.schema import schema

    print(json.dumps(schema(), indent=1))

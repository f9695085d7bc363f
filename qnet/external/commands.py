"""Which parts of a run are played by outside programs, and the command that starts each."""

import math
import shlex
import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path

from msgspec import Struct

from qnet.errors import InputError
from qnet.model import Scenario
from qnet.model.control import NO_CONTROLLER
from qnet.model.scenario import CONTROLLER
from qnet.text import did_you_mean

DEFAULT_TIMEOUT = 10.0
DEVICE = "/device"  # after a node's name, it names that node's device

Command = str | Sequence[str | Path]
Commands = Mapping[str, Command] | None


class External(Struct, frozen=True):
    """It comes only from the command line or the Python API, and is never stored with a run."""

    commands: dict[str, tuple[str, ...]] = {}  # by part: "controller", a node, or NODE/device
    timeout: float = DEFAULT_TIMEOUT  # the wall seconds that a reply may take
    transcript: bool = False  # whether every line is copied to a file among the logs

    def __hash__(self) -> int:
        return hash(tuple(self.commands.items()))

    @classmethod
    def of(
        cls, processes: "Commands | External" = None, devices: Commands = None, timeout: float | None = None
    ) -> "External":
        """From the keywords `external`, `external_device` and `external_timeout` of the Python API."""
        if isinstance(processes, External):
            return processes
        timeout = DEFAULT_TIMEOUT if timeout is None else timeout
        if not isinstance(timeout, Real) or math.isnan(timeout) or timeout <= 0:
            raise InputError(f"--external-timeout {timeout!r}: it is a number of seconds above 0")
        if not all(isinstance(given or {}, Mapping) for given in (processes, devices)):
            raise InputError('external and external_device map names to commands, as in {"controller": "./mine"}')
        parts = {**(processes or {}), **{f"{node}{DEVICE}": command for node, command in (devices or {}).items()}}
        return cls({part: _words(part, command) for part, command in parts.items()}, float(timeout))

    def serves(self, process: str) -> bool:
        """Whether this node or controller needs an outside program."""
        return process in self.commands or process + DEVICE in self.commands

    def applied_to(self, scenario: Scenario) -> Scenario:
        """The scenario, with the names of the parts that a replay needs. Each part that it needs must be given."""
        nodes, problems = scenario.topology.node, []
        for part in self.commands:
            name = part.removesuffix(DEVICE)
            if name not in nodes and part != CONTROLLER:
                known = [*nodes, CONTROLLER] if name == part else list(nodes)
                problems.append(f"{option(part)}: there is no node {name!r}{did_you_mean(name[:100], known)}")
        if CONTROLLER in self.commands and scenario.settings.distributed:
            problems.append(f"{option(CONTROLLER)}: {NO_CONTROLLER}")
        if missing := [part for part in scenario.needs_external if part not in self.commands]:
            problems.append(
                f"this scenario was run with outside software, and stores no command: give {options(missing)}. "
                "To use qnet's own parts instead, give --set needs_external=[]"
            )
        if problems:
            raise InputError(*problems)
        return replace(scenario, needs_external=tuple(self.commands))

    def as_options(self) -> list[str]:
        """The words that give these commands on the command line."""
        words = [word for part, command in self.commands.items() for word in _option(part, shlex.join(command))]
        return words + ["--external-timeout", f"{self.timeout:g}"] * (self.timeout != DEFAULT_TIMEOUT)


def option(part: str) -> str:
    return " ".join(_option(part, "COMMAND"))


def options(parts: Iterable[str]) -> str:
    return " ".join(map(option, parts))


def by_name(flag: str, assignments: Iterable[str] | None) -> dict[str, str]:
    """The values of a repeated option NAME=COMMAND."""
    commands: dict[str, str] = {}
    for assignment in assignments or ():
        name, equals, command = assignment.partition("=")
        if not (name and equals):
            raise InputError(f'{flag} {assignment}: write NAME=COMMAND, with the command in quotes: NAME="./mine -v"')
        if name in commands:
            raise InputError(f"{flag}: {name} is given twice")
        commands[name] = command
    return commands


def _option(part: str, command: str) -> tuple[str, str]:
    return "--external-device" if part.endswith(DEVICE) else "--external", f"{part.removesuffix(DEVICE)}={command}"


def _words(part: str, command: Command) -> tuple[str, ...]:
    """A text is split as a shell would, but no shell runs it."""
    try:
        words = tuple(shlex.split(command) if isinstance(command, str) else map(str, command))
    except (ValueError, TypeError) as error:
        raise InputError(f"{option(part)}: {command!r} is not a command: {str(error).lower()}") from None
    if not words:
        raise InputError(f"{option(part)}: the command is empty")
    if shutil.which(words[0]) is None:
        if not Path(words[0]).is_file():
            cause = "there is no such program"
        elif "/" in words[0]:
            cause = "it is not executable; put its interpreter before it, or use chmod +x"
        else:
            cause = f"it is not on PATH; write ./{words[0]}, or put its interpreter before it"
        raise InputError(f"{option(part)}: cannot run {words[0]!r}: {cause}")
    return words

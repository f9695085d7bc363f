"""What the commands that start a run share: the run from their options, and what they print at the end."""

import shlex
import sys
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from qnet.auditing.summary import Summary, describe_pace
from qnet.emulation.folder import new_folder
from qnet.errors import InputError
from qnet.files import parse_fault
from qnet.files.scenarios.expectations import known_of
from qnet.model import Scenario
from qnet.model.control import ignored_by_control
from qnet.text import printable

from . import tables
from .expectations import expecting, print_expectations
from .options import LaunchOptions, print_json, raise_if_unsound
from .streams import note

_Run = TypeVar("_Run")


def chosen_scenario(source: str, launch: LaunchOptions) -> Scenario:
    return with_faults(launch.load(source, {"duration": launch.duration, "seed": launch.seed}), launch)


def with_faults(scenario: Scenario, launch: LaunchOptions, roles: Collection[str] = ()) -> Scenario:
    """The scenario with what --fault and --expect add to it. `roles` are those of the programs that will run."""
    faults = list(scenario.faults)
    problems: list[str] = []
    for spec in launch.fault or ():
        try:
            faults.append(parse_fault(spec, scenario.topology))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    noted, scenario = ignored_by_control(scenario), replace(scenario, faults=tuple(faults))
    for remark in ignored_by_control(scenario):
        if remark not in noted:
            note(remark)
    return expecting(scenario, launch.expect, known_of(scenario, roles))


def prepare(
    make: Callable[..., _Run], name: str, launch: LaunchOptions, *, clock: str, in_process: bool
) -> tuple[_Run, Path]:
    """A run that is ready to start, and its folder. `make` takes the keywords of `Emulation`."""
    overload = launch.overload.value if launch.overload else "slow"
    make = partial(
        make, clock=clock, in_process=in_process, speed=launch.speed, overload=overload, overwrite=launch.overwrite
    )
    make(out=launch.out)  # the options are checked before a folder is made
    folder = launch.out or new_folder(name)
    return make(out=folder), folder


def conclude(summary: Summary, folder: Path, json: bool) -> None:
    if json:
        print_json(summary)
        if summary["overloaded"] and not summary["error"]:
            note(describe_pace(summary))
    elif summary["emulated_seconds"]:
        tables.console().print(tables.results(summary))
        print_expectations(summary)
    where = f"The run is in {folder}", f"For a report: qnet report {shlex.quote(str(folder))}"
    print(*map(printable, where), sep="\n", file=sys.stderr if json else sys.stdout, flush=True)
    raise_if_unsound(summary)

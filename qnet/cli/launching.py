"""What `qnet run` and `qnet bus` share: the scenario from their options, and what they print at the end."""

import shlex
import sys
from dataclasses import replace
from pathlib import Path

from qnet.auditing.summary import Summary, describe_pace
from qnet.errors import InputError
from qnet.files import parse_fault
from qnet.model import Scenario
from qnet.text import printable

from . import tables
from .options import LaunchOptions, print_json, raise_if_unsound
from .streams import note


def chosen_scenario(source: str, launch: LaunchOptions) -> Scenario:
    return with_faults(launch.load(source, {"duration": launch.duration, "seed": launch.seed}), launch)


def with_faults(scenario: Scenario, launch: LaunchOptions) -> Scenario:
    faults = list(scenario.faults)
    problems: list[str] = []
    for spec in launch.fault or ():
        try:
            faults.append(parse_fault(spec, scenario.topology))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return replace(scenario, faults=tuple(faults))


def conclude(summary: Summary, folder: Path, json: bool) -> None:
    if json:
        print_json(summary)
        if summary["overloaded"] and not summary["error"]:
            note(describe_pace(summary))
    elif summary["emulated_seconds"]:
        tables.console().print(tables.results(summary))
    where = f"The run is in {folder}", f"For a report: qnet report {shlex.quote(str(folder))}"
    print(*map(printable, where), sep="\n", file=sys.stderr if json else sys.stdout, flush=True)
    raise_if_unsound(summary)

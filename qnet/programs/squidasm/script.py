"""Running a SquidASM script as Python would, with an emulation for each of its calls of `run`."""

import math
import os
import random
import runpy
import shutil
import sys
import threading
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import chdir
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from qnet.api.emulation import blocking
from qnet.api.values import plain_value
from qnet.auditing.summary import Summary
from qnet.emulation import folder as files
from qnet.errors import InputError, ProgramError
from qnet.files import load_scenario
from qnet.files.topologies.formats.entry import Entry
from qnet.files.topologies.formats.squidasm import from_configuration
from qnet.model import Scenario
from qnet.text import did_you_mean
from qnet.trace.file import TRACE_FILE

from ..app import App
from ..netqasm.futures import resolved
from ..netqasm.runner import become_backend
from ..running import AppRun, scenario_for
from . import simulation
from .config import StackNetworkConfig
from .network import ANY_FIDELITY, own_network
from .program import Program, ProgramMeta
from .simulation import QFormalism
from .stack import Stacks, run_stack

EARLIER = "earlier"  # in the run's folder, the folder with those of the earlier calls of `run`
_RUN_FILES = (TRACE_FILE, files.SUMMARY, files.SCENARIO, files.PROCESSES, files.DELIVERIES, files.STATE, "logs")


class RunFolder:
    """It has a script's latest run, and the earlier ones in a folder of their own. It is made for the first."""

    def __init__(self, out: Path | None, name: str, *, overwrite: bool) -> None:
        self._out, self._name, self._overwrite, self._home, self._runs = out, name, overwrite, Path.cwd(), 0

    @property
    def shown(self) -> Path:
        """As the user would name it; the script may have changed the working directory."""
        if self._out is None:
            with chdir(self._home):
                self._out = files.new_folder(self._name)
        return self._out

    def for_next_run(self) -> dict[str, Any]:
        """The keywords for `Emulation`."""
        folder = self._home / self.shown
        if self._runs:
            target = folder / EARLIER / str(self._runs)
            target.mkdir(parents=True, exist_ok=True)
            for name in _RUN_FILES:
                if (folder / name).exists():
                    (folder / name).rename(target / name)
        elif self._overwrite and (folder / EARLIER / "1" / TRACE_FILE).exists():
            shutil.rmtree(folder / EARLIER)
        self._runs += 1
        return {"out": folder, "overwrite": self._overwrite or self._runs > 1}


@dataclass
class Script:
    """A script with the options of its command. `summaries` has those of its runs."""

    path: Path
    folder: RunFolder
    note: Callable[[str], None]
    drive: Callable[[Coroutine[Any, Any, Summary]], Summary]  # runs a coroutine in the main thread
    adjust: Callable[[Scenario, list[str]], Scenario]  # adds faults and expectations, given the roles
    network: Scenario | None = None  # in place of the script's configuration
    nodes: Mapping[str, str] = field(default_factory=dict)
    fidelity: float | None = None
    rate: float | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)
    launching: Mapping[str, Any] = field(default_factory=dict)  # further keywords of `Emulation`
    summaries: list[Summary] = field(default_factory=list)
    inspected: Scenario | None = None  # that of a run of one iteration in which a program asked for a state

    def execute(self, arguments: Sequence[str]) -> None:
        """Whatever the script raises comes through."""
        global _script
        become_backend()
        _script, self._process, self._noted = self, os.getpid(), set[str]()
        seed = (self.network or load_scenario("ring:3", {"seed": self.overrides.get("seed", 1)})).seed
        simulation.current = simulation.Simulation()
        simulation.set_random_state(seed)
        random.seed(f"{seed}|script")
        np.random.seed(seed % 2**32)
        usual = sys.argv, list(sys.path), sys.dont_write_bytecode
        sys.argv, sys.dont_write_bytecode = [str(self.path), *arguments], True
        sys.path.insert(0, str(self.path.resolve().parent))
        try:
            runpy.run_path(str(self.path.absolute()), run_name="__main__")
        finally:
            _script = None
            sys.argv, sys.path[:], sys.dont_write_bytecode = usual

    def run(self, config: StackNetworkConfig, programs: Mapping[str, Program], iterations: int) -> list[list[Any]]:
        described = from_configuration(Entry(config.dict(), config._source))
        metas = _checked_metas(programs, list(described.nodes))
        if not (programs and iterations):
            return [[] for _ in described.nodes]
        own = None if self.network else own_network(described, metas, self.path.stem)
        for text in described.notes if own else ():
            self._note_once(f"{config._source}: {text}")
        stacks = Stacks(list(described.nodes), programs, metas, iterations, own, simulation.current.next_seed())
        for role in self.nodes.keys() - described.nodes.keys():
            raise InputError(f"--role {role}: the script has no such stack; it has {', '.join(described.nodes)}")
        app = App(
            self.path.parent,
            dict.fromkeys(programs, self.path),
            own.scenario if own else self.network,
            {role: node for role, node in self.nodes.items() if role in programs},
            fidelity=ANY_FIDELITY if own else self.fidelity,
            rate=self.rate,
            mains=dict.fromkeys(programs, partial(run_stack, stacks)),
        )
        summary = self._emulate(app, stacks)
        for text in stacks.notes:
            self._note_once(text)
        if stacks.errors:
            raise stacks.errors[0]
        if summary["error"]:
            raise ProgramError(summary["error"], summary)
        return [stacks.results[name] for name in described.nodes]

    def _emulate(self, app: App, stacks: Stacks) -> Summary:
        chosen = simulation.current.formalism
        formalism: dict[str, Any] = (
            {"formalism": "dm" if chosen in (QFormalism.DM, QFormalism.SPARSEDM) else "ket"} if chosen else {}
        )
        overrides: dict[str, Any] = formalism | dict(self.overrides) | {"seed": stacks.seed}
        scenario = replace(self.network, **overrides) if self.network else scenario_for(app, overrides)
        scenario = self.adjust(scenario, list(app.programs))
        is_main = os.getpid() == self._process and threading.current_thread() is threading.main_thread()
        kept = self.folder.for_next_run() if os.getpid() == self._process else {}  # a forked child keeps no folder
        run = AppRun(app, scenario, in_process=True, results=partial(_as_rounds, stacks), **kept, **self.launching)
        simulation.current.start = simulation.current.latest = 0
        try:
            return self.drive(run.run()) if is_main else blocking(run.run)
        finally:
            self.summaries += [run.summary] if run.summary else []
            if run.inspected and stacks.iterations == 1:
                self.inspected = scenario

    def _note_once(self, text: str) -> None:
        if text not in self._noted:
            self._noted.add(text)
            self.note(text)


_script: Script | None = None
_one_at_a_time = threading.RLock()


def run(config: Any, programs: Mapping[str, Program], num_times: int = 1) -> list[list[Any]]:
    """SquidASM's `run`. It returns a list for each stack of the configuration, with a result for each iteration."""
    if _script is None:
        raise InputError("SquidASM's run() works in a script that is started with `qnet app SCRIPT.py`")
    if not isinstance(config, StackNetworkConfig):
        raise InputError(f"run() takes a StackNetworkConfig, not a {type(config).__name__}")
    if not isinstance(num_times, Integral) or num_times < 0:
        raise InputError(f"num_times must be a whole number, 0 or more, not {num_times!r}")
    with _one_at_a_time:
        return _script.run(config, programs, int(num_times))


def _checked_metas(programs: Mapping[str, Program], names: list[str]) -> dict[str, ProgramMeta]:
    def check(name: str, place: str) -> None:
        if name not in names:
            hint = did_you_mean(str(name), names) or f"; it has {', '.join(names)}"
            raise InputError(f"{place}: the configuration has no stack {name!r}{hint}")

    metas = {}
    for name, program in programs.items():
        check(name, "programs")
        if isinstance(program, type):
            raise InputError(f"programs: {name} has the class {program.__name__}; give it an instance")
        meta = metas[name] = program.meta
        for peer in (*meta.csockets, *meta.epr_sockets):
            check(peer, f"the `meta` of {name}'s program")
            if peer == name:
                raise InputError(f"the `meta` of {name}'s program has a socket to {name} itself")
    return metas


def _as_rounds(stacks: Stacks) -> list[dict[str, Any]]:
    """For the summary, in which each iteration counts as a round."""
    rounds: list[dict[str, Any]] = [{} for _ in range(max(map(len, stacks.results.values()), default=0))]
    for role, results in sorted(stacks.results.items()):
        for each, result in zip(rounds, results, strict=False):
            each[role] = plain_value(resolved(result, unflushed=math.nan))
    return rounds

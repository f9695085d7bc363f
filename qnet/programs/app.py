"""An app's folder: its programs, where each runs, and with what inputs. Reading one imports none of its code."""

import ast
import hashlib
import json
import os
import re
import shutil
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import yaml

from qnet.api.application import Application
from qnet.api.arguments import end_node, whole_number
from qnet.api.role_settings import checked_terms
from qnet.api.values import decode_value, encode_value
from qnet.emulation.folder import APP_COPY, APP_OPTIONS, SCENARIO, write_json
from qnet.errors import InputError
from qnet.files.parsing.decoding import read_text
from qnet.files.parsing.locations import collecting_problems
from qnet.files.topologies.formats import netqasm as networks
from qnet.files.topologies.formats.entry import Entry
from qnet.model import Topology
from qnet.text import did_you_mean

from .netqasm import layouts
from .netqasm.loading import may_be_netqasm

FORMAT = 1
_PREFIX = "app_"
_SCENARIO_FILES = [f"{stem}.{end}" for stem in ("scenario", "topology") for end in ("toml", "yaml", "yml", "json")]
_NETWORK_FILE, _SCRIPT = "network.yaml", "run_simulation.py"
_COPIED = (".py", ".yaml", ".yml", ".json", ".toml", ".txt", ".csv", ".npy", ".npz")
_LARGEST_COPY = 4 * 2**20  # bytes in one file
_MESH_RATE = 20.0  # pairs/s that the default sessions of one node of the noiseless mesh ask for together
_NETQASM_QUBITS = 64  # at each node of the noiseless mesh, so that a connection's `max_qubits` is the limit
_ANY_FIDELITY = 0.2501  # the links of a NetQASM network have one fidelity each, and an application takes what comes


@dataclass(frozen=True)
class App:
    """An app as it is to run."""

    folder: Path
    programs: dict[str, Path]  # each role's file
    network: Any = None  # a scenario or a topology, as `load_scenario` takes it; None for the noiseless mesh
    nodes: dict[str, str] = field(default_factory=dict)  # of the roles that do not run at the node of their name
    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)  # by role
    fidelity: float | None = None  # what sessions ask for by default
    rate: float | None = None
    rounds: int = 1
    overrides: dict[str, Any] = field(default_factory=dict)  # keys that replace those of `network`
    notes: tuple[str, ...] = ()  # on what the folder's files say and qnet cannot do
    # For roles that a script in this process gives, each role's function in place of its file's `main`.
    mains: dict[str, Callable[[Application], Awaitable[Any]]] = field(default_factory=dict)

    @property
    def is_netqasm(self) -> bool:
        return not self.mains and any(map(may_be_netqasm, self.programs.values()))

    def changed(
        self,
        *,
        scenario: Any = None,
        roles: Mapping[str, str] | None = None,
        inputs: Mapping[str, Any] | None = None,
        fidelity: float | None = None,
        rate: float | None = None,
        rounds: int | None = None,
    ) -> "App":
        """With the options that are given. An input's key is "ROLE.NAME", or a role whose value is a table."""
        merged = {role: dict(values) for role, values in self.inputs.items()}
        for key, value in (inputs or {}).items():
            role, dot, name = str(key).rpartition(".")
            if not dot and not (key in self.programs and isinstance(value, Mapping)):
                example = f"{next(iter(self.programs))}.{key}"
                raise InputError(f"input {key}: put the role first, as in {example}, or * for every role")
            for each in self.programs if role == "*" else [self._role(role or key, f"input {key}")]:
                merged.setdefault(each, {}).update({name: value} if dot else value)
        for role, values in merged.items():
            try:
                encode_value(values)
            except InputError as error:
                raise InputError(f"the inputs of {role}: {error}") from None
        fidelity, rate = checked_terms(fidelity, rate)
        if rounds is not None and not whole_number("rounds", rounds):
            raise InputError("rounds must be at least 1")
        return replace(
            self,
            network=self.network if scenario is None else scenario,
            overrides=self.overrides if scenario is None else {},
            nodes=self.nodes | {self._role(role, f"role {role}={node}"): node for role, node in (roles or {}).items()},
            inputs=merged,
            fidelity=self.fidelity if fidelity is None else fidelity,
            rate=self.rate if rate is None else rate,
            rounds=rounds or self.rounds,
        )

    def with_network(self) -> "App":
        """An app that has no network gets that of its NetQASM files, or a noiseless link between each two nodes."""
        if self.network is not None:
            return self
        names = list(dict.fromkeys(networks.node_name(self.nodes.get(role, role)) for role in self.programs))
        rate = _MESH_RATE / max(2, len(self.programs) - 1) if self.rate is None else self.rate
        if self.is_netqasm and (path := self._network_file()) and "stacks" in read_table(path):  # SquidASM's
            return replace(self, network=path, rate=rate, fidelity=self.fidelity or _ANY_FIDELITY)
        converted = self._netqasm_network() if self.is_netqasm else networks.ConvertedNetwork()
        memory = {"application_qubits": _NETQASM_QUBITS} if self.is_netqasm else {}
        nodes = {name: {"name": name} | memory for name in names}
        mesh = networks.ConvertedNetwork(nodes, dict.fromkeys(combinations(names, 2), 1))
        network = {"name": self.folder.absolute().name or "app", **(converted if converted.nodes else mesh).topology()}
        if any(b".packet(" in path.read_bytes() for path in _files_of(self.folder) if path.suffix == ".py"):
            network["provision"] = "adaptive"  # fixed slots serve no packets
        fidelity = _ANY_FIDELITY if converted.nodes and self.fidelity is None else self.fidelity
        return replace(self, network=network, rate=rate, fidelity=fidelity, notes=(*self.notes, *converted.notes))

    def _network_file(self) -> Path | None:
        folders = self.folder, next(iter(self.programs.values())).parent
        return next((path for folder in folders if (path := folder / _NETWORK_FILE).is_file()), None)

    def _netqasm_network(self) -> networks.ConvertedNetwork:
        path: Path | None
        if (path := self.folder / layouts.EXPERIMENT).is_file():
            converted = networks.from_experiment(layouts.read_json(path))
        elif path := self._network_file():
            converted = networks.from_network_file(Entry(read_table(path), path))
        elif path := layouts.config_file(self.folder, "network.json"):
            converted = networks.ConvertedNetwork()
            converted.note("it only names networks that QNE has, so the roles get noiseless links; see --scenario")
        else:
            return networks.ConvertedNetwork()
        return replace(converted, notes={f"{path}: {note}": None for note in converted.notes})

    def placed_on(self, topology: Topology) -> dict[str, str]:
        """The node of each role. A name that differs only in case will do."""
        ends = [node.name for node in topology.nodes if node.role == "end"]
        placed, problems = {}, []
        for role in self.programs:
            name = networks.node_name(self.nodes.get(role, role))
            alike = [end for end in ends if end.casefold() == name.casefold()]
            try:
                placed[role] = alike[0] if len(alike) == 1 else end_node(name, topology)
            except InputError as error:
                some = ", ".join(ends[:8]) + ", …" * (len(ends) > 8)
                advice = f"the network has no end node of that name; choose one with --role {role}=NODE: {some}"
                problems.append(f"role {role}: {str(error).removeprefix('node: ') if role in self.nodes else advice}")
        if problems:
            raise InputError(*problems)
        return placed

    def fingerprint(self) -> str:
        """It changes with the programs' code, their data files and the options, but not with the network."""
        digest = hashlib.sha256(encode_value([self.nodes, self.inputs, self.fidelity, self.rate, self.rounds]).encode())
        for path in _files_of(self.folder):
            digest.update(os.fsencode(path.relative_to(self.folder)) + hashlib.sha256(path.read_bytes()).digest())
        return digest.hexdigest()

    def save(self, run_folder: Path, nodes: dict[str, str], duration: float | None) -> None:
        """Keep a copy of the programs and their options with the run, so that it repeats from there."""
        for path in _files_of(self.folder):
            target = run_folder / APP_COPY / path.relative_to(self.folder)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
        options = {"roles": nodes, "inputs": json.loads(encode_value(self.inputs))}
        options |= {"fidelity": self.fidelity, "rate": self.rate, "rounds": self.rounds}
        write_json(run_folder / APP_OPTIONS, {"format": FORMAT, **options, "duration": duration})

    def _role(self, role: str, place: str) -> str:
        if role not in self.programs:
            hint = did_you_mean(str(role), self.programs) or f"; it has {', '.join(self.programs)}"
            raise InputError(f"{place}: {self.folder} has no role {role!r}{hint}")
        return role


def is_app(source: object) -> bool:
    """Whether a command that takes a scenario or an app was given an app."""
    folder = Path(source).expanduser() if isinstance(source, str | Path) else None
    with suppress(OSError):
        return bool(folder and any(any(folder.glob(f"{inner}{_PREFIX}?*.py")) for inner in ("", "*/")))
    return False


def script_in(source: Path) -> Path | None:
    """The SquidASM script that a command's argument names, if it names one."""
    with suppress(OSError):
        if source.suffix == ".py" and source.is_file() and not source.name.startswith(_PREFIX):
            return source
        if (source / _SCRIPT).is_file() and not is_app(source):
            return source / _SCRIPT
    return None


def load_app(source: str | Path) -> App:
    """Read an app's folder, or the folder of an earlier run of one."""
    folder = Path(source).expanduser()
    if not folder.is_dir():
        what = "it is a file" if folder.exists() else "there is no such folder or script"
        raise InputError(f"{folder}: {what}; an app is a folder with a file app_ROLE.py for each role")
    if (folder / APP_OPTIONS).is_file() and (folder / APP_COPY).is_dir():
        return _load_run(folder)
    inner = layouts.program_folder(folder, f"{_PREFIX}?*.py")
    programs = {path.stem.removeprefix(_PREFIX): path for path in sorted(inner.glob(f"{_PREFIX}?*.py"))}
    if not programs:
        advice = (
            "a SquidASM script only runs with `qnet app`"
            if script_in(folder)
            else (f"each role needs a file such as app_alice.py. For SquidASM, name the script, or call it {_SCRIPT}")
        )
        raise InputError(f"{folder}: it has no program; {advice}")
    for path in programs.values():
        _check_syntax(path)
    network = next((folder / name for name in _SCENARIO_FILES if (folder / name).is_file()), None)
    qne = layouts.qne_settings(folder, programs)
    if (folder / layouts.EXPERIMENT).is_file():  # QNE writes the YAML files of an experiment from this one
        return App(folder, programs, network, qne.nodes, qne.inputs, rounds=qne.rounds)
    inputs = {role: qne.inputs.get(role, {}) | read_table(inner / f"{role}.yaml") for role in programs}
    app, roles = App(folder, programs, network, inputs=inputs), read_table(inner / "roles.yaml")
    if app.is_netqasm:  # as in the SDK, which never looks at a role that has no program
        spare = [f"{inner / 'roles.yaml'}: {role} has no program, and is ignored" for role in roles.keys() - programs]
        post = inner / "post_function.py"
        unused = [f"{post}: it needs the simulator's own objects, and is not run"] * post.exists()
        app, roles = replace(app, notes=(*sorted(spare), *unused)), {r: n for r, n in roles.items() if r in programs}
    try:
        return app.changed(roles=roles)
    except InputError as error:
        raise InputError(*(f"{inner / 'roles.yaml'}: {problem}" for problem in error.problems)) from None


def _load_run(folder: Path) -> App:
    path = folder / APP_OPTIONS
    try:
        options = decode_value(path.read_text(encoding="utf-8"))
        if (version := options.pop("format")) != FORMAT:
            raise InputError(f"its format is {version}, and this qnet reads {FORMAT}")
        overrides = {"duration": options.pop("duration") or "forever"}  # the scenario has the time that it took
        return replace(load_app(folder / APP_COPY).changed(scenario=folder / SCENARIO, **options), overrides=overrides)
    except InputError as error:
        raise InputError(*(f"{path}: {problem}" for problem in error.problems)) from None
    except (OSError, ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: these are not the options of a run: {error}") from None


def parse_input(text: str) -> Any:
    """A value from the command line, written as in JSON or Python. Anything else is text."""
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return parse(text)
    return text


class _Loader(yaml.SafeLoader):
    """It also takes 1e-3 for a number, as YAML 1.2 does."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?[0-9]+(\.[0-9]*)?[eE][-+]?[0-9]+$"), list("-+0123456789")
)
# What `netqasm init` writes for the defaults of `main`. Tags that would import or call something stay refused.
for _tag in ("tag:yaml.org,2002:python/tuple", "tag:yaml.org,2002:python/complex"):
    _Loader.add_constructor(_tag, yaml.FullLoader.yaml_constructors[_tag])


def read_table(path: Path) -> dict[str, Any]:
    """A YAML file of keys and values. One that is missing or empty has none."""
    try:
        if not path.exists():
            return {}
        with collecting_problems() as problems:
            text = read_text(path, problems.location(str(path)))
        table = yaml.load(text, _Loader)
    except InputError as error:
        if str(error).endswith("the file is empty"):
            return {}
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}") from None
    except (OSError, ValueError, yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path}: it cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if table is not None and not isinstance(table, dict):
        raise InputError(f"{path}: it must hold lines of the form `key: value`")
    return {str(key): value for key, value in (table or {}).items()}


def _check_syntax(path: Path) -> None:
    try:
        ast.parse(path.read_bytes(), path)
    except SyntaxError as error:
        raise InputError(f"{path}{f', line {error.lineno}' if error.lineno else ''}: {error.msg}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: it cannot be read: {getattr(error, 'strerror', None) or error}") from None


def _files_of(folder: Path, depth: int = 3) -> list[Path]:
    """Code and small data files. A subfolder counts if it holds code or settings, which a run's folder does not."""
    files = []
    for path in sorted(path for path in folder.iterdir() if not path.name.startswith(".")):
        if path.is_file() and path.suffix in _COPIED and path.stat().st_size <= _LARGEST_COPY:
            files.append(path)
        elif path.is_dir() and depth and (path.name == "config" or any(path.glob("*.py"))):
            files += _files_of(path, depth - 1)
    return files

"""qnet's own modules under the names of SquidASM and NetSquid, for a process that runs programs written for those."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from qnet.text import did_you_mean

_QUBITS, _SIMULATION = "netqasm.reference_qubits:", "squidasm.simulation:"
_QUBIT_API = {_QUBITS: "Qubit create_qubits assign_qstate combine_qubits operate reduced_dm fidelity"}
_STATES = {_QUBITS: "QState DMState=QState KetState=QState ket2dm"}
_CONSTANTS = {f"{_QUBITS}operators": "*", f"{_QUBITS}ketstates": "*"}
_FORMALISM = {_SIMULATION: "QFormalism set_qstate_formalism get_qstate_formalism"}
_SIMTOOLS = {
    _SIMULATION: "sim_time sim_reset set_random_state get_random_state SECOND MILLISECOND MICROSECOND NANOSECOND"
}
_CONFIG, _UTIL = "squidasm.config:", "squidasm.util:"
_NETWORKS = "create_two_node_network create_complete_graph_network create_simple_network"
_DEVICES = "GenericQDeviceConfig NVQDeviceConfig"
_LINKS = (
    "PerfectQLinkConfig=PerfectLinkConfig DepolariseQLinkConfig=DepolariseLinkConfig "
    "HeraldedDoubleClickQLinkConfig=HeraldedLinkConfig"
)
_CLINKS = "InstantCLinkConfig DefaultCLinkConfig"

# For each module, where under qnet.programs its names come from. "A=B" gives B the name A, and "*" gives all.
_MODULES: dict[str, dict[str, str]] = {
    "squidasm.sim.stack.program": {"squidasm.program:": "Program ProgramContext ProgramMeta"},
    "squidasm.sim.stack.common": {"squidasm.logs:": "LogManager"},
    "squidasm.sim.stack.csocket": {"squidasm.stack:": "ClassicalSocket"},
    "squidasm.sim.stack.connection": {"squidasm.stack:": "QnosConnection"},
    "squidasm.run.stack.run": {"squidasm.script:": "run"},
    "squidasm.run.stack.config": {
        _CONFIG: "StackNetworkConfig StackConfig LinkConfig CLinkConfig DepolariseLinkConfig HeraldedLinkConfig "
        f"{_DEVICES} {_CLINKS}"
    },
    **{f"squidasm.util{inner}": {_UTIL: f"{_NETWORKS} get_qubit_state get_reference_state"} for inner in ("", ".util")},
    "squidasm.util.routines": {"squidasm.routines:": "*"},
    "squidasm.util.qkd_routine": {"squidasm.qkd:": "QKDRoutine"},
    "squidasm.util.sim": {"netqasm.connection:": "get_qubit_state"},
    "pydynaa": {"squidasm.program:": "EventExpression"},
    "netsquid": _CONSTANTS | {_SIMULATION: f"{_FORMALISM[_SIMULATION]} {_SIMTOOLS[_SIMULATION]}"},
    **dict.fromkeys(("netsquid.util", "netsquid.util.simtools", "netsquid.simtools"), _SIMTOOLS),
    "netsquid.qubits": {_QUBITS: f"{_QUBIT_API[_QUBITS]} {_STATES[_QUBITS]}"} | _CONSTANTS | _FORMALISM,
    **dict.fromkeys(("netsquid.qubits.qubitapi", "netsquid.qubits.qubit"), _QUBIT_API),
    **{f"netsquid.qubits.{name}": _STATES for name in ("qstate", "dmtools", "kettools", "ketutil")},
    **{f"netsquid.qubits.{name}": {f"{_QUBITS}{name}": "*"} for name in ("operators", "ketstates")},
    "netsquid.qubits.dmutil": {_QUBITS: "dm_fidelity"},
    "netsquid.qubits.qformalism": _FORMALISM,
    "netsquid_netbuilder.util.network_generation": {_UTIL: _NETWORKS},
    **{
        f"netsquid_netbuilder.modules.{kind}{inner}": {_CONFIG: names}
        for kind, inners, names in (
            ("qdevices", (".generic", ".nv"), _DEVICES),
            ("qlinks", (".perfect", ".depolarise", ".heralded_double_click"), _LINKS),
            ("clinks", (".instant", ".default"), _CLINKS),
        )
        for inner in ("", *inners)
    },
}
_ALL = {name.rsplit(".", cut)[0] for name in _MODULES for cut in range(name.count(".") + 1)}
_REMEDIES = {
    "squidasm": "Write a Program and give it to squidasm.run.stack.run.run, and read states with get_qubit_state",
    "netsquid": "NetSquid's components and protocols need NetSquid itself; write a Program and a configuration",
    "pydynaa": "A program waits with `yield from` on flush() or recv()",
    "netsquid_netbuilder": "Describe the network with squidasm.run.stack.config, or with --scenario",
}


def _names(module: str) -> dict[str, Any]:
    found = {}
    for source, names in _MODULES.get(module, {}).items():
        holder = resolve_name(f"qnet.programs.{source}")
        for name in getattr(holder, "__all__", vars(holder)) if names == "*" else names.split():
            found[name.partition("=")[0]] = getattr(holder, name.rpartition("=")[2])
    return found


def _lacking(name: str) -> str:
    module, _, last = name.rpartition(".")
    known = [*_names(module), *(each.rpartition(".")[2] for each in _ALL if each.rpartition(".")[0] == module)]
    elsewhere = (f"{other}.{last}" for other, sources in _MODULES.items() if last in " ".join(sources.values()).split())
    nearest = next((f"; it has {each}" for each in elsewhere), "") or did_you_mean(last, known)
    return f"qnet does not have {name}{nearest}{'.' * ('?' not in nearest)} {_REMEDIES[name.partition('.')[0]]}"


class MissingName(ImportError):
    """A program asks for a part of SquidASM or NetSquid that qnet does not have."""


class MissingAttribute(AttributeError):
    """The same, for an attribute of a module. It cannot be an ImportError, since `hasattr` would raise that."""


class _StandIns(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name.partition(".")[0] not in _REMEDIES:
            return None
        if name not in _ALL:
            raise MissingName(_lacking(name))
        return ModuleSpec(name, self, is_package=True)  # so that `from module import name` also asks here

    def exec_module(self, module: ModuleType) -> None:
        names = _names(module.__name__)
        vars(module).update(names, __all__=list(names), __getattr__=partial(_submodule, module.__name__))


def _submodule(module: str, name: str) -> Any:
    if f"{module}.{name}" not in _ALL:
        raise MissingAttribute(name if name.startswith("_") else _lacking(f"{module}.{name}"))
    return resolve_name(f"{module}.{name}:")


def install() -> None:
    """For as long as this process lasts."""
    if not any(isinstance(finder, _StandIns) for finder in sys.meta_path):
        sys.meta_path.insert(0, _StandIns())

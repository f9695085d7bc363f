"""An emulator of a centrally scheduled (TDMA) quantum network. docs/guides/python.md describes these names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import (
    DemandError,
    InputError,
    PairExpired,
    PluginError,
    ProgramError,
    QnetError,
    QubitError,
    QubitLost,
    RunError,
    SessionError,
)

if TYPE_CHECKING:
    from .api.application import Application
    from .api.capacity import capacity
    from .api.dataframes import dataframe
    from .api.emulation import Emulation, run
    from .api.network import attach, connect
    from .api.pair_stream import FailedAttempt, Flow, Pair, PairStream
    from .api.qubit import Qubit
    from .api.session import Session
    from .auditing.summary import audit
    from .files import load_scenario
    from .physics.device import EmulatedDevice
    from .plugins import plugin
    from .programs.running import run_app
    from .trace.records import read_trace

# Imported on first use: a node's process imports this package too, and must stay small.
_MODULES = {
    "Emulation": "api.emulation",
    "run": "api.emulation",
    "capacity": "api.capacity",
    "FailedAttempt": "api.pair_stream",
    "Flow": "api.pair_stream",
    "Pair": "api.pair_stream",
    "PairStream": "api.pair_stream",
    "Application": "api.application",
    "Qubit": "api.qubit",
    "Session": "api.session",
    "run_app": "programs.running",
    "attach": "api.network",
    "connect": "api.network",
    "dataframe": "api.dataframes",
    "load_scenario": "files",
    "plugin": "plugins",
    "read_trace": "trace.records",
    "EmulatedDevice": "physics.device",
    "audit": "auditing.summary",
}

__all__ = [
    "Application",
    "DemandError",
    "EmulatedDevice",
    "Emulation",
    "FailedAttempt",
    "Flow",
    "InputError",
    "Pair",
    "PairExpired",
    "PairStream",
    "PluginError",
    "ProgramError",
    "QnetError",
    "Qubit",
    "QubitError",
    "QubitLost",
    "RunError",
    "Session",
    "SessionError",
    "attach",
    "audit",
    "capacity",
    "connect",
    "dataframe",
    "load_scenario",
    "plugin",
    "read_trace",
    "run",
    "run_app",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'qnet' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

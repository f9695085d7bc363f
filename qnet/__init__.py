"""An emulator of a centrally scheduled (TDMA) quantum network. docs/api.md describes these names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import DemandError, InputError, PairExpired, QnetError, RunError

if TYPE_CHECKING:
    from .api.emulation import Emulation, run
    from .api.flow import FailedAttempt, Flow, Pair
    from .api.network import attach, connect
    from .files import load_scenario
    from .trace.records import read_trace
    from .trace.summary import audit

# Imported on first use: a node's process imports this package too, and must stay small.
_MODULES = {
    "Emulation": "api.emulation",
    "run": "api.emulation",
    "FailedAttempt": "api.flow",
    "Flow": "api.flow",
    "Pair": "api.flow",
    "attach": "api.network",
    "connect": "api.network",
    "load_scenario": "files",
    "read_trace": "trace.records",
    "audit": "trace.summary",
}

__all__ = [
    "DemandError",
    "Emulation",
    "FailedAttempt",
    "Flow",
    "InputError",
    "Pair",
    "PairExpired",
    "QnetError",
    "RunError",
    "attach",
    "audit",
    "connect",
    "load_scenario",
    "read_trace",
    "run",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'qnet' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

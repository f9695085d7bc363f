"""A NetQASM application's `main` as a qnet program."""

import sys
from collections.abc import Awaitable, Callable
from importlib import import_module
from inspect import signature
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

import yaml
from netqasm.runtime.app_config import AppConfig
from netqasm.sdk import transpile
from netqasm.sdk.build_epr import EprMeasBasis
from netqasm.sdk.config import LogConfig

from qnet.api.application import Application
from qnet.api.values import decode_value, plain_value
from qnet.text import unpack_path

from .. import stand_ins
from ..turns import RoleSpec
from . import external, sim_states
from .connection import NetQASMConnection
from .futures import resolved
from .host import Host, sleep_in_role
from .sockets import BroadcastChannel, Socket, StorageSocket
from .surroundings import Surroundings

_CLASSICAL = "netqasm.sdk.classical_communication"
_THREAD_CLASSES = {
    "ThreadSocket": Socket,
    "StorageThreadSocket": StorageSocket,
    "ThreadBroadcastChannel": BroadcastChannel,
}


def become_backend() -> None:
    """Put qnet where the SDK looks for a simulator, for as long as this process lasts."""
    stand_ins.install()
    compiling = ModuleType("netqasm.sdk.compiling")  # this and EPRMeasBasis are names from the SDK's early releases
    vars(compiling)["NVSubroutineCompiler"] = transpile.NVSubroutineTranspiler
    vars(import_module("netqasm.sdk.epr_socket"))["EPRMeasBasis"] = EprMeasBasis
    modules = {"netqasm.sdk.external": external, "netqasm.sdk.toolbox.sim_states": sim_states}
    for name, module in (modules | {compiling.__name__: compiling}).items():
        parent, _, child = name.rpartition(".")
        sys.modules[name] = vars(import_module(parent))[child] = module
    # The SDK's own sockets reach only the threads of one process.
    for inner in ("", ".thread_socket", ".thread_socket.socket", ".thread_socket.broadcast_channel"):
        for names in (vars(import_module(_CLASSICAL + inner)), vars(import_module("netqasm.sdk"))):
            names.update({name: ours for name, ours in _THREAD_CLASSES.items() if name in names})


def surroundings(program: Path) -> Surroundings:
    """For a role's file. Enter it for the import too, since the file may take `sleep` out of its module."""
    return Surroundings(program.parent, sleep_in_role)


def takes_config(main: Callable[..., Any]) -> bool:
    parameters = signature(main).parameters
    return "app_config" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def as_program(main: Callable[..., Any], spec: RoleSpec) -> Callable[[Application], Awaitable[Any]]:
    logs, rounds = str(Path(unpack_path(spec.run.folder), "logs")), count(1)

    async def program(node: Application) -> Any:
        host = Host(node, f"{spec.seed}|{spec.role}|{next(rounds)}|link layer", surroundings(Path(spec.path)))
        inputs = decode_value(spec.inputs)
        if takes_config(main):
            log_config = LogConfig(
                log_subroutines_dir=logs, comm_log_dir=logs, app_dir=str(Path(spec.path).parent), log_dir=logs
            )
            inputs["app_config"] = AppConfig(spec.role, node.name, main, log_config, dict(inputs))

        def to_its_end() -> Any:
            result = main(**inputs)
            for connection in [each for each in host.activities if isinstance(each, NetQASMConnection)]:
                connection.block()
            host.finish()
            return result

        try:
            return resolved(await host.run(to_its_end))
        finally:
            _save_logs(host.loggers)

    return program


def _save_logs(loggers: list[Any]) -> None:
    """A log is a YAML list, so later rounds, and roles that chose the same name, add to it."""
    for logger in loggers:
        if logger._storage:
            with Path(logger._filepath).open("a", encoding="utf-8") as file:
                file.write(yaml.safe_dump(plain_value(logger._storage), allow_unicode=True))

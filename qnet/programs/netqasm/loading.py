"""Which programs are NetQASM applications, and what to say when one imports something that is not there."""

import ast
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from importlib.util import find_spec
from pathlib import Path

from qnet.errors import InputError
from qnet.installation import install_command

from ..stand_ins import MissingName

_SIMULATORS = {"simulaqron": "SimulaQron", "qnodeos": "QNodeOS"}


def may_be_netqasm(path: Path) -> bool:
    """Whether the file lacks an `async def main`. This has to be known before it is imported."""
    with suppress(OSError, SyntaxError, ValueError):
        body = ast.parse(path.read_bytes()).body
        return not any(isinstance(part, ast.AsyncFunctionDef) and part.name == "main" for part in body)
    return False


def missing_extra(path: Path | str) -> InputError:
    return InputError(f"{path}: a NetQASM or SquidASM program needs the netqasm package: {install_command('netqasm')}")


def has_netqasm() -> bool:
    return find_spec("netqasm") is not None


@contextmanager
def importing(path: Path) -> Iterator[None]:
    """For the import of a role's file. If it may use the SDK, qnet is made the SDK's backend first."""
    backend: AbstractContextManager[None] = nullcontext()
    if may_be_netqasm(path) and has_netqasm():
        from .runner import become_backend, surroundings

        become_backend()
        backend = surroundings(path)
    try:
        with backend:
            yield
    except MissingName as error:
        raise InputError(f"{path}: {error}") from None
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package == "netqasm" and not has_netqasm():
            raise missing_extra(path) from None
        if package in _SIMULATORS:
            raise InputError(
                f"{path}: it imports {package}, and qnet does not stand in for {_SIMULATORS[package]}'s own API. "
                "Take connections, sockets and get_qubit_state from netqasm.sdk.external"
            ) from None
        raise

"""The two ways to run an app's roles: each in an OS process, or all in this one."""

import asyncio
import os
import random
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, nullcontext, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from qnet.plugins.calling import interruptible

from . import turns
from .role import Main, Role, is_in_role
from .turns import RoleSpec, RoleStatus, RoundResult, Turn

_EXIT_TIMEOUT = 2.0

OnStatus = Callable[[str, RoleStatus], None]


class RoleGroup(NamedTuple):
    """The running roles. Each reports its status to the group's `OnStatus`."""

    give: Callable[[str, Turn], None]  # hands a role its turn
    one_at_a_time: bool  # whether a role must be idle again before the next gets its turn


@asynccontextmanager
async def in_this_process(
    specs: Sequence[RoleSpec], on_status: OnStatus, quiet: bool, mains: Mapping[str, Main]
) -> AsyncIterator[RoleGroup]:
    """One role runs at a time, with its own state of the global random generators, as it would in its own process."""
    roles, active = {spec.role: Role(spec, partial(on_status, spec.role), mains.get(spec.role)) for spec in specs}, ""
    random_states, numpy_generator = {"": random.getstate()}, np.random.mtrand.get_bit_generator()

    def switch_to(name: str) -> None:
        nonlocal active
        random_states[active], active = random.getstate(), name
        if name in random_states:  # a role seeds it in its first turn, and sets numpy's in every turn
            random.setstate(random_states[name])

    def give(role: str, turn: Turn) -> None:
        if role != active:
            switch_to(role)
        roles[role].take(turn)

    with (
        nullcontext() if mains else _importing_from(Path(specs[0].path).parent),
        redirect_stdout(sys.stderr if quiet else sys.stdout),
        interruptible(Role._run),
        _exits_as_errors(),
    ):
        try:
            yield RoleGroup(give, one_at_a_time=True)
        finally:
            for role in roles.values():
                await role.close()
            switch_to("")
            np.random.mtrand.set_bit_generator(numpy_generator)


@contextmanager
def _exits_as_errors() -> Iterator[None]:
    """A role that ends its process would take the whole run with it. A child that it forks may still exit."""
    process, real_exit, real_abort = os.getpid(), os._exit, os.abort

    def leave(status: int) -> NoReturn:
        if os.getpid() == process and is_in_role():
            raise SystemExit(f"it called os._exit({status})")
        real_exit(status)

    def abort() -> NoReturn:
        if os.getpid() == process and is_in_role():
            raise SystemExit("it called os.abort()")
        real_abort()

    os._exit, os.abort = leave, abort
    try:
        yield
    finally:
        os._exit, os.abort = real_exit, real_abort


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """The app's modules are forgotten afterwards, so that the next run starts afresh, also with another app."""
    before, wrote_bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True
    try:
        yield
    finally:
        for name in set(sys.modules) - before:
            top = name.partition(".")[0]
            if top not in before and ((folder / f"{top}.py").exists() or (folder / top).is_dir()):
                del sys.modules[name]
        sys.dont_write_bytecode = wrote_bytecode
        sys.path_importer_cache.pop(str(folder), None)
        with suppress(ValueError):
            sys.path.remove(str(folder))


@asynccontextmanager
async def as_processes(specs: Sequence[RoleSpec], on_status: OnStatus, quiet: bool) -> AsyncIterator[RoleGroup]:
    """With `quiet`, what the programs print goes to standard error."""
    writers: dict[str, asyncio.StreamWriter] = {}

    async def listen(role: str, process: _RoleProcess, reader: asyncio.StreamReader) -> None:
        while status := await turns.read(reader, RoleStatus):
            on_status(role, status)
        writers.pop(role).close()
        code = await asyncio.to_thread(process.end)
        how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
        on_status(role, RoleStatus(-1, [], idle=True, needs=[], result=RoundResult(error=f"its process {how}")))

    def give(role: str, turn: Turn) -> None:
        if role in writers:
            turns.write(writers[role], turn)

    async with AsyncExitStack() as cleanup:
        for spec in specs:
            ours, theirs = socket.socketpair()
            with theirs:
                process = _RoleProcess(theirs, quiet)
            cleanup.push_async_callback(asyncio.to_thread, process.end)
            reader, writer = await asyncio.open_connection(sock=ours)
            writers[spec.role] = writer
            cleanup.callback(writer.close)
            cleanup.callback(asyncio.create_task(listen(spec.role, process, reader)).cancel)
            turns.write(writer, spec)
        yield RoleGroup(give, one_at_a_time=False)


class _RoleProcess:
    def __init__(self, turns_socket: socket.socket, quiet: bool) -> None:
        self._lifeline, theirs = socket.socketpair()
        with theirs:
            descriptors = [turns_socket.fileno(), theirs.fileno()]
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-B", "-u", "-m", "qnet.processes.role", *map(str, descriptors)],
                stdout=2 if quiet else None,
                pass_fds=descriptors,
                start_new_session=True,  # so Ctrl-C reaches only the launcher, which ends the run in order
                env={"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ),
            )

    def end(self) -> int:
        """A role whose socket has closed exits by itself, which lets its program close its files."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_TIMEOUT / 2)
        self._lifeline.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_TIMEOUT / 2)
        self._process.kill()
        return self._process.wait()

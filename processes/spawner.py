"""The parent of every process of a run: a fork server that has the node's code loaded.

The bus tells it what to start, kill, pause and resume, and hears of each stop and each exit that it did not ask
for. The launcher holds its standard input. When that closes, even by SIGKILL, the spawner ends all its children and
clears up.
"""

import asyncio
import ctypes
import gc
import json
import os
import select
import shutil
import signal
import socket
import sys
import time
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path

from qnet.emulation.affinity import place
from qnet.emulation.folder import LIVE, PROCESSES, write_json
from qnet.emulation.live import PLUGINS_FILE, address_in
from qnet.emulation.spawned_group import CONTINUED, LAUNCHER_KILLED, STOPPED, SpawnerCommand
from qnet.exhaustion import raise_open_files_limit
from qnet.logs import Log, open_log
from qnet.model.scenario import BUS, CONTROLLER

from . import node

_BUS_GRACE = 3.0  # seconds for the bus to write its summary
_PR_SET_PDEATHSIG = 1


class Spawner:
    def __init__(self, private: Path, folder: Path) -> None:
        self._private, self._folder = private, folder
        self._bus, self._bus_end = socket.socketpair()
        self._exits, self._exit_signal = socket.socketpair()
        self._pids: dict[str, int] = {}
        self._unsent = bytearray()  # reports wait here, since the bus may be stopped or busy sending commands
        self._paused: set[int] = set()  # the pids that it has stopped itself
        self._published = False
        self._libc = ctypes.CDLL(None) if sys.platform == "linux" else None

    def serve(self) -> None:
        self._exit_signal.setblocking(False)
        signal.set_wakeup_fd(self._exit_signal.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        unread = b""
        try:
            self._start(BUS)
            while BUS in self._pids:
                readable, writable, _ = select.select(
                    [sys.stdin, self._bus, self._exits], [self._bus] if self._unsent else [], []
                )
                if sys.stdin in readable:
                    self._end_all(signal.SIGTERM if sys.stdin.readline() else LAUNCHER_KILLED)
                    return
                if writable:
                    del self._unsent[: self._bus.send(self._unsent, socket.MSG_DONTWAIT)]
                if self._bus in readable:
                    *lines, unread = (unread + self._bus.recv(2**16)).split(b"\n")
                    for command, name in map(json.loads, lines):
                        self._execute(SpawnerCommand(command), name)
                if self._exits in readable:
                    self._exits.recv(2**12)
                    self._reap()
            self._end_all()
            sys.stdin.readline()  # the launcher may still be reading the folder
        finally:
            self._end_all()
            self._publish()
            (self._folder / LIVE).unlink(missing_ok=True)
            shutil.rmtree(self._private, ignore_errors=True)

    def _execute(self, command: SpawnerCommand, name: str) -> None:
        if command in (SpawnerCommand.START, SpawnerCommand.START_EXTERNAL):
            self._start(name, external=command is SpawnerCommand.START_EXTERNAL)
        elif command is SpawnerCommand.PUBLISH:
            self._published = True
            self._publish()
        elif command in (SpawnerCommand.CONFINE, SpawnerCommand.SPREAD):
            if self._libc:
                # The system has just woken this process, so it is on an idle CPU if there is one.
                cpus = {self._libc.sched_getcpu()} if command is SpawnerCommand.CONFINE else os.sched_getaffinity(0)
                place(self._pids.values(), cpus)
        elif command is SpawnerCommand.KILL and name in self._pids:
            self._kill(name)
            self._publish()
        elif command is SpawnerCommand.PAUSE and name in self._pids:
            self._paused.add(self._pids[name])
            os.kill(self._pids[name], signal.SIGSTOP)
        elif name in self._pids:
            self._paused.discard(self._pids[name])
            os.kill(self._pids[name], signal.SIGCONT)

    def _publish(self) -> None:
        if self._published:
            with suppress(OSError):  # the folder may be gone, or the disk full
                write_json(self._folder / PROCESSES, self._pids)

    def _start(self, name: str, *, external: bool = False) -> None:
        parent = os.getpid()
        try:
            pid = os.fork()
        except OSError as error:
            with open_log(self._folder, name) as log:
                log.error("not_started", error=error.strerror)
            self._report(name, 1)
            return
        if pid:
            self._pids[name] = pid
            self._paused.discard(pid)
            return
        status = 1
        try:
            self._become_child(parent, name)
            with open_log(self._folder, name) as log:
                try:
                    log.info("started", pid=os.getpid())
                    asyncio.run(self._program(name, log, external))
                    status = 0
                except Exception as error:
                    log.exception("crashed", error=str(error) or repr(error))
        finally:
            os._exit(status)

    def _become_child(self, parent: int, name: str) -> None:
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        for unused in (self._bus, self._exits, self._exit_signal, *([] if name == BUS else [self._bus_end])):
            unused.close()
        null = os.open(os.devnull, os.O_RDWR)
        os.dup2(null, 0)
        os.dup2(null, 1)
        if self._libc and name != BUS:  # the bus sees the spawner's end by itself, and has a trace to finish
            self._libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            os._exit(1)

    def _program(self, name: str, log: Log, external: bool) -> Coroutine[None, None, None]:
        # Imported after the fork, so that nodes carry none of these.
        if external:
            from .external import main

            return main(self._private, name, log)
        if name == BUS:
            from . import bus

            return bus.main(self._private, self._bus_end, log)
        if name == CONTROLLER:
            from . import controller

            return controller.main(address_in(self._private), self._folder, log)
        return node.main(address_in(self._private), name, log)

    def _reap(self) -> None:
        names = {pid: name for name, pid in self._pids.items()}
        while self._pids:
            pid, status = os.waitpid(-1, os.WNOHANG | os.WUNTRACED | os.WCONTINUED)
            if not pid:
                return
            if os.WIFSTOPPED(status) or os.WIFCONTINUED(status):
                if names[pid] != BUS and not (os.WIFSTOPPED(status) and pid in self._paused):
                    self._report(names[pid], STOPPED if os.WIFSTOPPED(status) else CONTINUED)
                continue
            del self._pids[names[pid]]
            if names[pid] != BUS and BUS in self._pids:
                self._publish()
            self._report(names[pid], os.waitstatus_to_exitcode(status))

    def _report(self, name: str, status: int | str) -> None:
        with suppress(OSError):
            if name == BUS:
                os.write(1, f"{status}\n".encode())
            else:
                self._unsent += json.dumps([name, status]).encode() + b"\n"

    def _kill(self, *names: str) -> None:
        pids = [self._pids.pop(name) for name in names]
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        for pid in pids:
            os.waitpid(pid, 0)

    def _end_all(self, to_bus: int = signal.SIGTERM) -> None:
        if BUS in self._pids:
            os.kill(self._pids[BUS], to_bus)
            deadline = time.monotonic() + _BUS_GRACE
            while BUS in self._pids and select.select([self._exits], [], [], max(0, deadline - time.monotonic()))[0]:
                self._exits.recv(2**12)
                self._reap()
        self._kill(*self._pids)


def _take_plugins(parcel: Path) -> None:
    if parcel.exists():
        import pickle

        from qnet.plugins import unpack

        unpack(pickle.loads(parcel.read_bytes()))


if __name__ == "__main__":
    raise_open_files_limit()
    _take_plugins(Path(sys.argv[1], PLUGINS_FILE))
    gc.freeze()  # or the collector would touch, and so copy, every page that the children share
    Spawner(Path(sys.argv[1]), Path(sys.argv[2])).serve()

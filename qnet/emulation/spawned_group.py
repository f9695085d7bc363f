"""The nodes and the controller as OS processes, which the spawner starts and signals for the bus."""

import asyncio
import json
import signal
import socket
from collections import Counter
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING

from qnet.logs import last_error, log_path
from qnet.model.scenario import CONTROLLER
from qnet.wire.codec import Delivery, Send
from qnet.wire.frames import Denied, Hello, Output, Start, Wake
from qnet.wire.sockets import Router

from .affinity import MOST_PROCESSES, AffinityTuner

if TYPE_CHECKING:  # the spawner imports this module, and stays lean
    from qnet.bus.broker import Broker

    from .spec import RunSpec

START_TIMEOUT = 60.0
_STOP_GRACE = 0.2  # wall seconds that the bus must run while a process is stopped, before that is a fault
_STOP_CHECK = 0.02
_RETRY = 1000  # nanoseconds after which a stopped process is woken again, unless its pause has begun
STOPPED, CONTINUED = "stopped", "continued"  # what the spawner reports, besides exit statuses
LAUNCHER_KILLED = signal.SIGUSR1  # from the spawner to the bus


class SpawnerCommand(StrEnum):
    """What the bus asks of the spawner. PUBLISH writes processes.json, and the last two choose CPUs for all."""

    START, KILL, PAUSE, RESUME, PUBLISH = "start", "kill", "pause", "resume", "publish"
    START_EXTERNAL = "start_external"
    CONFINE, SPREAD = "confine", "spread"


class SpawnedGroup:
    def __init__(self, router: Router, spawner: socket.socket, spec: "RunSpec") -> None:
        self._router, self._spawner, self._folder = router, spawner, Path(spec.folder)
        self._external = spec.external
        self._programs: dict[str, tuple[int, ...]] = {}  # the process groups of each one's outside programs
        self._identities: dict[str, bytes] = {}
        self._names: dict[bytes, str] = {}
        self._starting: set[str] = set()
        self._arrivals: list[str] = []
        self._awaited: set[str] = set()
        self._replies: dict[str, Output] = {}
        self._stopping: dict[str, asyncio.Task[None]] = {}  # stopped from outside, and within the grace
        self._stopped: set[str] = set()  # from outside, for longer
        self._owed: Counter[str] = Counter()  # replies that their instants did not wait for
        self._overdue: dict[str, list[Send]] = {}  # the sends in those replies, which go with the next
        self._unread = b""
        self._change = asyncio.Event()
        self._aborted = False
        self._tuner: AffinityTuner | None = None
        asyncio.get_running_loop().add_reader(spawner, self._read_spawner)

        self.on_change: Callable[[], None] = lambda: None
        self.on_output: Callable[[str, Output], None] = self._collect
        self.on_killed: Callable[[str], None] = lambda name: None  # by someone outside the run
        self.on_stopped: Callable[[str, bool], None] | None = None  # the same for SIGSTOP (True) and SIGCONT
        self.on_stalled: Callable[[], None] = lambda: None  # an instant is taking long
        self.on_error: Callable[[str], None] = lambda error: None

    @property
    def busy(self) -> list[str]:
        """The processes whose replies this instant still waits for."""
        return sorted(self._awaited)

    def start(self, name: str) -> None:
        self._starting.add(name)
        self._tell(SpawnerCommand.START_EXTERNAL if self._external.serves(name) else SpawnerCommand.START, name)

    def kill(self, name: str) -> None:
        self._forget(name)
        self._tell(SpawnerCommand.KILL, name)

    def pause(self, name: str) -> None:
        # One that is still starting is paused once it is ready.
        if name in self._identities and name not in self._stopped:
            self._tell(SpawnerCommand.PAUSE, name)
            self._signal_programs(name, signal.SIGSTOP)

    def resume(self, name: str) -> None:
        self._stopped.discard(name)
        self._signal_programs(name, signal.SIGCONT)
        self._tell(SpawnerCommand.RESUME, name)

    async def until_ready(self) -> None:
        timeout = START_TIMEOUT + (2 * self._external.timeout if self._external.commands else 0)
        try:
            while self._starting and not self._aborted:
                self._change.clear()
                await asyncio.wait_for(self._change.wait(), timeout)
        except TimeoutError:
            self._fail(f"{', '.join(sorted(self._starting)[:5])} did not start within {timeout:g} s")

    def arrivals(self) -> list[str]:
        arrivals, self._arrivals = sorted(self._arrivals), []
        if arrivals and not self._starting:
            self._tell(SpawnerCommand.PUBLISH, "")
        return arrivals

    def favour_throughput(self) -> None:
        """For the virtual clock, on which it does not matter how soon any one process gets its turn."""
        self._confine(False)
        if len(self._identities) <= MOST_PROCESSES:
            self._tuner = AffinityTuner(self._confine)

    def begin(self, name: str, start: Start) -> None:
        self._router.send(self._identities[name], start)

    def deliver(self, name: str, deliveries: list[Delivery]) -> None:
        """Send mail without waiting for a reply, as the free-running clock does."""
        if deliveries and name in self._identities:
            self._router.send(self._identities[name], Wake(0, deliveries))

    async def wake_due(self, bus: "Broker", before: int) -> None:
        """Only for one instant, since a process may be killed or stopped from outside at any time."""
        now, began = bus.now, monotonic()
        mail = bus.wake(now)
        for name, deliveries in mail.items():
            if name in self._identities:
                self._awaited.add(name)
                self._router.send(self._identities[name], Wake(now, deliveries))
        while self._awaited and not self._aborted:
            if self._stopped and (stopped := self._awaited & self._stopped):
                self._awaited -= stopped
                self._owed.update(stopped)
                self._replies |= {name: Output([], now + _RETRY) for name in stopped}
            elif not self._router.wait():
                self.on_stalled()
                await asyncio.sleep(0)  # a long plan, or a death that the spawner is about to report
        if self._tuner and CONTROLLER not in mail:  # a plan would spoil the comparison
            self._tuner.observe(monotonic() - began, len(mail))
        replies, self._replies = self._replies, {}
        for name in mail:
            if reply := replies.get(name):
                bus.post(name, reply.sends, now)
                bus.wakeups.set_timer(bus.endpoints[name], reply.timer, now)

    def abort(self) -> None:
        """Wait for nobody any more."""
        self._aborted = True
        self._change.set()

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._spawner)
        for name in self._programs:
            self._signal_programs(name, signal.SIGKILL)

    def on_hello(self, identity: bytes, hello: Hello) -> None:
        if hello.name not in self._starting:
            self._router.send(identity, Denied(f"this run does not wait for a process called {hello.name!r}"))
            return
        self._starting.remove(hello.name)
        self._identities[hello.name], self._names[identity] = identity, hello.name
        self._programs[hello.name] = hello.programs
        self._arrivals.append(hello.name)
        self._change.set()
        self.on_change()

    def on_frame(self, identity: bytes, output: Output) -> None:
        if name := self._names.get(identity):  # a killed process's last frames are dropped
            self.on_output(name, output)

    def _collect(self, name: str, output: Output) -> None:
        if name in self._owed:
            self._owed -= Counter([name])
            self._overdue.setdefault(name, []).extend(output.sends)
            return
        if name in self._overdue:
            output.sends[:0] = self._overdue.pop(name)
        self._awaited.discard(name)
        self._replies[name] = output

    def _signal_programs(self, name: str, number: int) -> None:
        if pids := self._programs.get(name):
            from qnet.external.program import signal_groups

            signal_groups(pids, number)

    def _forget(self, name: str) -> None:
        self._signal_programs(name, signal.SIGKILL)
        self._programs.pop(name, None)
        self._names.pop(self._identities.pop(name, b""), None)
        self._on_continued(name)
        self._starting.discard(name)
        self._awaited.discard(name)
        self._owed.pop(name, None)
        self._overdue.pop(name, None)
        self._arrivals = [other for other in self._arrivals if other != name]
        self._change.set()

    def _confine(self, confined: bool) -> None:
        self._tell(SpawnerCommand.CONFINE if confined else SpawnerCommand.SPREAD, "")

    def _tell(self, command: SpawnerCommand, name: str) -> None:
        try:
            self._spawner.sendall(json.dumps([command, name]).encode() + b"\n")
        except OSError:
            self._fail("the process that starts the others has died")

    def _read_spawner(self) -> None:
        data = self._spawner.recv(2**16)
        if not data:
            self.close()
            self._fail("the process that starts the others has died")
        *lines, self._unread = (self._unread + data).split(b"\n")
        for name, status in map(json.loads, lines):
            if status == CONTINUED:
                self._on_continued(name)
            elif status != STOPPED:
                self._on_exit(name, status)
            elif self.on_stopped and name not in self._stopping:
                self._stopping[name] = asyncio.create_task(self._confirm_stop(name, self.on_stopped))

    async def _confirm_stop(self, name: str, on_stopped: Callable[[str, bool], None]) -> None:
        """Count only time in which the bus ran. If the whole run was stopped, as by Ctrl-Z, that is no fault."""
        waited = 0.0
        while waited < _STOP_GRACE:
            began = monotonic()
            await asyncio.sleep(_STOP_CHECK)
            waited += min(monotonic() - began, _STOP_GRACE / 3)
        del self._stopping[name]
        if name in self._identities and name not in self._stopped:
            self._stopped.add(name)
            on_stopped(name, True)

    def _on_continued(self, name: str) -> None:
        if name in self._stopping:
            self._stopping.pop(name).cancel()
        if name in self._stopped and self.on_stopped:
            self._stopped.remove(name)
            self.on_stopped(name, False)

    def _on_exit(self, name: str, status: int) -> None:
        starting = name in self._starting
        self._forget(name)
        if status in (-signal.SIGKILL, -signal.SIGTERM) and not starting:
            self.on_killed(name)
        elif self._external.serves(name) and (error := last_error(self._folder, name)):
            self._fail(error)
        else:
            cause = last_error(self._folder, name) or (f"signal {-status}" if status < 0 else f"status {status}")
            what = "failed to start" if starting else "crashed"
            self._fail(f"{name} {what}: {cause} (its log is {log_path(self._folder, name)})")

    def _fail(self, error: str) -> None:
        self.abort()
        self.on_error(error)

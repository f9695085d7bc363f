"""A node or a controller that an operator has started, and that reaches the bus over TCP.

It repeats a Join and does as the answer says, so a first start, a lost connection and a new bus are all one case. Its
core goes on while the bus is out of reach, and what it reports is kept until the bus has it.
"""

import asyncio
import secrets
import signal
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from qnet.errors import InputError, RunError
from qnet.external.commands import External
from qnet.external.launch import Programs
from qnet.external.program import signal_groups
from qnet.hosts.address import Address
from qnet.hosts.remote.clock import BusClock
from qnet.hosts.security.curve import CurveClient
from qnet.hosts.security.keys import Key
from qnet.installation import version
from qnet.logs import Log
from qnet.model.scenario import CONTROLLER
from qnet.plugins.registry import available
from qnet.text import file_name
from qnet.wire import frames as f
from qnet.wire.codec import Send
from qnet.wire.retransmission import Unacknowledged
from qnet.wire.timing import SECOND
from qnet.wire.wall_clock import steady_time

from . import node
from .loop import FreeRunningDriver, MakeCore, until_error

if TYPE_CHECKING:
    from qnet.hosts.replication.replica import Replica

_JOIN_INTERVAL = 0.25  # wall seconds between Joins
_SILENCE = 3.0  # wall seconds; then the connection is given up for a new one
_MOST_UNACKNOWLEDGED = 50_000  # reports; beyond that the core is dropped, as in a crash


class RemoteProcess:
    def __init__(
        self, bus: Address, key: Key | None, name: str, log: Log, replica: "Replica | None", external: External
    ) -> None:
        """With a replica it is a controller, and without one a node."""
        self._bus, self._key, self._name, self._log = bus, key, name, log
        self._make_core: MakeCore = replica.make_core if replica else node.make_core
        self._external = external
        self._programs: Programs | None = None
        self._replica, self._instance = replica, secrets.token_hex(8)
        self._plugins = available()
        self._done = until_error()
        self._run, self._clock = "", BusClock()
        self._life = 0
        self._core: FreeRunningDriver | None = None
        self._time_is_up: Callable[[], bool] = lambda: False
        self._unacknowledged = Unacknowledged[tuple[int, f.ReliableOutput]]()  # each with when it was first sent
        self._repeated_at = 0
        self._fault = self._trouble = ""
        self._connected: bool | None = None
        self._quiet_checks = 0  # a count and not a time, since this process may itself be held up
        self._connection = CurveClient(bus, key, self._on_frame)
        if replica:
            replica.on_term, replica.on_stored = self._on_term, self._wake

    async def serve(self) -> None:
        """Until the run ends."""
        over = False
        try:
            while not self._done.done():
                self._check_connection()
                self._join()
                await asyncio.wait([self._done], timeout=_JOIN_INTERVAL)
            self._done.result()
            over = True
        finally:
            self._drop_core()
            self._connection.close()
            if self._replica:
                self._replica.close(run_over=over)
        self._log.info("run_over")

    def drain(self) -> None:
        self._connection.drain()

    def report(self, sends: list[Send], due: int) -> None:
        report = f.ReliableOutput(self._life, self._unacknowledged.sent, sends, due)
        self._unacknowledged.add((steady_time(), report))
        self._connection.send(report)
        if len(self._unacknowledged) > _MOST_UNACKNOWLEDGED:
            self._log.warning("starts_afresh", reason="the bus has been out of reach for too long")
            self._instance = secrets.token_hex(8)
            self._drop_core()
            if self._replica:
                self._replica.resign()

    def _check_connection(self) -> None:
        self.drain()
        if self._done.done():
            return
        refusal = self._connection.refusal
        if refusal and not self._run:  # later it may be a bus that is started again, wrongly at first
            raise InputError(refusal)
        self._quiet_checks += 1
        if self._quiet_checks * _JOIN_INTERVAL <= _SILENCE:
            return
        if self._time_is_up():
            raise RunError(f"the run's time is up, and the bus at {self._bus} does not answer")
        if self._connected is not False or refusal:
            self._log.warning("waiting", reason=refusal or self._why_no_answer())
        # A standby that cannot reach the bus leaves the election, so that one which can will win it. The leader stays,
        # since the bus may only be slow. If the bus has really lost the leader, it tells the standbys to take over.
        if self._replica and not self._core:
            self._replica.resign()
        self._connected, self._quiet_checks = False, 0
        self._connection.close()
        self._connection = CurveClient(self._bus, self._key, self._on_frame)

    def _why_no_answer(self) -> str:
        """A name that does not resolve is waited for too, since its host may be yet to start."""
        try:
            self._bus.resolved()
        except InputError as error:
            return str(error)
        return f"the bus at {self._bus} does not answer"

    def _join(self) -> None:
        clock, replica = self._clock, self._replica
        join = f.Join(
            version=f.VERSION,
            role="controller" if replica else "node",
            name=self._name,
            instance=self._instance,
            sent=steady_time(),
            run=self._run,
            life=self._life,
            offset=clock.offset,
            round_trip=clock.round_trip,
            plugins=self._plugins,
            qnet=version(),
            external=tuple(self._external.commands),
        )
        if replica:
            join.term, join.store, join.trouble = replica.term, replica.store, replica.trouble
            join.store_location = replica.store_location
            if join.trouble != self._trouble:
                self._trouble = join.trouble
                self._log.warning("trouble" if join.trouble else "trouble_over", reason=join.trouble)
        self._connection.send(join)

    def _on_frame(self, frame: f.FromBus) -> None:
        self._quiet_checks = 0
        if self._done.done():
            return
        if isinstance(frame, f.Wake) and self._core:
            self._core.take(frame.deliveries)
        elif isinstance(frame, f.Standing) and frame.run:
            self._follow(frame, steady_time())
        elif isinstance(frame, f.Over):
            self._done.set_result(None)
        elif isinstance(frame, f.Denied):
            self._done.set_exception(InputError(f"the bus at {self._bus} refuses: {frame.reason}"))

    def _follow(self, standing: f.Standing, received: int) -> None:
        if standing.run != self._run:
            self._drop_core()
            self._run, self._clock, self._time_is_up = standing.run, BusClock(), lambda: False
            self._log.info("joined", bus=str(self._bus), run=standing.run)
        elif not self._connected:
            self._log.info("back", bus=str(self._bus))
        self._connected = True
        if standing.fault != self._fault:
            self._log.info("fault" if standing.fault else "fault_over", kind=standing.fault or self._fault)
            self._fault = standing.fault
            if self._programs:
                signal_groups(self._programs.pids, signal.SIGSTOP if standing.fault == "pause" else signal.SIGCONT)
        if standing.life != self._life:
            self._drop_core()
        if self._replica:
            self._replica.follow(standing)
        may_begin = self._replica is None or self._replica.term == standing.term
        if standing.start and self._core is None and may_begin:
            self._begin(standing.life, standing.start)
        if self._core:
            self._core.hold(standing.fault == "pause")
        if standing.echo is not None:
            self._repeat_reports(standing.reports, standing.echo)
            unsure = self._clock.round_trip is None
            self._clock.observe(standing.echo, standing.time, received)
            if unsure:
                self._join()

    def _begin(self, life: int, start: f.Start) -> None:
        wall, bus_clock = start.wall, self._clock
        assert wall
        clock = wall.reader(lambda: bus_clock.at(steady_time()))
        self._life, self._time_is_up = life, lambda: clock() == wall.end
        make_core = self._make_core
        if self._external.commands:
            folder = Path("runs", f"joined-{file_name(self._run)}")
            self._programs = Programs(CONTROLLER if self._replica else self._name, self._external, folder, start.config)
            make_core = self._programs.core
            self._log.info("programs_started", pids=" ".join(map(str, self._programs.pids)), folder=str(folder))
        self._core = FreeRunningDriver(make_core(start, clock()), wall, clock, self)
        self._log.info("working", time=f"{clock() / SECOND:.3f} s", clock_offset=f"{bus_clock.offset / SECOND:+.4f} s")

    def _repeat_reports(self, arrived: int, asked_at: int) -> None:
        """Frames keep their order, so a report that left before that Join and has not arrived is lost."""
        kept = self._unacknowledged
        kept.acknowledge(arrived)
        if kept and max(next(iter(kept))[0], self._repeated_at) < asked_at:
            self._repeated_at = steady_time()
            for _, report in kept:
                self._connection.send(report)

    def _drop_core(self) -> None:
        if self._core:
            self._core.hold(True)
        if self._programs:
            self._programs.close()
        self._core, self._programs, self._life = None, None, 0
        self._unacknowledged = Unacknowledged()

    def _on_term(self) -> None:
        self._drop_core()
        if not self._done.done():
            self._join()

    def _wake(self) -> None:
        if self._core:
            self._core.take([])

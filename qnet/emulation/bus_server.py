"""The bus's whole job, from starting the processes to the summary."""

import asyncio
import socket
from contextlib import suppress
from functools import partial

from qnet.errors import InputError, RunError
from qnet.logs import Log
from qnet.model import Fault
from qnet.plugins.calling import noun
from qnet.wire.frames import Denied, Hello, Output, Stop, ToBus, version_mismatch
from qnet.wire.sockets import Router
from qnet.wire.timing import SECOND

from . import free_running
from .client_service import ClientService
from .in_process_group import InProcessGroup
from .lockstep import LockstepDriver
from .run import Run
from .spawned_group import SpawnedGroup
from .spec import RunSpec

_STOP_GRACE = 1.5  # wall seconds


class BusServer:
    def __init__(self, spec: RunSpec, log: Log, address: str | None, spawner: socket.socket | None = None) -> None:
        """Without a spawner, the nodes and the controller run in this process, and a socket is only for clients."""
        self._router = Router(address, self._on_frame) if address else None
        self._processes = SpawnedGroup(self._router, spawner, spec) if self._router and spawner else None
        self._run = run = Run(spec, self._processes or InProcessGroup(spec), log)
        self.clients = ClientService(run)
        self._lockstep = LockstepDriver(run, self.clients)
        self._outside_pauses: dict[str, int] = {}  # each fault's id, by process
        if self._router:
            self._router.on_malformed = run.count_malformed_frame
        if self._processes:
            self._processes.on_error = run.stop
            self._processes.on_killed = self._killed_from_outside
            if spec.clock == "realtime":  # the virtual clock waits for a stopped process, however long
                self._processes.on_stalled, self._processes.on_stopped = self._while_stalled, self._stopped_from_outside

    async def serve(self) -> None:
        run = self._run
        try:
            await run.start_processes()
            if self._processes and run.spec.clock == "virtual":
                self._processes.favour_throughput()
            if self._processes and run.spec.free_running:
                await free_running.drive(run, self.clients, self._processes)
            else:
                await self._lockstep.drive()
        except RunError as error:
            run.log.exception("crashed")
            run.stop(str(error))
        finally:
            try:
                self.clients.close(run.finish())
            finally:
                if self._router:
                    self._router.close(flush=True)

    def stop(self) -> None:
        """End the run now, even in the middle of an instant."""
        self._run.stop()
        if self._processes:
            self._processes.abort()

    def interrupt(self) -> None:
        """The launcher has died without ending the run."""
        run = self._run
        if not run.stopping:
            run.stop(f"the run was interrupted at {run.now / SECOND:g} s, because its launcher was killed")
        self.stop()

    def _stop_waiting(self) -> None:
        run, busy = self._run, self._processes.busy if self._processes else []
        if busy and not run.stopping:
            if outside := [name for name in busy if run.spec.external.serves(name)]:
                run.stop(f"the outside program of {outside[0]} had not answered when the run was stopped")
            elif run.spec.plugins:
                names = ", ".join(f"the {noun(plugin.kind)} {plugin.name!r}" for plugin in run.spec.plugins)
                run.stop(f"{', '.join(busy[:5])} did not answer when the run was stopped; it may hang in {names}")
            self.stop()

    def _killed_from_outside(self, name: str) -> None:
        """A process that was killed from outside is a fault like any other: it is recorded, and can be healed."""
        self._run.inject(Fault("kill", node=name))

    def _stopped_from_outside(self, name: str, stopped: bool) -> None:
        """SIGSTOP from outside begins a pause, and SIGCONT ends it."""
        if stopped:
            self._outside_pauses[name] = self._run.inject(Fault("pause", node=name))["id"]
        else:
            with suppress(InputError):  # it has been healed by hand
                self._run.heal(self._outside_pauses.pop(name))

    def _while_stalled(self) -> None:
        self._lockstep.while_stalled()
        if self._run.stopping:
            self.stop()

    def _on_frame(self, identity: bytes, frame: ToBus) -> None:
        assert self._router
        if isinstance(frame, Output):
            if self._processes:
                self._processes.on_frame(identity, frame)
        elif isinstance(frame, Hello) and (mismatch := version_mismatch(frame.version)):
            self._router.send(identity, Denied(mismatch))
        elif isinstance(frame, Hello) and frame.name:
            if self._processes:
                self._processes.on_hello(identity, frame)
        else:
            if isinstance(frame, Stop):  # it is served between two instants, which a plug-in that hangs never reaches
                asyncio.get_running_loop().call_later(_STOP_GRACE, self._stop_waiting)
            self.clients.receive(identity, partial(self._router.send, identity), frame)

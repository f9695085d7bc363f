"""The bus of a run across hosts, from its first connection to the summary."""

import asyncio
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from qnet.auditing.summary import Summary
from qnet.emulation import free_running
from qnet.emulation.client_service import ClientService
from qnet.emulation.folder import new_folder
from qnet.emulation.live import PrivateFolder, address_in, take_folder
from qnet.emulation.run import Run
from qnet.emulation.spec import Overload, RunSpec
from qnet.exhaustion import check_open_files, raise_open_files_limit
from qnet.logs import Log, open_log
from qnet.model import Scenario
from qnet.model.scenario import BUS
from qnet.plugins import identify
from qnet.wire import frames as f
from qnet.wire.sockets import Router

from ..address import Address
from ..console import console_log
from ..security.access_control import AccessControl
from ..security.validation import flaw_in
from .process_group import SWEEP_INTERVAL, RemoteGroup

_REMINDER = 5.0


class _HostedRun(Run):
    """A run whose status also describes the hosts and the controller's replicas."""

    shared_clock = False
    group: RemoteGroup

    def status(self) -> Summary:
        return super().status() | {"started": self.wall is not None, "controllers": self.group.controllers()}

    def _process_status(self, name: str) -> dict[str, Any]:
        return super()._process_status(name) | self.group.describe(name)


class HostedBus:
    """The bus of a run across hosts. Clients on its machine come through the private folder, and may do everything."""

    def __init__(self, spec: RunSpec, access: AccessControl, private: Path, log: Log) -> None:
        self.folder, self._access = Path(spec.folder), access
        access.log = self._log = console_log(BUS, also=log)
        self._group = group = RemoteGroup(access)
        self._run = group.run = _HostedRun(spec, group, log)
        self._run.on_overload = lambda text: self._log.warning("overloaded", reason=text)
        self._clients = ClientService(self._run, owned=False)
        self.local = Router(address_in(private), self._on_local)
        self.local.on_malformed = access.socket.on_malformed = self._run.count_malformed_frame
        access.on_process, access.on_client, group.on_change = group.on_frame, self._on_remote, self._run.wakeup.set

    async def serve(self, wait: float | None) -> Summary:
        """Time starts when everyone is there, or after `wait` seconds. Cancelling this ends the run in order."""
        run, checks = self._run, asyncio.create_task(self._check_hosts())
        try:
            with suppress(asyncio.CancelledError):
                await self._wait_for_processes(wait)
                if not run.stopping:
                    await run.start_processes()
                    self._log.info("started", missing=", ".join(self._group.missing()) or "nobody")
                    await free_running.drive(run, self._clients, self._group)
        except Exception as error:
            run.log.exception("crashed")
            run.stop(f"the bus crashed: {error!r}")
            self._group.bus_crashed = True
        checks.cancel()
        summary = run.finish()
        self._clients.close(summary)
        return summary

    async def _wait_for_processes(self, wait: float | None) -> None:
        run, began = self._run, time.monotonic()
        remind_at, told = began + _REMINDER, None
        while (missing := self._group.missing()) and not run.stopping:
            now = time.monotonic()
            if wait is not None and now - began >= wait:
                return
            if now >= remind_at and missing != told:
                self._log.info("waiting", missing=", ".join(missing[:10]) + ", …" * (len(missing) > 10))
                remind_at, told = now + _REMINDER, missing
            run.wakeup.clear()
            self._clients.serve()
            self._clients.deliver()
            with suppress(TimeoutError):
                async with asyncio.timeout(SWEEP_INTERVAL):
                    await run.wakeup.wait()

    async def _check_hosts(self) -> None:
        while True:
            await asyncio.sleep(SWEEP_INTERVAL)
            self._access.socket.drain()  # the bus itself may have been held up
            self._access.reload()
            self._access.streams.forget_lost()
            self._group.sweep()

    def _on_local(self, identity: bytes, frame: f.ToBus) -> None:
        if isinstance(frame, f.Hello) and (mismatch := f.version_mismatch(frame.version)):
            self.local.send(identity, f.Denied(mismatch))
        else:
            self._clients.receive(("local", identity), partial(self.local.send, identity), frame)

    def _on_remote(self, identity: Hashable, send: Callable[[f.Frame], bool], frame: f.FromClient) -> None:
        if flaw := flaw_in(frame, self._run.spec.scenario.topology):
            self._access.log_refusal(self._access.socket.host, flaw)
            send(f.Denied(flaw))
        else:
            self._clients.receive(("remote", identity), send, frame, remote=True)


@contextmanager
def open_bus(
    scenario: Scenario,
    address: Address,
    keys: Path | None,
    out: Path | None,
    *,
    speed: float,
    overload: Overload,
    overwrite: bool,
) -> Iterator[HostedBus]:
    """The keys and the port come first, so a bus that cannot listen leaves no folder."""
    check_open_files(len(scenario.topology.nodes) + 1)
    raise_open_files_limit()
    with ExitStack() as cleanup:
        access = AccessControl(address, keys)
        cleanup.callback(access.socket.close, flush=True)
        folder = take_folder(out or new_folder(scenario.name), scenario, overwrite=overwrite)
        private = PrivateFolder()
        cleanup.callback(private.remove)
        spec = RunSpec(scenario, "realtime", speed, str(folder), time.time(), overload, plugins=identify(scenario))
        bus = HostedBus(spec, access, private.path, cleanup.enter_context(open_log(folder, BUS)))
        cleanup.callback(bus.local.close, flush=True)
        private.announce(folder)
        access.log.info("listening", address=str(access.bound), folder=str(folder), keys=str(keys or "none"))
        if access.bound.is_loopback and address.host.lower() not in (access.bound.host, "localhost"):
            reason = f"{address.host} is {access.bound.host} here, which no other host can reach"
            access.log.warning("loopback", reason=f"{reason}; give --listen this host's own address, or 0.0.0.0")
        if not keys:
            access.log.warning("open", reason="without keys, every user of this machine can join, tap and inject")
        yield bus

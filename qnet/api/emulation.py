"""Launching a network from Python."""

import asyncio
import sys
import threading
import time
import warnings
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from qnet.auditing.summary import Summary, audit
from qnet.emulation import launcher
from qnet.emulation.folder import SUMMARY, write_json
from qnet.emulation.live import PrivateFolder, take_folder
from qnet.emulation.spec import Clock, Overload, RunSpec, check_overload, check_speed
from qnet.errors import InputError, QnetError
from qnet.exhaustion import check_open_files
from qnet.external.commands import Commands, External
from qnet.files.scenarios.expectations import Known, check_expectations, known_of
from qnet.files.scenarios.reader import Loaded, load
from qnet.model import Scenario
from qnet.model.control import NO_CONTROLLER, names_controller
from qnet.plugins import identify, pack, used_by
from qnet.plugins.calling import interrupt_thread

from .connection import Connection
from .network import Network


class Emulation(Network):
    """Launches a network for the length of an `async with` block, and leaves nothing running after it.

    `source` is a scenario or a topology: a name, a file, a mapping or a networkx graph. `keys` replace the scenario's,
    as in `hardware="ideal"` or `scheduler=my_function`. A scenario with no demands runs until the block ends, unless
    it is given a `duration`. Without `out`, the run's folder is temporary.
    With `listen=False`, an in-process run opens no socket at all.

    `overload` is what the real-time clock does when the machine cannot keep up: "slow" lets emulated time give way,
    "continue" keeps to the wall clock and reports the overload, and "stop" ends the run with a RunError.

    `external` lets outside programs be the controller or nodes, as in `{"controller": "node controller.mjs"}`, and
    `external_device` lets them be nodes' devices. Each may take `external_timeout` wall seconds to answer.
    """

    def __init__(
        self,
        source: Any = "symmetric",
        *,
        clock: Clock = "virtual",
        in_process: bool = False,
        speed: float = 1.0,
        overload: Overload = "slow",
        out: str | Path | None = None,
        overwrite: bool = False,
        listen: bool = True,
        external: Commands | External = None,
        external_device: Commands = None,
        external_timeout: float | None = None,
        **keys: Any,
    ) -> None:
        super().__init__()
        if clock not in ("virtual", "realtime"):
            raise InputError(f"the clock is 'virtual' or 'realtime', not {clock!r}")
        if in_process and clock == "realtime":
            raise InputError("an in-process run uses the virtual clock")
        check_speed(speed)
        if speed != 1 and clock == "virtual":
            raise InputError(f"speed {speed}: it is only for the real-time clock")
        check_overload(overload)
        if overload != "slow" and clock == "virtual":
            raise InputError(f"overload {overload}: it is only for the real-time clock; the virtual one always waits")
        notes: list[str] = []
        is_checked = isinstance(source, Scenario) and not keys
        self._loaded = Loaded(source, False) if is_checked else load(source, keys, notes.append, more_demands=True)
        # Warn only about a file: the caller can see what a mapping or a graph holds.
        if notes and isinstance(source, str | Path) and Path(source).expanduser().is_file():
            for note in notes:
                warnings.warn(note, stacklevel=2)
        scenario, open_ended = self._loaded.scenario, self._loaded.open_ended
        self.scenario = replace(scenario, duration=None) if open_ended else scenario
        """The scenario that is run, with all overrides applied."""
        check_expectations(scenario.expect, Known())
        if scenario.settings.distributed and (faults := list(filter(names_controller, scenario.faults))):
            raise InputError(*(f"fault '{fault}': {NO_CONTROLLER}" for fault in faults))
        self._external = External.of(external, external_device, external_timeout)
        self._external.applied_to(self.scenario)  # so that a mistake shows before anything starts
        self._clock, self._in_process, self._speed, self._overload = clock, in_process, speed, overload
        self._out, self._overwrite, self._listen = out, overwrite, listen or not in_process
        self._cleanup = AsyncExitStack()
        if self._listen:
            check_open_files(0 if in_process else len(scenario.topology.nodes) + 1)
        plugins = used_by(self.scenario)
        if not in_process:
            pack(plugins)  # a function that cannot be sent is refused before anything starts
            if "qnet.planning" in sys.modules:  # or else nothing in it has been patched, and it need not be loaded
                from qnet.planning.stages import refuse_patched_tables

                refuse_patched_tables(self.scenario.settings)

    async def __aenter__(self) -> Self:
        launched_at, connection = time.time(), self._open()
        self.scenario = self._external.applied_to(self.scenario)
        async with AsyncExitStack() as cleanup:
            private = PrivateFolder()
            cleanup.callback(private.remove)
            wanted = private.path / "run" if self._out is None else Path(self._out)
            folder = take_folder(wanted, self.scenario, overwrite=self._overwrite)
            spec = RunSpec(
                self.scenario,
                self._clock,
                self._speed,
                str(folder),
                launched_at,
                self._overload,
                plugins=identify(self.scenario),
                external=self._external,
            )
            cleanup.callback(_rescue_summary, folder, connection)
            if self._in_process:
                bus = launcher.in_this_process(
                    spec, private.path if self._listen else None, connection.on_frame, connection.lost
                )
            else:
                bus = launcher.as_processes(spec, private.path, connection.on_frame, connection.lost)
            send = await cleanup.enter_async_context(bus)
            cleanup.callback(connection.detach)
            await connection.attach(send)
            if self._listen:
                private.announce(folder)
            self._cleanup = cleanup.pop_all()
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *details: object) -> None:
        async with self._cleanup:
            with suppress(*(() if kind is None else (QnetError, TimeoutError))):
                async with asyncio.timeout(None if kind is None else 2):
                    await self.stop()
                self._connection.raise_if_broken()


def _rescue_summary(folder: Path, connection: Connection) -> None:
    """If the bus died before it wrote a summary, make one from the trace."""
    if folder.exists() and not (folder / SUMMARY).exists():
        with suppress(InputError, OSError):
            write_json(folder / SUMMARY, audit(folder) | {"error": connection.error})


def run(source: Any = "demo", *, in_process: bool | None = None, **options: Any) -> Summary:
    """Run a scenario to its end and return its summary. It takes what `Emulation` takes, but a virtual run is
    in-process unless told otherwise. It blocks, and also works where an event loop is running, as in a notebook."""
    if in_process is None:
        in_process = options.get("clock", "virtual") == "virtual"
    emulation = Emulation(source, in_process=in_process, **options)
    emulation.scenario = emulation._loaded.scenario  # no block ends this run, so the default duration holds
    if emulation.scenario.duration is None:
        raise InputError("this scenario runs for ever; give it a duration, or use Emulation")
    check_expectations(emulation.scenario.expect, known_of(emulation.scenario))

    async def to_the_end() -> Summary:
        async with emulation:
            await emulation.advance()
            return await emulation.summary()

    return blocking(to_the_end)


def blocking(work: Callable[[], Coroutine[None, None, Summary]]) -> Summary:
    """Run `work` to its end, whether or not this thread has an event loop that is running."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _on_another_thread(work)
    return asyncio.run(work())


def _on_another_thread(work: Callable[[], Awaitable[Summary]]) -> Summary:
    """Run `work` on a new event loop. Ctrl-C reaches only the calling thread, so it is passed on as a cancel."""
    interrupted: Future[None] = Future()

    async def until_interrupted() -> Summary:
        task = asyncio.ensure_future(work())
        asyncio.wrap_future(interrupted).add_done_callback(lambda _: task.cancel())
        return await task

    with ThreadPoolExecutor(1) as thread:
        ident = thread.submit(threading.get_ident).result()
        running = thread.submit(asyncio.run, until_interrupted())
        try:
            return running.result()
        except KeyboardInterrupt:
            interrupted.set_result(None)
            while wait([running], timeout=0.5).not_done:
                interrupt_thread(ident)
            raise

"""Starting a run, in this process or as many, and making sure that nothing of it stays behind."""

import asyncio
import json
import os
import pickle
import subprocess
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext
from pathlib import Path

import msgspec
from msgspec.structs import replace

from qnet.exhaustion import full_disk
from qnet.installation import check_installation
from qnet.logs import last_error, open_log
from qnet.model.scenario import BUS
from qnet.plugins import pack, used_by
from qnet.plugins.calling import interruptible
from qnet.text import pack_path, unpack_path
from qnet.wire.codec import encode
from qnet.wire.frames import Frame, FromBus
from qnet.wire.sockets import Dealer

from .bus_server import BusServer
from .live import PLUGINS_FILE, address_in
from .spec import RunSpec

_SPEC_FILE = "spec"
_EXIT_TIMEOUT = 10.0

SendToBus = Callable[[Frame], None]


def read_spec(private: Path) -> RunSpec:
    """In a process of the run, what `as_processes` was given."""
    spec = msgspec.msgpack.decode((private / _SPEC_FILE).read_bytes(), type=RunSpec)
    return replace(spec, folder=unpack_path(spec.folder))


@asynccontextmanager
async def in_this_process(
    spec: RunSpec, private: Path | None, on_frame: Callable[[FromBus], None], on_lost: Callable[[str], None]
) -> AsyncIterator[SendToBus]:
    """With a private folder, other programs can attach too."""
    may_hang = spec.plugins or spec.external.commands
    with open_log(Path(spec.folder), BUS) as log, interruptible() if may_hang else nullcontext():
        server = BusServer(spec, log, address_in(private) if private else None)
        task = asyncio.create_task(server.serve())
        task.add_done_callback(lambda _: on_lost("the bus has stopped"))
        try:
            yield lambda frame: server.clients.receive("owner", on_frame, frame)  # type: ignore[arg-type]
        finally:
            server.stop()
            await task


@asynccontextmanager
async def as_processes(
    spec: RunSpec, private: Path, on_frame: Callable[[FromBus], None], on_lost: Callable[[str], None]
) -> AsyncIterator[SendToBus]:
    """The spawner ends every process when its standard input closes, which also happens when this one is killed."""
    check_installation()
    folder, loop = Path(spec.folder), asyncio.get_running_loop()
    (private / _SPEC_FILE).write_bytes(encode(replace(spec, folder=pack_path(spec.folder))))
    if spec.plugins:
        (private / PLUGINS_FILE).write_bytes(pickle.dumps(pack(used_by(spec.scenario))))
    stderr = folder / "logs" / "stderr.txt"
    with stderr.open("ab") as errors:
        spawner = subprocess.Popen(
            [sys.executable, "-P", "-m", "qnet.processes.spawner", str(private), str(folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            start_new_session=True,  # so Ctrl-C reaches only the launcher, which ends the run in order
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    assert spawner.stdin
    assert spawner.stdout
    from_spawner = spawner.stdout

    def read_spawner() -> None:
        """The spawner writes the bus's exit status. If its output ends without one, the spawner itself has died."""
        loop.remove_reader(from_spawner)
        line = from_spawner.readline()
        if not line:
            last = "".join(stderr.read_text(errors="replace").splitlines()[-1:])
            on_lost(full_disk(folder) or f"the process that starts the others has died: {last or 'it was killed'}")
        elif status := json.loads(line):
            cause = last_error(folder, BUS) or (f"signal {-status}" if status < 0 else f"status {status}")
            on_lost(full_disk(folder) or f"the bus has died ({cause}); its trace so far is in {folder}")
        else:
            loop.call_later(1, on_lost, "the bus has stopped")  # its last frame comes first

    try:
        loop.add_reader(from_spawner, read_spawner)
        dealer = Dealer(address_in(private), on_frame)

        def send(frame: Frame) -> None:
            dealer.send(frame)
            if dealer.dropped:
                on_lost("the bus does not keep up: a frame of this program found no room, and is lost")

        try:
            yield send
        finally:
            dealer.close()
    finally:
        loop.remove_reader(from_spawner)
        try:
            spawner.communicate(b"quit\n", _EXIT_TIMEOUT)  # a forked copy of this process may hold the pipe open
        except subprocess.TimeoutExpired:
            os.killpg(spawner.pid, 9)
            spawner.communicate()
        if stderr.exists() and not stderr.stat().st_size:
            stderr.unlink()

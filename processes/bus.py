"""The bus's process."""

import asyncio
import signal
import socket
from pathlib import Path

import msgspec

from qnet.emulation.bus_server import BusServer
from qnet.emulation.launcher import SPEC_FILE
from qnet.emulation.live import address_in
from qnet.emulation.spawned_group import LAUNCHER_KILLED
from qnet.emulation.spec import RunSpec
from qnet.logs import Log
from qnet.text import unpack_path


async def main(private: Path, spawner: socket.socket, log: Log) -> None:
    spec = msgspec.msgpack.decode((private / SPEC_FILE).read_bytes(), type=RunSpec)
    spec = msgspec.structs.replace(spec, folder=unpack_path(spec.folder))
    server = BusServer(spec, log, address_in(private), spawner)
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, server.stop)
    asyncio.get_running_loop().add_signal_handler(LAUNCHER_KILLED, server.interrupt)
    await server.serve()

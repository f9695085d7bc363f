"""The bus's process."""

import asyncio
import signal
import socket
from pathlib import Path

from qnet.emulation.bus_server import BusServer
from qnet.emulation.launcher import read_spec
from qnet.emulation.live import address_in
from qnet.emulation.spawned_group import LAUNCHER_KILLED
from qnet.logs import Log


async def main(private: Path, spawner: socket.socket, log: Log) -> None:
    server = BusServer(read_spec(private), log, address_in(private), spawner)
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, server.stop)
    asyncio.get_running_loop().add_signal_handler(LAUNCHER_KILLED, server.interrupt)
    await server.serve()

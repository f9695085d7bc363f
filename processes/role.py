"""The process of one role of an app. It ends when its lifeline closes, whatever its program is doing."""

import asyncio
import io
import os
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from qnet.programs import turns
from qnet.programs.role import Role


def _leave(lifeline: int) -> NoReturn:
    os.read(lifeline, 1)
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):
            stream.flush()
    os._exit(0)


class _SharedInput(io.RawIOBase):
    """Standard input, a byte at a time, so that one role takes no line that is meant for another."""

    def readable(self) -> bool:
        return True

    def fileno(self) -> int:
        return 0

    def readinto(self, buffer: Any) -> int:
        return os.readv(0, [memoryview(buffer)[:1]])


async def main(descriptor: int) -> None:
    reader, writer = await asyncio.open_connection(sock=socket.socket(fileno=descriptor))
    if spec := await turns.read(reader, turns.RoleSpec):
        sys.path.insert(0, str(Path(spec.path).parent))
        role = Role(spec, lambda status: turns.write(writer, status))
        while turn := await turns.read(reader, turns.Turn):
            role.take(turn)
        await role.close()


if __name__ == "__main__":
    turns_socket, lifeline = map(int, sys.argv[1:])
    threading.Thread(target=_leave, args=(lifeline,), daemon=True).start()
    for descriptor in (turns_socket, lifeline):
        os.set_inheritable(descriptor, False)
    sys.stdin = io.TextIOWrapper(io.BufferedReader(_SharedInput()), encoding="locale")
    asyncio.run(main(turns_socket))

"""A local worker: it calls what arrives on a socket, and sends the results back.

It ends when its standard input closes, even in the middle of a call, so it cannot outlive a sweep that was killed.
"""

import os
import shutil
import sys
import tempfile
import threading
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NoReturn


def _leave(scratch: str) -> NoReturn:
    os.read(0, 1)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


def main(descriptor: int, scratch: str) -> None:
    tempfile.tempdir = scratch
    threading.Thread(target=_leave, args=(scratch,), daemon=True).start()
    connection = Connection(descriptor)
    with suppress(EOFError, ConnectionError):
        while True:
            connection.send(connection.recv()())
    _leave(scratch)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])

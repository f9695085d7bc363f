"""Running points on this machine's cores.

The standard library's pools lose every pending task when one worker dies, and import the caller's script again. Here
a worker has one task at a time, so its death fails just that one.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from multiprocessing.connection import Pipe, wait
from typing import Any

from .grid import Point
from .measure import Row, failure

Task = tuple[Point, Callable[[], Row]]
Outcomes = Generator[tuple[Point, Row], None, None]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Worker:
    def __init__(self) -> None:
        self._scratch = tempfile.mkdtemp(prefix="qnet-sweep-")
        self.connection, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "qnet.sweep.worker", str(theirs.fileno()), self._scratch],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # so Ctrl-C reaches only the sweep, and fails no point
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )

    def cause_of_death(self) -> str:
        status = self._process.wait()
        return f"its worker died ({signal.strsignal(-status) if status < 0 else f'exit status {status}'})"

    def end(self) -> None:
        with self._process:
            self._process.kill()
        self.connection.close()
        shutil.rmtree(self._scratch, ignore_errors=True)


def run_locally(tasks: Iterator[Task], jobs: int) -> Outcomes:
    """Outcomes in the order in which they finish. Closing the generator ends the workers."""
    workers: list[_Worker] = []
    idle: list[_Worker] = []
    busy: dict[Any, tuple[_Worker, Point]] = {}  # by connection

    def hand_out() -> None:
        while len(busy) < jobs and (task := next(tasks, None)):
            if not idle:
                workers.append(_Worker())
            worker = idle.pop() if idle else workers[-1]
            busy[worker.connection] = worker, task[0]
            with suppress(ConnectionError):  # its death shows when we read
                worker.connection.send(task[1])

    try:
        hand_out()
        while busy:
            worker, point = busy.pop(wait(busy)[0])
            try:
                row = worker.connection.recv()
                idle.append(worker)
            except (EOFError, OSError):
                row = failure(worker.cause_of_death())
                worker.end()
                workers.remove(worker)
            hand_out()
            yield point, row
    finally:
        for worker in workers:
            worker.end()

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
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from multiprocessing.connection import Pipe, wait
from typing import Any

from .grid import Point
from .measure import Row, failure

Task = tuple[Point, Callable[[], Row]]
Outcomes = Generator[tuple[Point, Row], None, None]

_of_thread = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Worker:
    def __init__(self, **environment: str) -> None:
        self._scratch = tempfile.mkdtemp(prefix="qnet-sweep-")
        self.connection, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "qnet.sweep.worker", str(theirs.fileno()), self._scratch],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # so Ctrl-C reaches only the sweep, and fails no point
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"} | environment,
            )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def begin(self, call: Callable[[], Row]) -> None:
        with suppress(ConnectionError):  # its death shows when we read
            self.connection.send(call)

    def result(self) -> Row:
        """If the worker has died, it is cleared away and the row says so."""
        try:
            row: Row = self.connection.recv()
        except (EOFError, OSError):
            status = self._process.wait()
            self.end()
            return failure(f"its worker died ({signal.strsignal(-status) if status < 0 else f'exit status {status}'})")
        return row

    def end(self) -> None:
        with self._process:
            self._process.kill()
        self.connection.close()
        shutil.rmtree(self._scratch, ignore_errors=True)


def call_in_child(call: Callable[[], Row]) -> Row:
    """Make the call in a process that belongs to this thread, and that ends with this process.

    It is for the threads of a Dask worker. Programs and plug-ins use what a process has only once, such as the
    `random` module and the imported modules, so two points in one process would change each other's results.
    """
    worker: _Worker | None = getattr(_of_thread, "worker", None)
    if worker is None or not worker.is_alive:
        worker = _of_thread.worker = _Worker(PYTHONPATH=os.pathsep.join(map(os.path.abspath, sys.path)))
    worker.begin(call)
    return worker.result()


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
            worker.begin(task[1])

    try:
        hand_out()
        while busy:
            worker, point = busy.pop(wait(busy)[0])
            row = worker.result()
            if worker.is_alive:
                idle.append(worker)
            else:
                workers.remove(worker)
            hand_out()
            yield point, row
    finally:
        for worker in workers:
            worker.end()

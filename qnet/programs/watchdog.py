"""Says where a program is when it holds emulated time still for long, as one does that spins or blocks."""

import asyncio
import linecache
import sys
import sysconfig
import threading
import traceback
from collections.abc import Iterator
from time import monotonic
from types import FrameType
from typing import Any

import qnet

PATIENCE = 5.0  # wall seconds
_NOT_THE_PROGRAM = (*qnet.__path__, sysconfig.get_path("stdlib"), "<")


class Watchdog:
    """Adds up the wall time for which one role is busy, and starts again whenever the role gets somewhere."""

    def __init__(self, role: str, task: "asyncio.Task[Any]") -> None:
        self._role, self._task, self._loop_thread = role, task, threading.current_thread()
        self._busy_since: float | None = None
        self._spent, self._told = 0.0, False
        self._stopped = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def busy(self) -> None:
        self._busy_since = self._busy_since or monotonic()

    def idle(self) -> None:
        if self._busy_since:
            self._spent, self._busy_since = self._spent + monotonic() - self._busy_since, None

    def reset(self) -> None:
        self._spent, self._told, self._busy_since = 0.0, False, self._busy_since and monotonic()

    def stop(self) -> None:
        self._stopped.set()

    def _watch(self) -> None:
        while not self._stopped.wait(PATIENCE / 10):
            since = self._busy_since
            if since and not self._told and self._spent + monotonic() - since > PATIENCE:
                self._told = True
                what = f"{self._role} has been busy for {PATIENCE:g} s, and the network waits for it"
                print(f"qnet: {what}{self._place()}", file=sys.stderr, flush=True)

    def _place(self) -> str:
        frames = [frame for frame in self._frames() if not frame.f_code.co_filename.startswith(_NOT_THE_PROGRAM)]
        own = [frame for frame in frames if "-packages/" not in frame.f_code.co_filename] or frames
        if not own:
            return ""
        code, line = own[0].f_code, own[0].f_lineno or own[0].f_code.co_firstlineno
        text = linecache.getline(code.co_filename, line).strip()
        return f". It is at {code.co_filename}, line {line}, in {code.co_name}: {text}"

    def _frames(self) -> Iterator[FrameType]:
        """Innermost first: those of a NetQASM application's thread, of the task that runs, and of the role's task."""
        stacks = sys._current_frames()
        for thread in (*(each for each in threading.enumerate() if each.name == self._role), self._loop_thread):
            if top := stacks.get(thread.ident or 0):
                frames = [frame for frame, _ in traceback.walk_stack(top)]
                in_asyncio = [frame.f_globals.get("__package__") == "asyncio" for frame in frames]
                yield from frames[: in_asyncio.index(True)] if any(in_asyncio) else frames
        awaited: Any = self._task.get_coro()
        suspended = []
        while frame := getattr(awaited, "cr_frame", None):
            suspended.append(frame)
            awaited = awaited.cr_await
        yield from reversed(suspended)

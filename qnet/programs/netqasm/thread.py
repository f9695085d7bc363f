"""Blocking code inside a program.

The code runs in a thread, but never at the same time as the event loop: the two hand control to each other. So it
behaves like a coroutine. It takes no emulated time to compute, and does the same in every run.
"""

import threading
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, suppress
from contextvars import copy_context
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeVar, cast

_T = TypeVar("_T")
_UNWINDING = 1.0  # wall seconds that a stopped thread gets for its `finally` blocks


class Stopped(BaseException):
    """Ends the thread's code, through any `except Exception` in it."""


class _Outcome(NamedTuple):
    value: Any = None
    error: BaseException | None = None

    def unwrap(self) -> Any:
        if self.error:
            raise self.error
        return self.value


class ProgramThread:
    """Runs one function. Whenever that has control, the event loop's thread waits inside `meanwhile()`."""

    def __init__(self, name: str, meanwhile: Callable[[], AbstractContextManager[None]]) -> None:
        self._meanwhile = meanwhile
        self._to_loop: SimpleQueue[Callable[[], Awaitable[Any]] | _Outcome] = SimpleQueue()
        self._to_thread: SimpleQueue[_Outcome] = SimpleQueue()
        self._thread = threading.Thread(target=copy_context().run, args=(self._work,), name=name, daemon=True)
        self._stopped = False

    @property
    def is_current(self) -> bool:
        return threading.current_thread() is self._thread

    async def run(self, function: Callable[[], _T]) -> _T:
        self._thread.start()
        answer = _Outcome(function)
        try:
            while not isinstance(request := self._resume(answer), _Outcome):
                try:
                    answer = _Outcome(await request())
                except Exception as error:
                    answer = _Outcome(error=error)
        except BaseException:
            self._stopped = True
            with suppress(Empty):
                self._resume(_Outcome(error=Stopped()), _UNWINDING)
            raise
        self._stopped = True
        return cast("_T", request.unwrap())

    def call(self, request: Callable[[], Awaitable[_T]]) -> _T:
        """From the thread: have the event loop await this, and return what it gives."""
        if self._stopped:
            raise Stopped
        self._to_loop.put(request)
        return cast("_T", self._to_thread.get().unwrap())

    def _resume(self, answer: _Outcome, timeout: float | None = None) -> Callable[[], Awaitable[Any]] | _Outcome:
        with self._meanwhile():
            self._to_thread.put(answer)
            return self._to_loop.get(timeout=timeout)

    def _work(self) -> None:
        try:
            self._to_loop.put(_Outcome(self._to_thread.get().unwrap()()))
        except BaseException as error:
            self._to_loop.put(_Outcome(error=error))

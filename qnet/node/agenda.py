"""What a node has to do, by the time on its own clock."""

from collections.abc import Callable
from heapq import heapify, heappush
from itertools import count
from typing import Any, Protocol, TypeVar

# The order of what is due at one time. What frees qubits comes before what takes them.
FREE, OPERATE, HEAR, TIME_OUT = range(4)

_T = TypeVar("_T")


class Finite(Protocol):
    @property
    def over(self) -> bool: ...


class Agenda:
    """A queue of calls, in the order of their time, their phase and their arrival. The executor runs it."""

    def __init__(self) -> None:
        self.entries: list[tuple[int, int, int, Callable[[int, Any], None], Any, Finite | None]] = []
        self.order = count()
        self.time = self.slot = 0  # the present

    def add(
        self, time: int, phase: int, action: Callable[[int, _T], None], subject: _T, owner: Finite | None = None
    ) -> None:
        """Call `action(time, subject)` then, or as soon after as the process can, unless its `owner` is over."""
        heappush(self.entries, (time, phase, next(self.order), action, subject, owner))

    def forget(self, action: Callable[[int, Any], None]) -> None:
        self.entries[:] = [entry for entry in self.entries if entry[3] != action]
        heapify(self.entries)

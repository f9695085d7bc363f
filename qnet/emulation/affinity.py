"""On which of the machine's CPUs a small run's processes execute, on the virtual clock.

In lockstep, a few processes take turns, and each turn is short. Waking a process on another CPU can cost more than its
work, so such a run may be half as fast again when all of it shares one CPU. That depends on the machine, and on what
else runs there. So the bus times both ways now and then, and keeps the quicker.
"""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

MOST_PROCESSES = 32  # more have enough work for several CPUs
_TRIAL = 0.05  # seconds of instants that are timed together
_TRIALS_BETWEEN = 20


class AffinityTuner:
    """Calls `confine(True)` to put all processes on one CPU, and `confine(False)` to let them spread."""

    def __init__(self, confine: Callable[[bool], None]) -> None:
        self._confine, self._confined = confine, False
        self._seconds, self._wakes = 0.0, 0
        self._trials_left = 1  # until the other way is tried
        self._to_beat: float | None = None  # while it is tried, the seconds that a wake took before

    def observe(self, seconds: float, wakes: int) -> None:
        """Take the wall time that an instant took, and how many processes it woke."""
        self._seconds += seconds
        self._wakes += wakes
        if self._seconds < _TRIAL or not self._wakes:
            return
        cost, self._seconds, self._wakes = self._seconds / self._wakes, 0.0, 0
        if self._to_beat is not None:
            if cost >= self._to_beat:
                self._switch()
            self._to_beat, self._trials_left = None, _TRIALS_BETWEEN
            return
        self._trials_left -= 1
        if not self._trials_left:
            self._to_beat = cost
            self._switch()

    def _switch(self) -> None:
        self._confined = not self._confined
        self._confine(self._confined)


def place(pids: Iterable[int], cpus: set[int]) -> None:
    """Let every thread of these processes run only on these CPUs, and as batch work. Only Linux allows it.

    A batch thread that wakes does not interrupt the one that woke it, so the bus wakes all that are due in one go.
    """
    for pid in pids:
        with suppress(OSError):  # the process may just have ended, or a sandbox may forbid it
            for thread in (int(task.name) for task in Path(f"/proc/{pid}/task").iterdir()):
                os.sched_setaffinity(thread, cpus)
                if os.sched_getscheduler(thread) == os.SCHED_OTHER:
                    os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))

"""Who is to be woken when."""

from collections.abc import Iterable, Iterator
from heapq import heappop, heappush

from .endpoint import Endpoint


class Wakeups:
    """Many processes are due at each slot's start, so the heap holds each time once, with a table of who is due."""

    def __init__(self) -> None:
        self._times: list[int] = []
        self._due: dict[int, dict[str, bool]] = {}  # by time and name; True if only for a timer, which may move

    def add(self, name: str, time: int) -> None:
        if time in self._due:
            self._due[time][name] = False
        else:
            self._due[time] = {name: False}
            heappush(self._times, time)

    def set_timer(self, endpoint: Endpoint, time: int, now: int) -> None:
        due, name = self._due, endpoint.name
        if endpoint.timer > now and (names := due[endpoint.timer])[name]:
            del names[name]
        endpoint.timer = time
        if time not in due:
            due[time] = {name: True}
            heappush(self._times, time)
        elif name not in (names := due[time]):
            names[name] = True

    def next_time(self) -> int | None:
        times = self._times
        while times:
            if self._due[times[0]]:
                return times[0]
            del self._due[heappop(times)]
        return None

    def take(self, now: int) -> Iterable[str]:
        """Those due by now, by name."""
        times = self._times
        if not times or times[0] > now:
            return []
        names = self._due.pop(heappop(times))
        while times and times[0] <= now:
            names |= self._due.pop(heappop(times))
        return sorted(names)

    def in_turn(self, now: int, before: int) -> Iterator[tuple[int, Iterable[str]]]:
        """Those due by now, and then each later time before `before` with those due then, by name."""
        times, due = self._times, self._due
        yield now, self.take(now)
        while times and now < times[0] < before:
            if names := due.pop(time := heappop(times)):
                now = time
                yield now, names if len(names) == 1 else sorted(names)

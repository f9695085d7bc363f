"""Sending until answered. There are two needs: a request that awaits its reply, and a stream that must stay whole."""

from collections import deque
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

from .codec import Message, Outbox
from .timing import NEVER, Timing

_QUICK_TRIES = 12  # then the other side is probably away, and once a heartbeat is enough

_T = TypeVar("_T")


@dataclass(slots=True)
class _Unanswered:
    destination: str
    message: Message
    due: int = 0
    tries: int = 0


class Retries:
    """Keeps one unanswered message for each key; a newer one replaces it. Messages leave at the next `advance`."""

    def __init__(self, timing: Timing, outbox: Outbox) -> None:
        self._timing, self._outbox = timing, outbox
        self._unanswered: dict[Hashable, _Unanswered] = {}
        self.fresh = False  # something has not been sent even once

    def send(self, key: Hashable, destination: str, message: Message) -> None:
        self._unanswered[key] = _Unanswered(destination, message)
        self.fresh = True

    def pending(self, key: Hashable, kind: type[Message] = Message) -> bool:
        return key in self._unanswered and isinstance(self._unanswered[key].message, kind)

    def cancel(self, key: Hashable, kind: type[Message] = Message) -> None:
        if self.pending(key, kind):
            del self._unanswered[key]

    def advance(self, now: int) -> int:
        self.fresh = False
        if not self._unanswered:
            return NEVER
        for entry in self._unanswered.values():
            if not entry.tries or entry.due <= now:
                self._outbox.send(entry.destination, entry.message)
                entry.tries += 1
                entry.due = now + (self._timing.retry if entry.tries < _QUICK_TRIES else self._timing.beat)
        return min(entry.due for entry in self._unanswered.values())


class Unacknowledged(Generic[_T]):
    """The items of a stream that may have to be sent again, oldest first. Acknowledgements are cumulative."""

    def __init__(self) -> None:
        self._items: deque[_T] = deque()
        self.sent = 0  # how many items the stream has had in all

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[_T]:
        return iter(self._items)

    def add(self, item: _T) -> None:
        self._items.append(item)
        self.sent += 1

    def acknowledge(self, count: int) -> list[_T]:
        """The receiver has the stream's first `count` items. Return those for which this is news."""
        news = min(count, self.sent) - (self.sent - len(self._items))
        return [self._items.popleft() for _ in range(news)]

"""A cache that stays small in a controller that runs for ever."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

V = TypeVar("V")


class AgingCache(Generic[V]):
    """Forgets a value that nobody asked for between two calls of `age`."""

    def __init__(self) -> None:
        self._new: dict[Hashable, V] = {}
        self._old: dict[Hashable, V] = {}

    def get(self, key: Hashable, make: Callable[[], V]) -> V:
        """If a key contains an object's id, the value must keep that object alive. Otherwise the id could be reused."""
        value = self._new.get(key)
        if value is None:
            value = self._old.get(key)
            value = self._new[key] = make() if value is None else value
        return value

    def age(self) -> None:
        self._old, self._new = self._new, {}

"""The controller's state as keys and values: what was stored, and what is to be."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

import msgspec

from qnet.errors import RunError
from qnet.wire.codec import encode

FORMAT = 1

_T = TypeVar("_T")


class StoredState:
    """A key is `KIND/NAME`, and a value is a msgpack map."""

    def __init__(self, stored: Mapping[str, bytes]) -> None:
        self._stored = stored
        self._changes: dict[str, object] = {}
        found = dict(self.read("format", int)).get("")
        if found is None:
            self.put("format", "", FORMAT)
        elif found > FORMAT:
            raise RunError(f"the controller's state has format {found}; this qnet reads up to {FORMAT}")

    def read(self, kind: str, value_type: type[_T]) -> Iterator[tuple[str, _T]]:
        for key in sorted(self._stored):
            if key.startswith(f"{kind}/"):
                yield key.partition("/")[2], msgspec.msgpack.decode(self._stored[key], type=value_type)

    def put(self, kind: str, name: str, value: object) -> None:
        """None deletes."""
        self._changes[f"{kind}/{name}"] = value

    def take(self) -> dict[str, bytes | None]:
        if not self._changes:
            return {}
        changes, self._changes = self._changes, {}
        return {key: None if value is None else encode(value) for key, value in changes.items()}

"""Walking another tool's nested document, with errors that name the place."""

from pathlib import Path
from typing import Any

from qnet.errors import InputError


class Entry:
    """A value in a file that knows its place there, for the errors about it."""

    def __init__(self, value: Any, path: Path | str, place: str = "") -> None:
        self.value, self.path, self.place = value, path, place

    def error(self, cause: str) -> InputError:
        return InputError(": ".join(filter(None, (str(self.path), self.place, cause))))

    def table(self) -> dict[Any, Any]:
        if not isinstance(self.value, dict):
            raise self.error("it must be a table of keys and values")
        return self.value

    def get(self, key: str, default: Any = None) -> "Entry":
        value = self.table().get(key)
        return Entry(default if value is None else value, self.path, f"{self.place}.{key}".lstrip("."))

    def require(self, key: str) -> "Entry":
        if key not in self.table():
            raise self.error(f"it lacks the key {key!r}")
        return self.get(key)

    def items(self) -> list["Entry"]:
        if not isinstance(self.value, list):
            raise self.error("it must be a list")
        return [Entry(item, self.path, f"{self.place}[{index}]") for index, item in enumerate(self.value)]

    def name(self) -> str:
        if not isinstance(self.value, str | int) or self.value == "":
            raise self.error(f"it must be a name, not {self.value!r}")
        return str(self.value)

    def number(self, most: float = float("inf")) -> float:
        try:
            number = float(self.value)  # YAML reads 1e9 as text
        except (TypeError, ValueError, OverflowError):
            number = -1
        if not 0 <= number <= most:
            limits = "0 or more" if most == float("inf") else f"from 0 to {most:g}"
            raise self.error(f"it must be a number, {limits}, not {self.value!r}")
        return number

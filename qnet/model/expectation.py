"""What a user expects of a run, such as `demands.keys.delivered >= 20`. It is parsed, and never run as code."""

import json
import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from qnet.errors import InputError
from qnet.text import key_path

SIZE_COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">=": operator.ge,
    ">": operator.gt,
}
# The summary's keys that a trace does not hold, so that an audit cannot judge them.
NOT_IN_A_TRACE = ("results", "wall_seconds", "startup_seconds", "slowed_seconds")

_FORM = re.compile(r'((?:"[^"]*"|[^"<>=!≤≥≠])*)([<>=!≤≥≠]+)(.*)', re.DOTALL)
_OTHER_SIGNS = {"≤": "<=", "≥": ">=", "≠": "!="}
_CONSTANTS = {"null": None, "none": None, "true": True, "false": False}
_COUNTS_BY_CAUSE = ("failures", "discarded_messages")  # these leave out a cause that did not occur
_EXAMPLE = '"demands.keys.delivered >= 20"'
_MOST_NAMED = 3
_ABSENT = object()


@dataclass(frozen=True)
class Expectation:
    """A path into the summary, a comparison and a value."""

    text: str
    path: tuple[str, ...]
    comparison: str
    value: Any

    @classmethod
    def parse(cls, text: str) -> "Expectation":
        """Raises InputError with the cause. Whether the path exists is checked in files/scenarios/expectations.py."""
        found = _FORM.fullmatch(text)
        if not found:
            raise InputError(f"it needs a path, one of < <= == != >= >, and a value, all in quotes, as in {_EXAMPLE}")
        path, comparison = key_path(found[1].strip()), _OTHER_SIGNS.get(found[2], found[2])
        if not path:
            raise InputError(f"it must start with a path into the summary, as in {_EXAMPLE}")
        if comparison not in (*SIZE_COMPARISONS, "==", "!="):
            raise InputError(f"{comparison} is not one of < <= == != >= >")
        value = _value(found[3].strip())
        if comparison in SIZE_COMPARISONS and not is_number(value):
            raise InputError(f"{comparison} needs a plain number with no unit, not {found[3].strip()[:60]!r}")
        return cls(text, tuple(path), comparison, value)

    def outcome(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """Its entry in the summary. For a path with `*`, what it got is a list."""
        values = [value for _, value in _follow(summary, self.path, ())]
        got = [None if value is _ABSENT else value for value in values]
        return {"text": self.text, "held": all(map(self._accepts, values)), "got": got if "*" in self.path else got[0]}

    def describe(self, summary: Mapping[str, Any]) -> str:
        """In words, the values that break it, or else those that it got."""
        found = list(_follow(summary, self.path, ()))
        shown = [(name, value) for name, value in found if not self._accepts(value)] or found
        words = [
            f"the run has no {name}" if value is _ABSENT else f"{name} is {_shown(value)}"
            for name, value in shown[:_MOST_NAMED]
        ]
        more = f", and {len(shown) - _MOST_NAMED:,} more" if len(shown) > _MOST_NAMED else ""
        return ", ".join(words) + more or "its * stands for nothing in this run"

    def _accepts(self, got: Any) -> bool:
        if self.comparison in SIZE_COMPARISONS:
            return is_number(got) and SIZE_COMPARISONS[self.comparison](got, self.value)
        return got is not _ABSENT and (got == self.value) == (self.comparison == "==")


def with_expectations(summary: Mapping[str, Any], texts: Iterable[str], *, of_a_trace: bool = False) -> dict[str, Any]:
    """The summary with its `expectations`. Those on what this kind of summary never has are left out."""
    unknown = NOT_IN_A_TRACE if of_a_trace else () if "results" in summary else ("results",)
    known = (each for each in map(Expectation.parse, texts) if each.path[0] not in unknown)
    return {**summary, "expectations": [each.outcome(summary) for each in known]}


def broken_expectations(summary: Mapping[str, Any]) -> dict[str, str]:
    """Each that did not hold, with what broke it."""
    texts = (each["text"] for each in summary.get("expectations", ()) if not each["held"])
    return {text: Expectation.parse(text).describe(summary) for text in texts}


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _value(text: str) -> Any:
    if not text:
        raise InputError("the value is missing")
    if text.casefold() in _CONSTANTS:
        return _CONSTANTS[text.casefold()]
    if re.fullmatch(r"'[^']*'", text):
        return text[1:-1]
    if re.fullmatch(r"[-+]?([0-9]{1,40}\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text) and math.isfinite(float(text)):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    try:
        if text[0] in '"[{':
            return json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(f"{text[:60]} is neither text in quotes nor JSON") from None
    if re.search(r"[<>=]|\s(and|or)\s", text):
        raise InputError("it may have only one comparison; write one expectation for each")
    return text


def _follow(value: Any, path: tuple[str, ...], above: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """Each value that the path reaches, with its own path. Whatever is inside null is null."""
    if not path or value is None or value is _ABSENT:
        yield ".".join(above), value
        return
    step, inside = path[0], _children(value, above)
    if step == "*" and isinstance(value, Mapping | list | tuple):
        for name, child in inside.items():
            yield from _follow(child, path[1:], (*above, name))
        return
    if isinstance(value, list | tuple) and step.isdecimal() and int(step) < len(value):
        child = value[int(step)]
    else:
        counts = above and above[0] != "results" and above[-1] in _COUNTS_BY_CAUSE and isinstance(value, Mapping)
        child = inside.get(step, 0 if counts else _ABSENT)
    yield from _follow(child, path[1:], (*above, step))


def _children(value: Any, above: tuple[str, ...]) -> dict[str, Any]:
    if above == ("demands",):
        return {demand["id"]: demand for demand in value}
    items = value.items() if isinstance(value, Mapping) else enumerate(value) if isinstance(value, list | tuple) else ()
    return {str(name): child for name, child in items}


def _shown(value: Any) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 80 else f"{text[:79]}…"

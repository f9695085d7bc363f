"""Reading `--set KEY=VALUE` and `--vary KEY=V1,V2,...`."""

import json
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

from qnet.errors import InputError

from .documents import parse_document
from .values import fold

_OPTION = re.compile(r'((?:"[^"]*"|[^="])+)=(.*)', re.DOTALL)
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,30})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")
# A quote only opens where a value can start, so that a name may have an apostrophe.
_TOKEN = re.compile(r"""(?:^|(?<=[,\[{:]))\s*(?:"[^"]*"|'[^']*')|.""", re.DOTALL)
_BOUND = r"\s*([-+]?(?:[0-9]{1,30}(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?)\s*"
_RANGE = re.compile(rf"{_BOUND}\.\.(?!\.){_BOUND}(?::\s*(log)?{_BOUND})?", re.IGNORECASE)
_LIKE_A_RANGE = re.compile(r"[-+]?\.?[0-9][-+0-9.eE ]*\.\.")
_RANGE_FORMS = "1..5, 0.5..0.9:0.1 with a step, or 1..1000:log7 for 7 values on a logarithmic scale"
_MOST_IN_A_RANGE = 100_000


def parse_set(options: Iterable[str]) -> dict[str, Any]:
    """One value for each key. Commas are part of it."""
    given = _by_key(options, "--set", "KEY=VALUE, as in scheduler=pts-edf", "keep one of them")
    return {key: _value(text.strip(), f"--set {key}") for key, text in given}


def parse_vary(options: Iterable[str]) -> dict[str, list[Any]]:
    vary: dict[str, list[Any]] = {}
    form, remedy = "KEY=V1,V2,..., as in scheduler=joint,pts-edf", "list all its values in one option"
    for key, texts in _by_key(options, "--vary", form, remedy):
        label, vary[key] = f"--vary {key}", []
        for text in map(str.strip, _split(texts, label)):
            vary[key] += _range(text, label) if _LIKE_A_RANGE.match(text) else [_value(text, label)]
    return vary


def key_identity(key: str) -> str:
    """Keys match in any case, but the names of nodes, links and demands do not."""
    return key if fold(key).startswith(("nodes", "links", "demands")) else fold(key)


def _by_key(options: Iterable[str], flag: str, form: str, remedy: str) -> Iterator[tuple[str, str]]:
    seen = set()
    for option in options:
        found = _OPTION.fullmatch(option)
        if not found or not (key := found[1].strip()):
            raise InputError(f"{flag} {option}: write {form}")
        if key_identity(key) in seen:
            raise InputError(f"{flag} {key}: this key is given twice; {remedy}")
        seen.add(key_identity(key))
        yield key, found[2]


def _split(text: str, label: str) -> list[str]:
    """At the commas outside quotes and brackets."""
    values, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in "[{") - (token in "]}")
        if token == "," and not depth:
            values.append("")
        else:
            values[-1] += token
    if depth:
        raise InputError(f"{label}: its brackets do not match")
    return values


def _value(text: str, label: str) -> Any:
    if not text:
        raise InputError(f'{label}: a value is missing; "" stands for leaving the key out')
    if text[0] in "[{":
        if re.search(r"\{[^:{}]*=", text):  # a table as in TOML, which YAML would misread
            return parse_document(f"value = {text}", "toml", label)["value"]
        return parse_document(text, "yaml", label)
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        return text[1:-1]
    return json.loads(text) if _NUMBER.fullmatch(text) else text


def _range(text: str, label: str) -> list[float]:
    """Both ends are included. The steps are decimal, so 0.1..0.3:0.1 ends at exactly 0.3."""
    found = _RANGE.fullmatch(text)
    if not found:
        raise InputError(f"{label}: {text[:60]!r} is not a range of plain numbers; write {_RANGE_FORMS}")
    first, last, step = Decimal(found[1]), Decimal(found[2]), Decimal(found[4] or 1)
    if found[3]:
        if min(first, last) <= 0 or step < 2 or step != int(step):
            raise InputError(f"{label}: {text}: a logarithmic range has ends above 0 and a count of 2 or more")
        size = int(step)
    elif not found[4] and (first != int(first) or last != int(last)):
        raise InputError(f"{label}: {text} needs a step; write {_RANGE_FORMS}")
    elif not step or (step < 0 and first < last):
        raise InputError(f"{label}: {text}: steps of {step} never reach {last}")
    else:
        size = int(abs((last - first) / step)) + 1
    if size > _MOST_IN_A_RANGE:
        raise InputError(f"{label}: {text} has more values than the limit of {_MOST_IN_A_RANGE:,}")
    if found[3]:
        between = (first * (last / first) ** (Decimal(index) / (size - 1)) for index in range(1, size - 1))
        values = [first, *(Decimal(f"{value:.6g}") for value in between), last]
    else:
        values = [first + index * step.copy_sign(last - first) for index in range(size)]
    return [int(value) if value == int(value) else float(value) for value in values]

"""Checking expectations before their run: each path must name something that the summary will have."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints, is_typeddict

from qnet.auditing.summary_keys import SummaryKeys
from qnet.errors import InputError
from qnet.model import Scenario
from qnet.model.expectation import SIZE_COMPARISONS, Expectation, is_number
from qnet.text import did_you_mean

from ..parsing.locations import Location, collecting_problems, shown, some
from ..parsing.tables import attempt, items
from ..parsing.values import Invalid

MAX_EXPECTATIONS = 10_000


@dataclass(frozen=True)
class Known:
    """What a run will have. None means that it cannot be told yet."""

    demands: Sequence[str] | None = None  # their ids
    faults: int | None = None
    roles: Collection[str] | None = None  # of its programs


def known_of(scenario: Scenario, roles: Collection[str] = ()) -> Known:
    """Programs make demands of their own. A replay of their run has the demands, but no programs."""
    return Known(
        None if roles else [demand.id for demand in scenario.demands],
        None if any(fault.repeats for fault in scenario.faults) else len(scenario.faults),
        roles or (None if scenario.application_messages else ()),
    )


def check_expectations(texts: Iterable[str], known: Known, label: str = "expect") -> tuple[str, ...]:
    """Raises InputError, which lists each one that is wrong."""
    with collecting_problems() as problems:
        return tuple(attempt(lambda raw, _: _read(raw, known), text, problems.location(label)) for text in texts)


def read_expectations(raw: Any, location: Location, known: Known) -> list[str]:
    entries = items([raw] if isinstance(raw, str) else raw, location, MAX_EXPECTATIONS, "expectations")
    return [attempt(lambda raw, _: _read(raw, known), entry, at) for entry, at in entries]


def _read(raw: Any, known: Known) -> str:
    if not isinstance(raw, str):
        raise Invalid(f'must be text such as "demands.keys.delivered >= 20", not {shown(raw)}')
    try:
        expectation = Expectation.parse(raw.strip())
        _check_names(expectation.path, known)
        for kind in _kinds_at(SummaryKeys, expectation.path, 0):
            _check_value(expectation, kind)
    except (InputError, Invalid) as error:
        raise Invalid(f"{shown(raw)}: {error}") from None
    return expectation.text


def _listed(word: str, choices: Collection[str], plural: str) -> str:
    near = did_you_mean(word[:100], choices)
    return f"{near}{' The' if near else '; the'} {plural} are {some(choices, 60)}"


def _check_names(path: tuple[str, ...], known: Known) -> None:
    root, item, role = (*path, "*", "*")[:3]
    if root == "demands" and item != "*" and known.demands is not None:
        if not known.demands:
            raise Invalid("the scenario lists no demands; * stands for all that are made during the run")
        if item not in known.demands and not (item.isdecimal() and int(item) < len(known.demands)):
            raise Invalid(f"there is no demand {shown(item)}{_listed(item, known.demands, 'demands')}")
    elif root == "faults" and item.isdecimal() and known.faults is not None and int(item) >= known.faults:
        known_ones = f"they count from 0 to {known.faults - 1}, and " if known.faults else ""
        raise Invalid(f"no fault is known at position {item}; {known_ones}* stands for all that occur")
    elif root == "results" and known.roles is not None:
        if not known.roles:
            raise Invalid("only a run of programs has results; see `qnet app`")
        if role != "*" and role not in known.roles:
            raise Invalid(f"there is no role {shown(role)}{_listed(role, known.roles, 'roles')}")


def _alternatives(kind: Any) -> tuple[Any, ...]:
    return get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)


def _words(kind: Any) -> list[str]:
    """The values of a Literal or an enumeration."""
    if isinstance(kind, type) and issubclass(kind, Enum):
        return [member.value for member in kind]
    return list(get_args(kind)) if get_origin(kind) is Literal else []


def _keys(kind: Any) -> dict[str, Any]:
    if is_typeddict(kind):
        return get_type_hints(kind)
    return dict.fromkeys(_words(get_args(kind)[0]), get_args(kind)[1]) if get_origin(kind) is dict else {}


def _kinds_at(kind: Any, path: tuple[str, ...], depth: int) -> list[Any]:
    """The types of what the rest of the path reaches."""
    if depth == len(path) or kind is Any:
        return [kind]
    kind, step, above = _alternatives(kind)[0], path[depth], ".".join(path[:depth]) or "the summary"
    if keys := _keys(kind):
        if step != "*" and step not in keys:
            raise Invalid(f"{above} has no key {shown(step)}{_listed(step, keys, 'keys')}")
        inside = list(keys.values()) if step == "*" else [keys[step]]
    elif get_origin(kind) not in (list, dict):
        raise Invalid(f"{above} is a single value, so it has no {shown(step)}")
    elif get_origin(kind) is list and above != "demands" and step != "*" and not step.isdecimal():
        raise Invalid(f"{above} is a list; write {above}.*.{step} for every item, or a position from 0 for one")
    else:
        inside = [get_args(kind)[-1]]
    return [found for each in inside for found in _kinds_at(each, path, depth + 1)]


def _check_value(expectation: Expectation, kind: Any) -> None:
    """An expectation that could never hold, or never fail, is a mistake."""
    name, value, kinds = ".".join(expectation.path), expectation.value, _alternatives(kind)
    words = [word for each in kinds for word in _words(each)]
    if kind is Any or (value is None and NoneType in kinds):
        return
    if keys := _keys(kinds[0]):
        raise Invalid(f"{name} is a table; go on with one of its keys: {some(keys, 60)}")
    if words:
        fits, what = value in words, f"one of {some(words, 60)}"
    elif kinds[0] in (int, float):
        fits, what = is_number(value), "a number"
    else:
        own = get_origin(kinds[0]) or kinds[0]
        fits, what = isinstance(value, own), {bool: "true or false", str: "text", list: "a list"}.get(own, "a table")
    if not fits:
        hint = f"; go on with {name}.*" if what == "a list" else "; put the value in quotes" if what == "text" else ""
        if expectation.comparison in SIZE_COMPARISONS:
            raise Invalid(f"{name} is {what}, so it has no size{hint * (what == 'a list')}")
        raise Invalid(f"{name} is {what}, and never {'null' if value is None else shown(value)}{hint}")

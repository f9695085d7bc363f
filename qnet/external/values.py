"""Typed values to JSON and back. What goes out has every field, and what comes in may have no unknown one."""

import re
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from qnet.text import did_you_mean

_T = TypeVar("_T")
_SCALARS = frozenset((int, float, str, bool, type(None)))
_JSON_WORDS = {"int": "a whole number", "float": "a number", "str": "a string", "bool": "true or false"}
_JSON_WORDS |= {"array": "an array", "object": "an object", "null": "null"}


class Flaw(Exception):
    """Something wrong in a line of JSON, at a path such as `.send[0].to`."""

    def __init__(self, path: str, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause

    def within(self, outer: str) -> "Flaw":
        return Flaw(outer + self.path, self.cause)

    def __str__(self) -> str:
        return f"{self.path.removeprefix('.')}: {self.cause}" if self.path else self.cause


def plain(value: Any) -> Any:
    """Unlike msgspec's own encoding, it keeps fields that have their default, so a reader need not know those."""
    kind = type(value)
    if kind in _SCALARS:
        return value
    if kind is tuple or kind is list:
        return [item if type(item) in _SCALARS else plain(item) for item in value]
    if kind is dict:
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, msgspec.Struct):
        config, members = value.__struct_config__, msgspec.structs.astuple(value)
        if config.array_like:
            return plain(members)
        tag = {config.tag_field: config.tag} if config.tag else {}
        named = zip(value.__struct_encode_fields__, members, strict=True)
        return tag | {name: plain(item) for name, item in named if item is not msgspec.UNSET}
    if is_dataclass(value):
        attributes = ((field.name, getattr(value, field.name)) for field in fields(value))
        return {name: plain(item) for name, item in attributes if item is not msgspec.UNSET}
    return value


def typed(value: Any, kind: type[_T]) -> _T:
    """Make an object of decoded JSON, or raise Flaw."""
    _check(value, _type_info(kind))
    try:
        return msgspec.convert(value, kind, str_keys=True)
    except msgspec.ValidationError as error:
        cause, _, path = str(error).partition(" - at `$")
        raise Flaw(path.removesuffix("`"), _in_json_words(cause)) from None


_type_info: Callable[[Any], inspect.Type] = cache(inspect.type_info)


def _check(value: Any, info: Any) -> None:
    """Refuse what `convert` would let pass: an unknown field, or a number that a trace cannot hold."""
    if type(value) is int and not -(2**63) <= value < 2**64:
        raise Flaw("", f"{value} is too large")
    if type(value) is not dict and type(value) is not list:
        return
    if isinstance(info, inspect.Metadata):
        _check(value, info.type)
    elif isinstance(info, inspect.UnionType):
        for member in info.types:
            tag = getattr(member, "tag", None)
            if tag is None or (type(value) is dict and value.get("type") == tag):
                _check(value, member)
    else:
        for key, item, item_info in _members(value, info):
            try:
                _check(item, item_info)
            except Flaw as flaw:
                raise flaw.within(f"[{key}]" if type(key) is int else f".{key}") from None


def _members(value: Any, info: Any) -> list[tuple[int | str, Any, Any]]:
    if type(value) is list:
        if isinstance(info, inspect.CollectionType):
            return [(index, item, info.item_type) for index, item in enumerate(value)]
        by_position = getattr(info, "item_types", None) or [field.type for field in getattr(info, "fields", ())]
        return list(zip(range(len(value)), value, by_position, strict=False))
    if isinstance(info, inspect.DictType):
        return [(key, item, info.value_type) for key, item in value.items()]
    if not isinstance(info, inspect.StructType | inspect.DataclassType):
        return []
    known = {field.encode_name: field.type for field in info.fields}
    for key in value:
        if key not in known and key != getattr(info, "tag_field", None):
            hint = did_you_mean(key[:100], known) or f"; the fields are {', '.join(known)}"
            raise Flaw(f".{key[:100]}", f"there is no such field{hint}")
    return [(key, item, known.get(key)) for key, item in value.items()]


def _in_json_words(cause: str) -> str:
    def words(types: re.Match[str]) -> str:
        return " or ".join(_JSON_WORDS.get(name, name) for name in types[1].split(" | "))

    if missing := re.fullmatch(r"Object missing required field `(.*)`", cause):
        return f"the field {missing[1]!r} is missing"
    cause = cause.replace("got `float`", "got a number with a fraction or an exponent")
    return re.sub("`(.*?)`", words, cause[:1].lower() + cause[1:300])

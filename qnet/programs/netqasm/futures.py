"""The SDK's futures as plain numbers. A future is an `int` whose own value is 0, and JSON would write that."""

from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

from netqasm.sdk.futures import Array, BaseFuture

from qnet.errors import InputError


def resolved(value: Any, unflushed: float | None = None) -> Any:
    """The same value, with each future and array in it replaced by its content, and each dataclass by a dict.

    A future that has no value yet becomes `unflushed`, or without that is an error.
    """
    inner = partial(resolved, unflushed=unflushed)
    if isinstance(value, BaseFuture):
        if value.value is None and unflushed is None:
            raise InputError("a future has no value yet; flush the connection before you send or return it")
        return unflushed if value.value is None else int(value.value)
    if isinstance(value, Array):
        return value[:]
    if isinstance(value, dict):
        return {inner(key): inner(item) for key, item in value.items()}
    if isinstance(value, list):
        return [inner(item) for item in value]
    if isinstance(value, tuple):
        return tuple(map(inner, value))
    if isinstance(value, set | frozenset):
        return set(map(inner, value))
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: inner(getattr(value, field.name)) for field in fields(value)}
    return value

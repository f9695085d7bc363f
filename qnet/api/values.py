"""Python values as JSON: exactly, for the messages between programs, and plainly, for their results.

Messages travel as JSON so that a tap shows them as they are. What JSON lacks is wrapped in an object with one key that
starts with "$". Reading a message runs no code.
"""

import json
import math
from collections.abc import Callable, Mapping, Set
from dataclasses import asdict, is_dataclass
from enum import Enum
from typing import Any

from qnet.errors import InputError

_SCALARS = frozenset((type(None), bool, int, float, str))


def _array(content: list[Any]) -> Any:
    import numpy as np

    return np.array(content[1], dtype=content[0])


_UNWRAP: dict[str, Callable[[Any], Any]] = {
    "$tuple": tuple,
    "$set": set,
    "$dict": dict,
    "$bytes": bytes.fromhex,
    "$complex": lambda parts: complex(*parts),
    "$array": _array,
}


def encode_value(value: object) -> str:
    try:
        return json.dumps(_wrapped(value), separators=(",", ":"))
    except RecursionError:
        raise InputError("this message contains itself, or is nested too deeply") from None


def decode_value(text: str) -> Any:
    return json.loads(text, object_hook=_unwrapped)


def content_size(value: Any) -> int:
    """The bytes that a value holds: those of its text in UTF-8, of its bytes and arrays, and eight for a number."""
    if isinstance(value, str):
        return len(value.encode(errors="replace"))
    if isinstance(value, bytes | bytearray):
        return len(value)
    if isinstance(value, list | tuple | Set | Mapping):
        return sum(map(content_size, value.items() if isinstance(value, Mapping) else value))
    return int(getattr(value, "nbytes", 8))


def _wrapped(value: Any) -> Any:
    if type(value) in _SCALARS:
        return value
    if hasattr(value, "dtype") and hasattr(value, "tolist"):  # from numpy
        return {"$array": [str(value.dtype), _wrapped(value.tolist())]} if value.ndim else _wrapped(value.item())
    if isinstance(value, int | float | str):
        return value
    if isinstance(value, list):
        return [_wrapped(item) for item in value]
    if isinstance(value, tuple):
        return {"$tuple": [_wrapped(item) for item in value]}
    if isinstance(value, Set):
        return {"$set": sorted(map(_wrapped, value), key=repr)}  # a set's own order differs between processes
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key not in _UNWRAP for key in value):
            return {key: _wrapped(item) for key, item in value.items()}
        return {"$dict": [[_wrapped(key), _wrapped(item)] for key, item in value.items()]}
    if isinstance(value, bytes | bytearray):
        return {"$bytes": value.hex()}
    if isinstance(value, complex):
        return {"$complex": [value.real, value.imag]}
    raise InputError(
        f"a {type(value).__name__} cannot be sent. A message holds numbers, text, bytes, None, numpy arrays, "
        "and lists, tuples, sets and dicts of these"
    )


def _unwrapped(table: dict[str, Any]) -> Any:
    if len(table) == 1 and (key := next(iter(table))) in _UNWRAP:
        return _UNWRAP[key](table[key])
    return table


def plain_value(value: Any) -> Any:
    """The nearest thing that strict JSON can hold. A complex number becomes [real, imaginary], and NaN becomes None."""
    if isinstance(value, Enum):
        return plain_value(value.value)
    if hasattr(value, "dtype") and hasattr(value, "tolist"):
        return plain_value(value.tolist())
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, complex):
        return plain_value([value.real, value.imag])
    if isinstance(value, Mapping):
        return {str(key): plain_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain_value(item) for item in value]
    if isinstance(value, Set):
        return sorted(map(plain_value, value), key=repr)
    if is_dataclass(value) and not isinstance(value, type):
        return plain_value(asdict(value))
    return value.hex() if isinstance(value, bytes | bytearray) else repr(value)

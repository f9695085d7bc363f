"""The protocol as JSON Schema. msgspec gives the types, and the source's comments give the descriptions."""

import ast
import inspect
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import is_dataclass
from itertools import chain
from typing import Any, get_args, get_type_hints

import msgspec

from qnet.model.keys import Key
from qnet.wire.codec import TYPES
from qnet.wire.operations import AnyOperation
from qnet.wire.rights import EVENTS

from .protocol import (
    FORMAT,
    READS,
    ROLES,
    WRITES,
    DeviceReply,
    DeviceStep,
    InitLine,
    Json,
    NodeReply,
    NodeStep,
    Received,
    ReplyLine,
    Sent,
    StepLine,
    Submitted,
    json_name,
)

_LITERALS = {"None": "`null`", "True": "`true`", "False": "`false`"}
_LINES = {"controller": (StepLine, ReplyLine), "node": (NodeStep, NodeReply), "device": (DeviceStep, DeviceReply)}


def schema() -> Json:
    """Any line matches it. `$defs/ROLE_input` and `$defs/ROLE_output` are narrower: the lines of one role."""
    messages = {name: TYPES[name] for name in sorted(set().union(*READS.values(), *WRITES.values()))}
    classes = _reachable([InitLine, *chain(*_LINES.values()), Received, Sent, Submitted, *messages.values()])
    refs, defs = msgspec.json.schema_components(classes)
    name_of = {kind: ref["$ref"].rpartition("/")[2] for kind, ref in zip(classes, refs, strict=True)}
    for kind, name in name_of.items():
        _describe(defs[name], kind)
    envelope = defs.pop("Received")["properties"] | defs.pop("Sent")["properties"]
    for type_name, kind in messages.items():
        message = defs[name_of[kind]]
        own = {json_name(name): value for name, value in message["properties"].items()}
        message["properties"] = ({} if type_name in EVENTS else envelope) | {"type": {"const": type_name}} | own
        message["required"] = [*map(json_name, message["required"])]  # one that is a field of another has no envelope
    submitted = defs.pop("Submitted")["properties"]
    for kind in get_args(AnyOperation):
        defs[name_of[kind]]["properties"] |= submitted
    defs["DeviceStep"]["properties"]["submit"]["items"] = defs["NodeReply"]["properties"]["submit"]["items"]

    def any_of(names: Iterable[str], addressed_by: str) -> Json:
        choices = [
            _ref(name_of[TYPES[name]]) | {"required": ["type"] if name in EVENTS else ["type", addressed_by]}
            for name in sorted(names)
        ]
        return {"type": "array", "items": {"anyOf": choices}} if choices else {"type": "array", "maxItems": 0}

    for role in ROLES:
        init = _ref("InitLine") | {"properties": {"role": {"const": role}}}
        step = _ref(name_of[_LINES[role][0]]) | {"properties": {"messages": any_of(READS[role], "from")}}
        defs[f"{role}_input"] = {"description": f"A line that a {role} reads.", "anyOf": [init, step]}
        defs[f"{role}_output"] = _ref(name_of[_LINES[role][1]]) | {
            "description": f"A line that a {role} writes.",
            "properties": {"send": any_of(WRITES[role], "to")},
        }
    document = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"qnet's protocol for outside programs, format {FORMAT}",
        "format_version": FORMAT,
        "anyOf": [_ref(f"{role}_{side}") for role in ROLES for side in ("input", "output")],
        "$defs": defs,
    }
    return dict(json.loads(msgspec.json.encode(document)))


def _ref(name: str) -> Json:
    return {"$ref": f"#/$defs/{name}"}


def _reachable(kinds: Iterable[type]) -> list[type]:
    """These classes, and those of their fields."""
    found: dict[type, None] = {}

    def visit(hint: Any) -> None:
        if isinstance(hint, type) and (issubclass(hint, msgspec.Struct) or is_dataclass(hint)) and hint not in found:
            found[hint] = None
            for field in get_type_hints(hint).values():
                visit(field)
        for argument in get_args(hint):
            visit(argument)

    for kind in kinds:
        visit(kind)
    return list(found)


def _describe(definition: Json, kind: type) -> None:
    if "properties" in definition:
        definition["additionalProperties"] = False
        definition["description"] = _for_json(definition.get("description", ""))
        written = dict(zip(*(getattr(kind, f"__struct_{n}fields__", ()) for n in ("", "encode_")), strict=True))
        for name, text in _field_descriptions(kind):
            if (key := written.get(name, name)) in definition["properties"]:
                definition["properties"][key]["description"] = _for_json(text)


def _for_json(text: str) -> str:
    return re.sub(r"\b(None|True|False)\b", lambda word: _LITERALS[word[0]], " ".join(text.split()))


def _field_descriptions(kind: type) -> Iterator[tuple[str, str]]:
    """A field is described by a comment at the end of its line, by a string below it, or by its Key."""
    for each in reversed(kind.__mro__):
        if each.__module__.startswith("qnet."):
            source = inspect.getsource(each)
            lines, (definition,) = source.splitlines(), ast.parse(source).body
            assert isinstance(definition, ast.ClassDef)
            for field, following in zip(definition.body, [*definition.body[1:], None], strict=True):
                if isinstance(field, ast.AnnAssign) and isinstance(field.target, ast.Name):
                    if isinstance(following, ast.Expr) and isinstance(following.value, ast.Constant):
                        yield field.target.id, str(following.value.value)
                    elif comment := lines[(field.end_lineno or 0) - 1].partition("  # ")[2]:
                        yield field.target.id, comment
    for name, hint in get_type_hints(kind, include_extras=True).items():
        yield from ((name, key.plain_meaning) for key in get_args(hint) if isinstance(key, Key))

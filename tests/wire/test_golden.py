"""The bytes on the wire. Traces store them, and hosts exchange them, so they may grow but never change.

golden.json has one sample of every message, event and frame. To add a new type's: python -m tests.wire.test_golden
"""

import json
from pathlib import Path

import msgspec
import pytest
from msgspec import inspect

import qnet.trace.records  # noqa: F401 (it declares every type)
from qnet.model import Demand
from qnet.wire import frames
from qnet.wire.codec import TYPES, encode
from qnet.wire.path_messages import Setup

GOLDEN_FILE = Path(__file__).with_name("golden.json")
GOLDEN = json.loads(GOLDEN_FILE.read_text())
KINDS = TYPES | {f"frame {kind.__name__}": kind for kind in frames.Frame.__subclasses__()}


def plain(value):
    """The value by the names of its fields, which a frame's bytes do not have."""
    if isinstance(value, msgspec.Struct):
        return {name: plain(item) for name, item in msgspec.structs.asdict(value).items()}
    if hasattr(value, "__dataclass_fields__"):
        return {name: plain(getattr(value, name)) for name in value.__dataclass_fields__}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, (tuple, list)):
        return [plain(item) for item in value]
    return value.hex() if isinstance(value, bytes) else None if value is msgspec.UNSET else value


def holds(now, then):
    """Whether everything that was there is still the same. Fields may have been added."""
    if isinstance(then, dict):
        return isinstance(now, dict) and all(key in now and holds(now[key], item) for key, item in then.items())
    if isinstance(then, list):
        return isinstance(now, list) and len(now) == len(then) and all(map(holds, now, then))
    return now == then


def test_every_type_has_a_sample_and_none_is_gone():
    assert GOLDEN.keys() == KINDS.keys()


@pytest.mark.parametrize("name", GOLDEN)
def test_stored_bytes_mean_what_they_did_and_are_written_so_again(name):
    stored = bytes.fromhex(GOLDEN[name]["bytes"])
    decoded = msgspec.msgpack.decode(stored, type=KINDS[name])
    fields, stored_fields = plain(decoded), GOLDEN[name]["fields"]
    if name.startswith("frame"):  # its fields go by position, so they may be renamed
        fields = dict(zip(stored_fields, fields.values(), strict=False))
    assert holds(fields, stored_fields)
    then, now = (msgspec.msgpack.decode(each) for each in (stored, encode(decoded)))
    assert holds(now[: len(then)] if isinstance(then, list) else now, then)


def sample(kind, name="", depth=0):
    """A value of this type in which no field has its default, as far as the type's checks allow."""
    number = sum(map(ord, name)) % 3 + 1
    match kind:
        case inspect.Metadata():
            return sample(kind.type, name, depth)
        case inspect.StructType() | inspect.DataclassType() if kind.cls is Demand:
            return Demand("demand", "A", "B", 0.8, 2.0)
        case inspect.StructType() if kind.cls is Setup:
            return Setup("demand", 1, ("A", "B"), 0.8, (0.9,), (1,), (2,), (0.25, None), 3, 4, 5)
        case inspect.StructType() | inspect.DataclassType():
            fields = [field for field in kind.fields if field.required or not depth]
            try:
                return kind.cls(**{field.name: sample(field.type, field.name, depth + 1) for field in fields})
            except ValueError:
                return kind.cls(**{f.name: sample(f.type, f.name, depth + 1) for f in fields if f.required})
        case inspect.IntType(le=int(most)):
            return min(number, most)
        case inspect.UnionType():
            return sample(kind.types[0], name, depth)
        case inspect.LiteralType():
            return kind.values[0]
        case inspect.TupleType():
            return tuple(sample(item, name, depth) for item in kind.item_types)
        case inspect.VarTupleType() | inspect.ListType():
            return (tuple if isinstance(kind, inspect.VarTupleType) else list)([sample(kind.item_type, name, depth)])
        case inspect.DictType():
            return {"key": sample(kind.value_type, name, depth)}
    simple = {inspect.IntType: number, inspect.FloatType: number / 4, inspect.BoolType: True, inspect.BytesType: b"\1"}
    return simple.get(type(kind), name)


if __name__ == "__main__":
    for name in KINDS.keys() - GOLDEN.keys():
        value = sample(inspect.type_info(KINDS[name]))
        GOLDEN[name] = {"bytes": encode(value).hex(), "fields": plain(value)}
    lines = (f" {json.dumps(name)}: {json.dumps(GOLDEN[name])}" for name in sorted(GOLDEN))
    GOLDEN_FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")

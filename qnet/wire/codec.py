"""Typed messages as bytes: how they are declared, sent and checked on receipt."""

from collections.abc import Callable
from typing import ClassVar, TypeVar, final
from zlib import crc32

import msgspec

MAX_BODY_BYTES = 16 * 2**20


# These two are structs and not named tuples, which take six times as long to make and read.
@final
class Send(msgspec.Struct, array_like=True, gc=False):
    """An encoded message on its way to the bus."""

    receiver: str  # Its destination; empty for an event, which only goes to the trace.
    type: str  # The name under which its class is declared.
    body: bytes  # Its fields, as msgpack.
    checksum: int  # The CRC-32 of the body.
    after: int  # Nanoseconds until it leaves.


class Delivery(msgspec.Struct, array_like=True, gc=False):
    """An encoded message that has reached its receiver."""

    arrival: int  # When it arrived.
    sender: str  # The bus address that it came from.
    type: str  # The name under which its class is declared.
    body: bytes  # Its fields, as msgpack.
    checksum: int  # The CRC-32 of the body as it was sent.


class Message(msgspec.Struct, omit_defaults=True, gc=False):
    """A msgpack map. A field that has its default value is left out, and an unknown field is ignored."""

    TYPE: ClassVar[str]
    LAYER: ClassVar[str]


class Undecodable(Exception):
    """Its one argument is the cause: corrupt, oversized, unknown or malformed."""


TYPES: dict[str, type[Message]] = {}
PASSIVE: set[str] = set()
FLAT_NAMES: dict[type, str] = {Send: ""}  # each type's name if it is flat, and otherwise empty
_DECODERS: dict[str, Callable[[bytes], Message]] = {}
_M = TypeVar("_M", bound=Message)

encode = msgspec.msgpack.Encoder().encode


def declare(name: str, layer: str, *, passive: bool = False, flat: bool = False) -> Callable[[type[_M]], type[_M]]:
    """Register a type.

    A passive one is only noted by its receiver, so the virtual clock wakes nobody for it. A flat one is frequent, and
    decodes to just what was encoded, so within one process it is handed over as it is.
    """

    def register(cls: type[_M]) -> type[_M]:
        cls.TYPE, cls.LAYER = name, layer
        TYPES[name], FLAT_NAMES[cls] = cls, name if flat else ""
        _DECODERS[name] = msgspec.msgpack.Decoder(cls).decode
        if passive:
            PASSIVE.add(name)
        return cls

    return register


def decode(type_name: str, body: bytes, checksum: int | None = None) -> Message:
    if len(body) > MAX_BODY_BYTES:
        raise Undecodable("oversized")
    if checksum is not None and crc32(body) != checksum:
        raise Undecodable("corrupt")
    try:
        return _DECODERS[type_name](body)
    except KeyError:
        raise Undecodable("unknown") from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise Undecodable("malformed") from None


# An event, or a message with its destination before it and the nanoseconds until it leaves after it.
Outgoing = Message | tuple[str, Message, int]


def encoded(outgoing: Outgoing) -> Send:
    if not isinstance(outgoing, tuple):
        return Send("", outgoing.TYPE, encode(outgoing), 0, 0)
    destination, message, after = outgoing
    body = encode(message)
    return Send(destination, message.TYPE, body, crc32(body), after)


class Outbox:
    """What a core has to say, in order. It is encoded only when it is taken, so it must not change meanwhile."""

    def __init__(self) -> None:
        self.pending: list[Outgoing] = []
        self.record: Callable[[Message], None] = self.pending.append  # for an event

    def send(self, destination: str, message: Message, after: int = 0) -> None:
        self.pending.append((destination, message, after))

    def take(self) -> list[Send]:
        sends = [encoded(outgoing) for outgoing in self.pending]
        self.pending.clear()
        return sends

"""What the coordinator and a role say to each other, and how that crosses a socket."""

import asyncio
from typing import TypeVar

import msgspec
from msgspec import Struct

from qnet.wire.codec import Delivery, Send, encode
from qnet.wire.frames import Attached

_T = TypeVar("_T")
_LENGTH_BYTES = 4


class RoleSpec(Struct):
    """All that a role is told when it starts."""

    role: str  # Its name.
    path: str  # The file with its `main`.
    inputs: str  # The keyword arguments of `main`, as a message between programs would hold them.
    nodes: dict[str, str]  # The node of every role.
    fidelity: float  # What its sessions ask for by default.
    rate: float  # The same for the rate.
    rounds: int  # How often `main` is to run.
    seed: int  # The scenario's seed.
    run: Attached  # The run, as the bus described it to the coordinator.


class Turn(Struct):
    """The coordinator gives a role the time and its mail."""

    number: int  # It counts this role's turns.
    now: int  # The emulated time.
    rounds: int  # How many rounds the role may have begun.
    deliveries: list[Delivery]  # Messages from its node.
    failures: dict[str, str]  # Each role that has failed since the last turn, with its error.


class RoundResult(Struct):
    """How one call of a role's `main` ended."""

    value: str = "null"  # What it returned, as JSON.
    error: str = ""  # What it raised, in one line.
    traceback: str = ""  # Where it raised that.
    bad_input: bool = False  # Whether the error is in the folder or the options, so that `main` never began.
    refusal: str = ""  # The network's reason, if the error is that it refused a demand or gave one up.
    inspected: bool = False  # Whether the program has asked for the state of a qubit.
    output_closed: bool = False  # Whether the error is that nobody reads what the program prints.


class RoleStatus(Struct):
    """A role tells what it has sent, and what it now waits for."""

    turn: int  # The number of the last turn that it took.
    sends: list[Send]  # Its messages to its node.
    idle: bool  # Whether it has nothing to do until its next turn.
    deadline: int | None = None  # When it needs a turn even without mail.
    progress: int = 0  # How many of its waits have ended.
    patience: int | None = 0  # How long its slowest demand may rightly take; None while it waits for a set time.
    waits: list[str] = []  # What it waits for, in words.
    needs: list[str] | None = None  # What would end those waits; None if the network or the time may end one.
    gives: list[str] = []  # What it is ready to do with other roles, in the same keys.
    result: RoundResult | None = None  # Of the round that it has just ended.


def write(writer: asyncio.StreamWriter, frame: Struct) -> None:
    data = encode(frame)
    writer.write(len(data).to_bytes(_LENGTH_BYTES) + data)


async def read(reader: asyncio.StreamReader, kind: type[_T]) -> _T | None:
    """None once the other side has gone."""
    try:
        length = int.from_bytes(await reader.readexactly(_LENGTH_BYTES))
        return msgspec.msgpack.decode(await reader.readexactly(length), type=kind)
    except (EOFError, ConnectionError):
        return None

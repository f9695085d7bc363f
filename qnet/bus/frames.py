"""What goes over a socket to and from the bus: one msgpack array a frame, whose first element names its kind."""

from typing import Any

import msgspec
from msgspec import Struct

from qnet.model import Fault, Settings, Topology

from .config import ControllerConfig, NodeConfig
from .typed import Delivery, Send
from .wall import WallClock

VERSION = 1


class Frame(Struct, array_like=True, tag=True, gc=False):
    pass


class Hello(Frame):
    """The first frame of a node, a controller, or (without a name) a client."""

    version: int
    name: str = ""


class Denied(Frame):
    reason: str


# Between the bus and a node or controller.


class Start(Frame):
    config: NodeConfig | ControllerConfig
    now: int
    wall: WallClock | None  # None: the bus keeps the time


class Wake(Frame):
    now: int
    deliveries: list[Delivery]


class Output(Frame):
    sends: list[Send]
    timer: int = 0


# Between the bus and a client.


class Attached(Frame):
    application: str  # its address
    topology: Topology
    settings: Settings
    clock: str
    folder: str
    now: int


class Call(Frame):
    """A frame that the bus answers with a Return of the same id."""

    id: int


class GetStatus(Call):
    pass


class Inject(Call):
    fault: Fault


class Heal(Call):
    fault: int | None  # None: all that are active


class Alarm(Call):
    """Returns when the emulated time has come."""

    time: int


class Go(Call):
    """The owner lets virtual time run. It returns when there is news for the owner, and time stands still again."""


class Halt(Frame):
    """The owner no longer waits for anything."""


class Tap(Call):
    """Returns the number of the first record that the tap will get."""

    on: bool


class TapAck(Frame):
    """The tap has taken one chunk."""


class Stop(Frame):
    pass


class Post(Frame):
    sends: list[Send]


class KeepAlive(Frame):
    pass


class Leave(Frame):
    pass


class Return(Frame):
    id: int
    now: int
    value: Any = None
    error: str = ""


class Mail(Frame):
    now: int
    deliveries: list[Delivery]


class Records(Frame):
    chunk: bytes


class Ended(Frame):
    summary: dict[str, Any]
    records: int


ToBus = Hello | Output | GetStatus | Inject | Heal | Alarm | Go | Halt | Tap | TapAck | Stop | Post | KeepAlive | Leave
FromBus = Denied | Start | Wake | Attached | Return | Mail | Records | Ended

decode_to_bus = msgspec.msgpack.Decoder(ToBus).decode
decode_from_bus = msgspec.msgpack.Decoder(FromBus).decode

"""What goes over a socket to and from the bus: one msgpack array a frame, whose first element names its kind."""

from typing import Any, Literal

import msgspec
from msgspec import Struct

from qnet.model import Fault, Settings, Topology
from qnet.model.scenario import PluginId

from .codec import Delivery, Send
from .config import ControllerConfig, NodeConfig
from .wall_clock import WallClock

VERSION = 1


def version_mismatch(version: int) -> str:
    """Why the bus refuses a first frame of this version, or nothing."""
    return "" if version == VERSION else f"the bus speaks version {VERSION}, not {version}"


class Frame(Struct, array_like=True, tag=True, gc=False):
    """The base of every frame. Its fields go by position, so a new one is added last, with a default."""


class Hello(Frame):
    """The first frame of a node, a controller, or (without a name) a client."""

    version: int  # The version of the frames that it speaks.
    name: str = ""  # The node's name or "controller"; empty for a client.
    programs: tuple[int, ...] = ()  # The process groups of its outside programs, which faults must reach too.


class Denied(Frame):
    """The bus refuses this connection."""

    reason: str  # Why, for people to read.


# Between the bus and a node or controller.


class Start(Frame):
    """The bus tells a process to make its core."""

    config: NodeConfig | ControllerConfig  # What its core needs to know.
    now: int  # The emulated time.
    wall: WallClock | None  # The clock to read, or None if the bus keeps the time.


class Wake(Frame):
    """The bus gives a process its mail, and on the virtual clock the time."""

    now: int  # The emulated time.
    deliveries: list[Delivery]  # The messages that have arrived, in order.


class Output(Frame):
    """What a core has sent and recorded."""

    sends: list[Send]  # The messages and events, in order.
    timer: int = 0  # When it wants to be woken next, in lockstep.
    due: int | None = None  # When this work was due, on the free-running clock.


# Between the bus and a node or controller on another host. Each side repeats all that the other must know, so a frame
# or a connection may be lost. A process may run several cores in turn, as faults kill and restart it. Each of
# those is called a life, and has a number.


class Join(Frame):
    """A process on another host reports its state. It does so several times a second, and gets a Standing each time."""

    version: int  # The version of the frames that it speaks.
    role: Literal["node", "controller"]  # Which kind of core it runs.
    name: str  # The name of the node or of this controller.
    instance: str  # A random text that tells two processes of one name apart.
    sent: int  # When it sent this, by its host's clock.
    run: str  # The id of the run that the fields below are about.
    life: int  # The life that it runs; 0 for none.
    offset: int  # Its host's clock minus the bus's.
    round_trip: int | None  # The time to the bus and back; None until it knows the bus's time.
    term: int = 0  # A controller's term of office, once it has its state and may lead.
    store: str = ""  # The id of the store that holds that state.
    trouble: str = ""  # What keeps it from working, for people to read.
    plugins: tuple[PluginId, ...] = ()  # The plug-ins that it has loaded.
    store_location: str = ""  # Where its store is, for people to read.
    qnet: str = "0.1.0"  # The version of qnet that it runs. The releases that did not say so are all 0.1.0.
    external: tuple[str, ...] = ()  # The parts that outside programs play in it.


class Standing(Frame):
    """The bus tells a process on another host what it should be doing."""

    run: str  # The run's id.
    echo: int | None  # The `sent` of the Join that it answers, if it answers one.
    time: int  # The bus's steady time.
    fault: Literal["", "kill", "pause"] = ""  # The fault that the process is to act out.
    life: int = 0  # The life that it is to run; 0 for none.
    start: Start | None = None  # How to begin that life, until it has begun.
    reports: int = 0  # How many ReliableOutputs of that life have arrived.
    term: int = 0  # The lowest term with which a controller may lead.


class ReliableOutput(Frame, tag="Report"):
    """An Output that is sent until it has arrived, since the audit needs every event."""

    life: int  # The life that it comes from.
    number: int  # Its place among the outputs of that life.
    sends: list[Send]  # The messages and events, in order.
    due: int | None = None  # When this work was due.


class Over(Frame):
    """The run has ended."""


# Between the bus and a client. The client that launched the run is its owner.


class Attached(Frame):
    """The bus's answer to a client's Hello."""

    application: str  # The client's bus address.
    topology: Topology  # The run's network.
    settings: Settings  # How its controller plans.
    clock: str  # Which clock it runs on: virtual or realtime.
    folder: str  # The run's folder; empty for a key that may not see the status.
    now: int  # The emulated time.


class Call(Frame):
    """A frame that the bus answers with a Return of the same id."""

    id: int  # A number that the client chooses.


class GetStatus(Call):
    """Returns the summary so far, with the state of every process and fault."""


class GetSchedule(Call):
    """Returns the body of an `epoch` event that lists every flow of the latest schedule."""


class Inject(Call):
    """Injects a fault, and returns its description."""

    fault: Fault  # The fault, which begins now or at its own time.


class Heal(Call):
    """Ends faults, and returns their descriptions."""

    fault: int | None  # The fault's id, or None for all that are active.


class Alarm(Call):
    """Returns when the emulated time has come."""

    time: int  # The emulated time to wait for.


class Go(Call):
    """The owner lets virtual time run. It returns when there is news for the owner, and time stands still again."""

    reads_trace: bool = True  # Whether it may then read the trace's file, which must be up to date for that.


class Halt(Frame):
    """The owner stops virtual time again, because it has given up waiting for its Go."""


class SetPaused(Call):
    """Stops emulated time or lets it go on, and returns the clock's state."""

    paused: bool  # Whether time is to stand still.


class StepSlot(Call):
    """Pauses, runs through the next slot that holds more than heartbeats, and then returns the clock's state."""


class SetSpeed(Call):
    """Changes the speed, and returns the clock's state."""

    speed: float | None  # Emulated seconds per wall second, or None for as fast as the virtual clock can go.


class SetTap(Call, tag="Tap"):
    """Starts or ends a tap, and returns the number of the first record that it will get."""

    on: bool  # Whether the client wants the trace's records.


class TapAck(Frame):
    """The tap has taken one chunk."""


class Stop(Frame):
    """A client ends the run."""


class Post(Frame):
    """An application sends messages to its nodes."""

    sends: list[Send]  # The messages and events, in order.


class KeepAlive(Frame):
    """A client's heartbeat."""


class Leave(Frame):
    """A client is done, so its demands end."""


class Return(Frame):
    """The answer to a Call."""

    id: int  # The Call's id.
    now: int  # The emulated time.
    value: Any = None  # What was asked for.
    error: str = ""  # Why the Call was refused; empty if it was not.


class Mail(Frame):
    """Messages for an application."""

    now: int  # The emulated time.
    deliveries: list[Delivery]  # The messages that have arrived, in order.


class Records(Frame):
    """A piece of the trace, for a tap."""

    chunk: bytes  # Whole records, as the trace file holds them.


class Ended(Frame):
    """The run is over. This is a client's last frame."""

    summary: dict[str, Any]  # The run's final summary.
    records: int  # How many records its trace has.


# Between the bus and a client on another host, around all the frames above. See stream.py.


class Numbered(Frame):
    """One frame of a stream."""

    stream: str  # A random text that the client has chosen.
    number: int  # Its place among this side's frames, from 1.
    frame: bytes  # The frame, encoded.


class Receipt(Frame):
    """How far one side of a stream has come."""

    stream: str  # As in Numbered.
    sent: int  # How many frames it has sent.
    received: int  # How many it has taken from the other side.
    missing: bool  # Whether it asks for the rest again.


FromClient = (
    Hello
    | GetStatus
    | GetSchedule
    | Inject
    | Heal
    | Alarm
    | Go
    | Halt
    | SetPaused
    | StepSlot
    | SetSpeed
    | SetTap
    | TapAck
    | Stop
    | Post
    | KeepAlive
    | Leave
)
ToBus = FromClient | Output | Join | ReliableOutput | Numbered | Receipt
FromBus = Denied | Start | Wake | Standing | Over | Attached | Return | Mail | Records | Ended | Numbered | Receipt

decode_to_bus = msgspec.msgpack.Decoder(ToBus).decode
decode_from_client = msgspec.msgpack.Decoder(FromClient).decode
decode_from_bus = msgspec.msgpack.Decoder(FromBus).decode

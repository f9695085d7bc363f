"""The lines that qnet and an outside program exchange, and which messages each role may send.

This is a released interface. A field or a type may be added, with a default; none may be renamed or removed.
"""

from typing import Annotated, Any, Literal, get_args

from msgspec import Meta, Struct, field

from qnet.model import Capability, NodeHardware
from qnet.text import did_you_mean
from qnet.wire import events, program_messages  # noqa: F401 (importing a module declares its types)
from qnet.wire.codec import TYPES, Message, Outgoing
from qnet.wire.config import ControllerConfig, NodeConfig
from qnet.wire.messages import Announce, CaughtUp, Condition, Decision, DecisionAck, Withdraw
from qnet.wire.operations import AnyOperation, Done, NoAnalyser, NoHerald, OperationId
from qnet.wire.rights import EVENTS, OF_THE_BUS
from qnet.wire.round_messages import Bits

from .values import Flaw, plain, typed

FORMAT = 1

Role = Literal["controller", "node", "device"]
ROLES: tuple[Role, ...] = get_args(Role)
Json = dict[str, Any]
Time = Annotated[int, Meta(ge=0, lt=2**62)]


class InitLine(Struct, tag="init"):
    """The first line that a program reads, and again the first after each restart."""

    format: int  # The version of this protocol, which is 1.
    role: Role  # What the program is to be.
    name: str  # `controller`, or the node's name.
    seed: int  # The scenario's seed. A program that draws random numbers from it alone repeats exactly.
    folder: str  # A folder of its own. It is empty when the run begins, and survives the program's restarts.
    scenario: ControllerConfig | NodeConfig  # What this role may know of the scenario.


class StepLine(Struct, tag="step"):
    """Every later line that a program reads."""

    now: int  # The emulated time.
    messages: list[Json] = []  # What has arrived since the last step, oldest first.


class ReplyLine(Struct):
    """The one line that a program writes for each line that it reads."""

    send: list[Json] = []  # The messages that it sends, and the events that it records, in order.
    wake: Time | None = None  # When it wants the next step at the latest. It replaces the one before; null is never.


class DeviceStatus(Struct):
    """What a device measures of itself. What it leaves out is as the scenario and its faults have it."""

    hardware: NodeHardware | None = None  # The node's memory and gates.
    capabilities: dict[str, tuple[Capability, ...]] = {}  # For each peer, the link's settings; none if it is dark.
    skew: int | None = None  # How far the node's oscillator is ahead of the true time.


class Cancellation(Struct, tag="cancel"):
    """Give no answer to an operation. A link's attempts stop, and a half that they have made is discarded."""

    id: OperationId  # Which operation.
    time: int  # When the node gives it up.


class StationAnswer(Struct):
    """What the emulated heralding station tells the link's other end. A device must agree, if that end is emulated."""

    herald: int | None  # When the link heralds; null if it does not in time.
    bits: Bits  # The hidden bits of this end's half, for a device that simulates qubits.


class Submitted(Struct):
    """What an operation in a device's step has beside its own fields."""

    id: OperationId | None = None  # What the answer to it must give as its `id`. One that gets no answer has none.
    station: StationAnswer | None = None  # Only an `attempt` has this.


class NodeStep(StepLine, tag="step"):
    """A node's step has these fields too."""

    done: list[Done] = []  # The answers of its device that are due by now.
    status: DeviceStatus | None = None  # Its device's whole status, in the first step and whenever that changes.


class NodeReply(ReplyLine):
    """A node's reply may have these fields too."""

    submit: list[AnyOperation | Cancellation] = []  # What its device is to do, in order.
    ahead: int = 0  # How far its own clock is ahead of `now`. The times of operations and answers are on that clock.
    own_device: bool = False  # In the reply to `init`: it has its own device, and records the physical events itself.


class DeviceStep(StepLine, tag="step"):
    """A device's step has this field too, and its `now` is on the node's clock."""

    submit: list[Json] = []  # What the node asks of it, in order.


class DeviceReply(ReplyLine):
    """A device's reply may have these fields too."""

    done: list[Done] = []  # Its answers. The node gets each at its `time`, which may lie ahead.
    status: DeviceStatus | None = None  # Its status, if that has changed.
    own_events: bool = False  # In the reply to `init`: it records and sends the physical layer's events itself.


class Received(Struct):
    """What a message in a step has beside its own fields."""

    type: str  # The message's type.
    sender: str = field(name="from")  # Who sent it: `controller`, a node, `bus`, or an application such as `@app0`.
    arrived: int | None = None  # When it arrived, which may be before the step's `now`.


class Sent(Struct):
    """What a message in a reply has beside its own fields."""

    type: str  # The message's or event's type.
    to: str = ""  # Its receiver. An event has none.
    delay: Annotated[int, Meta(ge=0, lt=2**50)] = 0  # How long after the step's `now` it leaves.


ENVELOPE = frozenset((*Received.__struct_encode_fields__, *Sent.__struct_encode_fields__))

PHYSICAL = frozenset(name for name, kind in TYPES.items() if kind.LAYER == "physical")
_CONTROL = frozenset(name for name, kind in TYPES.items() if kind.LAYER == "control") - EVENTS
_TO_NODES = frozenset(name for name in _CONTROL if "term" in TYPES[name].__struct_fields__)
# Under distributed control, a demand's source sends its decisions in the controller's place, and gets these.
_TO_SOURCES = frozenset((DecisionAck.TYPE, Withdraw.TYPE))
_CONTROLLER_EVENTS = frozenset(kind.TYPE for kind in (events.Committed, events.PlanLate))
_SHARED_EVENTS = frozenset(kind.TYPE for kind in (events.StatusChanged, events.Noticed, events.Discarded))

WRITES: dict[Role, frozenset[str]] = {
    "controller": _TO_NODES | _CONTROLLER_EVENTS | _SHARED_EVENTS,
    "node": frozenset(TYPES) - (_TO_NODES - {Decision.TYPE}) - _CONTROLLER_EVENTS - OF_THE_BUS,
    "device": PHYSICAL,
}
READS: dict[Role, frozenset[str]] = {
    "controller": (_CONTROL - _TO_NODES) | {CaughtUp.TYPE, Announce.TYPE},
    "node": frozenset(TYPES) - EVENTS - (_CONTROL - _TO_NODES - _TO_SOURCES) - {Announce.TYPE},
    "device": frozenset((Condition.TYPE, NoHerald.TYPE, NoAnalyser.TYPE)),
}


def json_name(own_field: str) -> str:
    """A message's own field gets an underscore if the envelope has one of that name."""
    return f"{own_field}_" if own_field in ENVELOPE else own_field


def received_json(sender: str, message: Message, arrived: int) -> Json:
    return {"from": sender, "type": message.TYPE, "arrived": arrived, **_own_fields(message)}


def sent_json(outgoing: Outgoing) -> Json:
    receiver, message, delay = outgoing if isinstance(outgoing, tuple) else ("", outgoing, 0)
    envelope = {"to": receiver, "type": message.TYPE, "delay": delay}
    return {name: value for name, value in envelope.items() if value} | _own_fields(message)


def read_received(item: Json, role: Role) -> tuple[Received, Message]:
    envelope = typed({name: item[name] for name in item.keys() & ENVELOPE}, Received)
    return envelope, _message(envelope.type, item, READS[role], f"a {role} is never sent")


def read_sent(item: Json, role: Role, name: str) -> tuple[Sent, Message]:
    if item.get("from", name) != name:
        raise Flaw(".from", f"this program is {name}, and cannot speak in another's name")
    envelope = typed({key: item[key] for key in item.keys() & ENVELOPE if key != "from"}, Sent)
    message = _message(envelope.type, item, WRITES[role], f"a {role} cannot send")
    if envelope.type in EVENTS and envelope.to:
        raise Flaw(".to", f"{envelope.type!r} is an event, which only goes to the trace")
    if envelope.type not in EVENTS and not envelope.to:
        raise Flaw("", "the field 'to' is missing")
    return envelope, message


def _own_fields(message: Message) -> Json:
    return {json_name(name): value for name, value in plain(message).items()}


def _message(type_name: str, item: Json, allowed: frozenset[str], refusal: str) -> Message:
    if type_name not in TYPES:
        raise Flaw(".type", f"there is no type {type_name[:100]!r}{did_you_mean(type_name[:100], allowed)}")
    if type_name not in allowed:
        raise Flaw(".type", f"{refusal} {type_name!r}")
    own = {
        key[:-1] if key[:-1] in ENVELOPE and key[-1] == "_" else key: item[key] for key in item if key not in ENVELOPE
    }
    return typed(own, TYPES[type_name])

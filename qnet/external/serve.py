"""qnet's own controller, node and device as outside programs, on standard input and output."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import msgspec
from msgspec.structs import replace

from qnet.errors import InputError
from qnet.model.scenario import BUS
from qnet.node.core import NodeCore
from qnet.node.device import Device
from qnet.node.physical import make_device
from qnet.wire.codec import Message, Outbox
from qnet.wire.config import ControllerConfig, NodeConfig
from qnet.wire.core import Core, Refused, discard
from qnet.wire.messages import Condition
from qnet.wire.operations import AnyOperation, Done, NoHerald, OperationId
from qnet.wire.program_messages import QubitRequest, WantPairs
from qnet.wire.timing import NEVER

from .protocol import (
    FORMAT,
    Cancellation,
    DeviceStatus,
    DeviceStep,
    InitLine,
    Json,
    NodeStep,
    Role,
    StepLine,
    Submitted,
    read_received,
    sent_json,
)
from .status import ReportedStatus, status_of
from .values import Flaw, plain, typed

_Step = TypeVar("_Step", bound=StepLine)
_Mail = list[tuple[str, Message, int]]  # each message with its sender, and the time at which it arrived
_Request: Any = AnyOperation | Cancellation


def serve(role: Role, lines: Iterable[bytes], write: Callable[[bytes], object], *, own_device: bool = False) -> None:
    """Answer each line, until the input ends."""
    node = _NodeWithDeviceServer if own_device else _NodeServer
    kinds: dict[Role, type[_Server[Any]]] = {"controller": _ControllerServer, "node": node, "device": _DeviceServer}
    server: _Server[Any] | None = None
    for number, line in enumerate(lines, 1):
        try:
            value = msgspec.json.decode(line)
            if server is None:
                server = kinds[role](_read_init(value, role))
                reply = {"send": [], "wake": 0, **server.greeting}
            else:
                reply = server.answer(value)
        except (Flaw, msgspec.DecodeError, UnicodeDecodeError) as flaw:
            raise InputError(f"line {number} of standard input: {flaw}") from None
        write(msgspec.json.encode(reply) + b"\n")


def _read_init(value: Any, role: Role) -> InitLine:
    if not isinstance(value, dict) or value.get("type") != "init":
        raise Flaw(".type", "the first line must be an `init`")
    if value.get("format") != FORMAT:
        raise Flaw(".format", f"this qnet speaks format {FORMAT}")
    if value.get("role") != role:
        raise Flaw(".role", f"this is `qnet serve {role}`, and it is asked to be a {value.get('role')}")
    init = typed(value, InitLine)
    if isinstance(init.scenario, ControllerConfig) != (role == "controller"):
        raise Flaw(".scenario.type", f"it is not for a {role}")
    return init


class _Server(Generic[_Step]):
    """Its part is made at the first step, which brings the time."""

    STEP: type[_Step]
    greeting: Json = {}  # noqa: RUF012 (it is never changed)

    def __init__(self, init: InitLine) -> None:
        self._init = init
        self._core: Core | None = None

    def answer(self, line: Any) -> Json:
        step, mail = typed(line, self.STEP), []
        for index, item in enumerate(step.messages):
            try:
                envelope, message = read_received(item, self._init.role)
            except Flaw as flaw:
                raise flaw.within(f".messages[{index}]") from None
            mail.append((envelope.sender, message, step.now if envelope.arrived is None else envelope.arrived))
        core = self._core = self._core or self._make_core(step, mail)
        self._before(core, step)
        for sender, message, arrived in mail:
            try:
                core.receive(sender, message, arrived)
            except Refused as refusal:
                discard(core, sender, message.TYPE, message, refusal)
        wake = core.advance(step.now)
        send = [sent_json(outgoing) for outgoing in core.outbox.pending]
        core.outbox.pending.clear()
        return {"send": send, "wake": wake if wake < NEVER else None} | self._after(step)

    def _make_core(self, step: _Step, mail: _Mail) -> Core:
        raise NotImplementedError

    def _before(self, core: Core, step: _Step) -> None:
        """Take the fields of the step that only this role has."""

    def _after(self, step: _Step) -> Json:
        """The fields of the reply that only this role has."""
        return {}

    def _node_config(self, mail: _Mail) -> NodeConfig:
        """A device's first message tells it the faults that are in force."""
        config = self._init.scenario
        assert isinstance(config, NodeConfig)
        return replace(config, condition=mail.pop(0)[1]) if mail and isinstance(mail[0][1], Condition) else config


class _ControllerServer(_Server[StepLine]):
    STEP = StepLine

    def __init__(self, init: InitLine) -> None:
        from qnet.controller.service import Controller, on_a_thread  # a node does not load the planner
        from qnet.controller.store import SqliteStore

        super().__init__(init)
        assert isinstance(init.scenario, ControllerConfig)
        runs_free = init.scenario.timing.patience > 0  # then time goes on during a plan, and heartbeats need answers
        store = SqliteStore(Path(init.folder, "controller.sqlite"), sync=runs_free)
        self._new = partial(Controller, init.scenario, store, background=on_a_thread if runs_free else None)

    def _make_core(self, step: StepLine, mail: _Mail) -> Core:
        return self._new(step.now)


class _DeviceAcrossThePipe(ReportedStatus):
    """The `Device` of a served node. Operations leave with the reply, and answers come with a step."""

    def __init__(self, config: NodeConfig) -> None:
        super().__init__(config)
        self.submitted: list[Json] = []
        self.answers: list[Done] = []

    @property
    def due(self) -> int:
        return self.answers[0].time if self.answers else NEVER

    def submit(self, operation: AnyOperation | Cancellation) -> None:
        self.submitted.append(plain(operation))

    def cancel(self, operation: OperationId, time: int) -> None:
        self.answers = [done for done in self.answers if done.id != operation]
        self.submit(Cancellation(operation, time))

    def poll(self, time: int) -> Done | None:
        return self.answers.pop(0)

    def hear(self, word: NoHerald) -> None:
        """The other side takes these messages."""

    def set_condition(self, condition: Condition) -> None:
        """Likewise."""


class _NodeServer(_Server[NodeStep]):
    STEP = NodeStep

    def _make_core(self, step: NodeStep, mail: _Mail) -> Core:
        config = self._node_config(mail)
        self._device = _DeviceAcrossThePipe(config)
        self._device.status = step.status or self._device.status
        self._node = NodeCore(config, step.now, lambda *_: cast("Device", self._device))
        return self._node

    def _before(self, core: Core, step: NodeStep) -> None:
        if any(item["type"] in (QubitRequest.TYPE, WantPairs.TYPE) for item in step.messages):
            raise InputError("a program's qubits are in the node's own memory, so use `qnet serve node --own-device`")
        self._device.answers += step.done
        if step.status and step.status != self._device.status:
            self._device.status = step.status
            core.receive(BUS, Condition(), step.now)  # which makes the node measure its device again

    def _after(self, step: NodeStep) -> Json:
        submitted, self._device.submitted = self._device.submitted, []
        return {"submit": submitted, "ahead": self._node.ahead}


class _NodeWithDeviceServer(_Server[NodeStep]):
    STEP, greeting = NodeStep, {"own_device": True}

    def _make_core(self, step: NodeStep, mail: _Mail) -> Core:
        return NodeCore(self._node_config(mail), step.now)


class _DeviceCore:
    """A device as a core. It gives one answer in each step that only wakes it, so the node may act between two."""

    def __init__(self, config: NodeConfig, now: int) -> None:
        self.outbox = Outbox()
        self.device = make_device(config, self.outbox, now)

    def receive(self, sender: str, message: Message, now: int) -> None:
        if isinstance(message, Condition):
            self.device.set_condition(message)
        elif isinstance(message, NoHerald):
            self.device.hear(message)

    def advance(self, now: int) -> int:
        return self.device.due


class _DeviceServer(_Server[DeviceStep]):
    STEP, greeting = DeviceStep, {"own_events": True}

    def _make_core(self, step: DeviceStep, mail: _Mail) -> Core:
        self._config = self._node_config(mail)
        core = _DeviceCore(self._config, step.now)
        self._device = core.device
        self._status: DeviceStatus | None = None
        return core

    def _before(self, core: Core, step: DeviceStep) -> None:
        device = self._device
        is_wake_up = not (step.submit or step.messages) and device.due <= step.now
        self._done = device.poll(step.now) if is_wake_up else None
        for index, item in enumerate(step.submit):
            extra = () if item.get("type") == "cancel" else Submitted.__struct_fields__
            try:
                operation = typed({key: item[key] for key in item if key not in extra}, _Request)
            except Flaw as flaw:
                raise flaw.within(f".submit[{index}]") from None
            if isinstance(operation, Cancellation):
                device.cancel(operation.id, operation.time)
            else:
                device.submit(operation)

    def _after(self, step: DeviceStep) -> Json:
        known, self._status = self._status, status_of(self._device, self._config, step.now)
        changed = {} if self._status == known else {"status": plain(self._status)}
        return {"done": [plain(self._done)] if self._done else [], **changed}

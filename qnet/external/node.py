"""An outside node as a core. Its device stays on this side of the pipe, unless it says that it has its own."""

from collections.abc import Callable

from qnet.model.scenario import BUS, CONTROLLER
from qnet.node.device import Device
from qnet.wire.codec import Message, Outbox, Outgoing
from qnet.wire.config import NodeConfig
from qnet.wire.messages import Condition, Decision
from qnet.wire.operations import AnyOperation, Attempt, Done, Gate, Move, NoHerald, OperationId, ReadOut, Release
from qnet.wire.timing import NEVER

from .core import MOST_MESSAGES, ExternalCore
from .device import operation_id
from .program import Program
from .protocol import PHYSICAL, Cancellation, DeviceStatus, Json, NodeReply
from .schedules import check_step
from .status import status_of
from .values import Flaw, plain


class ExternalNode(ExternalCore[NodeReply]):
    def __init__(self, program: Program, config: NodeConfig) -> None:
        name = config.node.name
        super().__init__(program, "node", name, config.timing, NodeReply, {*config.nodes, CONTROLLER, BUS} - {name})
        self._config, self._links = config, {link.other(name): link for link in config.links}
        self._demands = {demand.id for _, demand in config.demands}  # those of which it is an end
        self._own_device, self._distributed = False, config.distributed
        self._device: Device | None = None
        self._status: DeviceStatus | None = None  # as the program last got it
        self._attempts: dict[OperationId, Attempt] = {}  # those under way
        self._ahead = 0

    def greet(self, init: Json) -> None:
        self._own_device = self.exchange(init).own_device

    def begin(
        self, config: NodeConfig, now: int, new_device: Callable[[NodeConfig, Outbox, int], Device]
    ) -> "ExternalNode":
        if self._own_device:
            self.receive(BUS, config.condition, now)
        else:
            self._device = new_device(config, self.outbox, now)
        return self

    def receive(self, sender: str, message: Message, now: int) -> None:
        if self._device and isinstance(message, NoHerald):
            self._device.hear(message)
        elif self._device and type(message) is Condition and sender == BUS:
            self._device.set_condition(message)
        else:
            if (terms := getattr(message, "terms", None)) and self._name in (terms.src, terms.dst):
                self._demands.add(terms.id)
            super().receive(sender, message, now)

    def advance(self, now: int) -> int:
        """An operation may be done at once, so the program may get several steps at one time."""
        if (device := self._device) is None:
            return super().advance(now)
        for _ in range(MOST_MESSAGES):
            done, known, self._status = self._answers(device, now), self._status, status_of(device, self._config, now)
            changed = {} if self._status == known else {"status": plain(self._status)}
            reply = self.step(now, done=plain(done), **changed)
            self._ahead = reply.ahead
            self._submit(device, reply.submit, done)
            if device.due > now + self._ahead:
                due = NEVER if device.due == NEVER else device.due - self._ahead
                return min(due, NEVER if reply.wake is None else max(reply.wake, now))
        raise self._program.flawed(Flaw(".submit", "it submits operations without end, so time stands still"))

    def _answers(self, device: Device, now: int) -> list[Done]:
        answers = []
        while device.due <= now + self._ahead:
            if done := device.poll(now + self._ahead):
                answers.append(done)
        return answers

    def _submit(self, device: Device, operations: list[AnyOperation | Cancellation], done: list[Done]) -> None:
        heralded = {each.id: self._attempts.pop(each.id, None) for each in done if each.outcome is not None}
        for each in done:
            self._attempts.pop(each.id, None)
        for operation in operations:
            if not isinstance(operation, Cancellation):
                if isinstance(operation, Attempt) and (name := operation_id(operation)):
                    self._attempts[name] = operation
                device.submit(operation)
            elif link := heralded.pop(operation.id, None):  # the node gave it up before it came to that answer
                device.submit(
                    Release(link.demand, link.pair, link.epoch, operation.time, False, None, link.step.qubits[1:])
                )
            else:
                self._attempts.pop(operation.id, None)
                device.cancel(operation.id, operation.time)

    def _is_end_of(self, demand: str) -> bool:
        return demand in self._demands

    def _check(self, reply: NodeReply, outgoing: list[Outgoing]) -> None:
        for index, item in enumerate(reply.send):
            if item["type"] in PHYSICAL and not self._own_device:
                raise Flaw(f".send[{index}].type", "the device does that, unless the reply to `init` had `own_device`")
            if item["type"] == Decision.TYPE and not self._distributed:
                raise Flaw(f".send[{index}].type", "only the controller decides on demands")
        if reply.submit and self._device is None:
            raise Flaw(".submit", "a node submits nothing before its first step, or if it has its own device")
        if len(reply.submit) > MOST_MESSAGES:
            raise Flaw(".submit", f"a reply has at most {MOST_MESSAGES} operations")
        for index, operation in enumerate(reply.submit):
            try:
                if not isinstance(operation, Cancellation):
                    self._check_operation(operation)
            except Flaw as flaw:
                raise flaw.within(f".submit[{index}]") from None

    def _check_operation(self, operation: AnyOperation) -> None:
        node = self._config.node
        if operation.interval and operation.interval[0] > operation.interval[1]:
            raise Flaw(".interval", "it ends before it starts")
        if isinstance(operation, Attempt | Gate):
            if (operation.step.kind == "link") != isinstance(operation, Attempt):
                raise Flaw(".step.kind", "a link is an `attempt`, and a swap or a distillation is a `gate`")
            try:
                check_step(node, self._links, operation.step)
            except Flaw as flaw:
                raise flaw.within(".step") from None
            if isinstance(operation, Attempt):
                settings = len(self._links[operation.step.peer].capabilities)
                if not 0 <= operation.setting < settings:
                    raise Flaw(".setting", f"that link has the settings 0 to {settings - 1}")
            return
        field, qubits = (
            (".qubits", operation.qubits) if isinstance(operation, Release) else (".qubit", [operation.qubit])
        )
        if strangers := set(qubits) - {*node.comm, *node.storage}:
            raise Flaw(field, f"{node.name} has no {min(strangers)[:100]!r}")
        bases = ("X", "Y", "Z", "") if isinstance(operation, ReadOut) else ("X", "Y", "Z")
        if isinstance(operation, Move):
            if operation.target not in node.storage or not operation.interval:
                raise Flaw(".target", f"a move needs an `interval`, and a storage qubit of {node.name}")
        elif not isinstance(operation, Release) and operation.basis not in bases:
            raise Flaw(".basis", "a basis is X, Y or Z")

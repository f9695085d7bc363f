"""An outside program as a core: each step is one line to it and one line back, which is checked before it counts."""

from collections.abc import Iterable
from typing import Any

from qnet.model.demand import is_possible
from qnet.model.scenario import CONTROLLER
from qnet.text import did_you_mean
from qnet.wire.codec import Message, Outbox, Outgoing
from qnet.wire.config import ControllerConfig
from qnet.wire.messages import Decision, Install
from qnet.wire.parts import Part
from qnet.wire.rights import may_record
from qnet.wire.timing import NEVER, Timing

from .program import Program
from .protocol import Json, ReplyLine, Role, read_sent, received_json
from .schedules import FlowKey, InstallChecker, NodeFlaw, join, named_nodes
from .values import Flaw, typed

MOST_MESSAGES = 50_000  # in one reply
MOST_IDLE_STEPS = 200  # that bring the program nothing, within a millisecond of emulated time or a shorter slot


class ExternalCore:
    """What the three roles share. A subclass adds the checks that only its role needs."""

    def __init__(self, program: Program, role: Role, name: str, timing: Timing, receivers: Iterable[str]) -> None:
        self.outbox = Outbox()
        self._program, self._role, self._name, self._receivers = program, role, name, frozenset(receivers)
        self._mail: list[Json] = []
        self._idle_span, self._idle_since, self._idle_steps = min(timing.slot, 10**6), 0, 0

    def receive(self, sender: str, message: Message, now: int) -> None:
        self._mail.append(received_json(sender, message, now))

    def advance(self, now: int) -> int:
        mail, self._mail = self._mail, []
        wake = self.exchange({"type": "step", "now": now, "messages": mail}).wake
        if now >= self._idle_since + self._idle_span:
            self._idle_since, self._idle_steps = now, 0
        self._idle_steps += not mail
        if self._idle_steps > MOST_IDLE_STEPS:
            often = (
                f"it has asked for {MOST_IDLE_STEPS} steps within {self._idle_span / 1e6:g} ms, so time stands still"
            )
            raise self._program.flawed(Flaw(".wake", f"{often}; give a time in nanoseconds after `now`, or null"))
        return NEVER if wake is None else max(wake, now)

    def exchange(self, line: Any) -> ReplyLine:
        """Give the program a line, and put what it sends in the outbox."""
        answer = self._program.ask(line)
        try:
            reply = typed(answer, ReplyLine)
            if len(reply.send) > MOST_MESSAGES:
                raise Flaw(".send", f"{len(reply.send)} messages are too many; a reply has at most {MOST_MESSAGES}")
            outgoing = [self._outgoing(index, item) for index, item in enumerate(reply.send)]
            self._check(outgoing)
        except Flaw as flaw:
            raise self._program.flawed(flaw) from None
        self.outbox.pending += outgoing
        return reply

    def _outgoing(self, index: int, item: Json) -> Outgoing:
        try:
            envelope, message = read_sent(item, self._role, self._name)
            if not envelope.to:
                if not may_record(self._name, message, self._is_end_of):
                    raise Flaw("", f"this {envelope.type!r} is not for {self._name} to record")
                return message
            if not self._may_address(envelope.to):
                hint = did_you_mean(envelope.to[:100], self._receivers)
                raise Flaw(".to", f"there is no node {envelope.to[:100]!r}{hint}")
        except Flaw as flaw:
            raise flaw.within(f".send[{index}]") from None
        return envelope.to, message, envelope.delay

    def _may_address(self, receiver: str) -> bool:
        return receiver in self._receivers

    def _is_end_of(self, demand: str) -> bool:
        return False

    def _check(self, outgoing: list[Outgoing]) -> None:
        """Raise Flaw if these cannot go together."""


class ExternalController(ExternalCore):
    def __init__(self, program: Program, config: ControllerConfig) -> None:
        assert config.topology
        super().__init__(program, "controller", CONTROLLER, config.timing, config.topology.node)
        self._installs = InstallChecker(config.topology)

    def _check(self, outgoing: list[Outgoing]) -> None:
        told: set[tuple[str, int]] = set()  # each node that is sent an install, with the epoch
        flows: dict[tuple[int, FlowKey], dict[str, tuple[str, Part]]] = {}  # the new parts by node, with their paths
        for index, each in enumerate(outgoing):
            if isinstance(each, tuple) and isinstance(decision := each[1], Decision):
                if decision.terms.id != decision.demand or not is_possible(decision.terms):
                    raise Flaw(f".send[{index}].terms", "they are not the terms that the demand was submitted with")
                if each[0] not in (decision.terms.src, decision.terms.dst):
                    raise Flaw(f".send[{index}].to", f"{each[0]} is not an end of the demand {decision.demand!r}")
            elif isinstance(each, tuple) and isinstance(install := each[1], Install):
                try:
                    new = self._installs.check(each[0], install)
                except Flaw as flaw:
                    raise flaw.within(f".send[{index}]") from None
                told.add((each[0], install.epoch))
                for place in new:
                    part, path = install.parts[place], f".send[{index}].parts[{place}]"
                    flows.setdefault((install.epoch, (part.demand, part.epoch)), {})[each[0]] = path, part
        for (epoch, key), found in flows.items():
            parts = {node: part for node, (_, part) in found.items()}
            elsewhere = set().union(*map(named_nodes, parts.values())) - parts.keys()
            # Parts that go in other replies are put together by the bus, at the commit.
            if all((node, epoch) in told and not self._installs.has(node, key) for node in elsewhere):
                try:
                    join(parts)
                except NodeFlaw as flaw:
                    raise flaw.within(found[flaw.node][0]) from None

"""An outside program as a core: each step is one line to it and one line back, which is checked before it counts."""

from collections.abc import Iterable
from typing import Any, Generic, TypeVar

from qnet.model.scenario import APPLICATION_PREFIX
from qnet.text import did_you_mean
from qnet.wire.codec import Message, Outbox, Outgoing
from qnet.wire.rights import may_record
from qnet.wire.timing import NEVER, Timing

from .program import Program
from .protocol import Json, ReplyLine, Role, read_sent, received_json
from .values import Flaw, typed

_Reply = TypeVar("_Reply", bound=ReplyLine)

MOST_MESSAGES = 50_000  # in one reply
MOST_IDLE_STEPS = 200  # that bring the program nothing, within a millisecond of emulated time or a shorter slot


class ExternalCore(Generic[_Reply]):
    """What the three roles share. A subclass adds the checks that only its role needs."""

    def __init__(
        self, program: Program, role: Role, name: str, timing: Timing, reply: type[_Reply], receivers: Iterable[str]
    ) -> None:
        self.outbox = Outbox()
        self._program, self._role, self._name, self._receivers = program, role, name, frozenset(receivers)
        self._reply, self._distributed = reply, False
        self._mail: list[Json] = []
        self._idle_span, self._idle_since, self._idle_steps = min(timing.slot, 10**6), 0, 0

    def receive(self, sender: str, message: Message, now: int) -> None:
        self._mail.append(received_json(sender, message, now))

    def advance(self, now: int) -> int:
        wake = self.step(now).wake
        return NEVER if wake is None else max(wake, now)

    def step(self, now: int, **more: Any) -> _Reply:
        """Give the program its mail and the time. `more` are the further fields of a node's or a device's step."""
        mail, self._mail = self._mail, []
        reply = self.exchange({"type": "step", "now": now, "messages": mail, **more})
        if not 0 <= now - self._idle_since < self._idle_span:
            self._idle_since, self._idle_steps = now, 0
        self._idle_steps += not (mail or any(more.values()))
        if self._idle_steps > MOST_IDLE_STEPS:
            often = (
                f"it has asked for {MOST_IDLE_STEPS} steps within {self._idle_span / 1e6:g} ms, so time stands still"
            )
            raise self._program.flawed(Flaw(".wake", f"{often}; give a time in nanoseconds after `now`, or null"))
        return reply

    def exchange(self, line: Any) -> _Reply:
        """Give the program a line, and put what it sends in the outbox."""
        answer = self._program.ask(line)
        try:
            reply = typed(answer, self._reply)
            if len(reply.send) > MOST_MESSAGES:
                raise Flaw(".send", f"{len(reply.send)} messages are too many; a reply has at most {MOST_MESSAGES}")
            outgoing = [self._outgoing(index, item) for index, item in enumerate(reply.send)]
            self._check(reply, outgoing)
        except Flaw as flaw:
            raise self._program.flawed(flaw) from None
        self.outbox.pending += outgoing
        return reply

    def _outgoing(self, index: int, item: Json) -> Outgoing:
        try:
            envelope, message = read_sent(item, self._role, self._name)
            if not envelope.to:
                if not may_record(self._name, message, self._is_end_of, distributed=self._distributed):
                    raise Flaw("", f"this {envelope.type!r} is not for {self._name} to record")
                return message
            if envelope.to not in self._receivers and not (
                self._role == "node" and envelope.to[0] == APPLICATION_PREFIX
            ):
                hint = did_you_mean(envelope.to[:100], self._receivers)
                raise Flaw(".to", f"{self._name} cannot send to {envelope.to[:100]!r}{hint or ', which is no node'}")
        except Flaw as flaw:
            raise flaw.within(f".send[{index}]") from None
        return envelope.to, message, envelope.delay

    def _is_end_of(self, demand: str) -> bool:
        return False

    def _check(self, reply: _Reply, outgoing: list[Outgoing]) -> None:
        """Raise Flaw for what only this role can get wrong. `outgoing` is the reply's `send`."""

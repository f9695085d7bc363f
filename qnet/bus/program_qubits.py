"""Joins the state of programs' qubits to the bus: nodes act on it, and programs get the answers."""

from typing import TYPE_CHECKING

from qnet.model import Scenario
from qnet.wire.codec import Message, Send, Undecodable, decode
from qnet.wire.core import Refused
from qnet.wire.events import Discarded

from .broker import Broker

if TYPE_CHECKING:
    from qnet.physics.program_state import ProgramState


class ProgramQubits:
    def __init__(self, broker: Broker, scenario: Scenario) -> None:
        self._broker, self._scenario = broker, scenario
        self._state: ProgramState | None = None  # made for the first qubit of a program

    def receive(self, node: str, send: Send, now: int) -> None:
        """A node acts on its programs' qubits. The answer goes straight to the program, in the node's name."""
        if self._state is None:
            from qnet.physics.program_state import ProgramState  # here, so that only programs load numpy

            self._state = ProgramState(self._scenario)
        try:
            replies = self._state.receive(node, decode(send.type, send.body, send.checksum))
        except (Undecodable, Refused) as refusal:
            self._broker.send_own("", Discarded(node, send.type[:100], refusal.args[0]), now)
        else:
            self._tell_programs(node, replies, now)

    def lose(self, node: str, now: int) -> None:
        if self._state:
            self._tell_programs(node, self._state.lose(node), now)

    def _tell_programs(self, node: str, messages: list[tuple[str, Message]], now: int) -> None:
        for application, message in messages:
            if application in self._broker.applications:
                self._broker.send_own(application, message, now, node)

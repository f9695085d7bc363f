"""The network as one program at one end node sees it."""

import math
from typing import Any

from qnet.errors import InputError, RunError
from qnet.text import did_you_mean
from qnet.wire.codec import Message
from qnet.wire.messages import Back
from qnet.wire.program_messages import QubitReply, QubitsLost
from qnet.wire.timing import NEVER, SECOND

from .arguments import end_node, span, whole_number
from .client import Client
from .pair_stream import PairStream
from .qubit import Qubit, Qubits
from .role_settings import RoleSettings, checked_terms
from .session import Session
from .session_context import SessionContext
from .session_table import SessionTable

_MOST_AT_ONCE = 10_000  # qubits in one call; no node has more


class Application:
    """A program's place at one end node: its qubits, its sessions and its demands. Times are emulated seconds."""

    def __init__(self, network: Client, name: str, placement: RoleSettings | None = None) -> None:
        self.network, self.name = network, name
        self._settings = placement or RoleSettings(name)
        self._qubits = Qubits(network._connection, name, network._new_name)
        self._context = SessionContext(network._connection, self._qubits, self._settings, network._new_name)
        self._sessions = SessionTable(self._context)

    @property
    def role(self) -> str:
        """The name by which other programs know this one. Outside `qnet app`, it is the node's."""
        return self._settings.role

    @property
    def roles(self) -> dict[str, str]:
        """The node of every role, in `qnet app`."""
        return dict(self._settings.nodes)

    @property
    def now(self) -> float:
        """The emulated time when this program last heard from the network."""
        return self.network.now

    async def sleep(self, seconds: float) -> None:
        """Let emulated time pass, during which stored qubits decay."""
        if seconds != math.inf:
            sleep_span(seconds)
        await self.network.advance(seconds)
        if self.network._connection.over:
            raise RunError(f"the run ended while {self.role} slept")

    async def qubit(self) -> Qubit:
        """A new qubit in the state |0⟩. Raises QubitError if the node's `application_qubits` are all in use."""
        return (await self._qubits.allocate(1))[0]

    async def qubits(self, count: int) -> list[Qubit]:
        """That many new qubits."""
        count = whole_number("count", count, _MOST_AT_ONCE)
        return await self._qubits.allocate(count) if count else []

    def session(
        self, peer: str, *, fidelity: float | None = None, rate: float | None = None, name: str = ""
    ) -> Session:
        """A session with another role, which opens one with this role in turn. Use it with `async with`.

        `fidelity` and `rate` are the terms of its demand; if both ends give one, the higher holds. With `rate=0` it
        has no demand, and only carries messages. Several sessions between two roles at once each need a `name`.
        """
        nodes = self._settings.nodes
        if not nodes:
            peer = peer_node = end_node(peer, self.network.topology)
        elif isinstance(peer, str) and peer in nodes:
            peer_node = nodes[peer]
        else:
            hint = did_you_mean(str(peer), nodes) or f"; the roles are {', '.join(nodes)}"
            raise InputError(f"there is no role {peer!r}{hint}")
        if peer == self.role:
            raise InputError(f"{peer} cannot open a session with itself")
        if not isinstance(name, str) or not name.isprintable():
            raise InputError(f"a session's name must be printable text, not {name!r}")
        return Session(self._sessions, peer, peer_node, name, *checked_terms(fidelity, rate))

    async def request(self, dst: str, **terms: Any) -> PairStream:
        """As `Network.request`, from this node."""
        return await self.network.request(self.name, dst, **terms)

    async def accept(self, **options: Any) -> PairStream:
        """As `Network.accept`, at this node."""
        return await self.network.accept(self.name, **options)

    def _take(self, message: Message) -> None:
        if isinstance(message, QubitReply | QubitsLost):
            self._qubits.take(message)
        elif isinstance(message, Back):
            self._qubits.repeat()
            self._sessions.repeat()
        else:
            self._sessions.take(message)


def sleep_span(seconds: object) -> int:
    """In nanoseconds."""
    if (nanoseconds := span("the time to sleep", seconds)) is None:
        raise InputError(f"the time to sleep must be a number of seconds below {NEVER / SECOND:.2g}, not {seconds!r}")
    return nanoseconds

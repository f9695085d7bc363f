"""One stack's iterations of its program, with the connection and the sockets that the program gets.

A program is a generator, but here it runs in a thread of the NetQASM layer. So each of its `yield from` calls
blocks there, and yields nothing. All iterations are one round, whose sessions stay open from the first to the last.
"""

from collections import defaultdict, deque
from collections.abc import Generator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from inspect import isgenerator
from typing import Any, TypeVar

from netqasm.sdk.classical_communication.socket import Socket
from netqasm.sdk.epr_socket import EPRSocket

from qnet.api.application import Application
from qnet.api.session import Session
from qnet.api.values import encode_value
from qnet.errors import InputError, SessionError
from qnet.wire.timing import SECOND, nanoseconds

from ..netqasm.connection import NetQASMConnection
from ..netqasm.futures import resolved
from ..netqasm.host import Host
from ..netqasm.link_layer import EprLink, PairRequest
from . import simulation
from .logs import LogManager
from .network import OwnNetwork
from .program import Program, ProgramContext, ProgramMeta

_T = TypeVar("_T")
Blocking = Generator[None, None, _T]

_ADMISSION_PERIODS = 20  # of reconfiguration, after which the programs begin even if a demand is still undecided
_INSTANT = 2  # nanoseconds; a message takes one on a fibre without length
_LONGEST_SHOWN = 2**20  # characters of a message in the trace


@dataclass
class Stacks:
    """What the stacks of one call of `run` share. They are all in this process."""

    names: list[str]  # of all stacks, whose places here are their node ids
    programs: Mapping[str, Program]
    metas: dict[str, ProgramMeta]
    iterations: int
    network: OwnNetwork | None  # None on a scenario of the user's
    seed: int
    results: defaultdict[str, list[Any]] = field(default_factory=lambda: defaultdict(list))
    errors: list[BaseException] = field(default_factory=list)  # that programs have raised, the earliest first
    notes: list[str] = field(default_factory=list)
    # By sender and receiver, each message with the time from which it may be read.
    under_way: defaultdict[tuple[str, str], deque[tuple[Any, int]]] = field(default_factory=lambda: defaultdict(deque))
    ready: set[str] = field(default_factory=set)  # the stacks whose demands are decided
    instant_until: dict[str, int] = field(default_factory=dict)  # by sender, when its undelayed messages have been read
    start: int | None = None  # when all programs begin

    def delay(self, a: str, b: str) -> float:
        """What a message takes besides its time on the fibres."""
        return self.network.delays.get(a, {}).get(b, 0.0) if self.network else 0.0

    def obstacle(self, a: str, b: str) -> str:
        """Why stack `a` can have no pairs with `b`, or nothing."""
        if b not in self.metas:
            return f"{b} has no program"
        if a not in self.metas[b].epr_sockets:
            return f"the `meta` of {b}'s program does not have {a!r} among its epr_sockets"
        if self.network and (min(a, b), max(a, b)) not in self.network.rates:
            return "the configuration has no link between them"
        return ""


class _PeerEnded(BaseException):
    """Ends a program that waits for a peer which has ended, as the end of SquidASM's simulation would."""


class ClassicalSocket(Socket):
    """As in SquidASM, a message is any object, and the receiver gets that very object.

    A copy of it travels through the network, which decides when it arrives, and shows it in the trace.
    """

    def __init__(self, stacks: Stacks, host: Host, peer: str, session: Session | None) -> None:
        self._host, self._session, self.app_name, self.remote_app_name = host, session, host.node.role, peer
        self._sent, self._coming = stacks.under_way[self.app_name, peer], stacks.under_way[peer, self.app_name]
        self._stacks, self._delay = stacks, nanoseconds(stacks.delay(self.app_name, peer))

    def send(self, msg: Any) -> None:
        if (session := self._session) and not session._peer_closing:
            self._sent.append((msg, self._host.now + self._delay))
            self._host.call(lambda: session.send(_as_shown(msg)))
            if self._stacks.network and not self._delay:
                self._stacks.instant_until[self.app_name] = self._host.now + _INSTANT

    def recv(self, **ignored: object) -> Blocking[Any]:
        yield from ()
        host, session = self._host, self._session
        if session:
            host.wait(lambda: session.pending_messages or session._peer_closing, lambda: [session], "a message from")
        if not (session and session.pending_messages):
            if session and session._peer_closing and session._peer_closing.error:
                raise session._peer_gone("it sent the message that was awaited")
            raise _PeerEnded
        session._inbox.popleft()
        message, due = self._coming.popleft()
        if due > host.now:
            host.wait(lambda: False, timeout=(due - host.now) / SECOND)
        return message

    def send_int(self, value: int) -> None:
        self.send(str(value))

    def recv_int(self) -> Blocking[int]:
        return int((yield from self.recv()))

    def recv_float(self) -> Blocking[float]:
        return float((yield from self.recv()))

    send_float, send_structured, recv_structured = send_int, send, recv
    send_silent, recv_silent = send, recv


def _as_shown(message: Any) -> Any:
    try:
        value = resolved(message)
        if len(encode_value(value)) <= _LONGEST_SHOWN:
            return value
    except (InputError, RecursionError):
        pass
    return f"<a {type(message).__name__}>"


class _Link(EprLink):
    def __init__(self, host: Host, session: Session, socket_id: int, delay: float) -> None:
        super().__init__(host, session, socket_id)
        self._delay = delay

    def put(self, request: PairRequest) -> None:
        if request.creates and self._delay:  # SquidASM's creator first asks its peer, and waits for the answer
            self._host.call(lambda: self._host.node.sleep(2 * self._delay))
        super().put(request)


class QnosConnection(NetQASMConnection):
    """Its calls that run a subroutine are generators, which do nothing without `yield from`."""

    def __init__(self, stacks: Stacks, meta: ProgramMeta, app_id: int, epr_sockets: list[EPRSocket]) -> None:
        self._stacks = stacks
        super().__init__(meta.name, app_id, meta.max_qubits, epr_sockets=epr_sockets)
        self._logger = LogManager.get_stack_logger(f"QnosConnection({meta.name})")

    def flush(self, block: bool = True, callback: Any = None) -> Blocking[None]:
        if (pending := self._builder.subrt_pop_pending_subroutine()) is not None:
            yield from self.commit_protosubroutine(pending)

    def commit_protosubroutine(self, protosubroutine: Any, block: bool = True, callback: Any = None) -> Any:
        yield from self.commit_subroutine(self._builder.subrt_compile_subroutine(protosubroutine))
        self._builder._reset()

    def commit_subroutine(self, subroutine: Any, block: bool = True, callback: Any = None) -> Any:
        self._logger.info("Committing compiled subroutine:\n%s", subroutine)
        # In SquidASM, a peer reads an instant message before the sender's next subroutine can touch their qubits.
        if (left := self._stacks.instant_until.get(self._host.node.role, 0) - self._host.now) > 0:
            self._host.wait(lambda: False, timeout=left / SECOND)
        super().commit_subroutine(subroutine)
        yield from ()

    def _await_admission(self) -> None:
        """The stack has done that before its first iteration."""

    def _init_new_app(self, max_qubits: int) -> None:
        node = self._host.node  # SquidASM holds a program to its device's qubits, and not to those of its `meta`
        self._size = max(max_qubits, node.network.topology.node[node.name].application_qubits + 1)
        super()._init_new_app(max_qubits)
        self._executor.shows_breakpoints = False  # SquidASM passes over them
        # Its shared memory is the application's whole memory, so a subroutine need not return an array.
        arrays = self._executor._app_arrays[self.app_id]
        self.shared_memory.get_array = lambda address: arrays[address, :]
        self.shared_memory.get_array_value = lambda address, index: arrays[address, index]

    def _setup_epr_sockets(self, epr_sockets: list[EPRSocket]) -> None:
        for socket in epr_sockets:
            socket.conn, role, peer = self, self._host.node.role, socket.remote_app_name
            key = socket.remote_node_id, socket.epr_socket_id
            if isinstance(link := self._host.links.get((peer, _PAIRS)), EprLink):
                self._executor.links[key] = link
            else:
                self._executor.obstacles[key] = (
                    f"{role} asks for a pair with {peer}, but {self._stacks.obstacle(role, peer)}"
                )


_PAIRS, _MESSAGES = "EPR socket", "socket"  # the names of a stack's sessions with each peer


async def run_stack(stacks: Stacks, node: Application) -> None:
    host = Host(node, f"{stacks.seed}|{node.role}|link layer", nullcontext(), stacks.names)

    def all_iterations() -> None:
        sockets = _connect(stacks, host)
        _await_start(stacks, host)
        try:
            for number in range(stacks.iterations):
                stacks.results[node.role].append(_iterate(stacks, host, number, sockets))
        except (_PeerEnded, SessionError) as error:
            if isinstance(error, SessionError) and "closed the session" not in str(error):
                raise
            results = f"as in SquidASM, it has only {number} of {stacks.iterations} results"
            stacks.notes.append(f"{node.role} waited for a program that had ended, so {results}")
        finally:
            simulation.current.latest = max(simulation.current.latest, host.now - simulation.current.start)

    try:
        await host.run(all_iterations)
    except (Exception, SystemExit) as error:
        stacks.errors.append(error)
        raise


def _connect(stacks: Stacks, host: Host) -> dict[str, ClassicalSocket]:
    """A session for messages is opened at both ends if either has the other in its `meta`."""
    role, meta = host.node.role, stacks.metas[host.node.role]
    talks = [peer for peer, theirs in stacks.metas.items() if peer in meta.csockets or role in theirs.csockets]
    sessions = {peer: host.session(peer, _MESSAGES, rate=0) for peer in talks}
    for number, peer in enumerate(meta.epr_sockets):
        if not stacks.obstacle(role, peer) and (peer, _PAIRS) not in host.links:
            rate = stacks.network.rates[min(role, peer), max(role, peer)] if stacks.network else None
            session = host.session(peer, _PAIRS, rate=rate)
            host.links[peer, _PAIRS] = _Link(host, session, number, stacks.delay(role, peer))
    return {peer: ClassicalSocket(stacks, host, peer, sessions.get(peer)) for peer in meta.csockets}


def _await_start(stacks: Stacks, host: Host) -> None:
    """All programs begin together, at the first boundary of the schedule after every demand is decided."""
    host.await_admission([link.session for link in host.links.values()], _ADMISSION_PERIODS)
    period = nanoseconds(host.period)
    stacks.ready.add(host.node.role)
    if len(stacks.ready) == len(stacks.programs):
        stacks.start = simulation.current.start = (host.now // period + 1) * period
    while stacks.start is None or host.now < stacks.start:
        host.wait(lambda: False, timeout=(period - host.now % period) / SECOND)


def _iterate(stacks: Stacks, host: Host, number: int, sockets: dict[str, ClassicalSocket]) -> Any:
    program = stacks.programs[host.node.role]
    meta = program.meta
    epr_sockets = {peer: EPRSocket(peer, index) for index, peer in enumerate(meta.epr_sockets)}
    connection = QnosConnection(stacks, meta, number, list(epr_sockets.values()))
    steps = program.run(ProgramContext(connection, dict(sockets), epr_sockets, number))
    try:
        if not isgenerator(steps):
            return steps
        event = next(steps)
        steps.throw(
            InputError(f"a program waits with `yield from`, on flush() or recv(); this yields a {type(event).__name__}")
        )
    except StopIteration as end:
        return end.value
    finally:
        connection.release_qubits()

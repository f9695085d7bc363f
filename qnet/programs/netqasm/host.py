"""What the SDK's objects share during one call of a role's `main`: the node, the sessions, and one way of waiting.

Subroutines, requests for pairs and sockets with callbacks all go on while the application waits for something else.
Each is an `Activity`, and `Host.wait` lets them take their steps.
"""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from random import Random
from typing import Any, NoReturn, Protocol, TypeVar

from netqasm.logging import output

from qnet.api.application import Application, sleep_span
from qnet.api.arguments import span
from qnet.api.qubit import Qubit
from qnet.api.session import Session
from qnet.errors import InputError, RunError
from qnet.text import did_you_mean
from qnet.wire.timing import SECOND

from .thread import ProgramThread, Stopped

_T = TypeVar("_T")
_PATIENCE_PERIODS = 2  # of reconfiguration, after which a waiting role accepts pairs from anyone

_running: list["Host"] = []  # the one whose thread has control


class Activity(Protocol):
    """Work that goes on while the application waits."""

    def step(self) -> bool:
        """Do what can be done without waiting, and say whether that was anything."""

    def has_news(self) -> bool:
        """Whether `step` has something to do. The event loop asks this."""


class Link(Activity, Protocol):
    """An activity that serves requests for pairs."""

    session: Session

    @property
    def is_busy(self) -> bool:
        """Whether a half is on its way, for which the node keeps a qubit."""

    def is_offered(self) -> bool:
        """Whether the peer creates a pair for which this end has room, but has not asked."""

    def accept(self) -> None:
        """Take that pair now, and keep it until it is asked for."""

    async def stop(self) -> None:
        """End its task."""


def running_host() -> "Host | None":
    """That of the application whose own thread asks."""
    return _running[-1] if _running and _running[-1]._thread.is_current else None


def current_host() -> "Host":
    if not _running:
        raise InputError("the SDK reaches qnet only from inside a role's `main`, and not while its file is imported")
    _running[-1].check_thread()
    return _running[-1]


class Host:
    """One role's place in one round. `seed` is for the choices that a link layer makes."""

    def __init__(
        self, node: Application, seed: str, surroundings: AbstractContextManager[None], roles: Sequence[str] = ()
    ) -> None:
        self._surroundings = surroundings
        self.node, self.random = node, Random(seed)
        self.roles = list(roles) or sorted(node.roles)  # a role's place here is its node id in the SDK
        self.period = node._context.timing.period / SECOND
        self.activities: list[Activity] = []
        self.links: dict[tuple[str, str], Link] = {}  # by peer and session name
        self.mailboxes: dict[tuple[str, str], Any] = {}  # of its classical sockets, by the same keys
        self.loggers: list[Any] = []  # the application loggers that this role has made
        self.abandoned: list[Qubit] = []  # that the application has freed, or whose connection is closed
        self._sessions: dict[tuple[str, str], Session] = {}
        self._connection = node.network._connection
        self._thread = ProgramThread(node.role, self._in_control)
        self._failure: Exception | None = None

    @property
    def now(self) -> int:
        return self._connection.now

    async def run(self, function: Callable[[], _T]) -> _T:
        try:
            result = await self._thread.run(function)
        except Stopped as stopped:
            raise (self._failure or stopped).with_traceback(stopped.__traceback__) from None
        finally:
            for link in self.links.values():
                await link.stop()
        if self._failure:
            raise self._failure
        return result

    def call(self, request: Callable[[], Awaitable[_T]]) -> _T:
        """Make a call of qnet's API from the application's thread."""
        self.check_thread()
        return self._thread.call(request)

    def call_soon(self, function: Callable[[], _T]) -> _T:
        """The same for a plain function that needs the event loop."""

        async def request() -> _T:
            return function()

        return self.call(request)

    def check_thread(self) -> None:
        if not self._thread.is_current:
            self._failure = InputError("qnet does not support using the SDK from a thread that the application starts")
            raise self._failure

    def fail(self, error: Exception) -> NoReturn:
        """End the round with an error that the application cannot catch."""
        self._failure = error
        raise Stopped

    def make_room(self, count: float) -> None:
        """Free abandoned qubits until that many more fit. It is put off, since a peer may yet inspect their state."""
        node = self.node
        is_alone = list(node.roles.values()).count(node.name) == 1
        room = node.network.topology.node[node.name].application_qubits - sum(k.is_busy for k in self.links.values())
        while self.abandoned and not (is_alone and len(node._qubits.active) + count <= room):
            self.call(self.abandoned.pop(0).free)

    def find_role(self, name: object) -> str | None:
        """A role by its name in any case, or by the name of its node."""
        nodes, folded = self.node.roles, str(name).casefold()
        found = [role for role in self.roles if role == name] or [role for role in nodes if role.casefold() == folded]
        found = found or [role for role, node in nodes.items() if node.casefold() == folded]
        return found[0] if len(found) == 1 else None

    def role(self, name: object) -> str:
        if role := self.find_role(name):
            return role
        hint = did_you_mean(str(name), self.roles) or f"; the roles are {', '.join(self.roles)}"
        raise InputError(f"there is no role {name!r}{hint}")

    def session(self, peer: str, name: str, **terms: float | None) -> Session:
        """It lasts for the round, so a socket that is made again finds its messages and its demand."""
        if (peer, name) not in self._sessions:
            self._sessions[peer, name] = self.call_soon(lambda: self.node.session(peer, name=name, **terms).open())
        return self._sessions[peer, name]

    def await_admission(self, sessions: Sequence[Session], periods: int) -> None:
        """So that no qubit decays while the schedule is made. A peer may connect much later, so this has a limit."""

        def settled() -> bool:
            return all(s._obstacle(0) or (s._demand and s._demand.status != "pending") for s in sessions)

        if not settled():
            self.wait(settled, timeout=periods * self.period)

    def finish(self) -> None:
        """After `main`. An EPR socket that the peer never opened is dropped, while messages wait for their reader."""
        for key, session in self._sessions.items():
            if not session._transport.connected and key in self.links:
                self.call_soon(session._forget)
            elif not session._transport.connected:
                opened = partial(_is_answered, session)
                self.call(partial(session._wait, opened, None, f"{session.peer} to open {session.name}"))

    def wait(
        self,
        done: Callable[[], object],
        sessions: Callable[[], Sequence[Session]] = tuple,
        what: str = "",
        timeout: float | None = None,
    ) -> bool:
        """Wait until `done`, or return False after `timeout`. `what` is awaited from the peers of `sessions`."""
        deadline, patience = self._after(timeout), None
        for mailbox in self.mailboxes.values():
            mailbox.announce()
        while True:
            while any([activity.step() for activity in (*self.links.values(), *self.activities)]):  # noqa: C419
                if done():
                    return True
            if done():
                return True
            if deadline is not None and self._connection.now >= deadline:
                return False
            # A creator does not go on until its pair is taken, so waiting for it without taking that is a deadlock.
            # Waiting for another role may be one too. But that is rare, and early pairs fill the memory and decay.
            impatient = patience is not None and self._connection.now >= patience
            peers, declined = {session.peer for session in sessions()}, []
            for link in self.links.values():
                if link.is_offered() and (impatient or link.session.peer in peers):
                    link.accept()
                elif link.is_offered():
                    declined.append(link)
            if declined and patience is None:
                patience = self._after(_PATIENCE_PERIODS * self.period)
            until = min((t for t in (deadline, patience if declined else None) if t is not None), default=None)
            self._pause(done, declined, sessions(), what, until)

    def _pause(
        self,
        done: Callable[[], object],
        declined: list[Link],
        sessions: Sequence[Session],
        what: str,
        until: int | None,
    ) -> None:
        def ready() -> bool:
            links = self.links.values()
            offered = any(link.is_offered() for link in links if link not in declined)
            return bool(done() or offered or any(activity.has_news() for activity in (*links, *self.activities)))

        if until is None and sessions:  # a wait that the search for deadlocks can see
            session = min(sessions, key=lambda session: session._transport.connected)
            names = " or ".join(dict.fromkeys(f"{session.peer} ({session.name})" for session in sessions))
            self.call(lambda: session._wait(ready, None, f"{what} {names}"))
        else:
            self.call(lambda: self._connection.wait(ready, until))
        if self._connection.over:
            self.fail(RunError(f"the run ended while {self.node.role} waited"))

    def _after(self, seconds: float | None) -> int | None:
        return None if seconds is None else self.call(lambda: self._connection.after(span("timeout", seconds)))

    @contextmanager
    def _in_control(self) -> Iterator[None]:
        """The SDK keeps one list of loggers for all roles in a process, so each takes its own out."""
        loggers = len(output._STRUCT_LOGGERS)
        _running.append(self)
        try:
            with self._surroundings:
                yield
        finally:
            _running.pop()
            self.loggers += output._STRUCT_LOGGERS[loggers:]
            del output._STRUCT_LOGGERS[loggers:]


def sleep_in_role(seconds: float) -> bool:
    """Let emulated time pass if an application's own thread asks, since no other time lets its peers act."""
    if host := running_host():
        sleep_span(seconds)
        host.wait(lambda: False, timeout=seconds)
    return host is not None


def _is_answered(session: Session) -> bool:
    return session._transport.connected or session._peer_closing is not None

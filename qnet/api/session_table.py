"""A program's open sessions: which of them each message is for, and what they wait for."""

from qnet.errors import SessionError
from qnet.wire import messages as m
from qnet.wire.codec import Message
from qnet.wire.program_messages import HalfReady, Segment, WantRefused

from .session import Session
from .session_context import SessionContext


class SessionTable:
    """All of one program's sessions at one node."""

    def __init__(self, context: SessionContext) -> None:
        self.context, self._demands, self._role = context, context.demands, context.settings.role
        self._by_id: dict[str, Session] = {}  # from their opening until the peer has their last segment
        self._met: set[str] = set()  # the peers' ids of every session so far
        self._failed: dict[str, str] = {}  # the error of each role that has failed

    @property
    def unclosed(self) -> list[Session]:
        return [session for session in self._by_id.values() if not session._closed]

    @property
    def sending(self) -> bool:
        """Whether a segment is still on its way to a program that can take it."""
        return any(s._transport.connected and not s._transport.flushed for s in self._by_id.values())

    def gives(self) -> list[str]:
        """The keys of what this program is ready to do with another; see `BlockedCall.needs`."""
        keys = []
        for s in self._by_id.values():
            keys += [
                f"pair {s._id} {index}"
                for index in range(s._received - s._opening.size, min(s._wanted, s._received + 1))
            ]
            if not s._transport.connected:
                keys.append(f"open {self._role} {s.peer} {s.name}")
        return keys

    def add(self, session: Session) -> None:
        """Register a session that opens."""
        if session._key in self.context.open_keys:
            raise SessionError(f"a session with {session.peer} is open already; give each further one a name=")
        if session.peer in self._failed:
            raise SessionError(f"{session.peer} failed: {self._failed[session.peer]}")
        self._by_id[session._id] = session

    def peer_failed(self, role: str, error: str) -> None:
        self._failed[role] = error
        for session in self._by_id.values():
            if session.peer == role:
                session._on_peer_lost(error)

    def remove(self, session: Session) -> None:
        self._by_id.pop(session._id, None)

    def take(self, message: Message) -> None:
        match message:
            case Segment():
                self._route(message)
            case HalfReady() | WantRefused():
                session = next((s for s in self._by_id.values() if s._shared_id == message.session), None)
                if session and isinstance(message, HalfReady):
                    session._on_half(message)
                elif session and isinstance(message, WantRefused):
                    session._on_want_refused(message)
                elif isinstance(message, HalfReady) and message.qubit and self._demands.knows(message.demand):
                    self.context.qubits.free([self.context.qubits.adopt(message.qubit)])
            case m.Incoming():
                self._demands.on_incoming(message)
            case m.Update():
                if (failed := self._demands.on_update(message)) and failed.error:
                    for session in self.unclosed:
                        if session._demand is failed:
                            session._on_demand_failed(failed.error)

    def repeat(self) -> None:
        """Tell a restarted node what it cannot learn from the controller."""
        self._demands.repeat()
        for session in self._by_id.values():
            session._post_want()
            session._transport.announce()

    def _route(self, segment: Segment) -> None:
        if segment.target != self._role:
            return  # for another role at this node
        session = self._by_id.get(segment.to)
        if not segment.to:  # its sender has not heard from this end yet
            matching = (s for s in self._by_id.values() if s._key == (segment.source, segment.name))
            wanted = segment.session if segment.session in self._met else ""
            session = next((s for s in matching if s._transport.header.to == wanted), None)
        if (
            session is None
            or session.peer_node != segment.node
            or session._transport.header.to not in ("", segment.session)
        ):
            if segment.to and segment.kind not in ("ack", "gone"):
                reply = Segment("gone", segment.target, segment.source, segment.node, segment.to, segment.session)
                self.context.connection.post(self.context.node, reply)
        elif segment.kind != "gone":
            session._transport.take(segment)
            if session._transport.connected:
                self._met.add(segment.session)
        elif segment.to or session._transport.connected:
            session._on_peer_lost("its program has left")
        if session and session._closed and session._transport.flushed:
            session._forget()

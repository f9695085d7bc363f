"""Passes the segments of classical channels between programs and the fibre.

The programs' own library makes a channel reliable, so nothing here has to outlive a restart. A session's id starts
with its program's bus address, which is all that routing needs. Only a segment that opens a session has no such id
yet; it goes to the program that has last opened the matching session at this node.
"""

from msgspec.structs import astuple, replace

from qnet.model.scenario import APPLICATION_PREFIX, CONTROLLER
from qnet.wire.causes import DiscardCause
from qnet.wire.codec import Outbox
from qnet.wire.core import Refused
from qnet.wire.program_messages import RelayedSegment, Segment
from qnet.wire.retransmission import Retries


class Relay:
    """The node's part in sessions' classical channels."""

    def __init__(self, retries: Retries, outbox: Outbox) -> None:
        self._retries, self._outbox = retries, outbox
        self._latest: dict[tuple[str, str, str, str], Segment] = {}  # the last opening, by far node, roles and name

    def on_segment(self, application: str, segment: Segment, now: int) -> None:
        is_node = segment.node not in ("", CONTROLLER) and not segment.node.startswith(APPLICATION_PREFIX)
        if _owner(segment.session) != application or not is_node:
            raise Refused(DiscardCause.UNEXPECTED)
        key = segment.node, segment.source, segment.target, segment.name
        if segment.kind == "open" or (segment.kind != "gone" and key not in self._latest):
            self._latest[key] = replace(segment, data="")
        self._outbox.send(segment.node, RelayedSegment(*astuple(segment)))

    def on_relayed(self, sender: str, relayed: RelayedSegment, now: int) -> None:
        if relayed.kind == "gone_ack":
            self._retries.cancel(_retry_key(sender, relayed.to))
            return
        if relayed.kind == "gone":
            ack = RelayedSegment("gone_ack", relayed.target, relayed.source, sender, relayed.to, relayed.session)
            self._outbox.send(sender, ack)
        opener = self._latest.get((sender, relayed.target, relayed.source, relayed.name))
        application = _owner(relayed.to or (opener.session if opener else ""))
        if application.startswith(APPLICATION_PREFIX):
            self._outbox.send(application, replace(Segment(*astuple(relayed)), node=sender))

    def application_gone(self, application: str) -> None:
        """Tell the far end of each session, or it would wait for ever."""
        for key, segment in list(self._latest.items()):
            if _owner(segment.session) == application:
                del self._latest[key]
                notice = RelayedSegment(*astuple(replace(segment, kind="gone", number=0)))
                self._retries.send(_retry_key(segment.node, segment.session), segment.node, notice)


def _owner(session: str) -> str:
    return session.partition("/")[0]


def _retry_key(node: str, session: str) -> tuple[str, ...]:
    return "gone", node, session

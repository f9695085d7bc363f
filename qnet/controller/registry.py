"""The network as the controller knows it: from registrations and heartbeats, and from nothing else."""

from collections.abc import Mapping

from qnet.model import Link, Topology
from qnet.wire.codec import Outbox
from qnet.wire.core import Refused
from qnet.wire.events import Noticed
from qnet.wire.messages import Heartbeat, HeartbeatAck, Ping, Register, RegisterAck
from qnet.wire.timing import NEVER, Timing

from .stored_state import StoredState


def topology_of(reports: Mapping[str, Register]) -> Topology:
    """A link counts when both of its ends report it. While they differ, the weaker report holds."""
    ends: dict[tuple[str, str], list[Link]] = {}
    for name in sorted(reports):
        for link in reports[name].links:
            ends.setdefault((link.a, link.b), []).append(link)
    agreed = (min(both, key=lambda link: link.capabilities) for both in ends.values() if len(both) == 2)
    nodes = tuple(reports[name].node for name in sorted(reports))
    return Topology(nodes, tuple(link for link in agreed if link.capabilities))


class Registry:
    """The nodes that have registered, what they reported, and which of them are alive."""

    def __init__(self, timing: Timing, term: int, state: StoredState, outbox: Outbox, now: int) -> None:
        self._timing, self._term, self._state, self._outbox = timing, term, state, outbox
        self._reports = dict(state.read("node", Register))
        self.dead_since = dict(state.read("dead", int))
        self._heard = {name: now for name in self._reports if name not in self.dead_since}
        self._beats: dict[str, tuple[int, int, bool]] = {}  # to answer: (sent, received, registered)
        self._view: tuple[dict[str, Register], Topology] | None = None
        self.changed = True
        self.caught_up = now if timing.patience else NEVER  # silence only counts up to this time

    @property
    def alive(self) -> list[str]:
        return sorted(self._heard)

    def is_alive(self, name: str) -> bool:
        return name in self._heard

    def view(self) -> tuple[dict[str, Register], Topology]:
        """The nodes that can work, and their network. The same objects until something changes."""
        if self._view is None:
            usable = {name: r for name, r in self._reports.items() if name in self._heard and not r.sitting_out}
            self._view = usable, topology_of(usable)
        return self._view

    def absence(self, name: str) -> str:
        """Why a node cannot work; empty if it can."""
        if name not in self._reports:
            return f"{name} has not registered"
        if name in self.dead_since:
            return f"{name} is silent"
        why = self._reports[name].sitting_out
        return f"{name} sits out: {why}" if why else ""

    def outages(self) -> list[str]:
        """What is missing from the network, as far as the controller can tell."""
        links = [link for name in self.alive for link in self._reports[name].links]
        names = sorted({*self._reports, *(end for link in links for end in (link.a, link.b))})
        dark = (f"link {link.a}–{link.b} is dark" for link in links if not link.capabilities)
        return [*filter(None, map(self.absence, names)), *dict.fromkeys(dark)]

    def on_register(self, sender: str, report: Register, now: int) -> bool:
        """Return whether the node is new or has restarted, and so knows nothing."""
        if report.node.name != sender or any(sender not in (link.a, link.b) for link in report.links):
            raise Refused("unexpected")
        self._hear(sender, now)
        known = self._reports.get(sender)
        fresh = known is None or known.incarnation != report.incarnation
        if known is None or fresh or known.version < report.version:
            self._reports[sender] = report
            self._state.put("node", sender, report)
            self._invalidate()
            if known is not None:
                self._notice_differences(known, report)
        self._outbox.send(sender, RegisterAck(self._term, report.incarnation, report.version))
        return fresh

    def on_heartbeat(self, sender: str, beat: Heartbeat, now: int) -> bool:
        """Return whether it comes from the node as it is registered."""
        known = self._reports.get(sender)
        current = known is not None and known.incarnation == beat.incarnation and known.version >= beat.version
        if known is not None:
            self._hear(sender, now)
        self._beats[sender] = beat.sent, now, current
        return current

    def answer_heartbeats(self, now: int) -> None:
        for name, (sent, received, registered) in self._beats.items():
            self._outbox.send(name, HeartbeatAck(self._term, sent, received, now, registered))
        self._beats.clear()

    def excuse(self, now: int) -> None:
        """Count every live node as heard now. The controller was held up, so their silence proves nothing."""
        self._heard = dict.fromkeys(self._heard, now)

    def check(self, now: int) -> bool:
        """Ping nodes that missed a heartbeat, and give up on silent ones. Return whether any is in doubt."""
        heard_until = min(now, self.caught_up)
        overdue = heard_until - self._timing.beat - self._timing.patience // 2
        doubtful = [name for name, heard in self._heard.items() if heard < overdue]
        for name in doubtful:
            if heard_until - self._heard[name] < self._timing.silence:
                self._outbox.send(name, Ping(self._term))
            else:
                del self._heard[name]
                self.dead_since[name] = now
                self._state.put("dead", name, now)
                self._outbox.record(Noticed("node_silent", (name,)))
                self._invalidate()
        return bool(doubtful)

    def _hear(self, name: str, now: int) -> None:
        if self._heard.get(name, now) <= now:
            self._heard[name] = now
        if name in self.dead_since:
            del self.dead_since[name]
            self._state.put("dead", name, None)
            self._outbox.record(Noticed("node_back", (name,)))
            self._invalidate()

    def _notice_differences(self, before: Register, after: Register) -> None:
        name = after.node.name
        if before.incarnation != after.incarnation:
            self._outbox.record(Noticed("node_restarted", (name,)))
        if before.sitting_out != after.sitting_out:
            self._outbox.record(
                Noticed("node_sits_out" if after.sitting_out else "node_back", (name,), after.sitting_out)
            )
        for link in after.links:
            if link not in before.links:
                self._outbox.record(Noticed("link_changed" if link.capabilities else "link_dark", (link.a, link.b)))

    def _invalidate(self) -> None:
        self._view, self.changed = None, True

"""What a node knows of the network. Each node floods its own state, and neighbours watch each other."""

from collections.abc import Callable, Iterable
from zlib import crc32

from msgspec.structs import replace

from qnet.model import Link, Node
from qnet.model.optional import without_defaults
from qnet.wire.codec import Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.events import Noticed
from qnet.wire.path_messages import Hello, LinkStates, NodeState

from ..agenda import HEAR, Agenda


class LinkStateTable:
    """`on_change` is called soon after any state has changed."""

    def __init__(
        self, config: NodeConfig, boot: int, agenda: Agenda, outbox: Outbox, on_change: Callable[[int], None]
    ) -> None:
        self._name, self._timing, self._boot = config.node.name, config.timing, boot
        self._agenda, self._outbox, self._on_change = agenda, outbox, on_change
        self.states: dict[str, NodeState] = {}
        self._compact: dict[str, NodeState] = {}  # the same, as they are sent
        self.changed_at = boot
        self._heard = {link.other(self._name): boot for link in config.links}
        self._silent: set[str] = set()
        self._differed: set[str] = set()  # the neighbours whose latest hello had another digest
        self._digest, self._last_beat = 0, boot
        self._news: dict[str, set[str]] = {}  # the states to pass on, each with the neighbours that have it already

    def publish(self, node: Node, links: tuple[Link, ...], now: int) -> None:
        own = self.states.get(self._name)
        version = max(now, own.version + 1) if own else now
        self._take(NodeState(node, self._boot, version, links, tuple(sorted(self._silent))), "", now)

    def beat(self, now: int) -> bool:
        """Greet the neighbours. Return whether any has fallen silent or come back."""
        if now - self._last_beat > self._timing.silence:  # this node was held up, so their silence proves nothing
            self._heard = {peer: heard if peer in self._silent else now for peer, heard in self._heard.items()}
        self._last_beat, before = now, self._silent
        self._silent = {peer for peer, heard in self._heard.items() if now - heard > self._timing.silence}
        for peer in sorted(before ^ self._silent):
            self._outbox.record(Noticed("node_back" if peer in before else "node_silent", (peer,)))
        for peer in self._heard:
            self._outbox.send(peer, Hello(self._digest))
        return before != self._silent

    def on_hello(self, sender: str, hello: Hello, now: int) -> None:
        if sender not in self._heard:
            return
        self._heard[sender] = now
        if hello.digest == self._digest:
            self._differed.discard(sender)
        elif sender in self._differed:  # news on its way explains one difference, but not two in a row
            self._send(sender, self.states)
        else:
            self._differed.add(sender)

    def on_states(self, sender: str, message: LinkStates, now: int) -> None:
        for state in message.states:
            name = state.node.name
            known = self.states.get(name)
            if name == self._name or (known and state.version < known.version):
                continue
            if known is None or state.version > known.version:
                if (
                    name == sender
                    and (known is None or known.boot != state.boot)
                    and now > self._boot + self._timing.retry
                ):
                    self._send(sender, self.states)  # it has just started
                self._take(state, sender, now)
            elif name in self._news:
                self._news[name].add(sender)

    def usable(self) -> dict[str, dict[str, Link]]:
        """Each node's links that both ends report as lit, and over which they hear each other."""
        lit = {
            name: {
                link.other(name): link
                for link in state.links
                if link.capabilities and link.other(name) not in state.silent
            }
            for name, state in self.states.items()
        }
        return {
            name: {peer: link for peer, link in links.items() if name in lit.get(peer, ())}
            for name, links in lit.items()
        }

    def outage(self) -> str:
        """Something that is missing from the network, as far as this node can tell; or nothing."""
        for name, state in self.states.items():
            for link in state.links:
                if (peer := link.other(name)) in state.silent or peer not in self.states:
                    return f"{peer} is silent"
                if not link.capabilities:
                    return f"link {link.a}–{link.b} is dark"
        return ""

    def _take(self, state: NodeState, sender: str, now: int) -> None:
        name = state.node.name
        if known := self.states.get(name):
            self._digest ^= crc32(f"{name} {known.version}".encode())
        self._digest ^= crc32(f"{name} {state.version}".encode())
        self.states[name], self.changed_at = state, now
        links = tuple(map(without_defaults, state.links))
        self._compact[name] = replace(state, node=without_defaults(state.node), links=links)
        if not self._news:  # what comes within a moment is passed on together
            self._agenda.add(now + self._timing.control_latency, HEAR, self._flood, None)
        self._news[name] = {sender}

    def _flood(self, time: int, _: None) -> None:
        news, self._news = self._news, {}
        for peer in self._heard:
            if names := [name for name, have in news.items() if peer not in have and peer != name]:
                self._send(peer, names)
        self._on_change(time)

    def _send(self, peer: str, names: Iterable[str]) -> None:
        self._outbox.send(peer, LinkStates(tuple(self._compact[name] for name in names)))

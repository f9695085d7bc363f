"""The link layer: it keeps track of what each link can do, and checks that both ends run the same operation."""

from dataclasses import replace

from qnet.model import Link
from qnet.wire.causes import FailureCause
from qnet.wire.codec import Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.events import Noticed
from qnet.wire.messages import Handshake
from qnet.wire.round_messages import Attempting
from qnet.wire.timing import nanoseconds

from .device import Device

Setting = tuple[int, float]  # a capability's index, and its fidelity as last measured


class _Settings(dict[tuple[str, float], Setting | FailureCause]):
    """For a peer and a fidelity, the fastest setting that reaches it, or why there is none."""

    def __init__(self, links: dict[str, Link]) -> None:
        self._links = links

    def __missing__(self, key: tuple[str, float]) -> Setting | FailureCause:
        peer, needed = key
        capabilities = self._links[peer].capabilities if peer in self._links else ()
        if enough := [i for i, (fidelity, _) in enumerate(capabilities) if fidelity >= needed - 1e-9]:
            fastest = max(enough, key=lambda i: capabilities[i][::-1])
            self[key] = fastest, float(capabilities[fastest][0])
        else:
            self[key] = FailureCause.UNSUPPORTED if capabilities else FailureCause.DARK
        return self[key]


class LinkLayer:
    def __init__(self, config: NodeConfig, device: Device, outbox: Outbox) -> None:
        self._name, self._device, self._outbox = config.node.name, device, outbox
        self._alignment = config.timing.alignment
        self._links = {link.other(self._name): link for link in config.links}
        self.settings = _Settings(self._links)
        self.pace = {
            peer: (nanoseconds(link.hardware.preparation_time), link.attempt_time) for peer, link in self._links.items()
        }
        """For each peer, the nanoseconds before a link's first attempt, and the seconds that each takes."""
        self.phase = 0  # nanoseconds by which the node's corrected clock is off the true time

    @property
    def links(self) -> tuple[Link, ...]:
        return tuple(self._links.values())

    def to(self, peer: str) -> Link:
        return self._links[peer]

    def survey(self) -> bool:
        """Measure every link again, and return whether any has changed."""
        changed = False
        for peer, link in self._links.items():
            measured = self._device.probe(peer)
            if measured != link.capabilities:
                what = "link_dark" if not measured else "link_changed" if link.capabilities else "link_back"
                self._outbox.record(Noticed(what, (self._name, peer)))
                self._links[peer] = replace(link, capabilities=measured)
                self.settings.clear()
                changed = True
        return changed

    def mismatch(self, ours: Handshake | Attempting, theirs: Handshake | Attempting) -> FailureCause | None:
        """Why the two ends' attempts cannot meet, if they cannot."""
        if theirs.epoch != ours.epoch:
            return FailureCause.EPOCH
        if theirs.fidelity != ours.fidelity:
            return FailureCause.UNSUPPORTED
        return FailureCause.CLOCK if abs(theirs.phase - ours.phase) > self._alignment else None

"""The link layer: it keeps track of what each link can do, and checks that both ends run the same operation."""

from dataclasses import replace

from qnet.model import Link
from qnet.wire.causes import FailureCause
from qnet.wire.codec import Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.events import Noticed
from qnet.wire.messages import Handshake
from qnet.wire.parts import Step
from qnet.wire.round_messages import Attempting
from qnet.wire.timing import nanoseconds

from .device import Device

Setting = tuple[int, float]  # a capability's index, and its fidelity as last measured


class LinkLayer:
    def __init__(self, config: NodeConfig, device: Device, outbox: Outbox) -> None:
        self._name, self._device, self._outbox = config.node.name, device, outbox
        self._alignment = config.timing.alignment
        self._links = {link.other(self._name): link for link in config.links}
        self._chosen: dict[tuple[str, float], Setting | FailureCause] = {}  # by peer and the fidelity that is needed
        self.pace = {
            peer: (nanoseconds(link.hardware.preparation_time), link.attempt_time) for peer, link in self._links.items()
        }
        """For each peer, the nanoseconds before a link's first attempt, and the seconds that each takes."""
        self.phase = 0  # nanoseconds by which the node's corrected clock is off the true time

    @property
    def links(self) -> tuple[Link, ...]:
        return tuple(self._links.values())

    def survey(self) -> bool:
        """Measure every link again, and return whether any has changed."""
        changed = False
        for peer, link in self._links.items():
            measured = self._device.probe(peer)
            if measured != link.capabilities:
                what = "link_dark" if not measured else "link_changed" if link.capabilities else "link_back"
                self._outbox.record(Noticed(what, (self._name, peer)))
                self._links[peer] = replace(link, capabilities=measured)
                self._chosen.clear()
                changed = True
        return changed

    def setting(self, step: Step) -> Setting | FailureCause:
        """The fastest setting that reaches the step's fidelity, or why there is none."""
        key = step.peer, step.fidelity
        if key not in self._chosen:
            capabilities = self._links[step.peer].capabilities if step.peer in self._links else ()
            enough = [i for i, (fidelity, _) in enumerate(capabilities) if fidelity >= step.fidelity - 1e-9]
            if enough:
                fastest = max(enough, key=lambda i: capabilities[i][::-1])
                self._chosen[key] = fastest, float(capabilities[fastest][0])
            else:
                self._chosen[key] = FailureCause.UNSUPPORTED if capabilities else FailureCause.DARK
        return self._chosen[key]

    def mismatch(self, ours: Handshake | Attempting, theirs: Handshake | Attempting) -> FailureCause | None:
        """Why the two ends' attempts cannot meet, if they cannot."""
        if theirs.epoch != ours.epoch:
            return FailureCause.EPOCH
        if theirs.fidelity != ours.fidelity:
            return FailureCause.UNSUPPORTED
        return FailureCause.CLOCK if abs(theirs.phase - ours.phase) > self._alignment else None

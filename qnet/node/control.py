"""What a node's core needs of its control plane, whether that follows a controller or has none."""

from abc import ABC, abstractmethod
from collections.abc import Container
from dataclasses import replace

from qnet.wire.causes import DiscardCause
from qnet.wire.codec import Message
from qnet.wire.core import Refused
from qnet.wire.events import Noticed
from qnet.wire.messages import HeartbeatAck

from .policies.base import Handlers, Layers


class Control(ABC):
    noted: Handlers
    """Messages from other nodes that are only noted, and take effect when the agenda runs."""
    handlers: Handlers
    """Its other messages from nodes."""

    def __init__(self, layers: Layers) -> None:
        self._node, self._timing = layers.config.node, layers.config.timing
        self._device, self._link, self._outbox = layers.device, layers.link, layers.outbox
        # The built-in device changes only with a fault, so without one it is not surveyed again.
        self._may_change, self.survey_due = self._node.hardware.device is not None, False
        self.caught_up = 0  # silence only counts up to this time; on the free-running clock, the bus moves it on

    @abstractmethod
    def beat(self, now: int) -> None:
        """Called four times a period."""

    @abstractmethod
    def claim(self, time: int, duration: int, giving_way: Container[str]) -> int | None:
        """Take the node for a program's gate and return `time`, or return when to ask again. None if no gap will come.

        The demands in `giving_way` are the program's own.
        """

    def time(self, now: int) -> int:
        """The time on the clock by which the node runs its operations."""
        return now

    def set_back(self) -> None:  # noqa: B027
        """That clock has jumped back."""

    def on_heartbeat_ack(self, ack: HeartbeatAck, now: int) -> bool:
        """Return whether the clock has changed."""
        raise Refused(DiscardCause.UNEXPECTED)

    def from_controller(self, message: Message, now: int) -> None:
        raise Refused(DiscardCause.UNEXPECTED)

    def _survey(self) -> bool:
        """Measure the node's own hardware and its links again, and return whether anything has changed."""
        self.survey_due, hardware = self._may_change, self._device.inspect()
        if changed := hardware is not self._node.hardware and hardware != self._node.hardware:
            self._node = replace(self._node, hardware=hardware)
            self._outbox.record(Noticed("node_changed", (self._node.name,)))
        return self._link.survey() or changed

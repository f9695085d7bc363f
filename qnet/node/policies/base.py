"""What a policy is given, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qnet.wire.causes import FailureCause
from qnet.wire.codec import Message, Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.parts import Part, ProtocolPart

from ..agenda import Agenda
from ..device import Device
from ..entanglement import EntanglementManager
from ..executor import Executor
from ..link import LinkLayer

Handlers = dict[type[Message], Callable[[str, Any, int], None]]  # each takes the sender, the message and the time
Selection = Callable[[Part, int], bool]  # picks instances by their flow and their first slot


@dataclass(frozen=True, slots=True)
class Layers:
    """The parts of the node that a policy works with."""

    config: NodeConfig
    agenda: Agenda
    device: Device
    executor: Executor
    link: LinkLayer
    entanglement: EntanglementManager
    outbox: Outbox


class Policy:
    """Sees pairs through with the other nodes of their paths. It is its executions' `Supervisor`."""

    handlers: Handlers
    """The messages that it takes from other nodes. Their times are on the node's own clock."""

    def __init__(self, layers: Layers) -> None:
        config = layers.config
        self._name, self._seed, self._timing = config.node.name, config.seed, config.timing
        self._slot = config.timing.slot
        self._agenda, self._device, self._executor = layers.agenda, layers.device, layers.executor
        self._link, self._entanglement, self._outbox = layers.link, layers.entanglement, layers.outbox


class ScheduledPolicy(Policy, ABC):
    """A policy that takes its instances from the timetable."""

    @abstractmethod
    def runs(self, protocol: ProtocolPart) -> bool:
        """Whether this is the protocol's policy."""

    @abstractmethod
    def begin(self, part: Part, protocol: ProtocolPart, slot: int) -> None:
        """It is time for this node's first step of the instance that starts in this slot."""

    @abstractmethod
    def abandon(self, cause: FailureCause, which: Selection) -> None:
        """End these instances now, and free their qubits."""

    @abstractmethod
    def reserved(self, protocol: ProtocolPart) -> list[tuple[int, int]]:
        """The spans of slots, from an instance's start, in which this node may be at work on it."""

    @abstractmethod
    def make_way(self, time: int) -> int:
        """A program's gate is due. Return when the operations under way end, or `time` if they are broken off."""

    def expect(self, parts: tuple[Part, ...]) -> None:
        """These flows may be installed soon."""

    def forget(self, *, set_back: bool = False) -> None:
        """Called now and then, to drop old records; or when the clock was set back, so that slots will come again."""

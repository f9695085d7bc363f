"""Everything that determines a run."""

import json
from dataclasses import dataclass, field
from typing import Literal

from .demand import Demand
from .fault import Fault
from .optional import OPTIONAL
from .protocol import ROUNDS_PER_WINDOW
from .topology import Topology

CONTROLLER = "controller"
BUS = "bus"
APPLICATION_PREFIX = "@"  # of the bus addresses of programs, so no node's name starts with it
LEAVE = "leave"  # the type of a recorded message that stands for its application's leaving
MAX_APPLICATION_MESSAGES = 80_000  # so that a scenario stays within the size that a file may have


@dataclass(frozen=True)
class Settings:
    """How the controller plans."""

    scheduler: str = "joint"
    """The name of the function that finds free slots for a demand."""
    protocols: str = "pareto"
    """The name of the function that chooses the links, swaps and distillations along a path."""
    provision: Literal["paper", "confidence", "adaptive"] = "confidence"
    """The rule for how much time to reserve: as if nothing failed, in fixed slots, or in windows."""
    confidence: float = 0.99
    """The chance with which a promised rate or jitter holds over any stretch of 100 pairs."""
    slot: float = 0.01
    """The length of a slot, in seconds."""
    reconfiguration: float = 1.0
    """Seconds between the boundaries at which a new schedule may start."""
    router: str = "auto"
    """The name of the function that finds paths. `auto` tries several, or only the shortest for the paper's
    schedulers.
    """
    admission: str = "arrival"
    """The name of the function that orders the waiting demands."""
    preempt: bool = field(default=False, metadata=OPTIONAL)
    """Whether a demand that finds no room may suspend demands of lower priority."""
    control: Literal["central", "distributed"] = field(default="central", metadata=OPTIONAL)
    """Whether a controller schedules the network, or the nodes route, share links and swap by themselves."""

    @property
    def distributed(self) -> bool:
        """Whether it runs without a controller."""
        return self.control == "distributed"

    def slot_of(self, pair: int) -> int:
        """The slot in which the instance that made this pair starts."""
        return pair // ROUNDS_PER_WINDOW if self.provision == "adaptive" else pair


@dataclass(frozen=True)
class PluginId:
    """Which code a plug-in's name stood for in a run."""

    kind: str
    name: str
    sha256: str  # of its source


@dataclass(frozen=True)
class ApplicationMessage:
    """Something that an application said to a node during a run, and that a replay says again."""

    at: float
    application: str
    type: str
    node: str = ""
    fields: str = "{}"  # as JSON, which keeps a scenario immutable
    same_turn: bool = False  # it was posted before the nodes had done all that was due at that instant

    @property
    def demand(self) -> str:
        return str(json.loads(self.fields).get("demand", ""))


@dataclass(frozen=True)
class Scenario:
    """A resolved scenario: each node and link carries its own hardware, and each demand has an id."""

    topology: Topology
    """The nodes and links."""
    settings: Settings = field(default_factory=Settings)
    """How the controller plans."""
    demands: tuple[Demand, ...] = ()
    """The demands, each of which is made at its `start`."""
    faults: tuple[Fault, ...] = ()
    """The faults, each of which begins at its `at`."""
    duration: float | None = 60.0
    """Emulated seconds to run. With None, it runs until it is stopped."""
    seed: int = 1
    """The seed of all random numbers."""
    name: str = "scenario"
    """Its name in tables and folders."""
    application_messages: tuple[ApplicationMessage, ...] = ()
    """What applications said to the nodes in a recorded run, which a replay says again."""
    needs_external: tuple[str, ...] = ()
    """What outside software played in a recorded run: `controller`, a node, or NODE/device. It names no command."""
    formalism: Literal["ket", "dm"] = "ket"
    """How programs' qubits are simulated: `ket` samples noise on state vectors, and `dm` keeps density matrices."""
    expect: tuple[str, ...] = ()
    """What its summary should say, such as `demands.keys.delivered >= 20`."""
    arrivals: tuple[str, ...] = ()
    """The ids of the demands that were generated as random arrivals. The blocking probability is theirs."""
    warm_up: float = 0.0
    """Statistics over arrivals leave out the demands that start before this time."""

    @property
    def requested_demands(self) -> set[str]:
        """The ids of the demands that its recorded applications make."""
        return {message.demand for message in self.application_messages if message.type == "request"}

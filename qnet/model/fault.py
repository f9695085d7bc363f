"""A failure to inject."""

from dataclasses import dataclass, field
from typing import Literal

from .optional import OPTIONAL
from .topology import Topology

FaultKind = Literal[
    "kill", "pause", "cut", "degrade", "partition", "drop", "duplicate", "corrupt", "delay", "skew", "device",
    "maintenance",
]  # fmt: skip
FIBRE_FAULTS = ("cut", "degrade", "maintenance")  # in other kinds, `link` picks the messages between any two nodes
REPEAT_KEYS = ("every", "mtbf", "mttr")
TIME_KEYS = ("at", "duration", *REPEAT_KEYS)

# For each kind: the keys that it needs, and those that it may have besides TIME_KEYS.
FAULT_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "kill": (("node",), ()),
    "pause": (("node",), ()),
    "cut": ((), ("link", "station")),
    "degrade": ((), ("link", "station", "node", "fidelity", "rate", "memory")),
    "partition": (("nodes",), ()),
    "drop": ((), ("probability", "node", "link", "type")),
    "duplicate": ((), ("probability", "node", "link", "type")),
    "corrupt": ((), ("probability", "node", "link", "type")),
    "delay": ((), ("seconds", "spread", "probability", "node", "link", "type")),
    "skew": (("node", "seconds"), ()),
    "maintenance": ((), ("node", "link")),
}


@dataclass(frozen=True)
class Fault:
    """One failure, from `at` for `duration`. FAULT_KEYS says which other fields each kind uses."""

    kind: FaultKind
    """What goes wrong."""
    at: float = 0.0
    """When it begins. On a live run, a time that has passed means now."""
    duration: float | None = None
    """How long it lasts. With None, it lasts until it is healed."""
    node: str | None = None
    """The node that it strikes, or whose messages it strikes."""
    link: tuple[str, str] | None = None
    """The two nodes whose fibre it strikes, or whose messages to each other."""
    nodes: tuple[str, ...] = ()
    """For `partition`: the nodes that are cut off from the rest."""
    fidelity: float = 1.0
    """For `degrade`: a factor on a link's fidelities, or on the chance that a node's gate has no error."""
    rate: float = 1.0
    """For `degrade`: a factor on a link's rates."""
    probability: float = 1.0
    """The chance that it strikes each message."""
    type: str | None = None
    """The type or layer of the messages that it strikes."""
    seconds: float = 0.0
    """For `delay`: the added time. For `skew`: how far the clock is off."""
    spread: float = 0.0
    """For `delay`: up to this many more seconds, at random."""
    memory: float = field(default=1.0, metadata=OPTIONAL)
    """For `degrade`: a factor on how long the node's qubits last."""
    name: str = field(default="", metadata=OPTIONAL)
    """For `device`, the kind of every fault that a device plug-in defines: which of them it is."""
    parameters: tuple[tuple[str, float | str], ...] = field(default=(), metadata=OPTIONAL)
    """For `device`: the values of that fault's parameters."""
    every: float | None = field(default=None, metadata=OPTIONAL)
    """It begins again after this many seconds, and so on until it is healed."""
    mtbf: float | None = field(default=None, metadata=OPTIONAL)
    """It begins at random: this is the mean time from `at`, and then from each of its ends, to its next beginning."""
    mttr: float | None = field(default=None, metadata=OPTIONAL)
    """With `mtbf`, in place of `duration`: the mean of the random time for which it lasts."""
    station: str | None = field(default=None, metadata=OPTIONAL)
    """For `cut` and `degrade`, in place of `link`: the heralding station whose links it strikes."""
    announced: float = field(default=0.0, metadata=OPTIONAL)
    """For `maintenance`: when the controller is told of it."""
    cancelled: float | None = field(default=None, metadata=OPTIONAL)
    """For `maintenance`: when it is called off, or ended early."""

    def fibres(self, topology: Topology) -> list[tuple[str, str]]:
        """The two nodes of each fibre that it cuts, degrades or takes down."""
        if self.kind == "maintenance" and self.node:
            return [(self.node, peer) for peer in topology.adjacent.get(self.node, ())]
        if self.station:
            return [(link.a, link.b) for link in topology.links_of(self.station)]
        return [self.link] if self.link and self.kind in FIBRE_FAULTS else []

    @property
    def repeats(self) -> bool:
        """Whether it stands for a series of faults."""
        return self.every is not None or self.mtbf is not None

    def __str__(self) -> str:
        """The fault as it is typed on the command line, without its times."""
        if self.kind == "device":
            return " ".join([self.name, f"node={self.node}", *(f"{key}={value}" for key, value in self.parameters)])
        needed, optional = FAULT_KEYS[self.kind]
        blank = Fault(self.kind)
        words: list[str] = [self.kind]
        for key in (*needed, *optional):
            value = getattr(self, key)
            if key in needed or value != getattr(blank, key):
                words.append(f"{key}={','.join(value) if isinstance(value, tuple) else value}")
        return " ".join(words)

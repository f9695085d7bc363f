"""Nodes, the fibres between them, and what each can do."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from .hardware import FIBRE_KM_PER_SECOND, LinkHardware, NodeHardware
from .optional import OPTIONAL

Capability = tuple[float, float]
"""One setting of a link: a fidelity, and the mean pairs per second at that fidelity."""


@dataclass(frozen=True)
class Calibration:
    """The node is unavailable for `duration` seconds, from `offset` and then once every `period`."""

    period: float
    """Seconds from the start of one calibration to the start of the next."""
    duration: float
    """Seconds that each calibration takes."""
    offset: float = 0.0
    """When the first one starts."""
    drift_time: float | None = field(default=None, metadata=OPTIONAL)
    """This long after a calibration, the correlations of the node's new pairs have fallen to 1/e. None: no drift."""
    maintenance: bool | None = field(default=None, metadata=OPTIONAL)
    """If true, the controller changes the schedule before and after each one. Otherwise it is part of the cycle."""

    def in_slots(self, slot: float) -> tuple[int, int, int]:
        """(period, first slot, length): the node calibrates in slot s when (s - first) % period < length."""
        period = max(1, round(self.period / slot))
        return period, round(self.offset / slot) % period, max(1, round(self.duration / slot))


@dataclass(frozen=True)
class Node:
    """An end node or a repeater, with its qubits and their hardware."""

    name: str
    """Its name, which no other node has."""
    role: Literal["end", "repeater"] = "end"
    """Applications run at an end node. A repeater only serves the pairs of others."""
    comm_qubits: int = 1
    """How many qubits can take part in a link."""
    storage_qubits: int = 3
    """How many qubits can only keep a pair while it waits."""
    hardware: NodeHardware = field(default_factory=NodeHardware)
    """Its memory, gates and readout."""
    calibration: Calibration | None = None
    """Its regular pauses, if it has any."""
    position: tuple[float, float] | None = None
    """(x, y) or (longitude, latitude). It is only for drawing."""
    application_qubits: int = field(default=5, metadata=OPTIONAL)
    """How many qubits its programs have. The schedule does not use them."""

    @property
    def cyclic_calibration(self) -> Calibration | None:
        """Its calibration, if a schedule's cycle has to leave room for that."""
        return None if self.calibration is None or self.calibration.maintenance else self.calibration

    @cached_property
    def comm(self) -> tuple[str, ...]:
        """The names of its communication qubits, such as `A/c0`."""
        return tuple(f"{self.name}/c{i}" for i in range(self.comm_qubits))

    @cached_property
    def storage(self) -> tuple[str, ...]:
        """The names of its storage qubits, such as `A/s0`."""
        return tuple(f"{self.name}/s{i}" for i in range(self.storage_qubits))


@dataclass(frozen=True)
class Station:
    """A heralding station that several links share. A link takes one of its analysers for as long as it attempts."""

    name: str
    """Its name, which no node and no other station has."""
    analysers: int = 1
    """How many of its links can attempt at once."""


@dataclass(frozen=True)
class Link:
    """The fibre between nodes `a` and `b`, and the pairs that it can make."""

    a: str
    """The name of the node at one end."""
    b: str
    """The name of the node at the other end."""
    length_km: float
    """The fibre's length."""
    capabilities: tuple[Capability, ...]
    """The fidelities at which it can make pairs, each with its rate."""
    hardware: LinkHardware = field(default_factory=LinkHardware)
    """Its optics and detectors."""
    station: Station | None = field(default=None, metadata=OPTIONAL)
    """The heralding station that it shares with other links. With None, it has one to itself."""

    @property
    def attempt_time(self) -> float:
        """Seconds that one attempt takes."""
        return self.hardware.attempt_time(self.length_km)

    @property
    def delay(self) -> float:
        """Seconds that a classical message takes from one end to the other."""
        return self.length_km / FIBRE_KM_PER_SECOND

    def other(self, end: str) -> str:
        """The node across the link from `end`."""
        return self.b if end == self.a else self.a


@dataclass(frozen=True)
class Topology:
    """The nodes and the links between them. At most one link joins two nodes."""

    nodes: tuple[Node, ...]
    """The end nodes and repeaters."""
    links: tuple[Link, ...]
    """The fibres."""
    assumed_lengths: tuple[tuple[str, str], ...] = field(default=(), compare=False, metadata=OPTIONAL)
    """The ends of each link whose length its file did not give."""

    @property
    def warnings(self) -> list[str]:
        """What a reader of any result on this network should know about it."""
        links = [f"{a}–{b} ({self.adjacent[a][b].length_km:g} km)" for a, b in self.assumed_lengths[:5]]
        more = f" and {len(self.assumed_lengths) - 5:,} more" if self.assumed_lengths[5:] else ""
        return [f"the topology gives no length for {', '.join(links)}{more}, so it is assumed"] if links else []

    @cached_property
    def node(self) -> dict[str, Node]:
        """The nodes by name."""
        return {node.name: node for node in self.nodes}

    @cached_property
    def stations(self) -> dict[str, Station]:
        """The stations that links share, by name."""
        return {link.station.name: link.station for link in self.links if link.station}

    def links_of(self, station: str) -> list[Link]:
        """The links that share the station of this name."""
        return [link for link in self.links if link.station and link.station.name == station]

    @cached_property
    def adjacent(self) -> dict[str, dict[str, Link]]:
        """`adjacent[a][b]` is the link between a and b."""
        adjacent: dict[str, dict[str, Link]] = {node.name: {} for node in self.nodes}
        for link in self.links:
            adjacent[link.a][link.b] = adjacent[link.b][link.a] = link
        return adjacent

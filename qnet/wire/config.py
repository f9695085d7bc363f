"""What a process is told when it starts."""

from msgspec import Struct

from qnet.model import Demand, Link, Node, Settings, Topology

from .messages import Condition
from .timing import Timing


class NodeConfig(Struct, frozen=True, tag="node"):
    """All that a node knows when it starts."""

    node: Node  # Its qubits and hardware.
    links: tuple[Link, ...]  # The links that end at it.
    demands: tuple[tuple[int, Demand], ...]  # The scenario's demands from this node, each with its place in the file.
    timing: Timing  # The run's intervals.
    seed: int  # The scenario's seed.
    condition: Condition  # What the faults in force do to its hardware.
    shared_clock: bool = True  # The process reads the true time, so a link can fail when a node's estimate is wrong.
    nodes: tuple[str, ...] = ()  # For an outside program, the names of all the nodes.
    distributed: bool = False  # There is no controller, so the nodes route and share links by themselves.
    formalism: str = "ket"  # With "dm", its device reports its noise, for the density matrices of programs.


class ControllerConfig(Struct, frozen=True, tag="controller"):
    """All that a controller knows when it starts. It learns the network from the nodes."""

    settings: Settings  # How it plans.
    timing: Timing  # The run's intervals.
    seed: int = 0  # The scenario's seed.
    topology: Topology | None = None  # The network as it was built. Only registrations tell what works now.

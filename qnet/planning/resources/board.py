"""What a scheduler works on: the flows so far, and one more demand."""

from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from math import lcm

from qnet.model import Booking, Demand, Flow, Protocol, Settings

from ..interfaces import Offer
from .cycles import master_cycle
from .footprints import Footprints
from .occupancy import Occupancy


@dataclass(frozen=True)
class Request:
    """A demand that a scheduler is asked to place."""

    demand: Demand
    """The demand to place."""
    offers: Sequence[Offer]
    """The ways to serve it, by path and then by protocol, best first."""
    may_move: bool = True
    """Whether the scheduler should try moving other flows to make room."""


@dataclass(frozen=True)
class Admitted:
    """A demand on the board, with the offer that it took."""

    demand: Demand
    offer: Offer
    running: bool  # the flow was in the previous schedule, so it can only change in ways that are safe at the switch


class Board:
    """The schedule as far as it is built. Schedulers read it; only the planner changes it."""

    def __init__(
        self, footprints: Footprints, settings: Settings, switch_slot: int = 0, draining: Iterable[Booking] = ()
    ):
        self.footprints = self.shapes = footprints
        """Works out which qubits a protocol or flow takes in which slots. `shapes` is an older name for it."""
        self.topology = footprints.topology
        """The network that is planned on."""
        self.settings = settings
        """How the controller plans, including the length of a slot."""
        self.switch_slot = switch_slot
        """The slot in which the new schedule will start."""
        self.flows: dict[str, Flow] = {}
        """The flows that are placed so far, by demand id."""
        self.admitted: dict[str, Admitted] = {}
        """Each admitted demand with the offer that it took, by demand id."""
        self.cycle = 1
        """The schedule's cycle so far, in slots. It is a multiple of every flow's."""
        self.calibration_periods = {
            node.name: node.cyclic_calibration.in_slots(settings.slot)[0]
            for node in self.topology.nodes
            if node.cyclic_calibration
        }
        """For each node that calibrates, the slots from one calibration to the next."""
        self._periods = frozenset(self.calibration_periods.values())
        self._visitors: dict[str, list[str]] = {}
        self._occupancy = Occupancy(self.topology, settings.slot)
        self._outdated: dict[str, Flow | None] = {}  # the old flow of each that changed since `occupancy` was read
        self._drained: dict[str, int] = {}
        for resource, _, end in draining:
            self._drained[resource] = max(end, self._drained.get(resource, 0))

    @property
    def master_cycle(self) -> int:
        """Cycles that divide it keep the schedule's cycle within bounds."""
        return master_cycle(self.settings.slot, self.cycle, self._periods)

    @property
    def occupancy(self) -> Occupancy:
        """Which slots of each qubit, processor and analyser are taken."""
        for flow in filter(None, self._outdated.values()):
            self._occupancy.remove(self.footprints.footprint(flow))
        for demand in self._outdated:
            self._occupancy.add(self.footprints.footprint(self.flows[demand]))
        self._outdated.clear()
        return self._occupancy

    def visitors(self, nodes: Iterable[str]) -> list[str]:
        """The demands whose flows pass any of these nodes or stations. See `Protocol.places`."""
        return list(dict.fromkeys(demand for node in nodes for demand in self._visitors.get(node, ())))

    def fits(self, flow: Flow) -> bool:
        """Whether a new flow collides with no other flow, no calibration and not with itself."""
        footprint, occupancy = self.footprints.footprint(flow), self.occupancy
        return not footprint.doubled and not any(m & occupancy.busy(r, flow.cycle) for r, m in footprint.masks.items())

    def first_slot(self, protocol: Protocol) -> int:
        """The slot from which instances of this protocol are clear of the last ones of older schedules."""
        first, footprint = self.switch_slot, self.footprints.of(protocol)
        for pool, used in footprint.pools.items() if self._drained else ():
            if drained := max(self._drained.get(resource, 0) for resource in pool):
                first = max(first, drained - min(footprint.runs[resource][0][0] for resource in used))
        return first

    def without(self, demands: Container[str]) -> "Board":
        """A copy that lacks these demands' flows."""
        board = Board(self.footprints, self.settings, self.switch_slot)
        board._drained = self._drained
        for name, admitted in self.admitted.items():
            if name not in demands:
                board.admit(admitted, [self.flows[name]])
        return board

    def admit(self, admitted: Admitted, flows: Iterable[Flow]) -> None:
        """Add a demand and its flows. This is for the planner: a scheduler returns a `Placement` instead."""
        self.admitted[admitted.demand.id] = admitted
        for place in admitted.offer.protocol.places:
            self._visitors.setdefault(place, []).append(admitted.demand.id)
        for flow in flows:
            self._outdated.setdefault(flow.demand, self.flows.get(flow.demand))
            self.flows[flow.demand] = flow
            self.cycle = lcm(self.cycle, flow.cycle)


@dataclass(frozen=True)
class Placement:
    """A scheduler's answer: where the demand goes."""

    offer: Offer
    """The offer that was taken."""
    flows: Sequence[Flow]
    """The new demand's flow, and any that were moved for it."""


Scheduler = Callable[[Board, Request], Placement | None]
"""A function that returns where a demand fits, or None. It must change nothing, because it is also asked what would
fit when a demand is refused.
"""

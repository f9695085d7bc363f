"""The three schedulers of Skrzypczyk and Wehner: PTS-NP-EDF, RCPSP-NP-EDF and RCPSP-NP-FPR.

They differ in the activities that stand for a protocol. A demand is admitted if all flows can be scheduled from
scratch with it. Only its component is rebuilt, for the others share no qubit with it. Flows that are already running
stay as they are, and the rest are scheduled around them.
"""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import floor, lcm, sqrt

from qnet.model import Flow, Instance, owner

from .. import bits
from ..board import Board, Placement, Request
from ..cycles import contracted, divisors, usual_limit
from ..interfaces import Offer
from ..occupancy import calibrating
from ..shapes import Shape
from .activities import Network, clash, condensed, full, whole_network
from .edf import Lane, Task, np_edf

_ROOM_TO_GROW = 128  # exact periods must leave this factor for the cycles of later demands


def _component(board: Board, shape: Shape) -> list[str]:
    """The admitted demands that a chain of shared qubits joins to this shape, in their order."""
    members: set[str] = set()
    frontier, seen = [shape], {shape}
    while frontier:
        reached = frontier.pop()
        for name in board.visitors(reached.protocol.nodes):
            if name not in members:
                for other in _shapes_of(board, name):
                    if not reached.slots.keys().isdisjoint(other.slots):
                        members.add(name)
                        if other not in seen:
                            seen.add(other)
                            frontier.append(other)
    return [name for name in board.admitted if name in members]


def _shapes_of(board: Board, name: str) -> list[Shape]:
    admitted = board.admitted[name]
    return (
        list(board.shapes.starts(board.flows[name])) if admitted.running else [board.shapes.of(admitted.offer.protocol)]
    )


def _periods(board: Board, offers: Sequence[Offer]) -> list[int]:
    """T = ⌊1 / (slot · rate)⌋, rounded down further when the hyperperiod would be too long."""
    slot, master = board.settings.slot, board.master_cycle
    exact = [floor(min(master, (1 + 1e-12) / (slot * offer.instance_rate))) for offer in offers]
    if 0 in exact or lcm(master, *exact) == master:
        return exact
    if not board.calibration_periods and lcm(board.cycle, *exact) <= usual_limit(slot) // _ROOM_TO_GROW:
        return exact
    allowed = divisors(master)
    return [allowed[bisect_right(allowed, period) - 1] for period in exact]


@dataclass(frozen=True)
class _Method:
    network: Network

    def __call__(self, board: Board, request: Request) -> Placement | None:
        for offer in request.offers:
            members = _component(board, board.shapes.of(offer.protocol))
            running = [board.flows[name] for name in members if board.admitted[name].running]
            offers = {name: board.admitted[name].offer for name in members if not board.admitted[name].running}
            if flows := self._build(board, offers | {request.demand.id: offer}, running):
                return Placement(offer, flows)
        return None

    def _build(self, board: Board, offers: Mapping[str, Offer], running: Sequence[Flow]) -> list[Flow] | None:
        slot = board.settings.slot
        periods = _periods(board, list(offers.values()))
        shapes = [board.shapes.of(offer.protocol) for offer in offers.values()]
        if any(shape.span > period for shape, period in zip(shapes, periods, strict=True)):
            return None
        lanes = {shape: Lane(shape.span) for shape in shapes}
        calibrations = {board.calibration_periods.get(node, 1) for shape in lanes for node in shape.protocol.nodes}
        hyperperiod = lcm(
            *periods, *(flow.cycle for flow in running), *(c for c in calibrations if board.master_cycle % c == 0)
        )
        origin = max(board.first_slot(shape) for shape in lanes)
        for shape, lane in lanes.items():
            lane.closed = self._closed(board, shape, running, hyperperiod, origin)
            lane.clashes = [(lanes[other], lags) for other in lanes if (lags := clash(self.network, shape, other))]
        tasks = [
            Task(lanes[shape], period, floor(min(period, sqrt(offer.spacing_variance) / slot * (1 + 1e-12))))
            for shape, period, offer in zip(shapes, periods, offers.values(), strict=True)
        ]
        if not np_edf(tasks, hyperperiod):
            return None
        flows = []
        for (name, offer), task in zip(offers.items(), tasks, strict=True):
            starts = sorted((origin + start) % hyperperiod for start in task.starts)
            flows.append(
                contracted(Flow(name, hyperperiod, tuple(Instance(s, offer.protocol) for s in starts), origin))
            )
        return flows

    def _closed(self, board: Board, shape: Shape, running: Sequence[Flow], hyperperiod: int, origin: int) -> int:
        """The starts that running flows and calibrations rule out."""
        closed = 0
        for flow in running:
            for other, starts in board.shapes.starts(flow).items():
                comb, lags = bits.of_slots(starts, flow.cycle), clash(self.network, other, shape)
                width = lags.bit_length()
                reversed_runs = [(width - end, width - start) for start, end in bits.runs(lags)]
                met = bits.wrap(bits.overlapping(comb << width, reversed_runs) >> 1, flow.cycle)
                closed |= bits.recycle(bits.rotate(met, origin + shape.span, flow.cycle), flow.cycle, hyperperiod)
        if board.calibration_periods:
            for resource, start, end in (full if self.network is full else condensed)(shape):
                if busy := calibrating(board.topology.node[owner(resource)], board.settings.slot, hyperperiod):
                    closed |= bits.overlapping(bits.rotate(busy, origin, hyperperiod), [(start, end)])
        return closed


pts_edf = _Method(whole_network)
rcpsp_edf = _Method(full)
rcpsp_fpr = _Method(condensed)

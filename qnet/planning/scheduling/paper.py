"""The three schedulers of Skrzypczyk and Wehner: PTS-NP-EDF, RCPSP-NP-EDF and RCPSP-NP-FPR.

They differ in the activities that stand for a protocol. A demand is admitted if all flows can be scheduled from
scratch with it. Only its component is rebuilt, for the others share no qubit with it. Flows that are already running
stay as they are, and the rest are scheduled around them.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import floor, fsum, lcm, sqrt

from qnet.model import Flow, Instance, owner

from ..interfaces import Offer
from ..resources import slot_masks
from ..resources.board import Board, Placement, Request
from ..resources.cycles import contracted, divisors, usual_limit
from ..resources.footprints import ProtocolFootprint
from ..resources.occupancy import calibrating
from .activities import ActivityModel, clashes, condensed, full, whole_network
from .edf import Lane, Task, on_one_processor, on_resources

_MOST_INSTANCES = 1024  # in a hyperperiod, because each admission schedules them all again
_ROOM_TO_GROW = 128  # exact periods are used only if later demands can still lengthen the cycle this many times


def _overloads(board: Board, offer: Offer) -> bool:
    """Whether some qubit would need more slots than there are. That is far quicker to see than by scheduling."""
    per_second = {
        qubit: slots * offer.instance_rate for qubit, slots in board.footprints.of(offer.protocol).slots.items()
    }
    for name in board.visitors(offer.protocol.places):
        if not (other := board.admitted[name]).running:
            slots = board.footprints.of(other.offer.protocol).slots
            for qubit in per_second.keys() & slots.keys():
                per_second[qubit] += slots[qubit] * other.offer.instance_rate
    return max(per_second.values()) * board.settings.slot > 1 + 1e-9


def _component(board: Board, footprint: ProtocolFootprint) -> list[str]:
    """The admitted demands that a chain of shared qubits joins to this footprint, in their order."""
    members: set[str] = set()
    qubits, nodes = set(footprint.slots), set(footprint.protocol.places)
    while nodes:
        visitors, nodes = board.visitors(nodes), set()
        for name in visitors:
            footprints = [] if name in members else _footprints_of(board, name)
            if any(not qubits.isdisjoint(other.slots) for other in footprints):
                members.add(name)
                qubits.update(*(other.slots for other in footprints))
                nodes.update(footprints[0].protocol.places)
    return [name for name in board.admitted if name in members]


def _footprints_of(board: Board, name: str) -> list[ProtocolFootprint]:
    admitted = board.admitted[name]
    return (
        list(board.footprints.starts(board.flows[name]))
        if admitted.running
        else [board.footprints.of(admitted.offer.protocol)]
    )


def _periods(board: Board, offers: Sequence[Offer]) -> list[int]:
    """T = ⌊1 / (slot · rate)⌋, rounded down further when the hyperperiod would be too long or too full."""
    slot, master = board.settings.slot, board.master_cycle
    exact = [floor(min(master, (1 + 1e-12) / (slot * offer.instance_rate))) for offer in offers]
    if 0 in exact:
        return exact
    hyperperiod, extent = lcm(*exact), max(board.footprints.of(offer.protocol).extent for offer in offers)
    longest = max(_MOST_INSTANCES / fsum(1 / period for period in exact), 4 * extent)
    leaves_room = not board.calibration_periods and lcm(board.cycle, hyperperiod) <= usual_limit(slot) // _ROOM_TO_GROW
    if hyperperiod <= longest and (leaves_room or master % hyperperiod == 0):
        return exact

    def rounded(period: int, hyperperiod: int) -> int:
        return divisors(hyperperiod)[bisect_right(divisors(hyperperiod), period) - 1]

    def overshoot(hyperperiod: int) -> float:
        return fsum(count * period / rounded(period, hyperperiod) for period, count in counts)

    counts = Counter(exact).items()
    best = min((c for c in divisors(master) if c <= longest), key=overshoot)
    return [rounded(period, best) for period in exact]


def _slack(offer: Offer, period: int, slot: float) -> int:
    """By how many slots a gap may differ from the period, under the jitter bound and any separation."""
    protocol = offer.protocol
    most = period - protocol.spacing if protocol.spacing > protocol.span else period
    return floor(min(most, sqrt(offer.spacing_variance) / slot * (1 + 1e-12)))


def _on_each_analyser(board: Board, offer: Offer) -> Iterator[Offer]:
    """These schedulers pick no qubits, so without this all flows would take a station's first analyser."""
    footprint = board.footprints.of(offer.protocol)
    pools = {pool: used for pool, used in footprint.pools.items() if owner(pool[0]) in board.topology.stations}
    for shift in range(min(max(map(len, pools), default=1), len(board.flows) + 1)):
        moved = ((role, pool[(pool.index(role) + shift) % len(pool)]) for pool in pools for role in pools[pool])
        yield replace(offer, protocol=footprint.variant(tuple(moved))) if shift else offer


@dataclass(frozen=True)
class _PaperScheduler:
    """Earliest deadline first, over the activities that `model` makes of each protocol."""

    model: ActivityModel

    def __call__(self, board: Board, request: Request) -> Placement | None:
        for offer in (each for given in request.offers for each in _on_each_analyser(board, given)):
            if _overloads(board, offer):
                continue
            members = _component(board, board.footprints.of(offer.protocol))
            running = [board.flows[name] for name in members if board.admitted[name].running]
            offers = {name: board.admitted[name].offer for name in members if not board.admitted[name].running}
            if flows := self._build(board, offers | {request.demand.id: offer}, running):
                return Placement(offer, flows)
        return None

    def _build(self, board: Board, offers: Mapping[str, Offer], running: Sequence[Flow]) -> list[Flow] | None:
        slot = board.settings.slot
        periods = _periods(board, list(offers.values()))
        footprints = [board.footprints.of(offer.protocol) for offer in offers.values()]
        if any(footprint.extent > period for footprint, period in zip(footprints, periods, strict=True)):
            return None
        lanes = {footprint: Lane(footprint.span) for footprint in footprints}
        calibrations = {
            board.calibration_periods.get(node, 1) for footprint in lanes for node in footprint.protocol.nodes
        }
        hyperperiod = lcm(
            *periods, *(flow.cycle for flow in running), *(c for c in calibrations if board.master_cycle % c == 0)
        )
        origin = max(board.first_slot(footprint.protocol) for footprint in lanes)
        for footprint, lane in lanes.items():
            lane.closed = self._closed(board, footprint, running, hyperperiod, origin)
            if self.model is not whole_network:
                lane.clashes = [(lanes[other], lags) for other, lags in clashes(self.model, footprint, lanes)]
        tasks = [
            Task(lanes[footprint], period, _slack(offer, period, slot))
            for footprint, period, offer in zip(footprints, periods, offers.values(), strict=True)
        ]
        dispatch = on_one_processor if self.model is whole_network else on_resources
        if not dispatch(tasks, hyperperiod):
            return None
        flows = []
        for (name, offer), task in zip(offers.items(), tasks, strict=True):
            starts = sorted((origin + start) % hyperperiod for start in task.starts)
            flows.append(
                contracted(Flow(name, hyperperiod, tuple(Instance(s, offer.protocol) for s in starts), origin))
            )
        return flows

    def _closed(
        self, board: Board, footprint: ProtocolFootprint, running: Sequence[Flow], hyperperiod: int, origin: int
    ) -> int:
        """The starts that running flows and calibrations rule out."""
        closed = 0
        for flow in running:
            starts = board.footprints.starts(flow)
            for other, lags in clashes(self.model, footprint, starts):
                # From start s, the flow must have no instance in slot s + i − other.span, for any bit i of the lags.
                theirs = slot_masks.rotate(
                    slot_masks.of_slots(starts[other], flow.cycle), origin - other.span, flow.cycle
                )
                theirs = slot_masks.recycle(theirs, flow.cycle, flow.cycle * (2 + lags.bit_length() // flow.cycle))
                met = slot_masks.overlapping(theirs, slot_masks.runs(lags)) & slot_masks.ones(flow.cycle)
                closed |= slot_masks.recycle(met, flow.cycle, hyperperiod)
        if board.calibration_periods:
            for resource, start, end in (full if self.model is full else condensed)(footprint):
                if busy := calibrating(board.topology, resource, board.settings.slot, hyperperiod):
                    closed |= slot_masks.overlapping(slot_masks.rotate(busy, origin, hyperperiod), [(start, end)])
        return closed


pts_edf = _PaperScheduler(whole_network)
rcpsp_edf = _PaperScheduler(full)
rcpsp_fpr = _PaperScheduler(condensed)

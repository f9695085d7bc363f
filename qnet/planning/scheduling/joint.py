"""The joint scheduler: it chooses path, protocol, qubits and starts together.

Offers are tried cheapest first, with each instance in its own share. If none fits, admitted flows are moved. As a
last resort instances may leave their shares, which is how a flow avoids a pause longer than its period.
"""

from dataclasses import replace
from math import ceil

from qnet.model import Demand, Flow

from ..interfaces import Offer
from ..resources.board import Admitted, Board, Placement, Request
from ..resources.cycles import instances_in
from ..verification.verifier import needed_rate
from .moves import make_room
from .spreading import fit, loosely

_BUNCHED_OFFERS = 2
_RAISES = 3


def _price(board: Board, offer: Offer) -> float | None:
    """The sum of the shares of each pool that the offer takes, weighted by how full it is. None if one overflows."""
    occupancy, per_slot = board.occupancy, offer.instance_rate * board.settings.slot
    price = 0.0
    for pool, work in board.footprints.of(offer.protocol).work.items():
        share, load = work * per_slot / len(pool), occupancy.load(pool)
        if load + share > 1 + 1e-9:
            return None
        price += share / (1.25 - load - share / 2)
    return price


def _reach(board: Board, offer: Offer) -> int:
    """How many slots a bunched instance may lie outside its share."""
    slot = board.settings.slot
    calibrations = (board.topology.node[name].calibration for name in offer.protocol.nodes)
    pause = sum(calibration.in_slots(slot)[2] for calibration in calibrations if calibration)
    return ceil(min(2 / (offer.instance_rate * slot), board.master_cycle)) + pause + offer.protocol.span


def _may_bunch(board: Board, offer: Offer) -> bool:
    """Whether instances may leave their shares. That delays pairs, so it takes a pause longer than the period."""
    nodes, settings = offer.protocol.nodes, board.settings
    if settings.provision == "paper" or any(board.topology.node[name].calibration for name in nodes):
        return True
    pause = max((board.admitted[other].offer.protocol.span for other in board.visitors(nodes)), default=0)
    return (pause + offer.protocol.span) * offer.instance_rate * settings.slot > 1


def _bunched(board: Board, demand: Demand, offer: Offer) -> Flow | None:
    """Falling behind costs pairs in some stretches, so it may take more instances than the offer names."""
    raised = offer
    for _ in range(_RAISES):
        flow = fit(board, board.occupancy, demand.id, raised, [loosely(_reach(board, offer))])
        if flow is None:
            return None
        needed = needed_rate(flow, demand, offer, board.settings)
        if len(flow.instances) >= instances_in(flow.cycle, needed * board.settings.slot):
            return flow
        raised = replace(offer, instance_rate=needed + (needed - offer.instance_rate) / 4)
    return None


def joint(board: Board, request: Request) -> Placement | None:
    priced = [(price, offer) for offer in request.offers if (price := _price(board, offer)) is not None]
    offers = [offer for _, offer in sorted(priced, key=lambda pair: pair[0])]
    for offer in offers:
        if flow := fit(board, board.occupancy, request.demand.id, offer):
            return Placement(offer, [flow])
    for offer in offers[:1] if request.may_move else ():
        if flows := make_room(board, Admitted(request.demand, offer, running=False)):
            return Placement(offer, flows)
    for offer in offers[:_BUNCHED_OFFERS]:
        if _may_bunch(board, offer) and (flow := _bunched(board, request.demand, offer)):
            return Placement(offer, [flow])
    return None

"""The joint scheduler: it chooses path, protocol, qubits and starts together."""

from math import ceil

from ..board import Admitted, Board, Placement, Request
from ..interfaces import Offer
from .moves import make_room
from .spreading import early, evenly, fit, loosely, steadily


def _price(board: Board, offer: Offer) -> float | None:
    """The share of each pool that the offer takes, dearer the fuller it is. None: some pool would overflow."""
    occupancy, per_slot = board.occupancy, offer.instance_rate * board.settings.slot
    price = 0.0
    for pool, work in board.shapes.of(offer.protocol).work.items():
        share, load = work * per_slot / len(pool), occupancy.load(pool)
        if load + share > 1 + 1e-9:
            return None
        price += share / (1.25 - load - share / 2)
    return price


def _reach(board: Board, offer: Offer) -> int:
    slot = board.settings.slot
    calibrations = (board.topology.node[name].calibration for name in offer.protocol.nodes)
    pause = sum(calibration.in_slots(slot)[2] for calibration in calibrations if calibration)
    return ceil(min(2 / (offer.instance_rate * slot), board.master_cycle)) + pause + offer.protocol.span


def joint(board: Board, request: Request) -> Placement | None:
    priced = [(price, offer) for offer in request.offers if (price := _price(board, offer)) is not None]
    offers = [offer for _, offer in sorted(priced, key=lambda pair: pair[0])]
    for offer in offers:
        spreads = (evenly, steadily, early, loosely(_reach(board, offer)))
        if flow := fit(board, board.occupancy, request.demand.id, offer, spreads):
            return Placement(offer, [flow])
    for offer in offers[:1] if request.may_move else ():
        if flows := make_room(board, Admitted(request.demand, offer, running=False)):
            return Placement(offer, flows)
    return None

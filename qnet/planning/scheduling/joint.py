"""The joint scheduler: it chooses path, protocol, qubits and starts together.

Offers are tried cheapest first, with each instance in its own share. If none fits, admitted flows are moved. As a
last resort instances may leave their shares, which is how a flow avoids a pause longer than its period.
"""

from ..interfaces import Offer
from ..resources.board import Admitted, Board, Placement, Request
from .bunching import bunched
from .moves import make_room
from .spreading import fit

_BUNCHED_OFFERS = 3


def _price(board: Board, offer: Offer) -> float | None:
    """How much of each pool the offer takes, weighted by how full the pool is. None if one would overflow."""
    occupancy, per_slot = board.occupancy, offer.instance_rate * board.settings.slot
    price = 0.0
    for pool, work in board.footprints.of(offer.protocol).work.items():
        taken, load = work * per_slot / len(pool), occupancy.load(pool)
        if load + taken > 1 + 1e-9:
            return None
        price += taken / (1.25 - load - taken / 2)
    return price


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
        if flow := bunched(board, request.demand, offer):
            return Placement(offer, [flow])
    return None

"""Whether the length of the slot is what keeps a demand out.

The answer comes from asking again with shorter slots. That takes as long as the first search, so it is only done where
rounding to whole slots could have cost as much as the demand is short of.
"""

import math
from collections import Counter
from dataclasses import replace

from qnet.model import Demand, Protocol, Topology
from qnet.text import plain_number

from ..interfaces import Offer
from ..protocols.bell import decay_rates
from .idle import IdleNetwork

_SHORTEST_SLOT = 1e-6  # seconds; a scenario may not have a shorter one


def fidelity_within_reach(protocol: Protocol, topology: Topology, slot: float) -> float:
    """About the best that shorter slots could give: the protocol's fidelity without one slot's decay at every node."""
    rate = 0.0
    for name in protocol.nodes:
        hardware = topology.node[name].hardware
        attempts = 1 / min(link.attempt_time for link in topology.adjacent[name].values())
        rate += max(decay_rates(hardware, stored)[0] for stored in (False, True))
        rate += attempts / (hardware.dephasing_attempts or math.inf)
    return protocol.fidelity + rate * slot


def speedup_within_reach(offer: Offer, slot: float) -> float:
    """For an offer that fills its busiest node: the gain if each operation there had wasted a whole slot."""
    operations = max(Counter(node for op in offer.protocol.ops for node in op.nodes).values())
    unused = 1 - operations * slot * offer.instance_rate
    return 1 / unused if unused > 0 else math.inf


def slot_advice(idle: IdleNetwork, demand: Demand, result: str) -> list[str]:
    """A clause that names a shorter slot with which the idle network admits the demand, and then says `result`."""
    board = idle.board
    for divisor in (10, 100):
        settings = replace(board.settings, slot=float(f"{board.settings.slot / divisor:.6g}"))
        if settings.slot < _SHORTEST_SLOT or settings.provision == "adaptive":  # rounds are not tied to slots
            break
        if idle.under(board.topology, settings).placement(demand):
            now, shorter = (plain_number(each.slot, 6) for each in (board.settings, settings))
            return [f"the cause is the slot of {now} s, as operations take whole slots: slot = {shorter} {result}"]
    return []

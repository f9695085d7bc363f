"""Giving demands back the flows that they had before a fault.

Those former flows fitted together once, and placing the demands afresh seldom finds so tight a packing again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import lcm

from qnet.model import Flow, Topology

from ..resources.board import Board
from ..resources.cycles import keeps_to_shares, share_edges, usual_limit
from ..resources.occupancy import Occupancy


@dataclass(frozen=True)
class FormerFlow:
    """A flow that a demand lost to a fault, and may get back."""

    flow: Flow
    planned_on: Topology  # only the nodes of its path, and the links between them

    @classmethod
    def of(cls, flow: Flow, topology: Topology) -> "FormerFlow":
        names = flow.instances[0].protocol.nodes
        nodes = tuple(topology.node[name] for name in names if name in topology.node)
        links = (link for node in nodes for link in topology.adjacent[node.name].values())
        return cls(flow, Topology(nodes, tuple({link: None for link in links if link.a in names and link.b in names})))


def who_must_return(board: Board, demand: str, former_flows: Mapping[str, Flow]) -> set[str]:
    """The demand, those that now use its former slots, those that use theirs, and so on.

    The set is empty if one of them has no former flow to return to.
    """
    returning, unchecked = {demand}, [demand]
    while unchecked:
        former = former_flows.get(unchecked.pop())
        if former is None:
            return set()
        room = Occupancy(board.topology, board.settings.slot)
        room.add(board.footprints.footprint(former))
        for name in board.visitors(former.instances[0].protocol.places):
            if name not in returning and room.meets(board.footprints.footprint(board.flows[name])):
                returning.add(name)
                unchecked.append(name)
    return returning


def resumed(board: Board, former: Flow) -> Flow | None:
    """The former flow, from its next instance that is clear of older schedules; None if there is no room for it."""
    if lcm(board.cycle, former.cycle) > max(board.master_cycle, usual_limit(board.settings.slot)) or not board.fits(
        former
    ):
        return None
    clear = board.first_slot(former.instances[0].protocol)
    if keeps_to_shares(former):  # it begins with that instance's share, so that it can still be moved
        start = clear + min((instance.start - clear) % former.cycle for instance in former.instances)
        place = (start - former.first_slot) % former.cycle
        clear = start - place + max(edge for edge in share_edges(former.cycle, len(former.instances)) if edge <= place)
    return replace(former, first_slot=clear)

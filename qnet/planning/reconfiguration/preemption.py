"""Choosing the demands that give way to one of higher priority.

No demand gives way if those of lower priority than its own would do. Within that limit, as few as possible do.
What they leave unused goes to a new demand of their own priority only if they can still come back.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations, islice

from qnet.model import Demand, Flow

from ..interfaces import Offer, Refusal
from ..resources.board import Admitted, Board
from ..resources.occupancy import Occupancy

_MOST_TRIALS = 40  # for a smaller set than one from which no demand can be spared; each trial is a placement


def in_the_way(board: Board, urgent: Demand, offers: Sequence[Offer], running: Iterable[Demand]) -> list[Demand]:
    """The less urgent demands that use what this one needs, in the order in which they should give way.

    That is by priority, then those that take the most of it, then those that are later in `running`.
    """
    needed = {pool for offer in offers for pool in board.footprints.of(offer.protocol).pools}

    def share(demand: Demand) -> float:
        flow = board.flows[demand.id]
        work = board.footprints.of(flow.instances[0].protocol).work
        return sum(work[pool] / len(pool) for pool in work if pool in needed) * len(flow.instances) / flow.cycle

    shares = {demand: share(demand) for demand in running if demand.priority < urgent.priority}
    return sorted((d for d in reversed(shares) if shares[d]), key=lambda d: (d.priority, -shares[d]))


def who_gives_way(candidates: Sequence[Demand], enough: Callable[[frozenset[Demand]], bool]) -> frozenset[Demand]:
    """`candidates` are as `in_the_way` orders them. The set is empty if not even all of them make room."""
    if not candidates or not enough(frozenset(candidates)):
        return frozenset()
    count = 1 + bisect_left(range(1, len(candidates)), True, key=lambda n: enough(frozenset(candidates[:n])))
    chosen = frozenset(candidates[:count])
    for demand in reversed(candidates[: count - 1]):
        if enough(chosen - {demand}):
            chosen -= {demand}
    allowed = [demand for demand in candidates if demand.priority <= candidates[count - 1].priority]
    smaller = (frozenset(some) for size in range(1, len(chosen)) for some in combinations(allowed, size))
    return next(filter(enough, islice(smaller, _MOST_TRIALS)), chosen)


def barring_return(
    board: Board, new: Sequence[Admitted], suspended: Mapping[Demand, Flow], place: Callable[[Board, Demand], bool]
) -> tuple[Demand, Refusal] | None:
    """The first new demand that would keep a preempted one of its priority out, even once the urgent ones have left.

    `suspended` has their former flows. `place` adds a demand to a board, if it fits.
    """
    urgent = {demand: _rivals(board, demand, former) for demand, former in suspended.items()}

    def returning(priority: int, absent: Sequence[Admitted]) -> list[Demand]:
        waiting = [demand for demand, rivals in urgent.items() if rivals and demand.priority == priority]
        gone = {each.demand.id for each in absent} | {rival.id for demand in waiting for rival in urgent[demand]}
        later = Board(board.footprints, board.settings, board.switch_slot)
        for name, each in board.admitted.items():
            if name not in gone and each.demand.priority >= priority:  # those of lower priority would give way
                later.admit(each, [board.flows[name]])
        return [demand for demand in waiting if place(later, demand)]

    for index, each in enumerate(new):
        priority = each.demand.priority
        if any(rivals and demand.priority == priority for demand, rivals in urgent.items()):
            before, after = returning(priority, new[index:]), returning(priority, new[index + 1 :])
            if len(after) < len(before):
                kept_for = next(demand.id for demand in before if demand not in after)
                return each.demand, Refusal(
                    "capacity", f"the room that is left is kept for {kept_for}, which was preempted"
                )
    return None


def preempted(board: Board, demand: Demand, former: Flow, gave_way_to: Demand | None) -> Refusal | None:
    """The refusal of a demand without room, if it has just given way, or more urgent ones use what its flow did."""
    rivals = [gave_way_to] if gave_way_to and gave_way_to.id in board.flows else _rivals(board, demand, former)
    names = ", ".join(f"{each.id} (priority {each.priority})" for each in rivals[:3]) + ", …" * (len(rivals) > 3)
    return Refusal("preempted", f"with priority {demand.priority}, it gives way to {names}") if rivals else None


def _rivals(board: Board, demand: Demand, former: Flow) -> list[Demand]:
    """The more urgent demands in the former flow's slots, or else those that use the same qubits or analysers."""
    protocol, footprints = former.instances[0].protocol, board.footprints
    if not all(op.nodes[1] in board.topology.adjacent.get(op.nodes[0], ()) for op in protocol.ops if op.kind == "link"):
        return []
    pools, slots = footprints.of(protocol).pools.keys(), Occupancy(board.topology, board.settings.slot)
    slots.add(footprints.footprint(former))
    above = (each for each in board.admitted.values() if each.demand.priority > demand.priority)
    sharing = [each.demand for each in above if pools & footprints.of(each.offer.protocol).pools.keys()]
    return [each for each in sharing if slots.meets(footprints.footprint(board.flows[each.id]))] or sharing

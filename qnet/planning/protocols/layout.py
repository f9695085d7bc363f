"""Gives a recipe its qubits and slots: the paper's maps Q and M.

The tree is walked in post-order. Each step takes vacant qubits and starts as soon as they are free (ASAP). Then links
move as late as they can with the gates kept in place (ALAP). In a run of swaps every other part is made first, so
that links which share no node run side by side, and a swap waits only for its own two qubits.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

from qnet.model import Capability, Protocol, Topology, owner

from ..interfaces import Path, Refusal
from .chain import Chain
from .recipe import Recipe

Qubit = tuple[int, int]  # a site, and the qubit's number there
Resource = tuple[int | str, int]  # a qubit, a site's processor, or a station's analyser
Windows = Mapping[tuple[int, float], int]  # a link's slots, by its hop and its rate

_PROCESSOR = -1  # in place of a qubit's number
_HELD = math.inf  # when a qubit is vacant whose pair no gate has used yet
_MOST_QUBITS = 16  # of one kind at one site: more make no protocol better


class LayoutStyle(NamedTuple):
    """The free choices in laying out a recipe."""

    odd_first: bool = False  # which half of the parts of a run of swaps is made first
    spare_storage: bool = False  # a pair stays in its communication qubit unless another link needs that
    swap_in_place: bool = False  # a pair stays there if a swap is the next thing that its site does


@dataclass(slots=True)
class PlacedOperation:
    """An operation, on sites in place of nodes."""

    kind: Literal["link", "swap", "distill"]
    sites: tuple[int, ...]
    inputs: tuple[int, ...] = ()
    capability: Capability = (0.0, 0.0)
    start: int = 0
    end: int = 0
    uses: tuple[Qubit, ...] = ()
    pair: tuple[Qubit, ...] = ()  # the left and the right end of the pair that it yields
    analysers: tuple[Resource, ...] = ()  # the one that a link takes at a shared station


def lay_out(chain: Chain, recipe: Recipe, style: LayoutStyle, windows: Windows) -> list[PlacedOperation]:
    steps: list[PlacedOperation] = []
    _walk(chain, recipe, 0, style.odd_first, steps)
    _as_soon_as_possible(chain, steps, style, windows)
    _links_as_late_as_possible(chain, steps)
    return steps


def steps_of(protocol: Protocol, chain: Chain, topology: Topology) -> list[PlacedOperation]:
    """The way back: the steps of a finished protocol, on the chain of its path."""
    site = {name: at for at, name in enumerate(protocol.path)}
    numbered = partial(numbered_qubit, path=protocol.path, topology=topology)
    steps = []
    for op in protocol.ops:
        sites = tuple(sorted(site[name] for name in op.nodes))
        step = PlacedOperation(op.kind, sites, op.inputs, start=op.start, end=op.end)
        step.uses, step.pair = tuple(map(numbered, op.uses)), tuple(map(numbered, protocol.pairs[op.id].values()))
        if op.kind == "link":
            hop = chain.hops[sites[0]]
            enough = [each for each in hop.capabilities if hop.setting(each) >= (op.fidelity or 0) - 1e-9]
            if not enough:
                raise Refusal("fidelity", f"the link {'–'.join(op.nodes)} has no setting of fidelity {op.fidelity}")
            (drifted, rate), setting = enough[-1], hop.setting(enough[-1])
            # The nodes count on no more than the operation asks for, less any drift.
            step.capability = 0.25 + (drifted - 0.25) * ((op.fidelity or 0) - 0.25) / max(1e-9, setting - 0.25), rate
        steps.append(step)
    return steps


def numbered_qubit(name: str, path: Path, topology: Topology) -> Qubit:
    node = topology.node[owner(name)]
    return path.index(node.name), (node.comm + node.storage).index(name)


def _walk(chain: Chain, recipe: Recipe, at: int, odd_first: bool, steps: list[PlacedOperation]) -> int:
    """Appends the steps of a recipe that begins at site `at`, and returns the index of the last."""
    if recipe.capability:
        steps.append(PlacedOperation("link", (at, at + 1), capability=recipe.capability))
    elif recipe.is_swap:
        _walk_swaps(chain, recipe.parts, at, odd_first, steps)
    else:
        inputs = tuple(_walk(chain, part, at, odd_first, steps) for part in recipe.parts)
        steps.append(PlacedOperation("distill", (at, at + recipe.hops), inputs))
    return len(steps) - 1


def _walk_swaps(
    chain: Chain, parts: tuple[Recipe, ...], at: int, odd_first: bool, steps: list[PlacedOperation]
) -> None:
    waiting: list[tuple[Recipe, int]] = []  # parts, with their first sites, that follow their right neighbour
    in_order = chain.in_order
    made = None  # the step that yields the pair over all the parts to the left of those
    for index, part in enumerate(parts):
        waiting.append((part, at))
        at += part.hops
        if index + 1 < len(parts):
            # A part that needs all the qubits of the site between the two must go first.
            qubits = chain.sites[at].qubits
            its_turn = (in_order or index % 2 == odd_first) and parts[index + 1].need[0] < qubits
            if not its_turn and part.need[1] < qubits:
                continue
        right = None
        for left_part, first in reversed(waiting):
            left = _walk(chain, left_part, first, odd_first, steps)
            if right is not None:
                steps.append(PlacedOperation("swap", (first + left_part.hops,), (left, right)))
            right = len(steps) - 1
        if made is not None:
            steps.append(PlacedOperation("swap", (waiting[0][1],), (made, len(steps) - 1)))
        made = len(steps) - 1
        waiting.clear()


def _as_soon_as_possible(chain: Chain, steps: list[PlacedOperation], style: LayoutStyle, windows: Windows) -> None:
    spare_storage = style.spare_storage
    free: dict[Resource, float] = {}  # from when each is vacant
    filled: dict[Qubit, int] = {}  # from when a qubit's pair is there
    outlasting = _outlasting_ends(steps) if spare_storage or any(site.prefers_comm for site in chain.sites) else set()
    for index, step in enumerate(steps):
        processors = [(at, _PROCESSOR) for at in step.sites if chain.sites[at].hardware.exclusive]
        start = max([free.get(processor, 0) for processor in processors], default=0)
        if step.kind == "link":
            if station := chain.hops[step.sites[0]].station:
                analysers = ((station.name, number) for number in range(min(station.analysers, len(steps))))
                step.analysers = (min(analysers, key=lambda analyser: max(start, free.get(analyser, 0))),)
                start = max(start, free.get(step.analysers[0], 0))
            comm = [_vacant(free, at, 0, chain.sites[at].comm, start) for at in step.sites]
            start = max(start, *(free.get(qubit, 0) for qubit in comm))
            pair = []
            for qubit in comm:
                at, site = qubit[0], chain.sites[qubit[0]]
                stays = (spare_storage or site.prefers_comm) and (
                    (index, at) not in outlasting
                    or sum(free.get((at, number)) == _HELD for number in range(site.comm)) < site.comm - 1
                )
                stays = stays or (style.swap_in_place and _swap_is_next(steps, index, at))
                store = qubit if stays or not site.storage else _vacant(free, at, site.comm, site.storage, start)
                pair.append(qubit if free.get(store) == _HELD else store)
            start = max(start, *(free.get(qubit, 0) for qubit in pair))
            step.pair, step.uses = tuple(pair), tuple(sorted({*comm, *pair}))
            length = windows[step.sites[0], step.capability[1]]
        else:
            first, second = (steps[i].pair for i in step.inputs)
            if step.kind == "swap":
                step.pair, step.uses = (first[0], second[1]), (first[1], second[0])
                length = chain.sites[step.sites[0]].swap_slots
            else:
                step.pair, step.uses = first, (first[0], second[0], first[1], second[1])
                length = max(chain.sites[at].distill_slots for at in step.sites)
            start = max(start, *(filled[qubit] for qubit in step.uses))
        step.start, step.end = int(start), int(start) + length
        for resource in (*step.uses, *step.analysers, *processors):
            free[resource] = step.end
        if step.kind != "swap":
            for qubit in step.pair:
                free[qubit], filled[qubit] = _HELD, step.end


def _swap_is_next(steps: list[PlacedOperation], index: int, at: int) -> bool:
    return next((step.kind for step in steps[index + 1 :] if at in step.sites), None) == "swap"


def _vacant(free: dict[Resource, float], at: int, first: int, count: int, wanted: float) -> Qubit:
    """The first of these qubits that is vacant when wanted, or else the one that is vacant soonest."""
    best, soonest = (at, first), _HELD
    for number in range(first, first + min(count, _MOST_QUBITS)):
        since = free.get((at, number), 0)
        if since <= wanted:
            return at, number
        if since < soonest:
            best, soonest = (at, number), since
    return best


def _outlasting_ends(steps: list[PlacedOperation]) -> set[tuple[int, int]]:
    """Each (link step, site) whose qubit is still held when the site makes its next link."""
    outlasting = set()
    held: dict[int, list[int]] = {}  # by site; a gate always takes the newest pairs
    for index, step in enumerate(steps):
        for at in step.sites:
            stack = held.setdefault(at, [])
            if step.kind == "link":
                outlasting.update([(older, at) for older in stack])
                stack.append(index)
            else:
                del stack[-2 if step.kind == "swap" else -1 :]
    return outlasting


def _links_as_late_as_possible(chain: Chain, steps: list[PlacedOperation]) -> None:
    latency = max(step.end for step in steps)
    next_use: dict[Resource, int] = {}
    for step in reversed(steps):
        processors = [(at, _PROCESSOR) for at in step.sites if chain.sites[at].hardware.exclusive]
        resources = [*step.uses, *step.analysers, *processors]
        if step.kind == "link":
            delay = min([next_use.get(resource, latency) for resource in resources]) - step.end
            step.start, step.end = step.start + delay, step.end + delay
        for resource in resources:
            next_use[resource] = step.start

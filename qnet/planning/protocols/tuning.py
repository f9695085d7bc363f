"""Chooses the windows of a recipe's links, so that a promised pair takes the least time at the nodes.

A *recipe* is a tree of links, swaps and distillations. A link's *window* is the slots in which it attempts. With its
windows chosen and its qubits assigned, a recipe is a *draft*, whose fidelity and chance of success are exact. A draft's
*load* at a *site*, which is a node of the path, is the slots that one instance takes there.

A longer window is likelier to herald, but adds load and leaves the pair older. A link of rate R heralds within a window
w with chance 1 − exp(−R·w). For a given total length, the product of these chances is greatest when every link has
w = ln(1 + R·τ) / R with the same τ. So only τ is searched, in *levels* that each multiply it by 1.3. The tuner takes
the cheapest level that keeps the fidelity, and then refines single windows by a few slots.
"""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from ..provisioning.promise import Promise
from .chain import SHORTEST_WINDOW, Chain, slots
from .draft import Draft
from .layout import LayoutStyle
from .recipe import Recipe

_LEAST_SUCCESS = 0.01  # the chance that all of a recipe's links herald, when their windows are shortest
_LEVEL_RATIO = 1.3  # from one level's τ to the next
_LEVELS = 64
_REFINING_STEPS = 60  # the most operations, over all the drafts that refining lays out
_LONG_CHAIN, _LONG_REFINING_STEPS = 4, 400  # from so many hops on, windows also move in groups, with this budget
_ODDS_STEP = 0.25  # of the grid of log-odds on which repetitions are interpolated

Lengths = tuple[int, ...]  # a window for each hop and capability that a recipe uses
Measure = Callable[[list[float]], float]  # reduces the sites' loads to the one number to minimise


def busiest(loads: list[float]) -> float:
    return max(loads) + math.fsum(loads) * 1e-3


class Goal(NamedTuple):
    """The part of a demand that decides its drafts. Its rate is scaled to 1, so that all rates share the drafts."""

    fidelity: float
    promise: Promise | None  # None under the paper's provision
    hold: int  # slots

    def met_by(self, draft: Draft) -> bool:
        return draft.fidelity >= self.fidelity - 1e-12

    def repetitions(self, success: float) -> float:
        return 1 / success if self.promise is None else self.promise.instance_rate(success)

    def cost(self, draft: Draft, measure: Measure) -> float:
        return measure(draft.loads(self.hold)) * self.repetitions(draft.success)


class Tuner:
    """Searches the windows of one recipe."""

    def __init__(self, chain: Chain, recipe: Recipe, success: float, goal: Goal) -> None:
        """`success` is the estimated chance of the recipe's gates, and with short windows of its links too."""
        self._chain, self._recipe, self._distilling, self._goal = chain, recipe, success, goal
        self._counts: Counter[tuple[int, float]] = Counter()  # of the links of each hop and rate
        self._fixed_loads = [goal.hold, *[0.0] * (len(chain.sites) - 2), goal.hold]
        for at, part in recipe.walk(0):
            self._count(at, part)
        if chain.short_window:
            self._least, self._first_tau = 0.0, chain.short_window * chain.slot
            for (hop, rate), count in self._counts.items():
                self._distilling /= chain.chance(hop, rate, chain.typical_window(hop, rate)) ** count
        else:
            self._least = max(SHORTEST_WINDOW, -math.log(1 - _LEAST_SUCCESS ** (1 / self._counts.total())))
            self._first_tau = math.expm1(self._least) / max(rate for _, rate in self._counts)
        self._drafts: dict[tuple[Lengths, LayoutStyle], Draft] = {}
        self._levels: dict[int, Lengths] = {}
        self._estimates: dict[Lengths, tuple[list[float], float]] = {}  # the sites' loads, and the repetitions
        self._shortest = self._level(0)

    def _count(self, at: int, part: Recipe) -> None:
        sites = self._chain.sites
        if part.capability:
            self._counts[at, part.capability[1]] += 1
        elif part.is_swap:
            for inner in part.parts[:-1]:
                at += inner.hops
                self._fixed_loads[at] += sites[at].swap_slots * sites[at].hardware.exclusive
        else:
            for end in (at, at + part.hops):
                self._fixed_loads[end] += sites[end].distill_slots * sites[end].hardware.exclusive

    def best_fidelity_draft(self) -> Draft:
        """The draft with the shortest windows."""
        orders = (False, True)[: len(self._chain.hops)]
        return max((self._draft(self._shortest, LayoutStyle(odd)) for odd in orders), key=lambda draft: draft.fidelity)

    def least_cost(self, measure: Measure) -> float:
        """Estimated without laying out a draft, and whatever the fidelity."""
        return self._estimate(self._level(self._best_level(measure)), measure)

    def tuned(self, measure: Measure) -> Draft | None:
        shortest = self.best_fidelity_draft()
        if not self._goal.met_by(shortest):
            return None

        def misses_fidelity(level: int) -> bool:
            return not self._goal.met_by(self._draft(self._level(level), shortest.style))

        best = self._best_level(measure)
        if misses_fidelity(best):
            best = bisect_left(range(best), True, lo=1, key=misses_fidelity) - 1
        return self._draft(self._level(best), shortest.style)

    def refined(self, draft: Draft, measure: Measure) -> Draft:
        """Moves to neighbouring windows, in the order of their estimates, for as long as that is cheaper."""
        budget = _LONG_REFINING_STEPS if len(self._chain.hops) >= _LONG_CHAIN else _REFINING_STEPS
        limit = len(self._drafts) + budget // len(draft.steps)
        while True:
            lengths = self._lengths(draft)
            now = self._estimate(lengths, measure)
            for estimate, near in sorted((self._estimate(near, measure), near) for near in self._near(lengths)):
                if estimate >= now or len(self._drafts) >= limit:
                    return draft
                other = self._draft(near, draft.style)
                if self._goal.met_by(other) and self._goal.cost(other, measure) < self._goal.cost(draft, measure):
                    draft = other
                    break
            else:
                return draft

    def _lengths(self, draft: Draft) -> Lengths:
        return tuple(draft.windows[kind] for kind in self._counts)

    def _near(self, lengths: Lengths) -> Iterator[Lengths]:
        movable = [k for k, (hop, _) in enumerate(self._counts) if self._chain.hops[hop].geometric]
        if len(movable) <= 3:
            moves = [dict(zip(movable, signs, strict=True)) for signs in product((-1, 0, 1), repeat=len(movable))]
        else:
            moves = [{k: sign} for k in movable for sign in (-1, 1)] if len(movable) <= 8 else []
        if len(self._chain.hops) >= _LONG_CHAIN:
            # Every relay has an even and an odd hop, so a longer window on every other hop loads each relay only once.
            parities = [hop % 2 for hop, _ in self._counts]
            moves += [{k: signs[parities[k]] for k in movable} for signs in product((-1, 0, 1), repeat=2)]
        for move in moves:
            near = tuple(length + move.get(k, 0) * max(1, length // 16) for k, length in enumerate(lengths))
            if near != lengths and all(map(int.__ge__, near, self._shortest)):
                yield near

    def _draft(self, lengths: Lengths, style: LayoutStyle) -> Draft:
        if (lengths, style) not in self._drafts:
            if mirrored := self._drafts.get((lengths, LayoutStyle(not style.odd_first))):
                self._drafts[lengths, style] = mirrored.restyled(style)
            else:
                windows = dict(zip(self._counts, lengths, strict=True))
                self._drafts[lengths, style] = Draft(self._chain, self._recipe, style, windows)
        return self._drafts[lengths, style]

    def _level(self, level: int) -> Lengths:
        if level not in self._levels:
            tau, chain = self._first_tau * _LEVEL_RATIO**level, self._chain
            seconds = (
                (max(self._least, math.log1p(rate * tau)) if chain.hops[hop].geometric else 1) / rate
                for hop, rate in self._counts
            )
            if level:  # no shorter than the first, in which the herald and the move fit
                preparations = (chain.hops[hop].preparation for hop, _ in self._counts)
                lengths = [slots(math.fsum(times), chain.slot) for times in zip(preparations, seconds, strict=True)]
                self._levels[level] = tuple(map(max, self._level(0), lengths))
            else:
                self._levels[0] = tuple(map(chain.window, [hop for hop, _ in self._counts], seconds))
        return self._levels[level]

    def _best_level(self, measure: Measure) -> int:
        """Tries every fourth level until the cost rises, and then those next to the best."""
        if not self._chain.geometric:
            return 0

        def cost(level: int) -> float:
            return self._estimate(self._level(level), measure)

        # Under a jitter bound the cost can rise and fall again, where windows are so long that they hardly fail.
        rise = 1.05 if self._goal.promise is None or self._goal.promise.jitter is None else 3.0
        costs = {0: cost(0)}
        for level in range(4, _LEVELS, 4):
            costs[level] = cost(level)
            if costs[level] > rise * min(costs.values()):
                break
        for stride in (2, 1):
            best = min(costs, key=costs.__getitem__)
            costs |= {level: cost(level) for level in (best - stride, best + stride) if level > 0}
        return min(costs, key=costs.__getitem__)

    def _estimate(self, lengths: Lengths, measure: Measure) -> float:
        if lengths not in self._estimates:
            self._estimates[lengths] = self._loads_and_repetitions(lengths)
        loads, repetitions = self._estimates[lengths]
        return measure(loads) * repetitions

    def _loads_and_repetitions(self, lengths: Lengths) -> tuple[list[float], float]:
        chain, loads, success = self._chain, self._fixed_loads.copy(), self._distilling
        for ((hop, rate), count), length in zip(self._counts.items(), lengths, strict=True):
            left, right = chain.sites[hop], chain.sites[hop + 1]
            loads[hop] += count * length / left.lanes
            loads[hop + 1] += count * length / right.lanes
            success *= chain.chance(hop, rate, length) ** count
        return loads, _repetitions(self._goal, success)


def _repetitions(goal: Goal, success: float) -> float:
    """Interpolated: the exact figure is slower, and moves in steps that would stop the search early."""
    if not 1e-100 < success < 1 - 1e-9:
        return goal.repetitions(success)
    position = math.log(success / (1 - success)) / _ODDS_STEP
    below = math.floor(position)
    low, high = _overhead(goal.promise, below), _overhead(goal.promise, below + 1)
    return (low if low == math.inf else low + (high - low) * (position - below)) / success


@lru_cache(maxsize=4096)
def _overhead(promise: Promise | None, grid_point: int) -> float:
    success = 1 / (1 + math.exp(-grid_point * _ODDS_STEP))
    return success * (1 / success if promise is None else promise.instance_rate(success))

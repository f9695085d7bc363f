"""The Pareto frontier of a chain: the recipes that no other beats in fidelity, cost and qubits at once.

A *chain* is a path without its names, and a *site* is one of its nodes. A *recipe* is a tree of links, swaps and
distillations that makes a pair over a chain; it has no qubits or times yet. Its *load* at a site is the slots of that
site's time that one try takes, and its *cost* is a load divided by the chance that the try gives a pair.

The frontier is built from the bottom up. That of one hop holds the link's capabilities. A longer chain is split at a
site, the *pivot*, and each recipe of the left part is swapped with each of the right part. At every level, recipes are
then distilled with each other, and those that another beats are dropped. Costs within a few percent count as equal,
which bounds a frontier's size. Frontiers are cached by chain, so a path of equal hops needs one for each length.

All figures here are estimates. selection.py picks recipes by them, and tuning.py turns those into exact drafts.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .chain import RAREST_SUCCESS, Chain
from .recipe_set import (
    FIDELITY,
    LEFT_LOAD,
    LEFT_NEED,
    LINKS,
    PEAK_LOAD,
    RIGHT_LOAD,
    RIGHT_NEED,
    SUCCESS,
    TOTAL_LOAD,
    Floats,
    Indices,
    RecipeSet,
    distillations,
    links,
    merged,
    swaps,
)

_MOST_LINKS_PER_HOP = 64
MARGIN = 0.06  # how far short windows can lift a noisy recipe's fidelity above its estimate
_SEPARABLE = 0.45  # a pair is not entangled below 0.5; the rest allows for the error of an estimate
_MOST_LINKS = 2048
_QUBIT_CLASSES = 4  # recipes are told apart by the qubits that they leave free at an end: 0, 1, 2, or more
_SAME_COST = 0.04  # costs that differ by less than this share count as equal
_LEAST_GAIN = 1e-7  # in fidelity, for which a costlier recipe is kept
_PUMPS = 4
_NESTINGS = 3
_PASSES = 5  # of distillation over a frontier
_NOISY_PASSES = 3  # with noise, further passes gain nothing


class Rules(NamedTuple):
    """Which recipes a frontier may hold, and how thoroughly they are searched."""

    esss: bool  # the same fidelity is asked of both sides of a swap, and distillation pumps with copies of one recipe
    budget: float  # the most load on any one site
    floor: float  # the least fidelity that is of any use
    size: int  # about the most recipes in a frontier
    every_pivot: int  # the most hops of a stretch that is split at each of its nodes
    measures: int  # a recipe is kept if it is unbeaten by any of the first so many rows of `costs`
    distills: bool = True


def by_rising_budget(chain: Chain, esss: bool, fidelity: float) -> Iterator[tuple[float, RecipeSet]]:
    """The chain's recipes within ever larger budgets, so that an easy demand is spared deep distillation."""
    slowest = max(_slowest_link(chain.part(at, at + 1)) for at in range(len(chain.hops)))
    # A power of two, so that like chains get the same budgets and share their frontiers.
    first = 2.0 ** math.ceil(math.log2(2 * slowest + max(site.swap_slots for site in chain.sites)))
    for floor in (_SEPARABLE,) if fidelity >= 0.5 else (0.0, _SEPARABLE):
        yield from _within_budgets(chain, _rules(chain, esss, budget=first, floor=floor), fidelity)


def _within_budgets(chain: Chain, first: Rules, fidelity: float) -> Iterator[tuple[float, RecipeSet]]:
    best = 0.0
    for budget in (first.budget, 4 * first.budget, math.inf):
        rules = first._replace(budget=budget)
        recipes = frontier(chain, rules)
        if not len(recipes):
            continue
        if recipes.table[FIDELITY].max() <= best:
            return
        best = recipes.table[FIDELITY].max()
        # The whole chain is part of no longer one, so the recipes that its frontier dropped can be offered too.
        last = [_undistilled(chain, rules)] if best >= fidelity - MARGIN * chain.noisy - 1e-12 else []
        if last and not rules.esss:
            allowed = _can_distill(chain, recipes.table[:, :, None], recipes.table[:, None, :], rules)
            last.append(distillations(chain, recipes, recipes, *allowed.nonzero()))
        yield budget, merged([recipes, *last])


def _rules(chain: Chain, esss: bool, *, budget: float, floor: float) -> Rules:
    """Where hops differ, every part of the chain needs a frontier of its own, so each is searched less thoroughly."""
    hops = len(chain.hops)
    alike = len(set(chain.hops)) == 1 and len(set(chain.sites[1:-1])) <= 1
    if hops > 4 and not alike:
        return Rules(esss, budget, floor, size=16 if chain.noisy or hops > 16 else 36, every_pivot=2, measures=2)
    # With noise, the estimates are too rough to tell many recipes apart.
    size = 24 if chain.noisy else 40 if not alike else 120 if hops <= 5 else 56
    return Rules(esss, budget, floor, size=size, every_pivot=4, measures=4)


@lru_cache(maxsize=2048)
def _slowest_link(chain: Chain) -> float:
    return float(links(chain).table[PEAK_LOAD].max())


@lru_cache(maxsize=2048)
def frontier(chain: Chain, rules: Rules) -> RecipeSet:
    recipes = _pruned(chain, _undistilled(chain, rules), rules)[0]
    if not rules.distills:
        return recipes.built()
    return (_pumped(chain, recipes, rules) if rules.esss else _distilled_freely(chain, recipes, rules)).built()


def _undistilled(chain: Chain, rules: Rules) -> RecipeSet:
    """Every recipe that ends in a link or a swap."""
    hops = len(chain.hops)
    if hops == 1:
        return links(chain)
    # The pivot only decides which stretches can be distilled, so a long chain loses little by halving.
    pivots = list(range(1, hops)) if hops <= rules.every_pivot else [hops // 2]
    if rules.every_pivot < hops < 2 * rules.every_pivot and hops % 2:
        pivots = [hops // 2, hops // 2 + 1]
    by_pivot = []
    for at in pivots:
        left = frontier(chain.part(0, at), rules)
        # A swap with a separable pair is separable, so then the right part is not worth distilling.
        separable = len(left) and left.table[FIDELITY].max() < rules.floor
        right = frontier(chain.part(at, hops), rules._replace(distills=False) if separable else rules)
        by_pivot.append(swaps(chain, at, left, right, rules.budget, rules.esss))
    recipes = merged(by_pivot)
    if chain.short_window and len(recipes):
        recipes = recipes.take(
            (recipes.table[SUCCESS] >= min(RAREST_SUCCESS, recipes.table[SUCCESS].max())).nonzero()[0]
        )
    return recipes


def costs(table: Floats) -> Floats:
    """Four rows of load per pair: of the busiest site, of all sites, and of all with one end counted three times."""
    peak, total, left, right = table[PEAK_LOAD], table[TOTAL_LOAD], table[LEFT_LOAD], table[RIGHT_LOAD]
    per_pair: Floats = np.array((peak, total, total + 2 * left, total + 2 * right)) / table[SUCCESS]
    return per_pair


def _pumped(chain: Chain, recipes: RecipeSet, rules: Rules) -> RecipeSet:
    """Adds pumping, which distils one pair again and again with fresh ones."""
    fresh = np.arange(len(recipes))
    for _ in range(_NESTINGS):
        found, pumped, columns = [recipes], recipes, fresh
        for _ in range(_PUMPS):
            allowed = _can_distill(chain, pumped.table[:, columns], recipes.table[:, fresh], rules)
            columns, fresh = columns[allowed], fresh[allowed]
            if not len(fresh):
                break
            pumped, columns = distillations(chain, pumped, recipes, columns, fresh), np.arange(len(fresh))
            found.append(pumped)
        if len(found) == 1:
            break
        known = len(recipes)
        recipes, kept = _pruned(chain, merged(found), rules)
        fresh = (kept >= known).nonzero()[0]
    return recipes


def _distilled_freely(chain: Chain, recipes: RecipeSet, rules: Rules) -> RecipeSet:
    """Distils any recipe with any other, pass after pass, for as long as that adds to the frontier."""
    new = np.ones(len(recipes), dtype=bool)
    for _ in range(_NOISY_PASSES if chain.noisy else _PASSES):
        allowed = _can_distill(chain, recipes.table[:, :, None], recipes.table[:, None, :], rules)
        i, j = (allowed & (new[:, None] | new)).nonzero()
        if not len(i):
            break
        known = len(recipes)
        recipes, kept = _pruned(chain, merged([recipes, distillations(chain, recipes, recipes, i, j)]), rules)
        new = kept >= known
    return recipes


def _can_distill(chain: Chain, kept: Floats, spent: Floats, rules: Rules) -> NDArray[np.bool_]:
    room = (spent[LEFT_NEED] < chain.sites[0].qubits) & (spent[RIGHT_NEED] < chain.sites[-1].qubits)
    allowed: NDArray[np.bool_] = room & (spent[FIDELITY] > 0.5) & (kept[FIDELITY] > 0.5)
    allowed &= kept[PEAK_LOAD] + spent[PEAK_LOAD] <= rules.budget
    allowed &= kept[LINKS] + spent[LINKS] <= min(_MOST_LINKS, _MOST_LINKS_PER_HOP * len(chain.hops))
    if chain.short_window:
        allowed &= kept[SUCCESS] * spent[SUCCESS] >= RAREST_SUCCESS
    return allowed


def _pruned(chain: Chain, recipes: RecipeSet, rules: Rules) -> tuple[RecipeSet, Indices]:
    """The frontier of these recipes, and the columns that it came from."""
    table = recipes.table
    if not len(recipes):
        return recipes, np.arange(0)
    usable = table[FIDELITY] >= rules.floor
    # Two always stay: the best, which a refusal names, and the one of fewest links, which fits any budget and node.
    simplest = (table[FIDELITY] - table[LINKS]).argmax()
    usable[table[FIDELITY].argmax()] = usable[simplest] = True
    columns = usable.nonzero()[0]
    if len(columns) < len(recipes):
        table = table.take(columns, axis=1)
    spare = np.minimum(chain.sites[0].qubits - table[LEFT_NEED], chain.sites[-1].qubits - table[RIGHT_NEED])
    qubit_class = np.maximum(_QUBIT_CLASSES - 1 - spare, 0).astype(np.intp)
    log_costs = np.log(costs(table)[: 1 if len(chain.hops) == 1 else 2 if rules.esss else rules.measures])
    log_costs -= log_costs.min(axis=1, keepdims=True)
    score = table[FIDELITY] - 1e-12 * log_costs[:2].sum(axis=0)
    step = max(_SAME_COST, log_costs[0, score.argmax()] / rules.size)
    while True:
        kept = _undominated((log_costs / step).astype(np.intp), qubit_class, score)
        columns = columns[kept]
        if len(columns) <= rules.size * 1.25:
            return recipes.take(columns), columns
        log_costs, qubit_class, score = log_costs[:, kept], qubit_class[kept], score[kept]
        step *= (len(columns) / rules.size) ** 1.5


def _undominated(cost_bins: Indices, qubit_class: Indices, score: Floats) -> Indices:
    """Bins recipes by qubit class and cost. A bin's best stays if it beats every bin that needs no more of either."""
    measures, width = len(cost_bins), int(cost_bins.max()) + 2
    # Row and column 0 stay empty, so that every cell has one before it.
    shape = measures, _QUBIT_CLASSES + 1, width
    cells = (cost_bins + (qubit_class + 1) * width + (np.arange(measures) * shape[1] * width + 1)[:, None]).ravel()
    scores = np.concatenate([score] * measures)
    best = np.zeros(math.prod(shape))
    np.maximum.at(best, cells, scores)
    reached = np.maximum.accumulate(np.maximum.accumulate(best.reshape(shape), axis=1), axis=2).ravel()
    winners = (scores == best[cells]).nonzero()[0]
    first = np.full(len(best), len(score))
    np.minimum.at(first, cells[winners], winners % len(score))
    better = best[width:] > np.maximum(reached[width - 1 : -1], reached[:-width]) + _LEAST_GAIN
    return np.bincount(first[width:][better]).nonzero()[0]

"""The recipes worth keeping for a chain, built up from those of its parts.

A chain's recipes are swaps at a pivot of the recipes of its two sides, and distillations of those. Of these only a
frontier is kept: a recipe stays if, by some measure of cost, none as cheap and as sparing of qubits has a better
fidelity. Costs within a few percent count as the same, which bounds a frontier's size. Frontiers are cached by
shape, so a chain of like hops has one for each length.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .chain import RAREST_SUCCESS, Chain
from .pool import (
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
    Pool,
    distillations,
    links,
    merged,
    swaps,
)

_MOST_LINKS_PER_HOP = 64
MARGIN = 0.06  # how far short windows can lift a noisy recipe's fidelity above its estimate
_SEPARABLE = 0.45  # a half, less what an estimate may be off by
_MOST_LINKS = 2048
_SPARE_CLASSES = 4  # recipes that leave this many qubits spare, or more, are not told apart by that
_SAME_COST = 0.04
_LEAST_GAIN = 1e-7
_PUMPS = 4
_NESTINGS = 3
_ROUNDS = 5
_NOISY_ROUNDS = 3  # noise soon takes back what another round gains


class Rules(NamedTuple):
    esss: bool  # the same fidelity is asked of both sides of a swap, and distillation pumps with copies of one recipe
    budget: float  # the most slots of any one site
    floor: float  # the least fidelity that is of any use
    size: int  # about the most recipes in a frontier
    every_pivot: int  # the most hops of a stretch that is split at each of its nodes
    measures: int  # how many rows of `costs` a recipe may stay for
    distills: bool = True


def rising_pools(chain: Chain, esss: bool, fidelity: float) -> Iterator[tuple[float, Pool]]:
    """The chain's recipes within ever larger budgets, so that an easy demand is spared deep distillation."""
    slowest = max(_slowest_link(chain.part(at, at + 1)) for at in range(len(chain.hops)))
    # A power of two, so that like chains get the same budgets and share their frontiers.
    first = 2.0 ** math.ceil(math.log2(2 * slowest + max(site.swap_slots for site in chain.sites)))
    for floor in (_SEPARABLE,) if fidelity >= 0.5 else (0.0, _SEPARABLE):
        yield from _pools(chain, Rules(esss, first, floor, *_effort(chain)), fidelity)


def _pools(chain: Chain, first: Rules, fidelity: float) -> Iterator[tuple[float, Pool]]:
    best = 0.0
    for budget in (first.budget, 4 * first.budget, math.inf):
        rules = first._replace(budget=budget)
        pool = frontier(chain, rules)
        if not len(pool):
            continue
        if pool.table[FIDELITY].max() <= best:
            return
        best = pool.table[FIDELITY].max()
        # Nothing is built on these, so they need no thinning.
        last = [_undistilled(chain, rules)] if best >= fidelity - MARGIN * chain.noisy - 1e-12 else []
        if last and not rules.esss:
            allowed = _can_distill(chain, pool.table[:, :, None], pool.table[:, None, :], rules)
            last.append(distillations(chain, pool, pool, *allowed.nonzero()))
        yield budget, merged([pool, *last])


def _effort(chain: Chain) -> tuple[int, int, int]:
    """Rules.size, every_pivot and measures. Each stretch of unlike hops needs its own frontier, so these get less."""
    hops = len(chain.hops)
    alike = len(set(chain.hops)) == 1 and len(set(chain.sites[1:-1])) <= 1
    if hops > 4 and not alike:
        return 16 if chain.noisy or hops > 16 else 36, 2, 2
    if chain.noisy:  # the estimates are too rough for fine steps
        return 24, 4, 4
    if alike:
        return 120 if hops <= 5 else 56, 4, 4
    return 40, 4, 4


@lru_cache(maxsize=2048)
def _slowest_link(chain: Chain) -> float:
    return float(links(chain).table[PEAK_LOAD].max())


@lru_cache(maxsize=2048)
def frontier(chain: Chain, rules: Rules) -> Pool:
    pool = _thinned(chain, _undistilled(chain, rules), rules)[0]
    if not rules.distills:
        return pool.built()
    return (_pumped(chain, pool, rules) if rules.esss else _distilled_freely(chain, pool, rules)).built()


def _undistilled(chain: Chain, rules: Rules) -> Pool:
    """Every recipe that ends in a link or a swap."""
    hops = len(chain.hops)
    if hops == 1:
        return links(chain)
    # The pivot only decides which stretches can be distilled, so a long chain loses little by halving.
    pivots = list(range(1, hops)) if hops <= rules.every_pivot else [hops // 2]
    if rules.every_pivot < hops < 2 * rules.every_pivot and hops % 2:
        pivots = [hops // 2, hops // 2 + 1]
    pools = []
    for at in pivots:
        left = frontier(chain.part(0, at), rules)
        # Nothing makes an entangled pair out of a separable one, so the rest is not worth distilling.
        hopeless = len(left) and left.table[FIDELITY].max() < rules.floor
        right = frontier(chain.part(at, hops), rules._replace(distills=False) if hopeless else rules)
        pools.append(swaps(chain, at, left, right, rules.budget, rules.esss))
    pool = merged(pools)
    if chain.brief and len(pool):
        pool = pool.take((pool.table[SUCCESS] >= min(RAREST_SUCCESS, pool.table[SUCCESS].max())).nonzero()[0])
    return pool


def costs(table: Floats) -> Floats:
    """Per pair made, a row each: the busiest site's load, all sites', and all with the left or the right end scarce."""
    peak, total, left, right = table[PEAK_LOAD], table[TOTAL_LOAD], table[LEFT_LOAD], table[RIGHT_LOAD]
    per_pair: Floats = np.array((peak, total, total + 2 * left, total + 2 * right)) / table[SUCCESS]
    return per_pair


def _pumped(chain: Chain, pool: Pool, rules: Rules) -> Pool:
    """Pumping, and nested pumping: what one level has pumped is the next one's fresh pair."""
    fresh = np.arange(len(pool))
    for _ in range(_NESTINGS):
        found, pumped, columns = [pool], pool, fresh
        for _ in range(_PUMPS):
            allowed = _can_distill(chain, pumped.table[:, columns], pool.table[:, fresh], rules)
            columns, fresh = columns[allowed], fresh[allowed]
            if not len(fresh):
                break
            pumped, columns = distillations(chain, pumped, pool, columns, fresh), np.arange(len(fresh))
            found.append(pumped)
        if len(found) == 1:
            break
        known = len(pool)
        pool, kept = _thinned(chain, merged(found), rules)
        fresh = (kept >= known).nonzero()[0]
    return pool


def _distilled_freely(chain: Chain, pool: Pool, rules: Rules) -> Pool:
    """Any recipe with any other, round after round, for as long as that adds to the frontier."""
    new = np.ones(len(pool), dtype=bool)
    for _ in range(_NOISY_ROUNDS if chain.noisy else _ROUNDS):
        allowed = _can_distill(chain, pool.table[:, :, None], pool.table[:, None, :], rules)
        i, j = (allowed & (new[:, None] | new)).nonzero()
        if not len(i):
            break
        known = len(pool)
        pool, kept = _thinned(chain, merged([pool, distillations(chain, pool, pool, i, j)]), rules)
        new = kept >= known
    return pool


def _can_distill(chain: Chain, kept: Floats, spent: Floats, rules: Rules) -> NDArray[np.bool_]:
    room = (spent[LEFT_NEED] < chain.sites[0].qubits) & (spent[RIGHT_NEED] < chain.sites[-1].qubits)
    allowed: NDArray[np.bool_] = room & (spent[FIDELITY] > 0.5) & (kept[FIDELITY] > 0.5)
    allowed &= kept[PEAK_LOAD] + spent[PEAK_LOAD] <= rules.budget
    allowed &= kept[LINKS] + spent[LINKS] <= min(_MOST_LINKS, _MOST_LINKS_PER_HOP * len(chain.hops))
    if chain.brief:
        allowed &= kept[SUCCESS] * spent[SUCCESS] >= RAREST_SUCCESS
    return allowed


def _thinned(chain: Chain, pool: Pool, rules: Rules) -> tuple[Pool, Indices]:
    """The pool's frontier, and the columns that it came from."""
    table = pool.table
    if not len(pool):
        return pool, np.arange(0)
    usable = table[FIDELITY] >= rules.floor
    # A refusal names the best fidelity, however poor; and links alone fit any budget and any node.
    plain = (table[FIDELITY] - table[LINKS]).argmax()
    usable[table[FIDELITY].argmax()] = usable[plain] = True
    columns = usable.nonzero()[0]
    if len(columns) < len(pool):
        table = table.take(columns, axis=1)
    spare = np.minimum(chain.sites[0].qubits - table[LEFT_NEED], chain.sites[-1].qubits - table[RIGHT_NEED])
    greed = np.maximum(_SPARE_CLASSES - 1 - spare, 0).astype(np.intp)
    log_costs = np.log(costs(table)[: 1 if len(chain.hops) == 1 else 2 if rules.esss else rules.measures])
    log_costs -= log_costs.min(axis=1, keepdims=True)
    merit = table[FIDELITY] - 1e-12 * log_costs[:2].sum(axis=0)
    step = max(_SAME_COST, log_costs[0, merit.argmax()] / rules.size)
    while True:
        kept = _undominated((log_costs / step).astype(np.intp), greed, merit)
        columns = columns[kept]
        if len(columns) <= rules.size * 1.25:
            return pool.take(columns), columns
        log_costs, greed, merit = log_costs[:, kept], greed[kept], merit[kept]
        step *= (len(columns) / rules.size) ** 1.5


def _undominated(cost_bins: Indices, greed: Indices, merit: Floats) -> Indices:
    """The best of each cell of (measure, greed, cost), if it beats every cell that is no greedier and no dearer."""
    measures, width = len(cost_bins), int(cost_bins.max()) + 2
    # Row and column 0 stay empty, so that every cell has one before it.
    shape = measures, _SPARE_CLASSES + 1, width
    cells = (cost_bins + (greed + 1) * width + (np.arange(measures) * shape[1] * width + 1)[:, None]).ravel()
    merits = np.concatenate([merit] * measures)
    best = np.zeros(math.prod(shape))
    np.maximum.at(best, cells, merits)
    reached = np.maximum.accumulate(np.maximum.accumulate(best.reshape(shape), axis=1), axis=2).ravel()
    winners = (merits == best[cells]).nonzero()[0]
    first = np.full(len(best), len(merit))
    np.minimum.at(first, cells[winners], winners % len(merit))
    better = best[width:] > np.maximum(reached[width - 1 : -1], reached[:-width]) + _LEAST_GAIN
    return np.bincount(first[width:][better]).nonzero()[0]

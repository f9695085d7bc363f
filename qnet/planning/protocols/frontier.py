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

from .chain import Chain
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

MOST_LINKS_PER_HOP = 64
MARGIN = 0.06  # how far short windows can lift a noisy recipe's fidelity above its estimate
_MOST_LINKS = 2048
_SPARE_CLASSES = 4  # recipes that leave this many qubits spare, or more, are not told apart by that
_SAME_COST = 0.04
_LEAST_GAIN = 1e-7
_PUMPS = 4
_NESTINGS = 3
_ROUNDS = 6


class Rules(NamedTuple):
    esss: bool  # the same fidelity is asked of both sides of a swap, and distillation pumps with copies of one recipe
    budget: float  # the most slots of any one site
    floor: float  # the least fidelity that is of any use
    size: int  # the most recipes in a frontier


def rising_pools(chain: Chain, esss: bool, fidelity: float) -> Iterator[tuple[float, Pool]]:
    """The chain's recipes within ever larger budgets, so that an easy demand is spared deep distillation."""
    slowest = max(_slowest_link(chain.part(at, at + 1)) for at in range(len(chain.hops)))
    # A power of two, so that like chains get the same budgets and share their frontiers.
    first = 2.0 ** math.ceil(math.log2(2 * slowest + max(site.swap_slots for site in chain.sites)))
    kinds = len(set(chain.hops)) if len(set(chain.sites)) == 1 else len(chain.hops)
    size = (24 if kinds <= 3 else 16) if chain.noisy else 64 if kinds <= 4 else 32 if kinds <= 16 else 20
    best = 0.0
    for budget in (first, 4 * first, math.inf):
        rules = Rules(esss, budget, 0.45 if fidelity >= 0.5 else 0.0, size)
        pool = frontier(chain, rules)
        if not len(pool):
            continue
        if pool.table[FIDELITY].max() <= best:
            return
        best = pool.table[FIDELITY].max()
        # Nothing is built on these, so they need no thinning.
        last = [_undistilled(chain, rules)] if best >= fidelity - MARGIN * chain.noisy - 1e-12 else []
        if last and not esss:
            allowed = _can_distill(chain, pool.table[:, :, None], pool.table[:, None, :], rules)
            last.append(distillations(chain, pool, pool, *allowed.nonzero()))
        yield budget, merged([pool, *last])


@lru_cache(maxsize=2048)
def _slowest_link(chain: Chain) -> float:
    return float(links(chain).table[PEAK_LOAD].max())


@lru_cache(maxsize=2048)
def frontier(chain: Chain, rules: Rules) -> Pool:
    pool = _thinned(chain, _undistilled(chain, rules), rules)[0]
    return _pumped(chain, pool, rules) if rules.esss else _distilled_freely(chain, pool, rules)


def _undistilled(chain: Chain, rules: Rules) -> Pool:
    """Every recipe that ends in a link or a swap."""
    hops = len(chain.hops)
    if hops == 1:
        return links(chain)
    # The pivot only decides which stretches can be distilled, so a long chain loses little by halving.
    pivots = range(1, hops) if hops <= 4 else sorted({hops // 2, (hops + 1) // 2}) if hops <= 7 else [hops // 2]
    sides = [(at, frontier(chain.part(0, at), rules), frontier(chain.part(at, hops), rules)) for at in pivots]
    return merged([swaps(chain, at, left, right, rules.budget, rules.esss) for at, left, right in sides])


def costs(table: Floats) -> Floats:
    """Per pair made, a row each: the busiest site's load, all sites', and all with the left or the right end scarce."""
    total = table[TOTAL_LOAD]
    return (
        np.array((table[PEAK_LOAD], total, total + 2 * table[LEFT_LOAD], total + 2 * table[RIGHT_LOAD]))
        / table[SUCCESS]
    )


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
    for _ in range(_ROUNDS):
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
    allowed = (
        room & (spent[FIDELITY] > 0.5) & (kept[FIDELITY] > 0.5) & (kept[PEAK_LOAD] + spent[PEAK_LOAD] <= rules.budget)
    )
    return allowed & (kept[LINKS] + spent[LINKS] <= min(_MOST_LINKS, MOST_LINKS_PER_HOP * len(chain.hops)))


def _thinned(chain: Chain, pool: Pool, rules: Rules) -> tuple[Pool, Indices]:
    """The pool's frontier, and the columns that it came from."""
    table = pool.table
    if not len(pool):
        return pool, np.arange(0)
    usable = table[FIDELITY] >= rules.floor
    # A refusal names the best fidelity, however poor; and links alone fit any budget and any node.
    usable[[table[FIDELITY].argmax(), (table[FIDELITY] - table[LINKS]).argmax()]] = True
    useful = usable.nonzero()[0]
    if len(useful) < len(pool):
        table = table.take(useful, axis=1)
    spare = np.minimum(chain.sites[0].qubits - table[LEFT_NEED], chain.sites[-1].qubits - table[RIGHT_NEED])
    greed = np.maximum(_SPARE_CLASSES - 1 - spare, 0).astype(np.intp)
    log_costs = np.log(costs(table)[: 1 if len(chain.hops) == 1 else 2 if rules.esss else 4])
    log_costs -= log_costs.min(axis=1, keepdims=True)
    merit = table[FIDELITY] - 1e-12 * log_costs[:2].sum(axis=0)
    step = _SAME_COST
    while True:
        kept = _undominated((log_costs / step).astype(np.intp), greed, merit)
        useful = useful[kept]
        if len(useful) <= rules.size:
            return pool.take(useful), useful
        log_costs, greed, merit = log_costs[:, kept], greed[kept], merit[kept]
        step *= max(1.3, len(useful) / rules.size)


def _undominated(cost_bins: Indices, greed: Indices, merit: Floats) -> Indices:
    """The best of each cell of (measure, greed, cost), if it beats every cell that is no greedier and no dearer."""
    measures, width = len(cost_bins), int(cost_bins.max()) + 2
    # Row and column 0 stay empty, so that every cell has one before it.
    shape = measures, _SPARE_CLASSES + 1, width
    cells = (cost_bins + (greed + 1) * width + (np.arange(measures) * shape[1] * width + 1)[:, None]).ravel()
    merits = np.tile(merit, measures)
    best = np.zeros(math.prod(shape))
    np.maximum.at(best, cells, merits)
    reached = np.maximum.accumulate(np.maximum.accumulate(best.reshape(shape), axis=1), axis=2).ravel()
    winners = (merits == best[cells]).nonzero()[0]
    cells, first = np.unique(cells[winners], return_index=True)
    better = best[cells] > np.maximum(reached[cells - 1], reached[cells - width]) + _LEAST_GAIN
    return np.flatnonzero(np.bincount(winners[first[better]] % len(merit)))

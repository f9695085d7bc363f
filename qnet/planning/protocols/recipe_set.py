"""Many recipes for one stretch of a chain, with estimates of what each yields and costs, combined as arrays.

The estimates know no layout. Without noise the fidelity is exact; with noise it takes typical windows and waits.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from . import bell, recipe
from .chain import TYPICAL_WINDOW, Chain, Site
from .recipe import Recipe

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

_NEVER = 1e-100  # added to a chance, which costs are divided by

# The rows of a set's table. X, Y and Z are the pair's correlations. A load is slots of a site's time, as in
# Draft.loads: at each end, at the busiest site, and summed. A need is qubits at an end. LINKS counts link operations.
X, Y, Z, FIDELITY, SUCCESS, LEFT_LOAD, RIGHT_LOAD, PEAK_LOAD, TOTAL_LOAD, LEFT_NEED, RIGHT_NEED, LINKS = range(12)


@dataclass(frozen=True)
class RecipeSet:
    """Recipes with their estimates. A recipe's tree is only built when it is asked for, which few ever are."""

    table: Floats  # a column for each recipe
    recipe: Callable[[int], Recipe]  # by column

    def __len__(self) -> int:
        return int(self.table.shape[1])

    def take(self, columns: Indices) -> "RecipeSet":
        return RecipeSet(self.table.take(columns, axis=1), lambda column: self.recipe(columns[column]))

    def built(self) -> "RecipeSet":
        """With all its recipes made, so that the larger sets that it came from can be freed."""
        return RecipeSet(self.table, [self.recipe(column) for column in range(len(self))].__getitem__)


def merged(sets: Sequence[RecipeSet]) -> RecipeSet:
    def find(column: int) -> Recipe:
        for recipes in sets:
            if column < len(recipes):
                break
            column -= len(recipes)
        return recipes.recipe(column)

    return RecipeSet(np.concatenate([recipes.table for recipes in sets], axis=1), find)


def links(chain: Chain) -> RecipeSet:
    """Each capability of a chain of one hop."""
    (hop,), (left, right) = chain.hops, chain.sites
    columns = []
    for fidelity, rate in hop.capabilities:
        window = chain.typical_window(0, rate)
        state, attempting = bell.werner(fidelity), window * chain.slot - hop.preparation
        for site in chain.sites:
            choices = (False, True) if site.storage else (False,)
            state = max((_held(state, site, stored, attempting) for stored in choices), key=math.fsum)
        load, success = float(window), 1.0
        if chain.short_window:
            success = chain.chance(0, rate, window)
        elif hop.geometric:
            # Windows are chosen later, so a link's chance is counted as time, and not against the whole protocol.
            load *= math.expm1(-TYPICAL_WINDOW) / math.expm1(-rate * attempting)
        loads = load / left.lanes, load / right.lanes
        columns.append((*state, bell.fidelity_of(state), success, *loads, max(loads), math.fsum(loads), 1, 1, 1))
    return RecipeSet(np.array(columns).T, lambda column: recipe.link(hop.capabilities[column]))


def swaps(chain: Chain, pivot: int, left: RecipeSet, right: RecipeSet, budget: float, equal: bool) -> RecipeSet:
    """Every recipe on the left with every one on the right. If `equal`, both count as the worse of the two."""
    site = chain.sites[pivot]
    gate = site.swap_slots * site.hardware.exclusive
    fits = np.add.outer(left.table[RIGHT_LOAD], right.table[LEFT_LOAD]) <= budget - gate
    fits &= np.minimum.outer(left.table[RIGHT_NEED], right.table[LEFT_NEED]) < site.qubits
    i, j = fits.nonzero()
    a, b = left.table.take(i, axis=1), right.table.take(j, axis=1)
    if equal:
        a[:FIDELITY] = b[:FIDELITY] = np.where(a[FIDELITY] < b[FIDELITY], a[:FIDELITY], b[:FIDELITY])
    state = bell.swapped(_state(a), _state(b), site.hardware)
    if site.lanes == 1:
        state = _waited(state, site, (a[RIGHT_LOAD] + b[LEFT_LOAD]) * (chain.slot / 2))
    peak = np.maximum(np.maximum(a[PEAK_LOAD], b[PEAK_LOAD]), a[RIGHT_LOAD] + b[LEFT_LOAD] + gate)
    loads = a[LEFT_LOAD], b[RIGHT_LOAD], peak, a[TOTAL_LOAD] + b[TOTAL_LOAD] + gate
    success = a[SUCCESS] * b[SUCCESS] * site.hardware.swap_success + _NEVER
    rows = *state, bell.fidelity_of(state), success, *loads, a[LEFT_NEED], b[RIGHT_NEED]
    table = np.array((*rows, a[LINKS] + b[LINKS]))
    return RecipeSet(table, lambda column: recipe.swap(left.recipe(i[column]), right.recipe(j[column])))


def distillations(chain: Chain, kept: RecipeSet, spent: RecipeSet, i: Indices, j: Indices) -> RecipeSet:
    """Column i[k] of `kept` with column j[k] of `spent`, for each k."""
    left, right = chain.sites[0], chain.sites[-1]
    a, b = kept.table.take(i, axis=1), spent.table.take(j, axis=1)
    wait = b[PEAK_LOAD] * chain.slot
    first = _waited(_waited(_state(a), left, wait), right, wait)
    state, chance = bell.distilled(first, _state(b), left.hardware, right.hardware, chain.method(0, -1))
    table = a + b
    table[X], table[Y], table[Z], table[FIDELITY] = *state, bell.fidelity_of(state)
    table[SUCCESS] = a[SUCCESS] * b[SUCCESS] * (chance if chain.fallible else 1.0) + _NEVER
    table[LEFT_NEED:LINKS] = np.maximum(a[LEFT_NEED:LINKS], b[LEFT_NEED:LINKS] + 1)
    for site, row in ((left, LEFT_LOAD), (right, RIGHT_LOAD)):
        if site.hardware.exclusive:
            table[[row, TOTAL_LOAD]] += max(left.distill_slots, right.distill_slots)
            table[PEAK_LOAD] = np.maximum(table[PEAK_LOAD], table[row])
    return RecipeSet(table, lambda column: recipe.distill(kept.recipe(i[column]), spent.recipe(j[column])))


def _state(table: Floats) -> bell.State[Floats]:
    return table[X], table[Y], table[Z]


def _held(state: bell.State[float], site: Site, stored: bool, seconds: float) -> bell.State[float]:
    """After a link's own window at one of its ends."""
    moved = 1 - site.hardware.move_error * stored
    dephasing, relaxation = bell.decay_rates(site.hardware, stored)
    return bell.decayed(state, moved * math.exp(-dephasing * seconds), moved * math.exp(-relaxation * seconds))


def _waited(state: bell.State[Floats], site: Site, seconds: Floats) -> bell.State[Floats]:
    """After one end has waited, in the better kind of qubit, while its site made other links."""
    rates = [bell.decay_rates(site.hardware, stored=False)] if site.comm > 1 or not site.storage else []
    if site.storage:
        dephasing, relaxation = bell.decay_rates(site.hardware, stored=True)
        rates.append((dephasing + site.attempt_rate / (site.hardware.dephasing_attempts or math.inf), relaxation))
    dephasing, relaxation = min(rates)
    if not dephasing and not relaxation:
        return state
    return bell.decayed(state, np.exp(-dephasing * seconds), np.exp(-relaxation * seconds))

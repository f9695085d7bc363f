"""From a chain's recipes to the few drafts that are worth offering for a goal."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from operator import itemgetter

import numpy as np

from .chain import Chain
from .draft import Draft
from .frontier import MARGIN, by_rising_budget, costs
from .layout import LayoutStyle
from .recipe_set import FIDELITY, LEFT_LOAD, LINKS, RIGHT_LOAD, SUCCESS, Floats, Indices, RecipeSet
from .tuning import Goal, Measure, Tuner, busiest

MOST_DRAFTS = 6
_MEASURES: tuple[Measure, ...] = busiest, math.fsum  # as the first two rows of `costs`
# What else may be scarce: all the relays together, the first and the last relay, and each end.
_BOTTLENECKS: tuple[Measure, ...] = (lambda loads: math.fsum(loads[1:-1]), *map(itemgetter, (1, -2, 0, -1)))
_TRIES = 8  # recipes, for one measure and budget
_BEST_FIDELITY_SIZES = 3  # recipes of so many different numbers of links are tried for the best fidelity
_WORTH_MORE_INSTANCES = 0.9  # short windows must take less than this share of the qubit time
_MOST_EXTRA = 1.3  # a trade-off may take this many times the least total load


@lru_cache(maxsize=512)
def drafts_for(chain: Chain, goal: Goal, esss: bool) -> tuple[Draft, ...] | float:
    """Drafts that meet the goal, best first; or else the best fidelity that a draft has."""
    found, best_fidelity = _found(chain, goal, esss)
    total = partial(goal.cost, measure=math.fsum)
    if not found or _may_gain_from_short_windows(min(found, key=total)):
        for shortened in chain.with_short_windows():
            more, reached = _found(shortened, goal, esss)
            best_fidelity = max(best_fidelity, reached)
            if more:
                limit = _WORTH_MORE_INSTANCES * min(map(total, found), default=math.inf)
                found += [draft for draft in more if total(draft) <= limit]
                # Tuning lengthens these windows anyway. Only distillation gains from starting at longer ones.
                if not any(map(_distills, more)):
                    break
    return _trade_offs(found, goal, esss) if found else best_fidelity


def _distills(draft: Draft) -> bool:
    return any(step.kind == "distill" for step in draft.steps)


def _may_gain_from_short_windows(draft: Draft) -> bool:
    """Short windows leave younger pairs, which may need no distillation. They may also suit links that often fail."""
    return _distills(draft) or draft.success < 0.5 ** len(draft.chain.hops)


def _found(chain: Chain, goal: Goal, esss: bool) -> tuple[list[Draft], float]:
    """Drafts that meet the goal, and if there is none the best fidelity that was seen."""
    found: list[Draft] = []
    best_fidelity = 0.0
    for budget, recipes in by_rising_budget(chain, esss, goal.fidelity):
        if chain.noisy or chain.geometric:
            tuners = _Tuners(chain, recipes, goal)
            found += [draft for row, measure in enumerate(_MEASURES) for draft in tuners.cheapest(row, measure)]
            best_fidelity = best_fidelity if found else max(best_fidelity, tuners.best_fidelity)
        else:
            found += _laid_out(chain, recipes, goal, esss)
            best_fidelity = max(best_fidelity, float(recipes.table[FIDELITY].max()))
        # Windows that were cut very short for fidelity's sake can cost more than further distillation.
        if any(max(draft.loads(0)) <= 8 * budget * draft.success for draft in found):
            break
    return found, best_fidelity


def _laid_out(chain: Chain, recipes: RecipeSet, goal: Goal, esss: bool) -> list[Draft]:
    """Where windows are fixed and the estimated fidelities exact: the cheapest recipes by each measure."""
    columns = (recipes.table[FIDELITY] >= goal.fidelity - 1e-12).nonzero()[0]
    if not len(columns):
        return []
    table = recipes.table[:, columns]
    peak, total, left_scarce, right_scarce = costs(table)
    ends = (table[LEFT_LOAD] + table[RIGHT_LOAD]) / table[SUCCESS]
    # Loads are not latencies, so a few of the least peak load are laid out, unless that takes long.
    chosen = np.argsort(peak + 1e-3 * total, kind="stable")[: 4 if table[LINKS].min() <= 12 else 2].tolist()
    for cost in (total,) if esss else (total, total - 0.9 * ends, left_scarce, right_scarce):
        chosen.append(int((cost + 1e-3 * peak).argmin()))
    if goal.promise and goal.promise.jitter is not None:
        chosen.append(int((peak * np.sqrt(1.01 - table[SUCCESS])).argmin()))
    distinct = dict.fromkeys(recipes.recipe(columns[index]) for index in chosen)
    windows = {
        (at, rate): chain.window(at, 1 / rate) for at, hop in enumerate(chain.hops) for _, rate in hop.capabilities
    }
    return [
        Draft(chain, recipe, LayoutStyle(odd), windows) for recipe in distinct for odd in (False, True)[: recipe.hops]
    ]


class _Tuners:
    """Where fidelities are only estimates: recipes are tried by rising cost, each with its best windows."""

    def __init__(self, chain: Chain, recipes: RecipeSet, goal: Goal) -> None:
        self._chain, self._pool, self._goal = chain, recipes, goal
        self._costs = costs(recipes.table)
        self._best_columns = best_fidelity_columns(recipes.table)
        self._tuners: dict[int, Tuner] = {}

    @property
    def best_fidelity(self) -> float:
        return max(self._tuner(column).best_fidelity_draft().fidelity for column in self._best_columns)

    def cheapest(self, row: int, measure: Measure) -> Iterator[Draft]:
        """The cheapest draft by this measure, which that row of `costs` estimates, if there is any."""
        estimates, goal = self._pool.table[FIDELITY], self._goal
        columns = pareto_columns(self._costs[row] + 1e-3 * self._costs[1 - row], estimates).tolist()
        best: tuple[float, Draft, Tuner] | None = None
        needed, tries = goal.fidelity - MARGIN * self._chain.noisy - 1e-12, 0
        for column in dict.fromkeys([*columns, *self._best_columns]):
            # Those of the best fidelity are always tried, since a refusal names that fidelity as one to ask for.
            if (estimates[column] < needed or tries >= _TRIES) and (best or column not in self._best_columns):
                continue
            tuner = self._tuner(column)
            if best and tuner.least_cost(measure) >= best[0]:
                break
            tries += 1
            draft = tuner.tuned(measure)
            if draft is None:
                needed = estimates[column] + 0.8 * (goal.fidelity - tuner.best_fidelity_draft().fidelity)
            elif best is None or goal.cost(draft, measure) < best[0]:
                best = goal.cost(draft, measure), draft, tuner
        if best:
            yield best[2].refined(best[1], measure)

    def _tuner(self, column: int) -> Tuner:
        if column not in self._tuners:
            success = float(self._pool.table[SUCCESS, column])
            self._tuners[column] = Tuner(self._chain, self._pool.recipe(column), success, self._goal)
        return self._tuners[column]


def best_fidelity_columns(table: Floats) -> list[int]:
    """The best recipe of several sizes, the smallest among them, because estimates overrate distillation."""
    by_size: dict[float, int] = {}
    order = np.argsort(-table[FIDELITY], kind="stable")
    for size, column in zip(table[LINKS, order].tolist(), order.tolist(), strict=True):
        by_size.setdefault(size, column)
    return [*list(by_size.values())[:_BEST_FIDELITY_SIZES], by_size[min(by_size)]]


def pareto_columns(cost: Floats, fidelity: Floats) -> Indices:
    """By rising cost, the columns of a better fidelity than any before."""
    order = np.lexsort((-fidelity, cost))
    rising = fidelity[order]
    return order[rising > np.concatenate(([-1.0], np.maximum.accumulate(rising)[:-1] + 1e-12))]


def _trade_offs(found: list[Draft], goal: Goal, esss: bool) -> tuple[Draft, ...]:
    """The best draft by each thing that can be scarce. Where instances can fail, qubit time comes first."""
    total, peak = partial(goal.cost, measure=math.fsum), partial(goal.cost, measure=busiest)

    def latency(draft: Draft) -> float:
        return draft.ready * goal.repetitions(draft.success)

    def best(drafts: list[Draft], by: Callable[[Draft], float]) -> Draft:
        if len(drafts) == 1:
            return drafts[0]
        return min(drafts, key=lambda draft: (by(draft), total(draft), latency(draft)))

    found = list(dict.fromkeys(found))
    chosen = [best(found, by) for by in ((total, peak, latency) if goal.promise else (latency, peak, total))]
    if not esss:
        first, limit = chosen[0], _MOST_EXTRA * min(map(total, found))
        affordable = [draft for draft in found if total(draft) <= limit]
        others = [best(affordable, partial(goal.cost, measure=measure)) for measure in _BOTTLENECKS]
        mirrored = first.restyled(LayoutStyle(not first.style.odd_first))
        spare_storage = first.restyled(LayoutStyle(first.style.odd_first, spare_storage=True))
        chosen += [mirrored] if goal.met_by(mirrored) and mirrored.ready <= _MOST_EXTRA * first.ready else []
        chosen += others
        if spare_storage.storage_qubits < first.storage_qubits and goal.met_by(spare_storage):
            return (*_distinct(chosen)[: MOST_DRAFTS - 1], spare_storage)
    return tuple(_distinct(chosen)[:MOST_DRAFTS])


def _distinct(drafts: list[Draft]) -> list[Draft]:
    by_spans: dict[frozenset[object], Draft] = {}
    for draft in dict.fromkeys(drafts):
        by_spans.setdefault(frozenset(draft.spans), draft)
    return list(by_spans.values())

"""The protocol search for adaptive windows: which recipe to run, with which cutoff, in windows of which length.

The frontier suggests a few recipes. Short Monte Carlo trials rank them by pairs per second, and a longer one, with
other random numbers, measures the best. None of that depends on the demand's rate, so it is cached. The rate then
picks the window: a long one wastes less at its end, and a short one is easier to place and spreads pairs more evenly.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qnet.model import Demand, Protocol, Settings, Topology, Window
from qnet.text import plain_number

from ..interfaces import Path, ProtocolSearch, Refusal
from ..provisioning.promise import Promise
from ..resources.cycles import divisors, everyday_cycle, usual_limit
from .chain import Chain, along, chain_of, slots
from .draft import Draft, on_path
from .frontier import by_rising_budget, costs
from .layout import LayoutStyle, PlacedOperation, steps_of
from .recipe import Recipe
from .recipe_set import FIDELITY, RecipeSet
from .rounds import Rounds, Yield
from .selection import best_fidelity_columns, pareto_columns

_TRIAL, _SECOND_TRIAL, _MEASUREMENT, _LONGEST_MEASUREMENT = 600, 2400, 8000, 64_000  # rounds
_MOST_WORK = 3_000_000  # rounds times steps, in one measurement
_WANTED_ERROR = 0.006
_FINALISTS = 3
_LEAST_GOOD = 0.005  # the share of a trial's rounds that must reach the fidelity
_REACHED = 0.02  # a refusal names the fidelity that this share of the rounds reach
_MARGINS = (-0.06, -0.03, -0.015, -0.007, -1e-12, 0.005, 0.012, 0.025)  # of a recipe's estimate over the fidelity
_MOST_PAIRS = 15  # a window that holds more, or this many successful rounds' time, gains nothing by being longer
# How much more of its path's time each offer may take than the cheapest, for the sake of a shorter window. These are
# for an idle path, and shrink as the demand fills it.
_EXTRAS = (0.2, 0.5, 1.5)


class Design(NamedTuple):
    """A round's steps, with the fidelity that its pairs are held to and the windows that it could run in."""

    draft: Draft
    fidelity: float
    windows: tuple[Window, ...]


class _Trial(NamedTuple):
    """A draft, and what a Monte Carlo of it gave."""

    draft: Draft
    rate: float  # pairs per second
    reached: float  # the fidelity of its best few rounds
    waste: float  # the share of its rounds that are too old


class _RoundGoal(NamedTuple):
    """What of a demand decides its rounds."""

    fidelity: float
    hold: int  # slots
    cutoff: float | None  # None: the search chooses


def windowed(chain: Chain, path: Path, demand: Demand, settings: Settings, *, esss: bool) -> list[Protocol] | Protocol:
    """Protocols with windows, best first; or else the round that comes nearest, with the fidelity that it reaches."""
    goal = _goal(demand, settings)
    design = _design(chain, goal, esss)
    if isinstance(design, _Trial):
        return replace(on_path(design.draft, path, goal.hold), fidelity=design.reached)
    return _offered(on_path(design.draft, path, goal.hold), design.fidelity, design.windows, demand, settings)


def in_windows(search: ProtocolSearch) -> ProtocolSearch:
    """The same search, for adaptive windows. A protocol that it gives without a window is run as a round."""

    def windowed_search(topology: Topology, path: Path, demand: Demand, settings: Settings) -> list[Protocol]:
        protocols: list[Protocol] = []
        refusal = None
        for found in search(topology, path, demand, settings):
            try:
                protocols += [found] if found.window else _with_windows(found, topology, demand, settings)
            except Refusal as error:
                refusal = refusal or error
        if refusal and not protocols:
            raise refusal
        return protocols

    return windowed_search


def _with_windows(protocol: Protocol, topology: Topology, demand: Demand, settings: Settings) -> list[Protocol]:
    path, goal = protocol.path, _goal(demand, settings)
    chain = chain_of(topology, path, settings)
    steps = steps_of(protocol, chain, topology)
    trial = Rounds(chain, steps, goal.hold * chain.slot, _SECOND_TRIAL, seed=1)
    if np.mean(trial.fidelity >= goal.fidelity - 1e-12) < _LEAST_GOOD:
        raise Refusal("fidelity", f"rounds of the search's protocol reach {_reached(trial):.3f}, not {goal.fidelity:g}")
    return _offered(replace(protocol, hold=goal.hold), *_measured(chain, steps, goal), demand, settings)


def _goal(demand: Demand, settings: Settings) -> _RoundGoal:
    return _RoundGoal(demand.fidelity, slots(demand.hold_time, settings.slot), demand.cutoff or None)


def _offered(
    protocol: Protocol, fidelity: float, windows: Sequence[Window], demand: Demand, settings: Settings
) -> list[Protocol]:
    promise, slot = Promise.of(demand, settings), settings.slot
    spans = {window: (window.slots + protocol.hold) * slot for window in windows}
    loads = {window: promise.window_rate(window, slot) * span for window, span in spans.items()}
    least = min(loads.values())
    if least > 1 + 1e-9:
        raise promise.window_shortfall(spans, slot, f"at fidelity {demand.fidelity:.12g} {along(protocol.path)}")
    limits = (min(1.0, least * (1 + extra * max(0.0, 1 - least))) + 1e-9 for extra in _EXTRAS)
    chosen = (next(each for each in windows if loads[each] <= limit) for limit in limits)
    return [
        Protocol(protocol.ops, fidelity, 1 - window.pair_counts[0], hold=protocol.hold, window=window)
        for window in dict.fromkeys(chosen)
    ]


@lru_cache(maxsize=1024)
def _design(chain: Chain, goal: _RoundGoal, esss: bool) -> Design | _Trial:
    trials: dict[Recipe, _Trial] = {}
    for estimated in (chain, *chain.with_short_windows()):
        for _, recipes in by_rising_budget(estimated, esss, goal.fidelity):
            before = max((trial.rate for trial in trials.values()), default=0.0)
            for recipe in _candidates(recipes, goal.fidelity, best_fidelity=not before):
                if recipe not in trials:
                    trials[recipe] = _first_trial(_laid_out(chain, recipe), goal)
            best = max(trials.values(), key=lambda trial: trial.rate)
            # A larger budget only adds deeper distillation, which is slower than any round that seldom fails.
            if best.rate and (best.rate == before or best.waste < 0.25):
                break
        # The usual estimates assume long waits. Where most rounds grow too old, those for short ones may know better.
        if trials and (best := max(trials.values(), key=lambda trial: trial.rate)).rate and best.waste < 0.5:
            break
    ranked = sorted((trial for trial in trials.values() if trial.rate), key=lambda trial: -trial.rate)
    if not ranked:
        nearest = max(trials.values(), key=lambda trial: trial.reached, default=None)
        if nearest is None or nearest.reached >= goal.fidelity:
            raise _too_seldom(goal)
        return nearest
    count = min(_SECOND_TRIAL, max(_TRIAL, _MOST_WORK // 20 // len(ranked[0].draft.steps)))
    finalists = [trial.draft for trial in ranked[:_FINALISTS] if trial.rate >= 0.85 * ranked[0].rate]
    tried: dict[str, _Trial] = {}  # by layout, since two styles often give the same

    def best_of(drafts: list[Draft]) -> _Trial:
        for draft in drafts:
            if (layout := repr(draft.steps)) not in tried:
                tried[layout] = _try(draft, goal, count)
        return max(tried.values(), key=lambda trial: trial.rate)

    leading = best_of([*finalists, *(each.restyled(each.style._replace(odd_first=True)) for each in finalists)]).draft
    # More moves to storage take time, so they can only help if rounds grow too old.
    spares = (False, True) if tried[repr(leading.steps)].waste else (True,)
    best = best_of([leading.restyled(LayoutStyle(leading.style.odd_first, spare)) for spare in spares])
    draft = best.draft if best.rate else ranked[0].draft
    return Design(draft, *_measured(chain, draft.steps, goal))


def _candidates(recipes: RecipeSet, fidelity: float, *, best_fidelity: bool) -> Iterator[Recipe]:
    """The cheapest recipes whose estimates lie near the fidelity, and if asked for those of the best estimates."""
    estimates, (peak, total, *_) = recipes.table[FIDELITY], costs(recipes.table)
    for cost, margins in ((peak + 1e-3 * total, _MARGINS), (total, _MARGINS[3:6])):
        columns = pareto_columns(cost, estimates)
        places = np.searchsorted(estimates[columns], [fidelity + margin for margin in margins])
        yield from (recipes.recipe(columns[place]) for place in places if place < len(columns))
    if best_fidelity and estimates.max() < fidelity + _MARGINS[-1]:
        yield from map(recipes.recipe, best_fidelity_columns(recipes.table))


def _laid_out(chain: Chain, recipe: Recipe) -> Draft:
    """The slots only fix the order and the qubits, so each link gets its mean time."""
    lengths = {
        (at, rate): chain.window(at, 1 / rate) for at, hop in enumerate(chain.hops) for _, rate in hop.capabilities
    }
    return Draft(chain, recipe, LayoutStyle(swap_in_place=True), lengths)


def _reached(rounds: Rounds) -> float:
    return float(np.sort(rounds.fidelity)[-math.ceil(_REACHED * len(rounds.fidelity))])


def _first_trial(draft: Draft, goal: _RoundGoal) -> _Trial:
    """A recipe that just misses the fidelity may reach it if it saves the moves to storage."""
    trial = _try(draft, goal, _TRIAL)
    saving = math.fsum(
        draft.chain.sites[at].hardware.move_error for step in draft.steps if step.kind == "link" for at in step.sites
    )
    if trial.waste < 0.5 or not saving or trial.reached + saving / 2 < goal.fidelity:
        return trial
    spare_storage = _try(draft.restyled(LayoutStyle(spare_storage=True)), goal, _TRIAL)
    return max(trial, spare_storage, key=lambda each: (each.rate, each.reached))


def _try(draft: Draft, goal: _RoundGoal, count: int) -> _Trial:
    rounds = Rounds(draft.chain, draft.steps, goal.hold * draft.chain.slot, count, seed=1)
    good = float(np.mean(rounds.fidelity >= goal.fidelity - 1e-12))
    if good < _LEAST_GOOD:
        return _Trial(draft, 0.0, _reached(rounds), 1.0)
    if goal.cutoff:
        rate = rounds.throughput(goal.fidelity, goal.cutoff).rate
    else:
        rate = rounds.best_throughput(goal.fidelity, choices=4 if good < 0.98 else 0).rate
    return _Trial(draft, rate, _reached(rounds), 1 - good)


def _measured(chain: Chain, steps: Sequence[PlacedOperation], goal: _RoundGoal) -> tuple[float, tuple[Window, ...]]:
    """The fidelity to hold pairs to, and the windows by rising length."""
    hold, most = goal.hold * chain.slot, max(_SECOND_TRIAL, min(_LONGEST_MEASUREMENT, _MOST_WORK // len(steps)))
    rounds = Rounds(chain, steps, hold, min(_MEASUREMENT, most), seed=2)
    # Without noise every round has the same fidelity, which may be more than was asked.
    fidelity = goal.fidelity if chain.noisy else max(goal.fidelity, float(rounds.fidelity.min()))
    cutoff = goal.cutoff or rounds.best_throughput(fidelity, choices=10).cutoff
    if not rounds.throughput(fidelity, cutoff).rate:
        raise _too_seldom(goal)
    measured = rounds.yielded(fidelity, cutoff)
    needed = int(len(rounds.fidelity) * (measured.error / _WANTED_ERROR) ** 2)
    if min(needed, most) > 1.5 * len(rounds.fidelity):
        longer = Rounds(chain, steps, hold, min(needed, most), seed=3)
        measured = longer.yielded(fidelity, cutoff) if longer.throughput(fidelity, cutoff).rate else measured
    return fidelity, _windows(measured, goal.hold, chain.slot)


def _too_seldom(goal: _RoundGoal) -> Refusal:
    within = f" within the cutoff of {goal.cutoff:g} s; raise it, or leave it to the planner" if goal.cutoff else ""
    return Refusal("rate", f"hardly any round ends with a pair of fidelity {goal.fidelity:g}{within}")


def _windows(measured: Yield, hold: int, slot: float) -> tuple[Window, ...]:
    """A window and its hold together divide the usual cycles, so such windows can follow each other with no gap."""
    everyday, typical = everyday_cycle(slot), measured.success_time + measured.delay
    spans = [*divisors(everyday), *(everyday << doubling for doubling in range(1, 4))]
    spans = [span for span in spans if hold < span <= usual_limit(slot)]
    # Where even the longest window is shorter than a typical round, the quicker rounds still end in it.
    shortest = min(typical * 0.7, max(typical * 0.1, (max(spans, default=0) - hold) * slot))
    windows: list[Window] = []
    for span in spans:
        seconds = (span - hold) * slot
        if seconds >= shortest and (not windows or span >= 1.2 * (windows[-1].slots + hold)):
            if (window := measured.window(span - hold, slot)).mean_pairs > 1e-6:
                windows.append(window)
            if windows and (window.mean_pairs > _MOST_PAIRS or seconds > _MOST_PAIRS * (typical + measured.pause)):
                break
    if not windows:
        takes = plain_number(typical + hold * slot)
        raise Refusal(
            "rate", f"a round{' with its hold' * (hold > 0)} takes {takes} s, which is too long for any cycle"
        )
    return tuple(windows)

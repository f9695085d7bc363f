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
from qnet.model.protocol import Packet
from qnet.text import plain_number

from ..interfaces import Path, ProtocolSearch, Refusal
from ..provisioning.promise import Promise
from ..resources.cycles import divisors, everyday_cycle, usual_limit
from .chain import Chain, along, chain_of, slots
from .draft import Draft, on_path
from .frontier import by_rising_budget, costs
from .layout import LayoutStyle, PlacedOperation, steps_of
from .packets import PacketGoal, Packets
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
_PACKET_MARGINS = (0.04, 0.06, 0.09, 0.13, 0.2, 0.3)  # likewise; an early pair needs fidelity to spare
_TRIAL_PACKETS, _MEASURED_PACKETS = (400, 40_000), (40_000, 2_000_000)  # wanted, and the most pairs to draw for them
_MOST_PAIRS = 15  # no window is longer than the first that holds this many pairs, or has the time for them
# How much more of its path's time each offer may take than the cheapest, for the sake of a shorter window. These are
# for an idle path, and shrink as the demand fills it.
_EXTRAS = (0.2, 0.5, 1.5)


class _Measurement(NamedTuple):
    """The fidelity that a round's pairs are held to, and the windows that it could run in, by rising length."""

    fidelity: float
    windows: tuple[Window, ...]
    decay_time: float | None  # for how long a packet's early pairs keep the fidelity, if less than its window


class _Trial(NamedTuple):
    """A draft, and what a Monte Carlo of it gave."""

    draft: Draft
    rate: float  # pairs or packets per second
    reached: float  # the fidelity of its best few rounds or packets
    waste: float  # the share of its rounds that are too old, or whose pairs are in no packet


class _RoundGoal(NamedTuple):
    """What of a demand decides its rounds."""

    fidelity: float
    hold: int  # slots
    cutoff: float | None  # None: the search chooses
    separation: int  # slots
    packet: PacketGoal | None  # None for single pairs

    @property
    def early_pairs(self) -> int:
        return self.packet.size - 1 if self.packet else 0

    def rounds(self, chain: Chain, steps: Sequence[PlacedOperation], count: int, seed: int) -> Rounds:
        return Rounds(chain, steps, max(self.hold, self.separation) * chain.slot, count, seed)


def windowed(chain: Chain, path: Path, demand: Demand, settings: Settings, *, esss: bool) -> list[Protocol] | Protocol:
    """Protocols with windows, best first; or else the round that comes nearest, with the fidelity that it reaches."""
    goal = _goal(demand, settings)
    _check_storage(chain, path, goal)
    design = _design(chain.for_rounds(goal.early_pairs), goal, esss)
    if isinstance(design, _Trial):
        return replace(on_path(design.draft, path, goal.hold), fidelity=design.reached)
    draft, measured = design
    return _offered(_with_packet(on_path(draft, path, goal.hold), chain, path, goal), measured, demand, settings)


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
    protocol = _with_packet(replace(protocol, hold=goal.hold), chain, path, goal)
    trial = goal.rounds(chain, steps, _SECOND_TRIAL, seed=1)
    if np.mean(trial.fidelity >= goal.fidelity - 1e-12) < _LEAST_GOOD:
        raise Refusal("fidelity", f"rounds of the search's protocol reach {_reached(trial):.3f}, not {goal.fidelity:g}")
    return _offered(protocol, _measured(chain, steps, goal), demand, settings)


def _goal(demand: Demand, settings: Settings) -> _RoundGoal:
    hold, separation = (slots(seconds or 0.0, settings.slot) for seconds in (demand.hold_time, demand.separation))
    packet = PacketGoal(demand.packet_size, demand.packet_window) if demand.packet_size > 1 else None
    return _RoundGoal(demand.fidelity, hold, demand.cutoff or None, separation, packet)


def _check_storage(chain: Chain, path: Path, goal: _RoundGoal) -> None:
    name, has = min(((path[at], chain.sites[at].storage) for at in (0, -1)), key=lambda end: end[1])
    if has < goal.early_pairs:
        raise Refusal(
            "packet",
            f"too few qubits: a packet of {goal.early_pairs + 1} needs `storage_qubits` = {goal.early_pairs} "
            f"at each end for its early pairs, and {name} has {has}; "
            f"that allows packet_size = {has + 1}",
        )


def _with_packet(protocol: Protocol, chain: Chain, path: Path, goal: _RoundGoal) -> Protocol:
    """The early pairs get the last storage qubits that the round does not use."""
    if not goal.packet and not goal.separation:
        return protocol
    used, storage = {qubit for op in protocol.ops for qubit in op.uses}, []
    for name, site in ((path[0], chain.sites[0]), (path[-1], chain.sites[-1])):
        spare = [qubit for n in range(site.comm, site.qubits) if (qubit := f"{name}/{site.label(n)}") not in used]
        if len(spare) < goal.early_pairs:
            left = f"the search's protocol leaves {len(spare)} of {name}'s storage qubits"
            raise Refusal("packet", f"too few qubits: {left}, and the early pairs need {goal.early_pairs}")
        storage += spare[len(spare) - goal.early_pairs :]
    window = goal.packet.window if goal.packet else None
    return replace(protocol, packet=Packet(goal.early_pairs + 1, window, goal.separation, tuple(storage)))


def _offered(protocol: Protocol, measured: _Measurement, demand: Demand, settings: Settings) -> list[Protocol]:
    promise, slot = Promise.of(demand, settings), settings.slot
    protocols = {
        window: Protocol(
            protocol.ops,
            measured.fidelity,
            1 - window.pair_counts[0],
            hold=protocol.hold,
            window=window,
            packet=protocol.packet,
        )
        for window in measured.windows
    }
    rates = {window: promise.window_rate(window, slot) * slot for window in protocols}
    loads = {w: rates[w] * each.span for w, each in protocols.items() if rates[w] * each.spacing <= 1 + 1e-9}
    if not loads:
        spacings = {window: each.spacing * slot for window, each in protocols.items()}
        refusal = promise.window_shortfall(spacings, slot, f"at fidelity {demand.fidelity:.12g} {along(protocol.path)}")
        raise refusal if measured.decay_time is None else refusal.with_advice(_decay(measured.decay_time))
    least = min(loads.values())
    limits = (min(1.0, least * (1 + extra * max(0.0, 1 - least))) + 1e-9 for extra in _EXTRAS)
    chosen = (next(window for window, load in loads.items() if load <= limit) for limit in limits)
    return [protocols[window] for window in dict.fromkeys(chosen)]


def _decay(seconds: float) -> str:
    if seconds <= 0:
        return "the move to a storage qubit takes most early pairs below that fidelity"
    return f"early pairs decay below that fidelity in about {plain_number(seconds, 2)} s"


@lru_cache(maxsize=1024)
def _design(chain: Chain, goal: _RoundGoal, esss: bool) -> tuple[Draft, _Measurement] | _Trial:
    """The best round with what it yields, or else the trial that came nearest to the fidelity."""
    trials: dict[Recipe, _Trial] = {}
    for estimated in (chain, *chain.with_short_windows()):
        for _, recipes in by_rising_budget(estimated, esss, goal.fidelity):
            before = max((trial.rate for trial in trials.values()), default=0.0)
            for recipe in _candidates(recipes, goal, best_fidelity=not before):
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
    return draft, _measured(chain, draft.steps, goal)


def _candidates(recipes: RecipeSet, goal: _RoundGoal, *, best_fidelity: bool) -> Iterator[Recipe]:
    """The cheapest recipes whose estimates lie near the fidelity, and if asked for those of the best estimates."""
    estimates, (peak, total, *_) = recipes.table[FIDELITY], costs(recipes.table)
    fidelity, wide = goal.fidelity, _MARGINS + _PACKET_MARGINS * bool(goal.packet)
    for cost, margins in ((peak + 1e-3 * total, wide), (total, _MARGINS[3:6])):
        columns = pareto_columns(cost, estimates)
        places = np.searchsorted(estimates[columns], [fidelity + margin for margin in margins])
        yield from (recipes.recipe(columns[place]) for place in places if place < len(columns))
    if best_fidelity and estimates.max() < fidelity + wide[-1]:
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
    rounds = goal.rounds(draft.chain, draft.steps, count, seed=1)
    good = float(np.mean(rounds.fidelity >= goal.fidelity - 1e-12))
    if good < _LEAST_GOOD:
        if goal.packet:
            typical = float(np.quantile(rounds.fidelity, 0.5, method="lower"))
            return _Trial(draft, 0.0, Packets(rounds, typical, None, goal.packet).reached() or typical, 1.0)
        return _Trial(draft, 0.0, _reached(rounds), 1.0)
    if goal.cutoff:
        rate, cutoff = rounds.throughput(goal.fidelity, goal.cutoff)
    else:
        rate, cutoff = rounds.best_throughput(goal.fidelity, choices=4 if good < 0.98 else 0)
    if not goal.packet or not rate:
        return _Trial(draft, rate, _reached(rounds), 1 - good)
    packets = Packets(rounds, goal.fidelity, cutoff, goal.packet)
    if measured := packets.yielded(*_TRIAL_PACKETS):
        in_packets = goal.packet.size * measured.round_time / measured.round_success / measured.success_time
        return _Trial(draft, 1 / measured.mean_time, goal.fidelity, 1 - good * min(1.0, in_packets))
    # Where the window is too short for any packet, the fidelity is not what is in the way.
    return _Trial(draft, 0.0, packets.reached() or goal.fidelity, 1.0)


def _measured(chain: Chain, steps: Sequence[PlacedOperation], goal: _RoundGoal) -> _Measurement:
    most = max(_SECOND_TRIAL, min(_LONGEST_MEASUREMENT, _MOST_WORK // len(steps)))
    rounds = goal.rounds(chain, steps, min(_MEASUREMENT, most), seed=2)
    # Without noise every round has the same fidelity, which may be more than was asked.
    fidelity = goal.fidelity if chain.noisy else max(goal.fidelity, float(rounds.fidelity.min()))
    cutoff = goal.cutoff or rounds.best_throughput(fidelity, choices=10).cutoff
    if not rounds.throughput(fidelity, cutoff).rate:
        raise _too_seldom(goal)
    error = rounds.yielded(fidelity, cutoff).error * (1 + goal.early_pairs)
    needed = int(len(rounds.fidelity) * (error / _WANTED_ERROR) ** 2)
    if min(needed, most) > 1.5 * len(rounds.fidelity):
        longer = goal.rounds(chain, steps, min(needed, most), seed=3)
        rounds = longer if longer.throughput(fidelity, cutoff).rate else rounds
    if not goal.packet:
        return _Measurement(fidelity, _windows(rounds.yielded(fidelity, cutoff), goal.hold, chain.slot), None)
    packets = Packets(rounds, fidelity, cutoff, goal.packet)
    if not (measured := packets.yielded(*_MEASURED_PACKETS)):
        raise _too_seldom(goal, packets.decay_time())
    return _Measurement(fidelity, _windows(measured, goal.hold, chain.slot), packets.decay_time())


def _too_seldom(goal: _RoundGoal, decay_time: float | None = None) -> Refusal:
    pairs = f"{goal.early_pairs + 1} pairs of fidelity {goal.fidelity:g}"
    if decay_time is not None:
        return Refusal("packet", f"the ends hardly ever hold {pairs} at once: {_decay(decay_time)}")
    if goal.packet and goal.packet.window:
        return Refusal("packet", f"too short a window: {pairs} hardly ever come within {goal.packet.window:g} s")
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
        what = f"a {'packet' if measured.size > 1 else 'round'}{' with its hold' * (hold > 0)}"
        raise Refusal("rate", f"{what} takes {takes} s, which is too long for any cycle")
    return tuple(windows)

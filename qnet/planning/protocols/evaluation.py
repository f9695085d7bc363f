"""The worst-case fidelity and the success probability of steps that have their qubits and slots.

Both come from one walk over the steps, in which other demands attempt whenever they could. For the fidelity, every
link heralds as its window opens, yet attempts until it closes. For the probability, links herald at their random
times: success is linear in each link's state, so the mean states give the mean success.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

from . import bell
from .chain import Chain
from .layout import PlacedOperation, Qubit

Span = tuple[Qubit, int, int]  # a qubit is taken from one slot up to another


def worst_state(chain: Chain, steps: list[PlacedOperation], spans: list[Span], ready: int) -> bell.State[float]:
    return _run(chain, steps, spans, ready, worst=True)[0]


def worst_fidelity(chain: Chain, steps: list[PlacedOperation], spans: list[Span], ready: int) -> float:
    return bell.fidelity_of(worst_state(chain, steps, spans, ready))


def success_probability(chain: Chain, steps: list[PlacedOperation], spans: list[Span] | None, ready: int) -> float:
    """Without `spans`, in an otherwise idle network."""
    swaps = (chain.sites[step.sites[0]] for step in steps if step.kind == "swap")
    success = math.prod((site.hardware.swap_success for site in swaps), start=1.0)
    if not chain.fallible:
        return success
    success *= math.prod(_Heralding(chain, step).success for step in steps if step.kind == "link")
    if any(step.kind == "distill" for step in steps):
        success *= _run(chain, steps, spans, ready, worst=False)[1]
    return success


class _Heralding:
    """When, if at all, a link step gets its pair."""

    def __init__(self, chain: Chain, step: PlacedOperation) -> None:
        hop, rate = chain.hops[step.sites[0]], step.capability[1]
        self.window = (step.end - step.start) * chain.slot - hop.preparation  # from the first attempt on
        self.attempt_time = hop.attempt_time
        self.geometric = hop.geometric
        self.latest = min(1 / rate, self.window)  # of a link that is certain
        moves = [chain.sites[at].hardware.move_time for at, number in step.pair if number >= chain.sites[at].comm]
        self.attempts = max(0, math.floor((self.window - max(moves, default=0.0)) / hop.attempt_time + 1e-9))
        self.miss = 1 - min(1.0, rate * hop.attempt_time)
        self.success = 1 - self.miss**self.attempts if hop.geometric else 1.0

    def mean_time(self) -> float:
        """Seconds until the herald, given that it comes."""
        if not self.geometric or not self.success:
            return self.latest / 2
        return self.attempt_time * (1 / (1 - self.miss) - self.attempts * (1 - self.success) / self.success)

    def mean_decay(self, rate: float) -> float:
        """The mean of exp(−rate · t), for t from the herald to the end of the window."""
        if not rate or not self.success:
            return 1.0
        if not self.geometric:
            exponent = rate * self.latest
            return math.exp(-rate * (self.window - self.latest)) * -math.expm1(-exponent) / exponent
        # The sum over the attempt k that heralds of miss^(k−1) · kept^(attempts−k).
        kept = math.exp(-rate * self.attempt_time)
        if abs(kept - self.miss) < 1e-12:
            series = self.attempts * kept ** (self.attempts - 1)
        else:
            series = (kept**self.attempts - self.miss**self.attempts) / (kept - self.miss)
        rest = max(0.0, self.window - self.attempts * self.attempt_time)
        return (1 - self.miss) * series * math.exp(-rate * rest) / self.success


@dataclass(slots=True)
class _Change:
    """What begins at a site in one slot, less what ends there."""

    attempts: float = 0.0  # the protocol's own, per slot
    comm_qubits: int = 0
    operations: int = 0


def _attempts(
    chain: Chain, steps: list[PlacedOperation], spans: list[Span] | None, ready: int, worst: bool
) -> dict[int, dict[int, float]]:
    """By site and by slot in which something changes there, the attempts so far. With `spans`, others' count too."""
    changes = {at: defaultdict(_Change, {ready: _Change()}) for at, site in enumerate(chain.sites) if site.attempt_rate}
    if not changes:
        return {}
    for step in steps:
        per_slot = _own_attempts(chain, step, worst) / (step.end - step.start) if step.kind == "link" else 0
        for at in changes.keys() & step.sites:
            for slot, sign in ((step.start, 1), (step.end, -1)):
                changes[at][slot].attempts += sign * per_slot
                changes[at][slot].operations += sign
    for (at, number), start, end in spans or ():
        if at in changes and number < chain.sites[at].comm:
            changes[at][start].comm_qubits += 1
            changes[at][end].comm_qubits -= 1

    totals: dict[int, dict[int, float]] = {}
    for at, by_slot in changes.items():
        site, so_far = chain.sites[at], totals.setdefault(at, {})
        foreign = site.attempt_rate * chain.slot if spans is not None else 0.0
        total = own = taken = running = 0.0
        before = 0
        for slot in sorted(by_slot):
            lanes = 0 if running and site.hardware.exclusive else min(site.lanes, site.comm - taken)
            so_far[slot] = total = total + (own + lanes * foreign) * (slot - before)
            change, before = by_slot[slot], slot
            own, taken, running = own + change.attempts, taken + change.comm_qubits, running + change.operations
    return totals


def _own_attempts(chain: Chain, step: PlacedOperation, worst: bool) -> float:
    hop = chain.hops[step.sites[0]]
    if not worst:
        return _Heralding(chain, step).mean_time() / hop.attempt_time
    # Attempts count as spread over the window, so where links can overlap the preparation must count as attempts too.
    idle = hop.preparation if all(chain.sites[at].lanes == 1 for at in step.sites) else 0.0
    return ((step.end - step.start) * chain.slot - idle) / hop.attempt_time


def _run(
    chain: Chain, steps: list[PlacedOperation], spans: list[Span] | None, ready: int, worst: bool
) -> tuple[bell.State[float], float]:
    """The final state, and the chance that every distillation succeeds."""
    attempts = _attempts(chain, steps, spans, ready, worst)
    since: dict[Qubit, int] = {}  # the slot up to which a qubit's decay is in its pair's state

    def exponents(qubit: Qubit, start: int, end: int, spared: float = 0.0, empty: float = 0.0) -> tuple[float, float]:
        at, site = qubit[0], chain.sites[qubit[0]]
        stored = qubit[1] >= site.comm
        dephasing, relaxation = bell.decay_rates(site.hardware, stored)
        seconds, by_attempts = (end - start) * chain.slot - empty, 0.0
        if stored and at in attempts and site.hardware.dephasing_attempts:
            by_attempts = max(0.0, attempts[at][end] - attempts[at][start] - spared) / site.hardware.dephasing_attempts
        return dephasing * seconds + by_attempts, relaxation * seconds

    def aged(state: bell.State[float], qubits: tuple[Qubit, ...], until: int) -> bell.State[float]:
        for qubit in qubits:
            dephasing, relaxation = exponents(qubit, since[qubit], until)
            state = bell.decayed(state, math.exp(-dephasing), math.exp(-relaxation))
            since[qubit] = until
        return state

    def heralded(step: PlacedOperation) -> bell.State[float]:
        """The link's state as its window closes."""
        own = _own_attempts(chain, step, worst) if attempts else 0.0
        moved, dephasing, relaxation = 1.0, 0.0, 0.0
        for qubit in step.pair:
            site = chain.sites[qubit[0]]
            moved *= 1 - site.hardware.move_error * (qubit[1] >= site.comm)
            more = exponents(qubit, step.start, step.end, spared=own, empty=chain.hops[step.sites[0]].preparation)
            dephasing, relaxation, since[qubit] = dephasing + more[0], relaxation + more[1], step.end
        if worst:
            coherence, population = math.exp(-dephasing), math.exp(-relaxation)
        else:
            link = _Heralding(chain, step)
            coherence, population = link.mean_decay(dephasing / link.window), link.mean_decay(relaxation / link.window)
        return bell.decayed(bell.werner(step.capability[0]), moved * coherence, moved * population)

    noisy = chain.noisy
    states: list[bell.State[float]] = []
    success = 1.0
    for step in steps:
        if step.kind == "link":
            states.append(heralded(step) if noisy else bell.werner(step.capability[0]))
            continue
        first, second = states[step.inputs[0]], states[step.inputs[1]]
        hardware = [chain.sites[at].hardware for at in step.sites]
        if step.kind == "swap":
            state = bell.swapped(first, second, hardware[0])
            states.append(aged(state, step.uses, step.start) if noisy else state)
        else:
            if noisy:
                first = aged(first, step.pair, step.start)
                second = aged(second, steps[step.inputs[1]].pair, step.start)
            state, chance = bell.distilled(first, second, hardware[0], hardware[1], chain.method(*step.sites))
            states.append(state)
            success *= chance
    return aged(states[-1], steps[-1].pair, ready) if noisy else states[-1], success

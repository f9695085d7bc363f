"""A seeded Monte Carlo of the rounds in an adaptive window, and from it the number of pairs that a window yields.

Theory of operation. Only the links' times are drawn. Each sampled round then has an exact state, and so a fidelity and
a chance that its swaps and distillations work. That chance is kept as a weight, so rare successes need no more samples
than common ones.

Rounds are independent, so pairs come as a renewal process. If S and F are the transforms of the durations of the
rounds that do and do not yield a pair, each scaled by its chance, the time to the next pair has the transform
S / (1 − F). A window holds k pairs or more when k such times fit in it.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnet.model import Window
from qnet.model.protocol import ROUNDS_PER_WINDOW

from ..provisioning.promise import STRETCH
from . import bell
from .chain import Chain, Hop
from .layout import PlacedOperation, Qubit
from .recipe_set import Floats

ON_TIME = 1e-6  # seconds by which a round may pass its cutoff, or a packet its window, because times are rounded
_SAME_RATE = 0.99  # a longer cutoff that keeps this share of the best rate is preferred: it tolerates slow messages
_BINS = 1024  # of a window
_SPARE_BINS = 3  # of those, left unused, because sharing a duration between two bins blurs it
_SIZE = 2 * _BINS
_DAMPING = np.exp(-10.0 * np.arange(_SIZE) / _SIZE)  # keeps long sums from wrapping around in the transform
# By Parseval's theorem, a sum over the bins of the window is this weighted sum of a transform's terms.
_WITHIN = np.fft.rfft((np.arange(_SIZE) <= _BINS - _SPARE_BINS) / _DAMPING) / _BINS
_WITHIN[[0, -1]] /= 2
_FEW = 64  # rounds, for a figure that hardly differs between them
_STANDARD_ERRORS = 2.0
_LEAST_ERROR = 0.003  # for the blur


class _Attempts(NamedTuple):
    """When one link attempts, in each sampled round."""

    start: Floats
    herald: Floats
    each: float  # seconds of one attempt


class Throughput(NamedTuple):
    """What back-to-back rounds yield under one cutoff."""

    rate: float  # pairs per second
    cutoff: float | None


def _link_times(hop: Hop, rate: float, count: int, random: np.random.Generator) -> Floats:
    """Seconds of attempts until the herald. A link that is certain takes its mean time."""
    chance = rate * hop.attempt_time
    if not hop.geometric or chance >= 1:
        return np.full(count, max(1, int(1 / chance)) * hop.attempt_time)
    attempts: Floats = np.floor(random.standard_exponential(count) / -math.log1p(-chance)) + 1
    return attempts * hop.attempt_time


class Rounds:
    """Sampled rounds of one protocol, with no cutoff. Times are seconds from the round's start at the first site."""

    def __init__(
        self,
        chain: Chain,
        steps: Sequence[PlacedOperation],
        pause: float,
        count: int,
        seed: int,
        *,
        moving: bool = False,
    ) -> None:
        """`pause` is the seconds after a pair in which the ends start no round.

        With `moving`, each end first moves the pair of the round before to a storage qubit.
        """
        self.chain, self._steps, self._count = chain, steps, count
        self.seed, self._random = seed, np.random.default_rng(seed)
        self._delays = [0.0, *accumulate(hop.delay for hop in chain.hops)]  # of a message to the first site
        self._pause = pause + self._delays[-1] if pause else 0.0
        self._begins = list(self._delays)  # when each site can begin
        for at in (0, -1) if moving else ():
            self._begins[at] += chain.sites[at].hardware.move_time
        self._attempts: list[dict[int, _Attempts]] = [{} for _ in chain.sites]  # by site and step
        self._starts: dict[tuple[int, int], Floats] = {}  # of each gate at each of its sites; a link's is its herald
        self._reported: dict[int, Floats] = {}  # when the first site has a gate's results
        self._run_steps()
        self._follow_states()

    def throughput(self, fidelity: float, cutoff: float | None) -> Throughput:
        weights, _, mean_time = self._under(fidelity, cutoff)
        return Throughput(float(weights.mean()) / mean_time, cutoff)

    def best_throughput(self, fidelity: float, choices: int) -> Throughput:
        """Under the best of about this many cutoffs, or under none."""
        waits = np.sort(self._wait[self.fidelity >= fidelity - 1e-12])
        # Most of the choices lie in the tail, where the rounds are that would be too old anyway.
        places = ((1 - np.geomspace(0.6, 0.004, choices if len(waits) else 0)) * len(waits)).astype(np.intp)
        cutoffs = sorted({float(f"{max(wait, ON_TIME):.3g}") for wait in waits[places]}, reverse=True)
        tried = [self.throughput(fidelity, cutoff) for cutoff in (None, *cutoffs)]
        best = max(each.rate for each in tried)
        return next(each for each in tried if each.rate >= _SAME_RATE * best)

    def yielded(self, fidelity: float, cutoff: float | None) -> "Yield":
        weights, failures, mean_time = self._under(fidelity, cutoff)
        success = float(weights.mean())
        # The rate is a ratio of two means. This is its relative standard error, to first order.
        durations = np.minimum(self._ended, self._given_up(cutoff))
        error = float(np.std(weights / success - durations / mean_time)) / math.sqrt(self._count)
        good = weights > 0
        return Yield(
            successes=self._done[good],
            weights=weights[good],
            failures=failures,
            success=success,
            mean_time=mean_time,
            error=error,
            cutoff=cutoff,
            pause=self._pause,
            delay=self._delays[-1],
            round_time=mean_time,
            round_success=success,
        )

    def good(self, fidelity: float, cutoff: float | None) -> NDArray[np.bool_]:
        """The rounds that give a pair, if their gates work."""
        in_time = self._wait <= (math.inf if cutoff is None else cutoff + ON_TIME)
        good: NDArray[np.bool_] = (self.fidelity >= fidelity - 1e-12) & in_time & (self.chance > 0)
        return good

    def delay_by_moves(self) -> float:
        """The mean seconds that the ends' moves add to the next round. An end that would wait anyway adds none."""
        still, moving = (Rounds(self.chain, self._steps, 0.0, _FEW, self.seed, moving=each) for each in (False, True))
        return float((moving._done - still._done).mean())

    def dephasing_at_ends(self, fidelity: float, cutoff: float | None) -> tuple[Floats, Floats]:
        """The exponent by which a round's attempts dephase a pair that its two ends store.

        It is given for each of the `successes` and each of the `failures` of `yielded`.
        """
        good, failed = self.good(fidelity, cutoff), self._failed(fidelity, cutoff)
        exponents = np.zeros((2, self._count))
        ends = np.array([self._done, np.minimum(self._ended, self._given_up(cutoff))])
        for at in (0, len(self.chain.hops)):
            lasts = self.chain.sites[at].hardware.dephasing_attempts or math.inf
            for link in self._attempts[at].values():
                seconds = np.minimum(link.herald, ends + self._delays[at]) - link.start
                exponents += np.maximum(seconds, 0.0) / (link.each * lasts)
        return exponents[0][good], exponents[1][failed]

    def _failed(self, fidelity: float, cutoff: float | None) -> NDArray[np.bool_]:
        """The rounds that gave no pair. If there is none, all stand in for them, since a failure may only be rare."""
        failed = ~(self.good(fidelity, cutoff) & self._worked)
        return failed if failed.any() else ~failed

    def _given_up(self, cutoff: float | None) -> Floats | float:
        if cutoff is None:
            return math.inf
        hardware = [site.hardware for site in self.chain.sites]
        longest_step = max(max(each.swap_time, each.distill_time, each.move_time) for each in hardware)
        given_up: Floats = self._first_known + (cutoff + longest_step + self._delays[-1])
        return given_up

    def _under(self, fidelity: float, cutoff: float | None) -> tuple[Floats, Floats, float]:
        """Each round's chance of a pair, the durations of the rounds that gave none, and the mean duration."""
        weights = self.chance * self.good(fidelity, cutoff)
        failures = np.minimum(self._ended, self._given_up(cutoff))[self._failed(fidelity, cutoff)]
        success = float(weights.mean())
        in_successes = float((weights * self._done).mean()) + success * self._pause
        return weights, failures, max(1e-9, in_successes + (1 - success) * float(failures.mean()))

    def _run_steps(self) -> None:
        chain, zero = self.chain, np.zeros(self._count)
        free: dict[object, Floats] = {}  # from when each qubit is free, or each site that does one thing at a time
        heralds, heralds_known, counted, ends = [], [], [], []

        def needs(step: PlacedOperation, at: int) -> list[object]:
            return [at] if chain.sites[at].hardware.exclusive else [qubit for qubit in step.uses if qubit[0] == at]

        for index, step in sorted(enumerate(self._steps), key=lambda entry: entry[1].start):
            ready = [
                _latest([free[need] for need in needs(step, at) if need in free] or [zero + self._begins[at]])
                for at in step.sites
            ]
            if step.kind == "link":
                hop = chain.hops[min(step.sites)]
                start = np.maximum(*ready) + (hop.delay + hop.preparation)
                herald = start + _link_times(hop, step.capability[1], self._count, self._random)
                moves = (
                    chain.sites[at].hardware.move_time for at, number in step.pair if number >= chain.sites[at].comm
                )
                begins, finishes = [herald] * 2, [herald + max(moves, default=0.0)] * 2
                for at in step.sites:
                    self._attempts[at][index] = _Attempts(start, herald, hop.attempt_time)
                heralds.append(herald)
                heralds_known.append(herald + self._delays[min(step.sites)])
            else:
                hardware = (chain.sites[at].hardware for at in step.sites)
                lengths = (each.swap_time if step.kind == "swap" else each.distill_time for each in hardware)
                begins, finishes = ready, [begin + length for begin, length in zip(ready, lengths, strict=True)]
            for at, begin, finish in zip(step.sites, begins, finishes, strict=True):
                self._starts[index, at] = begin
                free |= dict.fromkeys(needs(step, at), finish)
            counted += begins
            ends.append(_latest([finish + self._delays[at] for at, finish in zip(step.sites, finishes, strict=True)]))
            self._reported[index] = ends[-1]
        self._done = _latest(ends)
        self._first_known = np.minimum.reduce(heralds_known)
        self._wait = _latest(counted) - np.minimum.reduce(heralds)

    def _follow_states(self) -> None:
        chain, ones = self.chain, np.ones(self._count)
        self.chance, self._ended = ones, self._done
        self._worked: NDArray[np.bool_] = ones > 0
        filled: dict[Qubit, tuple[int, Floats]] = {}  # the step that left a half in each qubit, and when
        states: dict[int, bell.State[Floats]] = {}
        known: dict[int, Floats] = {}  # when the first site has the results of a gate and of all gates before it
        for index, step in enumerate(self._steps):
            hardware = [chain.sites[at].hardware for at in step.sites]
            if step.kind == "link":
                moved = math.prod(
                    1 - chain.sites[at].hardware.move_error * (n >= chain.sites[at].comm) for at, n in step.pair
                )
                correlation = ones * (bell.werner(step.capability[0])[0] * moved)
                states[index] = correlation, correlation, correlation
            else:
                inputs = []
                for source in step.inputs:
                    state = states.pop(source)
                    for qubit in (qubit for qubit in self._steps[source].pair if qubit[0] in step.sites):
                        state = self._aged(state, qubit, *filled[qubit], index, self._starts[index, qubit[0]])
                    inputs.append(state)
                known[index] = _latest([self._reported[index], *(known[i] for i in step.inputs if i in known)])
                if step.kind == "swap":
                    states[index] = bell.swapped(inputs[0], inputs[1], hardware[0])
                    self._may_fail(hardware[0].swap_success, self._reported[index])
                else:
                    method = chain.method(*step.sites)
                    states[index], chance = bell.distilled(inputs[0], inputs[1], hardware[0], hardware[1], method)
                    self._may_fail(chance, known[index])
            for qubit in step.pair if step.kind != "swap" else ():
                filled[qubit] = index, self._starts[index, qubit[0]]
        state = states[len(self._steps) - 1]
        for qubit in self._steps[-1].pair:
            state = self._aged(state, qubit, *filled[qubit], len(self._steps), self._done + self._delays[qubit[0]])
        self.state, self.fidelity = state, bell.fidelity_of(state)

    def _may_fail(self, chance: Floats | float, known: Floats) -> None:
        if not isinstance(chance, float) or chance < 1:
            failed = self._random.random(self._count) >= chance
            self.chance, self._worked = self.chance * chance, self._worked & ~failed
            self._ended = np.where(failed, np.minimum(self._ended, known), self._ended)

    def _aged(
        self, state: bell.State[Floats], qubit: Qubit, filled_by: int, since: Floats, used_by: int, until: Floats
    ) -> bell.State[Floats]:
        site = self.chain.sites[qubit[0]]
        stored = qubit[1] >= site.comm
        dephasing, relaxation = bell.decay_rates(site.hardware, stored)
        lasts = site.hardware.dephasing_attempts if stored else None
        if not (dephasing or relaxation or lasts):
            return state
        seconds = until - since
        dephased = dephasing * seconds
        for index, link in self._attempts[qubit[0]].items() if lasts else ():
            if (
                lasts
                and index != filled_by
                and not (site.hardware.exclusive and self._outside(index, filled_by, used_by))
            ):
                overlap = np.minimum(link.herald, until) - np.maximum(link.start, since)
                dephased = dephased + np.maximum(overlap, 0.0) / (link.each * lasts)
        return bell.decayed(state, np.exp(-dephased), np.exp(-relaxation * seconds))

    def _outside(self, index: int, first: int, last: int) -> bool:
        """Whether a step is laid out before one step or after another. `last` may be one past the end."""
        start = self._steps[index].start
        return start < self._steps[first].start or (last < len(self._steps) and start > self._steps[last].start)


def _latest(times: list[Floats]) -> Floats:
    latest = times[0]
    for time in times[1:]:
        latest = np.maximum(latest, time)
    return latest


class Yield(NamedTuple):
    """The durations of rounds under one fidelity and cutoff, in seconds.

    For packets, the wait for a whole packet takes the place of a round, and always succeeds.
    """

    successes: Floats  # of the rounds that may give a pair
    weights: Floats  # their chances of one
    failures: Floats  # of the rounds that gave none
    success: float  # the chance that a round gives a pair
    mean_time: float  # of any round, with its pause
    error: float  # the relative standard error of the rate
    cutoff: float | None
    pause: float  # after each pair
    delay: float  # until the far end has a pair, which must be within the window
    round_time: float  # as `mean_time` and `success`, but of the rounds even where there are packets
    round_success: float
    size: int = 1  # the pairs that one success gives

    @property
    def success_time(self) -> float:
        return float(np.average(self.successes, weights=self.weights))

    def window(self, slots: int, slot: float) -> Window:
        """What a window of this length yields."""
        # Half the number of rounds that a window may have leaves room for luck.
        seconds = min(slots * slot - self.delay, self.round_time * ROUNDS_PER_WINDOW / 2)
        at_least = self._at_least(seconds) if seconds > 0 else np.zeros(1)
        counts = -np.diff(at_least, prepend=1.0, append=0.0)
        mean = float(at_least.sum())
        if len(at_least) == STRETCH:
            mean = max(mean, seconds * self.success / self.mean_time - 1)
        error = self.error
        if seconds < self.success_time / 2:  # the estimate then rests on the few samples that fit
            error = math.hypot(error, 1 / math.sqrt(max(1, int((self.successes <= seconds).sum()))))
        return Window(
            slots=slots,
            cutoff=self.cutoff,
            pair_counts=tuple(round(float(chance), 9) for chance in counts),
            mean_pairs=round(mean * self.size, 9),
            error=round(_STANDARD_ERRORS * error + _LEAST_ERROR, 6),
            round_time=round(self.round_time, 9),
            round_success=round(self.round_success, 9),
        )

    def _at_least(self, seconds: float) -> Floats:
        """The chances of 1 or more pairs, of 2 or more, and so on, for as long as they matter."""
        width = seconds / _BINS

        def transform(durations: Floats, weights: Floats | float) -> NDArray[np.complex128]:
            places = np.minimum(durations / width, _BINS + 1)
            bins = places.astype(np.intp)
            upper = (places - bins) * weights  # each duration is shared between two bins, so that its mean stays
            chances = np.bincount(bins, weights - upper, _SIZE) + np.bincount(bins + 1, upper, _SIZE)
            chances[_BINS + 1 :] = 0
            return np.fft.rfft(chances * _DAMPING)

        weights = self.weights * (self.success / self.weights.sum())
        retries = 1 / (1 - transform(self.failures, (1 - self.success) / len(self.failures)))
        total = transform(self.successes, weights) * retries
        following = transform(self.successes + self.pause, weights) * retries if self.pause else total
        chances = [min(1.0, max(0.0, float(np.vdot(_WITHIN, total).real)))]
        while len(chances) < STRETCH and chances[-1] > 1e-4 * chances[0]:
            total = total * following
            chances.append(min(chances[-1], max(0.0, float(np.vdot(_WITHIN, total).real))))
        return np.array(chances)

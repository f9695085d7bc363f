"""A seeded Monte Carlo of the time until the ends hold a whole packet.

Theory of operation. Pairs come from sampled rounds (rounds.py), one after another. A pair that does not complete a
packet is *early*: both ends move it to a storage qubit, where it decays and is dephased by the later attempts. It is
*alive* until it is older than the packet's window, or falls below the demand's fidelity. A packet is whole as soon as
enough pairs are alive at once. Without decay, that is a sliding-window waiting time.

One long sequence of pairs is drawn. Each place in it is the start of one sample, with empty ends.
"""

import math
from typing import NamedTuple

import numpy as np

from . import bell
from .recipe_set import Floats, Indices
from .rounds import ON_TIME, Rounds, Yield

_FIRST_PAIRS = 2000  # in a sequence; it is made longer while it holds too few packets
_MOST_WORK = 4_000_000  # pairs times the packet's size, in one sequence
_FEWEST_PACKETS = 8  # a sequence with fewer gives no estimate
_MOST_SAMPLES = 40_000
_LOOK_BACK = 4  # older pairs than this many packets' worth are not counted, which errs on the safe side
_FOREVER = 1e9  # seconds
_REACHED = 0.02  # a refusal names the fidelity that this share of the packets reach


class PacketGoal(NamedTuple):
    """What of a demand decides its packets."""

    size: int
    window: float | None  # seconds


class _Sequence(NamedTuple):
    """Pairs in the order in which they come."""

    times: Floats
    dephasing: Floats  # the exponent by which a pair would have dephased, had it been stored from the start
    rounds: Indices  # the sampled round that made each


class Packets:
    """The packets that sampled rounds give, under one fidelity and cutoff."""

    def __init__(self, rounds: Rounds, fidelity: float, cutoff: float | None, goal: PacketGoal) -> None:
        self._goal, self._fidelity = goal, fidelity - 1e-12
        self._pairs = rounds.yielded(fidelity, cutoff)
        self._by_successes, self._by_failures = rounds.dephasing_at_ends(fidelity, cutoff)
        ends = [rounds.chain.sites[at].hardware for at in (0, -1)]
        moved, good = math.prod(1 - end.move_error for end in ends), rounds.good(fidelity, cutoff)
        self._states = np.array(rounds.state)[:, good] * moved
        self._move = rounds.delay_by_moves()
        rates = [bell.decay_rates(end, stored=True) for end in ends]
        self._dephasing, self._relaxation = map(math.fsum, zip(*rates, strict=True))
        self._window = math.inf if goal.window is None else goal.window + ON_TIME
        self._random = np.random.default_rng(rounds.seed)

    def decay_time(self) -> float | None:
        """For how long a typical early pair keeps the fidelity, if that is less than the packet's window."""
        sequence = self._sequence(_FIRST_PAIRS)
        seconds, rate = np.geomspace(ON_TIME, _FOREVER, 800), sequence.dephasing[-1] / sequence.times[-1]
        typical = np.median(self._states, axis=1, keepdims=True)
        kept = seconds[self._fidelity_after(typical, seconds, seconds * rate) >= self._fidelity]
        lasts = float(kept[-1]) if len(kept) else 0.0
        return lasts if lasts < min(self._window, _FOREVER / 2) else None

    def yielded(self, packets: int, most_pairs: int) -> Yield | None:
        """The times to a packet, from a sequence that holds about so many. None if they are too rare to measure."""
        size, pairs = self._goal.size, self._pairs
        most = max(_FEWEST_PACKETS * 4 * size, min(most_pairs, _MOST_WORK // size))
        length = min(most, max(_FIRST_PAIRS, packets * size))
        while True:
            sequence = self._sequence(length)
            ends = self._ends(sequence)
            used = float(np.mean(ends - np.arange(len(ends)))) + 1 if len(ends) else math.inf  # pairs for each packet
            found = len(ends) / used
            if found >= packets / 2 or length >= most:
                break
            length = min(most, math.ceil(length * packets / max(found, 1)))
        if found < _FEWEST_PACKETS:
            return None
        starts = np.concatenate(([0.0], sequence.times[: len(ends) - 1]))
        waits = sequence.times[ends] - starts - self._move
        mean = float(waits.mean())
        # The more pairs are dropped, the more an error in the rate of pairs counts: at most once for each in a packet.
        by_rounds = pairs.error * (1 + (size - 1) * (1 - size / used))
        samples = waits[:: math.ceil(len(waits) / _MOST_SAMPLES)]
        return pairs._replace(
            successes=samples,
            weights=np.ones(len(samples)),
            success=1.0,
            mean_time=mean + pairs.pause,
            error=math.hypot(by_rounds, float(waits.std()) / mean / math.sqrt(found)),
            round_time=pairs.round_time - pairs.round_success * pairs.pause,
            size=size,
        )

    def reached(self) -> float | None:
        """The fidelity that the best few packets have, whatever is asked. None if hardly any fits in the window."""
        size = self._goal.size
        sequence = self._sequence(max(_FIRST_PAIRS, 8 * size))
        last = np.arange(size - 1, len(sequence.times))
        worst = np.minimum.reduce([self._at_hand_over(sequence, last - back, last) for back in range(1, size)])
        fitting = np.sort(worst[worst > 0])
        if len(fitting) < _FEWEST_PACKETS:
            return None
        return float(fitting[-min(len(fitting), math.ceil(_REACHED * len(last)))])

    def _fidelity_after(self, states: Floats, seconds: Floats, dephasing: Floats) -> Floats:
        x, y, z = states
        return bell.fidelity_of(bell.decayed((x, y, z), np.exp(-dephasing), np.exp(-self._relaxation * seconds)))

    def _at_hand_over(self, sequence: _Sequence, early: Indices, last: Indices, states: Floats | None = None) -> Floats:
        """The fidelity of each early pair when the last one comes, or 0 if it is then older than the window."""
        seconds, dephasing = (each[last] - each[early] for each in (sequence.times, sequence.dephasing))
        states = self._states[:, sequence.rounds[early]] if states is None else states
        return np.where(seconds <= self._window, self._fidelity_after(states, seconds, dephasing), 0.0)

    def _sequence(self, length: int) -> _Sequence:
        pairs, random = self._pairs, self._random
        chances = pairs.weights.cumsum()
        rounds = chances.searchsorted(random.random(length) * chances[-1])
        gaps = np.array([pairs.successes + self._move, self._by_successes])[:, rounds]  # seconds, and attempts' harm
        if pairs.success < 1:
            # The failed rounds before a pair are consecutive ones of the sample, so their sum is one difference.
            count = len(pairs.failures)
            running = np.pad(np.tile([pairs.failures, self._by_failures], 2).cumsum(axis=1), ((0, 0), (1, 0)))
            laps, rest = np.divmod(random.standard_exponential(length) // -math.log1p(-pairs.success), count)
            first = random.integers(count, size=length)
            gaps += laps * running[:, [count]] + running[:, first + rest.astype(np.intp)] - running[:, first]
        times, by_attempts = gaps.cumsum(axis=1)
        return _Sequence(times, times * self._dephasing + by_attempts, rounds)

    def _ends(self, sequence: _Sequence) -> Indices:
        """For each pair in turn, the pair that completes the packet which begins with it, for as long as one does."""
        size, count = self._goal.size, len(sequence.times)
        best = self._states.max(axis=1, keepdims=True)
        # For each pair: how many are alive when it comes, and if that is a packet, the oldest pair of that packet.
        alive, oldest = np.ones(count, np.intp), np.full(count, -1, np.intp)
        looking = np.arange(count)
        for back in range(1, _LOOK_BACK * size):
            looking = looking[looking >= back]
            # Where not even the best pair would have lasted so long, no older one has.
            looking = looking[self._at_hand_over(sequence, looking - back, looking, best) >= self._fidelity]
            alive[looking] += self._at_hand_over(sequence, looking - back, looking) >= self._fidelity
            whole = alive[looking] == size
            oldest[looking[whole]] = looking[whole] - back
            looking = looking[~whole]
        newest_start = np.maximum.accumulate(oldest)
        return newest_start.searchsorted(np.arange(newest_start[-1] + 1))

"""A seeded Monte Carlo of the time until the ends hold a whole packet.

Theory of operation. Pairs come from sampled rounds (rounds.py), one after another. A pair that does not complete a
packet is *early*: both ends move it to a storage qubit, where it decays and is dephased by the later attempts. It is
dropped at the end of its *lifetime*: when it is older than the packet's window, or falls below the demand's fidelity.
A packet is whole as soon as enough pairs are alive at once. This is a sliding-window waiting time, with a
lifetime of its own for each pair.

One long sequence of pairs is drawn. Each place in it is the start of one sample, with empty ends.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import bell
from .chain import Chain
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
    rounds: Indices  # the sampled round that made each


class Packets:
    """The packets that sampled rounds give, under one fidelity and cutoff."""

    def __init__(self, rounds: Rounds, fidelity: float, cutoff: float | None, goal: PacketGoal) -> None:
        chain, self._goal, self._fidelity = rounds.chain, goal, fidelity
        self._pairs = rounds.yielded(fidelity, cutoff)
        good = rounds.good(fidelity, cutoff)
        ends = [chain.sites[at].hardware for at in (0, -1)]
        moved = math.prod(1 - end.move_error for end in ends)
        x, y, z = (correlation[good] * moved for correlation in rounds.state)
        self._state = x, y, z
        self._move = max(end.move_time for end in ends)
        self._dephasing, self._relaxation = _decay_rates(chain)
        self._window = _FOREVER if goal.window is None else goal.window + ON_TIME
        self._lasts = self._until_too_poor()
        self._random = np.random.default_rng(rounds.seed)

    @property
    def decay_time(self) -> float | None:
        """For how long a typical early pair keeps the fidelity, if that is less than the packet's window."""
        typical = max(0.0, float(np.median(self._lasts)))
        return typical if typical < self._window * (1 - 1e-6) else None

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
        last, worst = sequence.times[size - 1 :], np.ones(len(sequence.times) - size + 1)
        for place in range(size - 1):
            early = slice(place, place + len(last))
            worst = np.minimum(worst, self._fidelity_after(last - sequence.times[early], sequence.rounds[early]))
        fitting = np.sort(worst[last - sequence.times[: len(last)] <= self._window])
        if len(fitting) < _FEWEST_PACKETS:
            return None
        return float(fitting[-min(len(fitting), math.ceil(_REACHED * len(last)))])

    def _fidelity_after(self, seconds: Floats, rounds: Indices | slice) -> Floats:
        state = self._state[0][rounds], self._state[1][rounds], self._state[2][rounds]
        decayed = bell.decayed(state, np.exp(-self._dephasing * seconds), np.exp(-self._relaxation * seconds))
        return bell.fidelity_of(decayed)

    def _until_too_poor(self) -> Floats:
        """Each pair's lifetime, by bisection on its logarithm. It is negative if the move alone spoils the pair."""

        def keeps(seconds: Floats) -> NDArray[np.bool_]:
            return self._fidelity_after(seconds, slice(None)) >= self._fidelity - 1e-12

        low, high = (np.full(len(self._state[0]), seconds) for seconds in (ON_TIME / 2, self._window))
        at_once, throughout = keeps(low), keeps(high)
        for _ in range(0 if (throughout == at_once).all() else 14):
            kept = keeps(middle := np.sqrt(low * high))
            low, high = np.where(kept, middle, low), np.where(kept, high, middle)
        return np.where(throughout, self._window, np.where(at_once, low, -1.0))

    def _sequence(self, length: int) -> _Sequence:
        pairs, random = self._pairs, self._random
        chances = pairs.weights.cumsum()
        rounds = chances.searchsorted(random.random(length) * chances[-1])
        gaps = pairs.successes[rounds] + self._move
        if pairs.success < 1:
            # The failed rounds before a pair are consecutive ones of the sample, so their sum is one difference.
            count = len(pairs.failures)
            running = np.concatenate(([0.0], np.tile(pairs.failures, 2).cumsum()))
            laps, rest = np.divmod(random.standard_exponential(length) // -math.log1p(-pairs.success), count)
            first = random.integers(count, size=length)
            gaps = gaps + laps * running[count] + running[first + rest.astype(np.intp)] - running[first]
        return _Sequence(gaps.cumsum(), rounds)

    def _ends(self, sequence: _Sequence) -> Indices:
        """For each pair in turn, the pair that completes the packet which begins with it, for as long as one does."""
        size, (times, rounds) = self._goal.size, sequence
        expiries, count = times + self._lasts[rounds], len(times)
        # For each pair: how many are alive when it comes, and if that is a packet, the oldest pair of that packet.
        alive, oldest = np.ones(count, np.intp), np.full(count, -1, np.intp)
        looking = np.arange(count)
        for back in range(1, _LOOK_BACK * size):
            looking = looking[looking >= back]
            alive[looking] += expiries[looking - back] >= times[looking]
            whole = alive[looking] == size
            oldest[looking[whole]] = looking[whole] - back
            looking = looking[~whole & (times[looking] - times[looking - back] <= self._lasts.max())]
        newest_start = np.maximum.accumulate(oldest)
        return newest_start.searchsorted(np.arange(newest_start[-1] + 1))


def _decay_rates(chain: Chain) -> tuple[float, float]:
    """Per second, of an early pair's coherence and of its population. Its ends are taken to attempt all the time."""
    dephasing = relaxation = 0.0
    for site, hop in ((chain.sites[0], chain.hops[0]), (chain.sites[-1], chain.hops[-1])):
        idle = bell.decay_rates(site.hardware, stored=True)
        attempts = site.lanes / hop.attempt_time
        dephasing += idle[0] + attempts / (site.hardware.dephasing_attempts or math.inf)
        relaxation += idle[1]
    return dephasing, relaxation

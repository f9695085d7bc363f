"""How often a protocol must run, and how evenly, to keep a demand's promise.

Instances succeed independently with probability p, so the number of instances from one pair to the next is
geometric. The rate needs a quantile of the sum of such numbers, and the jitter a quantile of their sample variance.
docs/internals/protocols.md has the formulas.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from qnet.model import Demand, Protocol, Settings, Window
from qnet.text import plain_number

from ..interfaces import Offer, Refusal
from .windows import Gaps, gaps_of, windows_needed

STRETCH = 100  # pairs over which rate and jitter are promised
FAILURES_SHARE = 0.8  # of the jitter bound, at most: the scheduler needs some of it too
_RARE = 0.02  # below this success probability the quantiles are simply proportional to 1/p
_FEW_FAILURES = 0.9  # above this success probability, the jitter quantile is not interpolated
_CERTAIN = 1 - 1e-12
_ODDS_STEP = 0.25  # of the grid of log-odds on which the jitter quantile is worked out
_BINS = 2048


def unit(demand: Demand) -> str:
    """Of the demand's rate."""
    return "packets/s" if demand.packet_size > 1 else "pairs/s"


class Promise(NamedTuple):
    """The part of a demand that decides its repetitions."""

    rate: float
    jitter: float | None
    pairs: int  # the shortest stretch that must get its pairs
    confidence: float
    on_average: bool = False  # the paper's provision: the rate is kept in the mean, and failures add no jitter
    unit: str = "pairs/s"  # of the rate; for packets, `pairs` counts packets too

    @classmethod
    def of(cls, demand: Demand, settings: Settings) -> "Promise":
        counted = (demand.within is not None and (demand.packets or demand.pairs)) or STRETCH
        on_average = settings.provision == "paper"
        return cls(demand.min_rate, demand.jitter, min(counted, STRETCH), settings.confidence, on_average, unit(demand))

    @property
    def jitter_bound(self) -> float:
        return self.rate**-2 if self.jitter is None else self.jitter

    def instance_rate(self, success: float) -> float:
        """Instances per second that keep both the rate and the jitter bound."""
        if success >= _CERTAIN:
            return self.rate
        if self.on_average and success > 0:
            return self.rate / success
        if success <= 0 or (self.jitter_bound <= 0 and gap_variance(success, self.confidence)):
            return math.inf
        # One more, as a stretch can begin just after an instance of a schedule that is not quite even.
        for_rate = self.rate * (instances_needed(self.pairs, success, self.confidence) + 1) / self.pairs
        variance = gap_variance(success, self.confidence)
        return max(for_rate, math.sqrt(variance / (FAILURES_SHARE * self.jitter_bound))) if variance else for_rate

    def spacing_variance(self, success: float, instance_rate: float) -> float:
        """What failures leave of the jitter bound, as a variance of the gaps between instances."""
        if success >= _CERTAIN or self.on_average:
            return self.jitter_bound
        period, variance = 1 / instance_rate, gap_variance(success, self.confidence)
        left = self.jitter_bound - variance * period**2
        # A gap of K instances strays by up to K times the schedule's deviation s, so left = a·s² + b·s.
        # The cross term b has mean 0 and counts by its sampling error. A gap with a failure has K of 2 or more.
        failure, margin = 1 - success, max(1.0, NormalDist().inv_cdf(self.confidence)) / math.sqrt(STRETCH)
        mean_square = (1 + failure) / success**2
        a = mean_square * (1 + margin * math.sqrt(5 * failure))
        b = 2 * margin * period * math.sqrt(max(4.0, mean_square) * variance)
        return ((math.sqrt(b * b + 4 * a * left) - b) / (2 * a)) ** 2

    def shortfall(self, limits: list[tuple[float, float]], where: str) -> Refusal:
        """Why no protocol will do, given each one's success probability and most instances per second."""
        unbounded = self._replace(jitter=None if self.jitter is None else math.inf)
        enough = [(success, most) for success, most in limits if unbounded.instance_rate(success) <= most]
        if enough:
            jitter = min(gap_variance(success, self.confidence) / most**2 for success, most in enough) / FAILURES_SHARE
            return self._too_uneven(jitter, where)
        rate = max(self.rate * most / unbounded.instance_rate(success) for success, most in limits)
        return self._too_fast(rate, where)

    def window_rate(self, window: Window, slot: float) -> float:
        """Adaptive windows per second that keep the rate, and the jitter bound if the demand has one."""
        # One more, as a stretch can begin and end inside a window.
        for_rate = self.rate * (windows_needed(self.pairs, window, self.confidence) + 1) / self.pairs
        if self.jitter is None:
            return for_rate
        period = self._gaps(window, slot).longest_period(FAILURES_SHARE * self.jitter)
        return max(for_rate, 1 / period) if period else math.inf

    def window_spacing_variance(self, window: Window, slot: float, window_rate: float) -> float:
        """What the rounds leave of the jitter bound, as in `spacing_variance`."""
        if self.jitter is None:
            return (self.pairs / self.rate) ** 2  # no restriction: a gap of a whole stretch would break the rate
        gaps, margin = self._gaps(window, slot), max(1.0, NormalDist().inv_cdf(self.confidence)) / math.sqrt(STRETCH)
        variance = min(gaps.variance(1 / window_rate), FAILURES_SHARE * self.jitter)
        a = gaps.mean_square * (1 + margin * math.sqrt(5))
        b = 2 * margin * math.sqrt(max(4.0, gaps.mean_square) * variance)
        return ((math.sqrt(b * b + 4 * a * (self.jitter - variance)) - b) / (2 * a)) ** 2

    def window_shortfall(self, spans: Mapping[Window, float], slot: float, where: str) -> Refusal:
        """Why no window will do, given the least seconds from the start of each to the next."""
        loads = {window: self._replace(jitter=None).window_rate(window, slot) * span for window, span in spans.items()}
        if enough := [window for window, load in loads.items() if load <= 1 + 1e-9]:
            least = min(self._gaps(window, slot).variance(spans[window]) for window in enough)
            return self._too_uneven(least / FAILURES_SHARE, where)
        return self._too_fast(self.rate / min(loads.values()), where)

    def _gaps(self, window: Window, slot: float) -> Gaps:
        return gaps_of(window, window.slots * slot, STRETCH, self.confidence)

    def _too_uneven(self, jitter: float, where: str) -> Refusal:
        least, asked = plain_number(attainable(jitter, up=True)), plain_number(self.jitter_bound, 6)
        return Refusal("jitter", f"failed attempts leave at best {least} s² {where}, not {asked}")

    def _too_fast(self, rate: float, where: str) -> Refusal:
        return too_fast(attainable(rate, up=False), self.rate, self.unit, where)


def too_fast(most: float, asked: float, unit: str, where: str) -> Refusal:
    detail = f"at most {plain_number(most)} {unit} can be promised {where}, not {plain_number(asked, 6)}"
    return Refusal("rate", detail, limit=most)


def least_success(protocol: Protocol) -> float:
    """Whatever other demands do."""
    return protocol.success_probability * (1 - protocol.interference)


def offer(protocol: Protocol, demand: Demand, settings: Settings) -> Offer:
    """How to keep the demand's promise with this protocol. Raises Refusal if that takes over one instance a slot."""
    promise = Promise.of(demand, settings)
    if window := protocol.window:
        rate, span = promise.window_rate(window, settings.slot), protocol.spacing * settings.slot
        if rate * span > 1 + 1e-9:
            raise promise.window_shortfall({window: span}, settings.slot, "with these windows back to back")
        return Offer(protocol, rate, promise.window_spacing_variance(window, settings.slot, rate))
    success = least_success(protocol)
    instance_rate = promise.instance_rate(success)
    if instance_rate * settings.slot > 1 + 1e-9:
        raise promise.shortfall([(success, 1 / settings.slot)], "with an instance in every slot")
    return Offer(protocol, instance_rate, promise.spacing_variance(success, instance_rate))


def allowed_variance(terms: Offer, instance_rate: float, demand: Demand, settings: Settings) -> float:
    """Of a flow's gaps. Where it has more instances than its terms name, failures take less of the demand's bound."""
    if demand.jitter is None or instance_rate <= terms.instance_rate:
        return terms.spacing_variance
    promise, protocol = Promise.of(demand, settings), terms.protocol
    if protocol.window:
        return max(
            terms.spacing_variance, promise.window_spacing_variance(protocol.window, settings.slot, instance_rate)
        )
    return max(terms.spacing_variance, promise.spacing_variance(least_success(protocol), instance_rate))


@lru_cache(maxsize=4096)
def instances_needed(pairs: int, success: float, confidence: float) -> int:
    """The fewest instances of which `pairs` succeed with this confidence: a negative binomial quantile."""
    if success < _RARE:
        return math.ceil(instances_needed(pairs, _RARE, confidence) * _RARE / success * (1 + _RARE))
    surprise = -math.log1p(-confidence)
    failures = np.arange(1, (pairs + 2 * surprise + math.sqrt(2 * pairs * surprise)) / success + 2)
    log_ratios = np.log((failures + pairs - 1) / failures * (1 - success))
    log_chances = pairs * math.log(success) + np.concatenate(([0.0], log_ratios.cumsum()))
    return pairs + int(np.exp(log_chances).cumsum().searchsorted(confidence))


def gap_variance(success: float, confidence: float) -> float:
    """The variance, in periods², that the gaps between STRETCH pairs stay below with this confidence."""
    if success**STRETCH >= confidence:
        return 0.0
    if success < _RARE:
        return gap_variance(_RARE, confidence) * (_RARE / success) ** 2 * (1 + _RARE)
    position = math.log(success / (1 - success)) / _ODDS_STEP
    below = math.floor(position)
    low, high = _gap_variance_at(below, confidence), _gap_variance_at(below + 1, confidence)
    # Where failures are few, the quantile moves in steps of one failure, and only the upper one is safe.
    return low if success > _FEW_FAILURES else low + (high - low) * (position - below)


@lru_cache(maxsize=1024)
def _gap_variance_at(grid_point: int, confidence: float) -> float:
    """From the distribution of Σ(K − 1/p)², which bounds the sample variance, by Fourier transform."""
    success = 1 / (1 + math.exp(-grid_point * _ODDS_STEP))
    failure, gaps = 1 - success, STRETCH - 1
    longest = math.ceil(math.log((1 - confidence) / gaps / 10) / math.log(failure)) + 1
    counts = np.arange(1, longest + 1)
    chances = success * failure ** (counts - 1)
    width = (3 * gaps * failure / success**2 + longest**2) / _BINS
    places = (counts - 1 / success) ** 2 / width
    bins = places.astype(np.intp)
    # Each chance is shared between two bins so that the mean stays. The padding keeps the sum from wrapping around.
    one = np.bincount(bins, chances * (1 + bins - places), 4 * _BINS)
    one += np.bincount(bins + 1, chances * (places - bins), 4 * _BINS)
    total = np.fft.irfft(np.fft.rfft(one) ** gaps).cumsum()
    return (int((total >= confidence).argmax()) + 1) * width / (gaps - 1)


def attainable(value: float, up: bool) -> float:
    """Three digits, rounded to the side that can be had."""
    if not 0 < value < math.inf:
        return value
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{(math.ceil(value / unit - 1e-9) if up else math.floor(value / unit + 1e-9)) * unit:.3g}")


def fidelity_step(fidelity: float) -> float:
    """One unit in the third digit of the infidelity."""
    return 10.0 ** max(-12, math.floor(math.log10(max(1 - fidelity, 1e-12))) - 2)


def rounded_fidelity(fidelity: float) -> float:
    """Down to three digits of the infidelity."""
    step = fidelity_step(fidelity)
    return round(math.floor((fidelity + 1e-13) / step) * step, 12)

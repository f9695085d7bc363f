"""Whether each promise to a demand was kept. docs/reference/results.md states the rules for users."""

from collections.abc import Mapping
from typing import Any, Literal

from .binomial import at_most, wilson
from .faults import FaultSpan
from .harm import Harm
from .tally import Tally

Verdict = Literal["kept", "broken", "undecided"]

ENOUGH_PAIRS = 30  # with fewer, a promise only counts as kept if the whole 95% interval keeps it
_FALSE_ALARM = 0.001  # the chance that bad luck alone makes a kept promise read as broken
_Z = 3.09  # that chance, in standard deviations
_DOUBT = 0.025  # a measured fidelity that is less likely than this is not called kept
_ROUNDING = 1e-6


def verdicts(
    tally: Tally, now: float, harms: Mapping[FaultSpan, tuple[Harm, float]], *, cut_short: bool
) -> dict[str, Any]:
    """The summary's `verdict` and `verdicts`, given what faults did to the demand.

    In a run that was cut short, nobody saw whether a standing demand's promises held to the end.
    """
    if (promised := tally.promised_fidelity) is None:
        return {"verdict": None, "verdicts": dict.fromkeys(("rate", "jitter", "fidelity"))}
    losses = [pairs for span, (_, pairs) in harms.items() if span.fault.kind != "maintenance"]
    lost, tally, now = sum(losses) / tally.terms.packet_size, tally.while_promised(), tally.unexcused(now)
    each = {
        "rate": None if tally.terms.unlimited else _rate(tally, now, lost, harmed=bool(losses)),
        "jitter": _jitter(tally, lost),
        "fidelity": _fidelity(tally, promised),
    }
    if cut_short and tally.ended is None:
        each = {name: "undecided" if verdict == "kept" else verdict for name, verdict in each.items()}
    overall = next(word for word in ("broken", "undecided", "kept") if word in each.values())
    return {"verdict": overall, "verdicts": each}


def _rate(tally: Tally, now: float, lost: float, *, harmed: bool) -> Verdict:
    terms, rate, served = tally.terms, tally.rate(now), tally.served_for(now)
    # Each excused break may fall anywhere between two deliveries.
    least = terms.min_rate * (1 - _ROUNDING) - (len(tally.excused) / served if served else 0.0)
    spacing = tally.spacing
    if terms.within is not None and terms.rate is None:
        deadline = (tally.opened or 0.0) + terms.within + _ROUNDING
        if tally.ended_by == "count":
            return "kept" if spacing.last <= deadline else "broken"
        if (now if tally.ended is None else tally.ended) > deadline:
            return "broken"
        return "undecided"
    if rate is not None and rate >= least:
        interval = spacing.rate_interval(rate, served)
        sure = spacing.count >= ENOUGH_PAIRS or tally.ended_by == "count" or (interval and interval[0] >= least)
        return "kept" if sure else "undecided"
    interval = spacing.rate_interval(rate, served, _Z)
    # A shortfall of a whole pair that faults account for is no bad luck.
    missing = (least - (rate or 0.0)) * served
    by_faults = harmed and missing >= 1 and (lost >= missing / 2 or terms.total_pairs is not None)
    return "broken" if by_faults or (interval and interval[1] < least) else "undecided"


def _jitter(tally: Tally, lost: float) -> Verdict | None:
    bound, spacing = tally.jitter_bound, tally.spacing
    if bound is None or bound == float("inf"):
        return None
    if spacing.variance is None:
        return None if tally.ended_by == "count" else "undecided"  # one pair has no jitter
    most = bound * (1 + _ROUNDING) + 1e-12
    if spacing.variance <= most:
        interval = spacing.variance_interval()
        sure = spacing.count >= ENOUGH_PAIRS or tally.ended_by == "count" or (interval and interval[1] <= most)
        return "kept" if sure else "undecided"
    interval = spacing.variance_interval(_Z)
    return "broken" if lost >= 1 or (interval and interval[0] > most) else "undecided"


def _fidelity(tally: Tally, promised: float) -> Verdict:
    good, pairs = tally.good, tally.checked
    if not pairs:
        return "undecided"
    # An exact test: near fidelity 1, a single error can put the whole Wilson interval below the promise.
    chance = at_most(good, pairs, promised) if good < pairs * promised else 1.0
    if chance < _FALSE_ALARM:
        return "broken"
    expected = tally.estimates / tally.estimated if tally.estimated else good / pairs
    borne_out = pairs >= ENOUGH_PAIRS and expected >= promised - _ROUNDING and chance >= _DOUBT
    return "kept" if borne_out or wilson(good, pairs)[0] >= promised else "undecided"

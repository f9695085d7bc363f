"""What became of one demand, over the whole run or between two times.

A pair belongs to the span in which it was due, however much later it came or its failure was noticed. Every instance
that the schedule had in that span is accounted for, including those that neither end reported on.
In adaptive windows pairs are due at no set time, so a round belongs to the span in which it ended.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from math import inf

from qnet.model import Demand
from qnet.text import plain_number
from qnet.trace.file import RawRecord, TraceFile
from qnet.wire.timing import NEVER, SECOND, nanoseconds

from ..harm import whole_numbers
from ..paths import ChosenPath
from ..run_model import BACKGROUND_TYPES, PairResult, RunModel
from ..schedules import ScheduledFlow
from ..tally import Tally
from .pair import CAUSES, Explanation

_MOST_STEPS = 24
_WORDS: dict[str, str] = {"link": "link", "swap": "swap", "distill": "distillation"}
_ENDINGS = {"count": " with its count", "stop": " at its stop time", "cancel": " by a cancel"}

_Change = tuple[float, str]  # its time in seconds, and its words


def explain_demand(trace: TraceFile, demand: str, since: float | None, until: float | None) -> Explanation:
    run, named, end = RunModel(trace.header.scenario), demand.encode(), 0
    explainer = _DemandExplainer(demand, run, since, until)

    def may_matter(record: RawRecord) -> bool:
        nonlocal end
        _, end, _, _, type_name, fate, _, body = record
        return type_name in BACKGROUND_TYPES or bool(fate) or named in body

    run.on_result = explainer.add
    run.add(filter(may_matter, trace))
    return explainer.explanation(end / SECOND)


@dataclass
class _Examples:
    """How many pairs there are of each kind, and the first of each."""

    counts: Counter[str] = field(default_factory=Counter)
    first: dict[str, int] = field(default_factory=dict)

    def add(self, kind: str, pair: int) -> None:
        self.counts[kind] += 1
        self.first[kind] = min(pair, self.first.get(kind, pair))


class _DemandExplainer:
    """Sorts what the ends said of one demand's pairs in the span. The rest comes from the model of the run."""

    def __init__(self, demand: str, run: RunModel, since: float | None, until: float | None) -> None:
        self._demand, self._run = demand, run
        self._since, self._until = -inf if since is None else since, inf if until is None else until
        self._half_reported: dict[int, PairResult] = {}  # by pair: the result of the one end that has given one
        self._reported: set[int] = set()  # the instances on which either end has reported, by their first slot
        self._delivered, self._one_sided, self._failures = _Examples(), _Examples(), _Examples()

    @property
    def _tally(self) -> Tally:
        """A demand whose source was down when an application asked for it is in no event."""
        return self._run.tallies.get(self._demand) or Tally(Demand(self._demand, "?", "?", 0.0), 0.0)

    @property
    def _flows(self) -> list[ScheduledFlow]:
        return self._run.schedules.flows.get(self._demand, [])

    @property
    def _paths(self) -> list[ChosenPath]:
        return self._run.paths.of.get(self._demand, [])

    def _in_span(self, result: PairResult) -> bool:
        instance = self._run.schedules.instance_of(self._demand, result.pair)
        due = instance.due / SECOND if instance and not instance.flow.window else result.time
        return self._since <= due <= self._until

    def add(self, result: PairResult) -> None:
        if result.demand != self._demand:
            return
        pair, in_span = result.pair, self._in_span(result)
        instance = self._run.schedules.instance_of(self._demand, pair)
        if instance and self._since <= instance.due / SECOND <= self._until:
            self._reported.add(instance.start)
        if result.cause and in_span and result.node == self._tally.terms.src:  # as in the summary, at the source
            self._failures.add(result.cause, pair)
        other = self._half_reported.pop(pair, None)
        if other is None or other.node == result.node:
            self._half_reported[pair] = result
            return
        got = [each.node for each in (other, result) if not each.cause]
        if in_span and len(got) == 2:
            self._delivered.add("", pair)
        elif in_span and got:
            self._one_sided.add(got[0], pair)

    def explanation(self, end: float) -> Explanation:
        """`end` is the time of the trace's last record."""
        tally, demand, terms = self._tally, self._demand, self._tally.terms
        state = f"{'was' if tally.ended is not None else 'is'} {tally.status}"
        why = f": {tally.reason}" if tally.reason else _ENDINGS.get(tally.ended_by or "", "")
        headline = f"Demand {demand}, from {terms.src} to {terms.dst}, "
        headline += f"{'was never made' if tally.asked is None else state}{why}."
        at_destination = _Examples()  # failures on which the source said nothing
        for pair, result in self._half_reported.items():
            if self._in_span(result) and not result.cause:
                self._one_sided.add(result.node, pair)
            elif self._in_span(result) and result.node != terms.src:
                at_destination.add(result.cause, pair)
        over = end if tally.ended is None else tally.ended
        span = nanoseconds(min(max(self._since, 0), end + 1)), nanoseconds(max(min(self._until, over), -1))
        scheduled = sum(count for flow in self._flows for _, count in flow.due_between(flow.first, flow.until, *span))
        unreported = max(0, scheduled - len(self._reported))
        costs = list(self._costs(end))
        remarks = [*self._remarks(at_destination, unreported, over, end), *(text for _, _, text in costs)]
        counts = {
            "delivered": self._delivered.counts.total(),
            "one_sided": self._one_sided.counts.total(),
            "failed": self._failures.counts.total(),
            "failed_at_destination": at_destination.counts.total(),
            "unreported": unreported,
        }
        steps = self._steps([(time, f"fault: {span}") for time, span, _ in costs])
        return Explanation(demand, None, tally.status, headline, steps, remarks, counts)

    def _remarks(self, at_destination: _Examples, unreported: int, over: float, end: float) -> Iterator[str]:
        terms, windows = self._tally.terms, any(flow.window for flow in self._flows)
        attempt, scheduled = ("round", "window") if windows else ("instance", "scheduled instance")
        attempt = "attempt" if self._paths else attempt

        def first(examples: _Examples, kind: str) -> str:
            return f", the first being {self._demand}:{examples.first[kind]}" if examples.counts[kind] else ""

        if self._tally.asked is None:
            yield f"It was due at {terms.start:g} s: the trace ends before that, or its source was down."
        if self._since > end:
            yield f"The trace ends at {end:g} s, before {self._since:g} s."
        elif self._flows or self._paths:
            both = f"ends got {_count(self._delivered.counts[''], 'pair')}{first(self._delivered, '')}."
            span = f" from {self._since:g} s" * (self._since > -inf) + f" until {self._until:g} s" * (self._until < inf)
            yield f"Of the pairs due{span}, both {both}" if span else f"Both {both}"
        for node, count in self._one_sided.counts.most_common():
            yield f"{_count(count, 'one-sided pair')} reached only {node}{first(self._one_sided, node)}."
        for examples, where in (
            (self._failures, ""),
            (at_destination, f" at {terms.dst}, with no word from {terms.src},"),
        ):
            for cause, count in examples.counts.most_common():
                meaning = f" ({CAUSES[cause]})" if cause in CAUSES else ""
                yield f"{_count(count, attempt)} failed{where} with {cause}{meaning}{first(examples, cause)}."
        if unreported:
            why = "the ends were down, or the demand or the trace ended first"
            yield f"{_count(unreported, scheduled)} had no result at either end: {why}."
        for _, began, ended in self._without_slots():
            if min(ended, over, self._until) > max(began, self._since):
                yield f"It had no slots from {began:g} s to {min(ended, over):g} s."

    def _without_slots(self) -> Iterator[tuple[int, float, float]]:
        """Each epoch that took its flow away and gave it no other, and the time from then until it had one again."""
        for flow, following in zip_longest(self._flows, self._flows[1:]):
            if flow.until < (following.since if following else NEVER):
                yield flow.retired_in, _time(flow, flow.until), _time(flow, following.since) if following else inf

    def _costs(self, end: float) -> Iterator[tuple[float, str, str]]:
        """Each fault that harmed it in the span: when it began, its name, and a sentence on what it cost."""
        if self._demand not in self._run.tallies:
            return
        longest = max((flow.longest for flow in self._flows), default=0)
        harms = sorted(self._run.harms(self._demand, nanoseconds(end)).items(), key=lambda item: item[0].id)
        for (span, (harm, _)), lost in zip(harms, whole_numbers([lost for _, (_, lost) in harms]), strict=True):
            if (
                harm.first / SECOND <= self._until
                and (harm.last + longest if longest else harm.recovered or NEVER) / SECOND >= self._since
            ):
                cost = f"In all, the fault `{span.fault}` cost it about {_count(lost, 'pair')}."
                yield span.began / SECOND, str(span), cost

    def _steps(self, faults: list[_Change]) -> list[_Change]:
        """The changes in the span, after the decision and the route that were in force at its start."""
        tally, steps = self._tally, faults
        decisions = [] if tally.asked is None else [(tally.asked, f"{tally.terms.src} asks for {_asked(tally.terms)}")]
        decisions += [(c.time, f"{c.sender} says {c.status}{': ' * bool(c.reason)}{c.reason}") for c in tally.changes]
        routes = [(_time(flow, flow.since), _placed(flow)) for flow in self._flows]
        routes += [(time, f"epoch {epoch} has no slots for it") for epoch, time, _ in self._without_slots()]
        for path, following in zip_longest(self._paths, self._paths[1:]):
            routes.append((path.since / SECOND, f"{path.route[0]} routes it along {'–'.join(path.route)}"))
            if path.until < (following.since if following else NEVER):
                routes.append((path.until / SECOND, f"{path.route[0]} gives its path up"))
        for changes in (decisions, sorted(routes)):
            steps += [step for step in changes if step[0] < self._since][-1:]
            steps += [step for step in changes if self._since <= step[0] <= self._until]
        steps.sort(key=lambda step: step[0])
        if len(steps) > _MOST_STEPS:
            half = _MOST_STEPS // 2
            steps[half:-half] = [(steps[half][0], f"… {_count(len(steps) - 2 * half, 'more change')} …")]
        return steps


def _time(flow: ScheduledFlow, slot: int) -> float:
    return slot * flow.slot / SECOND


def _asked(terms: Demand) -> str:
    noun, count = ("packet", terms.packets) if terms.packet_size > 1 else ("pair", terms.total_pairs)
    words = [_count(count, noun) if count else f"{noun}s"]
    words += [f"of {terms.packet_size} pairs"] * (terms.packet_size > 1)
    if terms.unlimited:
        words.append("at the highest rate")
    else:
        words.append(f"within {terms.within:g} s" if terms.rate is None else f"at {terms.rate or 0:g} {noun}s/s")
    limits = {
        "fidelity ≥ {:g}": terms.fidelity,
        "jitter ≤ {:g} s²": terms.jitter,
        "a packet's window of {:g} s": terms.packet_window,
        "a separation of {:g} s": terms.separation,
        "priority {}": terms.priority or None,
    }
    return f"{' '.join(words)}, with {' and '.join(form.format(v) for form, v in limits.items() if v is not None)}"


def _placed(flow: ScheduledFlow) -> str:
    kinds = Counter[str](op.kind for op in flow.packed.instances[0][0].ops)
    ops = ", ".join(_count(kinds[kind], word) for kind, word in _WORDS.items() if kinds[kind])
    rate = flow.instance_rate
    pace = f"the protocol runs {plain_number(rate)} times a second, {flow.success_probability:.0%} succeed"
    if window := flow.window:
        pace = f"{plain_number(rate)} windows/s of {plain_number(_time(flow, window.slots), 6)} s, "
        pace += f"{plain_number(flow.pairs_per_instance)} pairs each on average"
        pace += f", cutoff {plain_number(window.cutoff, 6)} s" if window.cutoff else ""
    return f"epoch {flow.epoch} routes it along {'–'.join(flow.route)}: {ops}; {pace}, fidelity ≥ {flow.fidelity:.3f}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"

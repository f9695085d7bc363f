"""Which pairs get a sequence chart, and what each chart shows."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from qnet.auditing.explanation.pair import explain_pair, link_pairs, pair_of, route_of, with_links
from qnet.auditing.run_model import PairResult, RunModel
from qnet.trace.file import TraceFile
from qnet.trace.lines import PAULIS, details, fate_words
from qnet.trace.records import LOST, Filter, Record, parse_pair

MOST_PAIRS = 400
MOST_RECORDS = 6_000

PairId = tuple[str, int]  # the demand, and the pair's id


class _ChartRow(NamedTuple):
    """One step of a sequence chart. The page reads it as an array."""

    time: float
    shape: str  # event, link, message or handshake
    sender: int  # the index of a lifeline
    receiver: int
    label: str
    tone: str  # a CSS class
    details: str


class PairSample:
    """A sample of one demand's pairs: the first with each outcome, and others spread evenly over the run."""

    def __init__(self) -> None:
        self._first: dict[str, int] = {}
        self._spread: list[int] = []
        self._stride, self._count = 1, 0

    def add(self, result: PairResult, source: str) -> None:
        """A pair counts when both ends have it, or when it fails at the source."""
        if not (result.completes or result.cause):
            return
        pair = result.pair
        self._first.setdefault(result.cause or "delivered", pair)
        if result.cause and result.node != source:
            return
        if self._count % self._stride == 0:
            self._spread.append(pair)
            if len(self._spread) >= MOST_PAIRS:
                self._spread, self._stride = self._spread[::2], self._stride * 2
        self._count += 1

    def by_interest(self) -> list[int]:
        """The pairs, ordered so that any prefix is spread over the run: indices are sorted by their reversed bits."""
        order = sorted(range(len(self._spread)), key=lambda index: f"{index:016b}"[::-1])
        firsts = sorted(self._first, key=lambda kind: kind != "delivered")
        return list(dict.fromkeys([*(self._first[kind] for kind in firsts), *(self._spread[i] for i in order)]))


def charts(
    trace: TraceFile, run: RunModel, samples: dict[str, PairSample], wanted: Sequence[PairId]
) -> dict[PairId, dict[str, Any]]:
    """Charts of the wanted pairs, and then of each demand's sample in turn while there is room."""
    turns = zip_longest(*([(demand, pair) for pair in sample.by_interest()] for demand, sample in samples.items()))
    keys = list(dict.fromkeys([*wanted, *[key for turn in turns for key in turn if key][:MOST_PAIRS]]))
    found = _records_of(trace, [f"{demand}:{pair}" for demand, pair in keys], pair_of)
    links = {key: link_pairs(found[key]) for key in keys}
    of_links = _records_of(trace, [name for names in links.values() for name in names], lambda r: r.fields["pair"])
    for key in keys:
        found[key] = with_links(found[key], (r for name in links[key] for r in of_links[key[0], parse_pair(name)[1]]))
    chosen, room = {}, MOST_RECORDS
    for key in keys:
        if found[key] and (key in wanted or len(found[key]) <= room):
            chosen[key] = chart(found[key], run)
            room -= len(found[key])
    return chosen


def _records_of(trace: TraceFile, pairs: list[str], id_of: Callable[[Record], int]) -> dict[PairId, list[Record]]:
    found: dict[PairId, list[Record]] = defaultdict(list)
    for record in Filter(trace.header.scenario.settings.slot, pair=pairs).apply(trace) if pairs else ():
        if record.decoded:
            found[record.fields["demand"], id_of(record)].append(record)
    return found


def chart(records: list[Record], run: RunModel, now: float | None = None) -> dict[str, Any]:
    """One pair's explanation and sequence chart, from all of its decoded records. After `now` the run goes on."""
    explanation = explain_pair(records, run, now)
    named = (name for r in records for name in (r.sender, r.receiver, r.fields.get("peer")) if name)
    lifelines = list(dict.fromkeys([*route_of(records, run), *named]))
    return {
        "pair": explanation.pair,
        "outcome": explanation.outcome,
        "headline": explanation.headline,
        "remarks": explanation.remarks,
        "lifelines": lifelines,
        "rows": list(_rows(records, {name: index for index, name in enumerate(lifelines)})),
    }


def _rows(records: list[Record], column: dict[str, int]) -> Iterator[_ChartRow]:
    """Both ends of a link make one row, at the later end's time, or in a round at the earlier end's."""
    links = {(r.sender, r.fields["op"]): r.fields["herald"] for r in records if r.type == "entangle"}
    seen = set()
    for record in records:
        fields, at = record.fields, column[record.sender]
        text = details(record).removeprefix(f"{fields['demand']}:{fields['pair']}").strip()
        time = round(record.time, 6)
        if record.receiver is not None:
            label = f"{record.type}: {fate_words(record)}" if record.fate else record.type
            tone = "lost" if record.fate in LOST else "bad" if record.fate or record.type == "failure" else ""
            shape = "handshake" if label in ("link", "ready", "attempting", "offer", "accept") else "message"
            yield _ChartRow(time, shape, at, column[record.receiver], label, tone, text)
        elif record.type != "entangle":
            label, tone = _event(record)
            yield _ChartRow(time, "event", at, at, label, tone, text)
        else:
            theirs = fields["peer"], fields["op"]
            seen.add((record.sender, fields["op"]))
            if theirs in links and (theirs in seen) == bool(fields["interval"]):
                continue
            heralded = fields["herald"] is not None and links.get(theirs) == fields["herald"]
            label = "no herald" if theirs in links else f"{record.sender} alone"
            label = f"entangle, F {fields['fidelity']:.3g}" if heralded else label
            yield _ChartRow(time, "link", at, column[fields["peer"]], label, "" if heralded else "bad", text)


def _event(record: Record) -> tuple[str, str]:
    fields = record.fields
    match record.type:
        case "swap":
            return f"swap → {fields['result']:02b}", "gate"
        case "distill":
            return f"distil → {fields['result']}", "gate"
        case "deliver":
            return f"deliver, apply {PAULIS[fields['correction']]}" if fields["correction"] else "deliver", "good"
        case "fail":
            return f"fail: {fields['cause']}", "bad"
    return record.type, "bad" if record.type == "overrun" else ""

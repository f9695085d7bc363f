"""A run up to one moment, built from its records, as the page shows it."""

from collections import Counter, deque
from collections.abc import Iterable
from typing import Any, NamedTuple

from qnet.auditing.run_model import BACKGROUND_TYPES, PairResult, RunModel
from qnet.auditing.summary import Summary
from qnet.auditing.tally import Tally
from qnet.files import parse_fault
from qnet.model import Demand
from qnet.model.demand import FINAL_STATUSES
from qnet.report.content import MOST_DEMANDS, MOST_FAULTS, views
from qnet.report.deliveries import DeliveryBins
from qnet.trace.file import RawRecord
from qnet.trace.records import Filter
from qnet.wire.events import Entangled, Noticed
from qnet.wire.timing import nanoseconds

_FIRST_BIN = 0.025  # seconds
_MOST_BINS = 240  # for each demand; they widen as the run goes on
_MOST_FLASHES = 1000  # of each kind
_MOST_PAIRS = 500
_PAIRS_SHOWN = 14
_CHANGES = BACKGROUND_TYPES - {Noticed.TYPE}


class Flash(NamedTuple):
    """A link that heralded, or a pair that arrived at a node. The page reads it as an array."""

    time: float
    demand: str
    node: str
    peer: str | None  # the link's other end; None for an arrival


class DecidedPair(NamedTuple):
    """What became of a pair at its source. The page reads it as an array."""

    demand: str
    pair: int
    cause: str  # empty if it was delivered


class RunState:
    """A model of the run, and what the page animates. It grows with the demands and epochs, and not with time."""

    def __init__(self, run: RunModel) -> None:
        self.run, self.scenario = run, run.scenario
        self._bins = DeliveryBins(run, _FIRST_BIN)
        run.on_result = self._take
        self.next_record = 0
        self.time = 0  # of the last record, in nanoseconds
        self.changes = 0  # counts the records after which the page should be drawn again at once
        self._links: deque[Flash] = deque(maxlen=_MOST_FLASHES)
        self._arrivals: deque[Flash] = deque(maxlen=_MOST_FLASHES)
        self._pairs: deque[DecidedPair] = deque(maxlen=_MOST_PAIRS)
        self._attempts: Counter[tuple[str, str]] = Counter()  # link operations, by the link's ends in order
        self._heralds: Counter[tuple[str, str]] = Counter()

    def add(self, records: list[RawRecord]) -> None:
        if not records:
            return
        self.next_record, self.time = records[-1][0] + 1, records[-1][1]
        self.changes += sum(record[4] in _CHANGES for record in records)
        self.run.add(records)
        for record in Filter(self.scenario.settings.slot, type=Entangled.TYPE).apply(records):
            fields = record.fields
            if record.decoded and record.sender < fields["peer"]:  # each end records the operation
                self._attempts[record.sender, fields["peer"]] += 1
                if fields["herald"] is not None:
                    self._heralds[record.sender, fields["peer"]] += 1
                    self._links.append(Flash(record.time, fields["demand"], record.sender, fields["peer"]))

    def catch_up(self, status: Summary) -> None:
        """Take the demands, pairs and faults of a live run's status in place of records that were missed."""
        run = self.run
        for demand in status["demands"]:
            name, asked = demand["id"], demand["asked"]
            terms = Demand(name, demand["src"], demand["dst"], asked["fidelity"], asked["rate"] or "max")
            run.tallies.setdefault(name, Tally(terms, 0.0))
            self._bins.catch_up(name, demand["delivered"], status["emulated_seconds"])
        for fault in status["faults"]:
            if fault["id"] not in run.faults.spans:
                run.faults.begin(
                    fault["id"], parse_fault(fault["spec"], self.scenario.topology), nanoseconds(fault["at"])
                )
            if fault["ended"] is not None:
                run.faults.end(fault["id"], nanoseconds(fault["ended"]))

    def activity(self, since: float, demand: str | None) -> dict[str, Any]:
        """What changes many times a second: flashes from a time on, and the latest pairs of one demand or of all."""
        return {
            "flashes": sorted((f for f in (*self._links, *self._arrivals) if f.time >= since), key=lambda f: f.time),
            "pairs": [pair for pair in self._pairs if demand in (None, pair.demand)][-_PAIRS_SHOWN:],
        }

    def views(self, summary: Summary) -> dict[str, Any]:
        """The data of the report's views, for the summary's moment."""
        now, demands = summary["emulated_seconds"], _shown(summary["demands"])
        self._bins.fit(now, _MOST_BINS)
        left_out = {}
        if len(demands) < len(summary["demands"]):
            left_out["demands"] = f"The table has the latest {len(demands):,} of {len(summary['demands']):,} demands."
        faults = _latest_faults(summary["faults"])
        if len(faults) < len(summary["faults"]):
            left_out["faults"] = f"The page shows {len(faults):,} of {len(summary['faults']):,} faults."
        ends = ((min(link.a, link.b), max(link.a, link.b)) for link in self.scenario.topology.links)
        return views(summary, self.run, self._bins, demands, faults) | {
            "now": now,
            "leftOut": left_out,
            "heralds": [(self._heralds[link], self._attempts[link]) for link in ends],
            "processes": summary.get("processes", []),
            "scheduledFaults": [fault for fault in summary.get("injected", ()) if fault["state"] == "scheduled"],
        }

    def _take(self, result: PairResult) -> None:
        self._bins.fit(result.time, _MOST_BINS)
        self._bins.add(result)
        if not result.cause:
            self._arrivals.append(Flash(result.time, result.demand, result.node, None))
        if result.node == self.run.tallies[result.demand].terms.src:
            self._pairs.append(DecidedPair(result.demand, result.pair, result.cause))


def _shown(demands: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return _preferred(demands, (d["status"] not in FINAL_STATUSES for d in demands), MOST_DEMANDS)


def _latest_faults(faults: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return _preferred(faults, (fault["ended"] is None for fault in faults), MOST_FAULTS)


def _preferred(rows: list[dict[str, Any]], current: Iterable[bool], most: int) -> list[dict[str, Any]]:
    """At most so many rows, in their order: those that are current, and then the latest."""
    ranked = sorted(zip(current, range(len(rows)), strict=True))[-most:]
    return [rows[index] for index in sorted(index for _, index in ranked)]

"""How one pair was made, or where its instance failed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from msgspec import structs

from qnet.model.protocol import ROUNDS_PER_WINDOW
from qnet.text import plain_number
from qnet.trace.bodies import Fields
from qnet.trace.lines import PAULIS, fate_words
from qnet.trace.records import Record
from qnet.wire.timing import SECOND, nanoseconds

from ..faults import Evidence, Route, behind_fate, behind_miss, worsening
from ..run_model import RunModel
from ..schedules import ScheduledInstance

CAUSES = {
    "no_herald": "the link's window closed without a herald",
    "distill": "the two outcomes of a distillation disagreed",
    "swap": "a swap failed",
    "silence": "its handshake or outcome did not come in time",
    "unconfirmed": "the two ends could not confirm to each other that both have it",
    "dark": "the fibre was dark",
    "unsupported": "the link could not run at the planned fidelity",
    "epoch": "the nodes were not running the same schedule",
    "clock": "a node's clock was too far off",
    "calibration": "the node was calibrating",
    "late": "the node was too late for its slot",
    "empty": "a gate's qubit held no half of this instance",
    "maintenance": "the link was closed for maintenance",
    "busy": "an end that does one thing at a time was running a gate of the pair's program",
    "evicted": "its qubit was freed for a link that had waited too long",
    "rerouted": "its demand moved to another path",
    "no_packet": "the pair was good, but its packet was not completed in time",
    "no_analyser": "the link's shared station had no analyser free",
    "expired": "the time for keeping its qubit ran out before the pair was decided",
    "cutoff": "one of its halves waited for longer than the cutoff",
    "aged": "the pair had decayed below the promised fidelity",
    "window_closed": "the window closed before the round was done",
    "late_message": "one of the round's messages came late, or had to be sent again",
}

_OF_ONE_LINK = "offer", "accept", "busy", "entangle", "move", "swap"


@dataclass
class Explanation:
    """What became of a demand or a pair, in words."""

    demand: str
    pair: int | None
    outcome: str  # a demand's status; for a pair: delivered, one-sided, failed, under way or unfinished
    headline: str
    steps: list[tuple[float, str]]  # each with its time in seconds
    remarks: list[str]
    counts: dict[str, int] | None = None  # of a demand's instances, by what became of them


def explain_pair(records: list[Record], run: RunModel, now: float | None = None) -> Explanation:
    """Explain a pair, given all of its decoded records. With `now`, the run goes on after that time."""
    demand, pair, instance = records[0].fields["demand"], _subject(records), instance_of(records, run)
    delivered = {r.sender: r for r in records if r.type == "deliver"}
    failure = next((r for r in records if r.type in ("fail", "failure")), None)
    undecided = now is not None and not run.complete and not failure and _may_still_come(run, demand, pair, now)
    remarks = []
    if len(delivered) >= 2:
        outcome, verdict = "delivered", f"was delivered at {max(r.time for r in delivered.values()):g} s"
        remarks += _quality(records, delivered)
    elif undecided:
        outcome, verdict = "under way", "is under way" + "".join(f": {node} has its half" for node in delivered)
    elif delivered:
        outcome, verdict = "one-sided", f"was delivered at {next(iter(delivered))} only"
        verdict += f"; at the other end it {_failed(failure.fields, records)}" if failure else ""
    elif failure:
        outcome, verdict = "failed", _failed(failure.fields, records)
    else:
        outcome, verdict = "unfinished", "was never decided: its demand, its end nodes or the trace ended first"
    route = route_of(records, run)
    remarks += _round(records, instance) if instance and instance.flow.window else ()
    remarks += _estimate(records, pair)
    remarks += _faults(records, run, instance, route, lost=outcome not in ("delivered", "under way"))
    along = f", along {'–'.join(route)}," if route else ""
    return Explanation(demand, pair, outcome, f"Pair {demand}:{pair}{along} {verdict}.", _steps(records), remarks)


def instance_of(records: list[Record], run: RunModel) -> ScheduledInstance | None:
    """The instance of the pair that these records are about."""
    epoch = next((record.fields["epoch"] for record in records if "epoch" in record.fields), None)
    return run.schedules.instance_of(records[0].fields["demand"], records[0].fields["pair"], epoch)


def route_of(records: list[Record], run: RunModel) -> Route:
    # An offer on a path that is just being given up may have the same id, so the latest record decides.
    named = ((record.fields["demand"], record.fields.get("epoch", -1)) for record in reversed(records))
    if path := next(filter(None, map(run.paths.chosen.get, named)), None):
        return path.route
    instance = instance_of(records, run)
    return instance.flow.route if instance else ()


def pair_of(record: Record) -> int:
    """Under distributed control, a `track` names one link's pair and the end-to-end pair that it follows."""
    return int(record.fields["origin" if "origin" in record.fields else "pair"])


def link_pairs(records: Iterable[Record]) -> list[str]:
    """Under distributed control each link's pair has an id of its own. These are the ones that the records follow."""
    tracks = (record.fields for record in records if "origin" in record.fields)
    return list({f"{each['demand']}:{each['pair']}": None for each in tracks if each["pair"] != each["origin"]})


def with_links(records: list[Record], of_links: Iterable[Record]) -> list[Record]:
    """A pair's records with the operations on its `link_pairs`. Other links' pairs may have the same ids."""
    tracks = [record for record in records if "origin" in record.fields and not record.fields["whole"]]
    own = {(r.fields["demand"], r.fields["pair"], node) for r in tracks for node in (r.sender, r.receiver)}
    found = {r.seq: r for r in (*records, *(r for r in of_links if r.decoded and r.type in _OF_ONE_LINK))}
    return [
        record
        for _, record in sorted(found.items())
        if not (tracks and record.type in _OF_ONE_LINK)
        or (record.fields["demand"], record.fields["pair"], record.sender) in own
    ]


def _subject(records: list[Record]) -> int:
    """The records of a pair may include those of the link pairs that went into it."""
    return pair_of(next((record for record in records if "origin" in record.fields), records[0]))


def _may_still_come(run: RunModel, demand: str, pair: int, now: float) -> bool:
    """The ends wait for a missing message for less than a reconfiguration period."""
    times = run.times_of(demand, pair)
    return times is not None and nanoseconds(now) <= times[1] + run.timing.period


def _faults(
    records: list[Record], run: RunModel, instance: ScheduledInstance | None, route: Route, *, lost: bool
) -> Iterator[str]:
    """Only faults that one of the pair's records points to are named."""
    spans, seen = run.faults.spans.values(), Evidence()
    for record in records:
        time, fields = nanoseconds(record.time), record.fields
        if record.receiver and record.fate:
            seen.touch(behind_fate(spans, time, record.sender, record.receiver, record.type, record.fate), time)
        elif record.type == "entangle" and fields["herald"] is None:
            since = fields["interval"][0] if fields["interval"] else fields["slot"] * run.timing.slot
            seen.miss(behind_miss(spans, (record.sender, fields["peer"]), since, time), time)
        elif record.type == "fail":
            seen.fail(fields["cause"], time)
    since, until = nanoseconds(records[0].time), nanoseconds(records[-1].time)
    causes, touched = [], {*seen.lost, *seen.delayed, *seen.missed}
    if instance:
        if instance.flow.window:  # a round has only a part of it
            instance = structs.replace(instance, opens=since, due=until)
        since, until = instance.opens, instance.due
        causes = run.faults.behind_failure(spans, instance, seen) if lost else []
        touched.update(worsening(spans, instance, seen))
    elif lost and (seen.faulty_causes or not seen.causes):
        stops = ("kill", "pause", "cut", "maintenance")
        causes = [s for s in spans if s.fault.kind in stops and s.overlaps(since, until) and s.strikes(route)]
    for span in spans:
        noisy = span.fault.kind in ("degrade", "device") and span.overlaps(since, until)
        if span in causes:
            yield f"It was lost to a fault: {span}."
        elif span in touched or (noisy and not lost and span.strikes(route)):
            yield f"A fault touched it: {span}."


def _failed(failure: Fields, records: list[Record]) -> str:
    node, cause = failure["node"], failure["cause"]
    attempted = (r for r in records if r.type in ("entangle", "distill") and r.fields["op"] == failure["op"])
    nodes = dict.fromkeys(name for r in attempted for name in (r.sender, r.fields.get("peer")) if name)
    if cause == "silence":
        return f"failed waiting for {node}: {CAUSES[cause]} ({cause})"
    if cause in ("cutoff", "aged", "window_closed", "late_message", "no_packet"):
        return f"failed: {CAUSES[cause]} ({cause})"
    where = f"{'at' if cause == 'distill' else 'on the link'} {'–'.join(nodes)}" if len(nodes) == 2 else f"at {node}"
    return f"failed {where}: {CAUSES[cause]} ({cause})" if cause in CAUSES else f"failed {where}: {cause}"


def _quality(records: list[Record], delivered: dict[str, Record]) -> list[str]:
    frames = {r.sender: r.fields["frame"] for r in records if r.type == "readout"}
    if len(delivered) != 2 or not delivered.keys() <= frames.keys():
        return []
    if None in frames.values():
        return ["An end's device has no hidden bits, so nobody knows whether the pair has an error."]
    one, other = (frames[node] ^ record.fields["correction"] for node, record in delivered.items())
    if one == other:
        return ["After correction the pair is Φ+, so it counts towards the measured fidelity."]
    return [f"Noise left the error {PAULIS[one ^ other]} on the pair, so it counts against the measured fidelity."]


def _round(records: list[Record], window: ScheduledInstance) -> list[str]:
    pair, opened, closes = records[0].fields["pair"], window.opens / SECOND, window.due / SECOND
    return [f"It was round {pair % ROUNDS_PER_WINDOW} of the window from {opened:g} s to {closes:g} s."]


def _estimate(records: list[Record], pair: int) -> list[str]:
    remarks = []
    halves = [record.fields for record in records if record.type == "deliver"]
    errors = next((record.fields["errors"] for record in records if record.type == "round_end"), None)
    if estimate := (halves and halves[-1]["estimate"]) or (errors and errors[0]):  # older traces have only the latter
        remarks.append(f"From how long its qubits waited, the ends worked out a fidelity of {estimate:.4f}.")
    if halves and (packet := halves[0]["packet"]) is not None:
        which = "that it completed" if packet == pair else f"that {halves[0]['demand']}:{packet} completed"
        remarks.append(f"It was handed over in the packet {which}.")
    return remarks


def _steps(records: list[Record]) -> list[tuple[float, str]]:
    """Both ends of a link or distillation make one step, at the later end's time. Failures follow their causes."""
    groups: dict[object, list[Record]] = {}
    for record in sorted(records, key=lambda record: (record.time, record.type in ("failure", "fail"))):
        joint = record.type in ("entangle", "distill")
        key = (record.type, record.fields["op"]) if joint else record.seq
        groups[key] = [*groups.pop(key, ()), record]
    return [(group[-1].time, text) for group in groups.values() if (text := _step(group))]


def _step(group: list[Record]) -> str:
    record = group[0]
    node, fields = record.sender, record.fields
    if record.fate:
        return f"{record.type} message from {node} to {record.receiver}: {fate_words(record)}"
    match record.type:
        case "entangle":
            return _link(group)
        case "swap":
            return f"swap at {node} (op {fields['op']}): result {fields['result']:02b}"
        case "distill":
            bits = " and ".join(str(r.fields["result"]) for r in group)
            return f"distillation at {'–'.join(r.sender for r in group)} (op {fields['op']}): measured {bits}"
        case "deliver":
            correction = f" with correction {PAULIS[fields['correction']]}" if fields["correction"] else ""
            use = "keeps the qubit" if fields["outcome"] is None else f"{fields['basis']} reads {fields['outcome']}"
            return f"{node} delivers{correction}: {use}"
        case "consume" if fields["outcome"] is None:
            return f"{node}'s kept qubit expires unmeasured"
        case "consume":
            return f"{node} measures its kept qubit: {fields['basis']} reads {fields['outcome']}"
        case "move":
            return f"{node} moves its half to {fields['qubits'][1]}, where it waits"
        case "track" if fields["whole"]:
            return f"{node} tells {record.receiver} that the pair is whole"
        case "overrun":
            return f"{node} is late, and gives up {fields['operations']} operations"
        case "fail":
            return f"{node} gives the pair up: {fields['cause']} at {fields['node']}"
    return ""


def _link(group: list[Record]) -> str:
    node, fields = group[0].sender, group[0].fields
    name = f"link {node}–{fields['peer']} (op {fields['op']}, slots {fields['slot']}–{fields['end']})"
    if interval := fields["interval"]:
        lasted = plain_number((interval[1] - interval[0]) / 1e6)
        name = f"link {node}–{fields['peer']} (op {fields['op']}, for {lasted} ms)"
    if len(group) == 1:
        return f"{name}: only {node} attempts it"
    if any(record.fields["herald"] is None for record in group):
        return f"{name}: no herald in {fields['attempts']:,} attempts"
    return f"{name}: heralded at attempt {fields['attempts']:,}, fidelity {fields['fidelity']:.4g}"

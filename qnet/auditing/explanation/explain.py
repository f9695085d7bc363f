"""Explaining a demand or a pair in a few lines."""

from collections.abc import Iterator

from qnet.errors import InputError
from qnet.model.protocol import ROUNDS_PER_WINDOW
from qnet.trace.file import TraceFile
from qnet.trace.records import Filter, demand_ids, parse_pair, refuse_unknown, select

from ..run_model import BACKGROUND_TYPES, RunModel
from .demand import explain_demand
from .pair import Explanation, explain_pair, link_pairs, with_links


def explain(trace: TraceFile, subject: str, since: float | None = None, until: float | None = None) -> Explanation:
    """`subject` is a demand's id, `DEMAND:PAIR`, or a pair's number if only one demand has it.

    With `since` or `until`, in seconds, only the demand's pairs that were due in that span are counted.
    """
    Filter(trace.header.scenario.settings.slot, since=since, until=until)  # checks the two times
    try:
        demand, pair = parse_pair(subject)
    except InputError:
        refuse_unknown("demand", [subject], demand_ids(trace, [subject]))
        return explain_demand(trace, subject, since, until)
    if subject in demand_ids(trace, [subject]):
        return explain_demand(trace, subject, since, until)
    if since is not None or until is not None:
        raise InputError(f"--since and --until choose among a demand's pairs, and {subject} is one pair")
    records = [record for record in select(trace, pair=subject) if record.decoded]
    demands = list(dict.fromkeys(record.fields["demand"] for record in records))
    if not demands:
        raise no_such_pair(trace, demand, pair)
    if len(demands) > 1:
        choices = ", ".join(f"{name}:{pair}" for name in demands)
        raise InputError(f"{len(demands)} demands have a pair {pair}; choose one of {choices}")
    records = with_links(records, select(trace, pair=links) if (links := link_pairs(records)) else ())
    run = RunModel(trace.header.scenario)
    # To the end, since a fault may heal long after. The faults' own records and messages say whom they reached.
    run.add(record for record in trace if record[4] in BACKGROUND_TYPES or record[5])
    return explain_pair(records, run)


def no_such_pair(trace: TraceFile, demand: str | None, pair: int) -> InputError:
    decided = (r.fields for r in select(trace, type=("deliver", "fail"), demand=demand) if r.decoded)
    near = min(decided, key=lambda fields: abs(fields["pair"] - pair), default=None)
    hint = f"the nearest is {near['demand']}:{near['pair']}" if near else "none was attempted"
    what = f"demand or pair {pair}" if demand is None else f"pair {demand}:{pair}"
    name = f"the slot in which its instance starts, or in a window that slot times {ROUNDS_PER_WINDOW:,} plus its round"
    if trace.header.scenario.settings.distributed:
        name = "the time at which its first link was offered"
    return InputError(f"there is no {what}; a pair is named by {name}, and {hint}")


def explanation_lines(explanation: Explanation) -> Iterator[str]:
    yield explanation.headline
    yield from (f"{time:10.3f} s  {text}" for time, text in explanation.steps)
    yield from explanation.remarks

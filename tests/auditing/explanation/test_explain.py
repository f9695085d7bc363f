import pytest

import qnet
from qnet.auditing.explanation.explain import explain, explanation_lines
from qnet.auditing.explanation.pair import explain_pair
from qnet.auditing.run_model import RunModel
from qnet.trace.file import TraceFile
from tests.trace.runs import command, recorded, records


def told(subject, name="eventful"):
    return "\n".join(explanation_lines(explain(TraceFile(recorded(name)), str(subject))))


def first(name="eventful", **wanted):
    """The name of the first pair that has such a record."""
    record = next(r for r in records(name) if wanted.items() <= (r.fields | {"type": r.type, "fate": r.fate}).items())
    return f"{record.fields['demand']}:{record.fields['pair']}"


def test_a_refused_demand_is_told_why():
    reason = next(d["reason"] for d in qnet.audit(recorded())["demands"] if d["id"] == "greedy")
    assert told("greedy").startswith(f"Demand greedy, from A to D, was rejected: {reason}.")


def test_a_demand_has_its_routes_its_faults_and_the_auditors_counts():
    story, summary = told("keys"), qnet.audit(recorded())["demands"][0]
    assert "routes it along A–R1–R2–B: 3 links, 2 swaps" in story
    assert "cut link=R1,R2 (from 8 s to 11 s)" in story and "node=controller" not in story
    assert f"Both ends got {summary['delivered']} pairs" in story
    assert f"{summary['failures']['no_herald']} instances failed with no_herald" in story


def test_a_delivered_pair_has_its_links_swaps_and_correction():
    story = told(first(type="deliver", demand="keys", correction=3))
    assert "along A–R1–R2–B, was delivered" in story
    assert (story.count("heralded at attempt"), story.count("swap at R")) == (3, 2)
    assert "B delivers with correction Y" in story


def test_the_pairs_that_are_told_as_good_make_the_measured_fidelity():
    summary = qnet.audit(recorded("distilling"))["demands"][0]
    pairs = {r.fields["pair"] for r in records("distilling") if r.type == "deliver"}
    good = sum("counts towards" in told(pair, "distilling") for pair in pairs)
    assert 0 < good < len(pairs) and good / len(pairs) == summary["fidelity"]["measured"]


def test_a_failed_pair_is_told_where_and_why():
    assert "failed on the link " in told(first(type="fail", cause="no_herald"))
    spoilt = told(first("distilling", type="fail", cause="distill"), "distilling")
    assert "failed at N1–N2: the two outcomes of a distillation disagreed" in spoilt


def test_a_lost_message_shows_with_the_fault_that_took_it():
    story = told(first(type="fail", cause="silence", demand="keys"))
    assert "to B: dropped" in story and "It was lost to a fault: drop node=B type=outcome" in story


def test_a_bare_number_is_a_demand_first_and_must_be_one_pair():
    assert told(100, "apart").startswith("Demand 100,")
    assert told("100:200", "apart").startswith("Pair 100:200,")
    assert told("-a,b:7", "odd names").startswith("Demand -a,b:7,")
    with pytest.raises(qnet.InputError, match="2 demands have a pair 200; choose one of left:200, 100:200"):
        told(200, "apart")
    with pytest.raises(qnet.InputError, match="the nearest is left:200"):
        told("left:203", "apart")
    with pytest.raises(qnet.InputError, match="did you mean 'left'"):
        told("lfet", "apart")


def test_a_pair_is_given_up_after_the_link_that_failed():
    for pair in list({r.fields["pair"]: 0 for r in records() if r.type == "fail" and r.fields["demand"] == "keys"})[:4]:
        story = told(f"keys:{pair}")
        assert 0 < story.index("no herald in") < story.index("gives the pair up")


def test_a_pair_has_the_end_of_a_fault_that_outlasted_it():
    assert "type=outcome (from 14 s to 18 s)" in told(first(type="outcome", fate="dropped"))


def test_a_pair_is_under_way_while_the_run_goes_on_and_never_decided_once_it_has_not():
    trace = TraceFile(recorded())
    swap = next(r for r in records() if r.type == "swap" and r.fields["demand"] == "keys")
    so_far = list(qnet.read_trace(recorded(), pair=f"keys:{swap.fields['pair']}", until=swap.time))
    run = RunModel(trace.header.scenario)
    run.add(record for record in trace if record[0] <= swap.seq)
    assert explain_pair(so_far, run, swap.time).headline.endswith("is under way.")
    assert [explain_pair(so_far, run, now).outcome for now in (swap.time + 5, None)] == ["unfinished"] * 2


def counts(subject, since=None, until=None, run=None):
    return explain(TraceFile(run or recorded()), subject, since, until).counts


def test_spans_that_divide_the_run_add_up_to_the_summary():
    summary = qnet.audit(recorded())["demands"][0]
    spans = [counts("keys", since, until) for since, until in ((None, 7.005), (7.005, 15.005), (15.005, None))]
    assert summary["one_sided"] > 0
    for key in ("delivered", "one_sided", "failed"):
        assert sum(span[key] for span in spans) == counts("keys")[key] == summary[key]


def test_a_pair_counts_when_it_was_due_and_not_when_its_failure_was_noticed(tmp_path, capsys):
    """A pair is due at 2.08 s. Its outcome never reaches A, which gives it up at 2.58 s."""
    faults = ["drop type=outcome node=A at=1.9 duration=0.5", "cut link=C,R1 at=2"]
    demands = [{"id": "k", "src": "A", "dst": "B", "fidelity": 0.6, "rate": 1}]
    qnet.run("star", hardware="ideal", duration=5, demands=demands, faults=faults, out=tmp_path, listen=False)
    nothing = dict.fromkeys(("delivered", "one_sided", "failed", "failed_at_destination", "unreported"), 0)
    assert counts("k", 2, 2.2, tmp_path) == nothing | {"one_sided": 1, "failed": 1}
    assert counts("k", 2.4, 3.2, tmp_path) == nothing | {"delivered": 1}
    status, out, _ = command(capsys, "trace", tmp_path, "--explain", "k", "--since", 2, "--until", 2.2)
    assert status == 0 and "1 one-sided pair reached only B, the first being k:200." in out
    assert "drop node=A" in out and "cut link" not in out
    assert "drop node=A" not in command(capsys, "trace", tmp_path, "--explain", "k", "--since", 3)[1]
    for wrong, words in ((("k:200", "--since", 2), "one pair"), (("k", "--since", 3, "--until", 2), "is after until")):
        status, _, errors = command(capsys, "trace", tmp_path, "--explain", *wrong)
        assert status == 2 and words in errors


def test_pairs_that_nobody_reported_on_are_accounted_for(tmp_path):
    demands = [{"id": "k", "src": "A", "dst": "B", "fidelity": 0.6, "rate": 4}]
    faults = ["kill node=A at=2.9", "kill node=B at=2.9"]
    qnet.run("star", hardware="ideal", duration=8, demands=demands, faults=faults, out=tmp_path, listen=False)
    explanation = explain(TraceFile(tmp_path), "k", 3, 6)
    assert (explanation.counts["delivered"], explanation.counts["unreported"]) == (0, 4)
    assert "It had no slots from 4 s to 8 s." in explanation.remarks
    assert "kill node=A" in "".join(explanation_lines(explain(TraceFile(tmp_path), "k", 5, 6)))

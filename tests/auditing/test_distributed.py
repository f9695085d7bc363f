"""The model, the checks and the costs of faults where there is no controller."""

import pytest
from msgspec.structs import replace

import qnet
from qnet.auditing.auditor import Auditor
from qnet.auditing.explanation.explain import explain, explanation_lines
from qnet.report.content import content
from qnet.trace.file import TraceFile
from qnet.wire.codec import decode, encode
from tests.helpers import deliveries, demand, run, symmetric


def under(*faults, out=None, rate=5):
    scenario = symmetric(demand(id="k", rate=rate), control="distributed", duration=7, faults=list(faults))
    return run(scenario, out, listen=False)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    return folder, under("cut link=R1,R2 at=1 duration=1", out=folder)


def violations(sound, type_name, *, event=lambda event: event, fate=""):
    """Every record of that type in the first second gets this fate, or is changed by `event`."""
    trace = TraceFile(sound[0])
    auditor = Auditor(trace.header.scenario)
    for record in (record for record in trace if record[1] < 1e9):
        if record[4] == type_name:
            record = (*record[:5], fate, record[6], encode(event(decode(type_name, record[7]))))
        auditor.add([record])
    return {violation["kind"] for violation in auditor.violations}


def test_nothing_is_promised_and_the_trace_gives_the_same_summary(sound):
    folder, summary = sound
    (got,) = summary["demands"]
    assert (summary["control"], got["verdict"], got["fidelity"]["promised"]) == ("distributed", None, None)
    assert got["rate"] == pytest.approx(got["delivered"] / 7, rel=0.01) and got["fidelity"]["expected"] >= 0.55
    assert qnet.audit(folder) == summary | {"wall_seconds": None, "startup_seconds": None}
    assert summary["messages"]["routing"] == sum(r.type != "hello" for r in qnet.read_trace(folder, layer="routing"))


@pytest.mark.parametrize("type_name", ["offer", "track", "track_end"])
def test_a_node_that_acts_on_a_message_which_it_cannot_have(sound, type_name):
    assert violations(sound, type_name) == set()
    assert violations(sound, type_name, fate="dropped") == {"too_early"}


@pytest.mark.parametrize(
    ("type_name", "change"), [("entangle", {"op": 7}), ("swap", {"op": 3}), ("swap", {"epoch": 99})]
)
def test_an_operation_off_its_path(sound, type_name, change):
    assert violations(sound, type_name, event=lambda event: replace(event, **change)) == {"outside_schedule"}


def test_explanations_and_the_report_follow_its_paths(sound):
    trace = TraceFile(sound[0])
    assert "A routes it along A–R1–R3–R2–B" in "".join(explanation_lines(explain(trace, "k")))
    told = "\n".join(explanation_lines(explain(trace, f"k:{deliveries(sound[0])[0]['pair']}")))
    assert (told.count("heralded at attempt"), told.count("swap at R")) == (3, 2) and "was delivered" in told
    shown = content(trace)
    assert [len(flow["route"]) for flow in shown["schedule"]["flows"]] == [4, 5, 4]
    charts = [chart for chart in shown["pairs"] if chart["outcome"] == "delivered"]
    assert charts and all(sum(row.shape == "link" for row in c["rows"]) == len(c["lifelines"]) - 1 for c in charts)


@pytest.mark.parametrize(("rate", "fault"), [("max", "cut link=A,R1"), (5, "kill node=R1")])
def test_a_fault_costs_what_the_demand_does_not_make_up_for(rate, fault):
    calm, struck = under(rate=rate), under(f"{fault} at=2 duration=3", "cut link=R3,R4 at=1", "duplicate", rate=rate)
    lost = calm["demands"][0]["delivered"] - struck["demands"][0]["delivered"]
    costs = [each["pairs_lost"] for each in struck["faults"] if each["demands"]]
    assert lost > 5 and costs == [pytest.approx(lost, abs=2, rel=0.1)]

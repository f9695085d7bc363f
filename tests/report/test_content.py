import json

import pytest

import qnet
from qnet.report import content as content_module
from qnet.report import pairs, schedule
from qnet.report.content import content, hardware_label
from qnet.trace.file import TraceFile
from tests.trace.runs import copy_of, recorded, records


def test_the_deliveries_over_time_add_up_to_the_summary():
    for demand in content(TraceFile(recorded()))["demands"]:
        assert sum(count for _, count in demand["deliveredBins"]) == demand["delivered"]
        assert sum(count for _, count in demand["failedBins"]) == demand["failed"]


@pytest.mark.parametrize(("name", "since"), [("eventful", 0), ("eventful", 13), ("distilling", 0)])
def test_the_schedule_has_every_operation_that_ran(name, since):
    shown = content(TraceFile(recorded(name)), schedule_from=since)
    plan = shown["schedule"]
    qubits = [f"{shown['nodes'][node]['name']}/{qubit}" for node, qubit in plan["qubits"]]
    booked = [
        (shown["demands"][flow["demand"]]["id"], qubits[qubit], pair + begin, pair + end, plan["kinds"][kind])
        for flow in plan["flows"]
        for bookings, starts in flow["protocols"]
        for pair in range(flow["start"], flow["until"] or 2401)
        if pair % flow["cycle"] in starts
        for qubit, begin, end, kind in bookings
    ]
    ran = {
        (r.fields["demand"], qubit, r.fields["slot"], r.fields["end"], r.type.replace("entangle", "link"))
        for r in records(name)
        if r.type in ("entangle", "swap", "distill") and r.fields["pair"] >= since * 100
        for qubit in r.fields["qubits"]
    }
    assert ran and ran <= set(booked)
    taken = [(qubit, slot) for _, qubit, begin, end, _ in booked for slot in range(begin, end)]
    assert len(taken) == len(set(taken))
    assert (plan["epochs"][0]["epoch"] > 1) == bool(since)


def test_what_does_not_fit_is_left_out_and_can_be_asked_for(monkeypatch):
    trace = TraceFile(recorded())
    whole = content(trace)
    assert whole["leftOut"] == {}
    monkeypatch.setattr(pairs, "MOST_PAIRS", 6)
    monkeypatch.setattr(schedule, "MOST_NUMBERS", 1)
    monkeypatch.setattr(content_module, "MOST_DEMANDS", 3)
    monkeypatch.setattr(content_module, "MOST_FAULTS", 2)
    small = content(trace)
    assert small["leftOut"].keys() == {"pairs", "schedule", "demands", "faults"}
    assert [demand["id"] for demand in small["demands"]] == ["keys", "kept", "keys2"]
    assert len(small["pairs"]) == 6 and {pair["demand"] for pair in small["pairs"]} == {0, 1, 2}
    assert small["totals"] == whole["totals"] and len(small["schedule"]["epochs"]) == 1

    missing = next(pair for pair in whole["pairs"] if pair["demand"] == 0 and pair not in small["pairs"])
    onward = content(trace, [f"keys:{missing['pair']}"], small["schedule"]["cutAt"] * 0.01)
    assert missing in onward["pairs"]
    assert onward["schedule"]["epochs"] == whole["schedule"]["epochs"][1:2]


@pytest.mark.parametrize("saved", [None, "{", "[]", "another run's"])
def test_without_its_own_summary_the_trace_is_audited(tmp_path, saved):
    run = copy_of("apart", tmp_path)
    (run / "summary.json").unlink()
    if saved:
        other = (recorded("idle") / "summary.json").read_text()
        (run / "summary.json").write_text(other if saved == "another run's" else saved)
    assert json.dumps(content(TraceFile(run))) == json.dumps(content(TraceFile(recorded("apart"))))


@pytest.mark.parametrize(
    ("hardware", "projected"),
    [("nv", True), ({"base": "nv", "gate_error": 0.01}, True), ("nv-2019", False), ("ideal", False)],
)
def test_projected_hardware_is_labelled(hardware, projected):
    label = hardware_label(qnet.load_scenario({"topology": "star", "hardware": hardware}))
    assert ("projection" in label, "modified" in label) == (projected, isinstance(hardware, dict))


def test_totals_and_schedule_include_the_demands_that_the_table_leaves_out(monkeypatch):
    whole = content(TraceFile(recorded("apart")))
    monkeypatch.setattr(content_module, "MOST_DEMANDS", 1)
    small = content(TraceFile(recorded("apart")))
    assert len(small["demands"]) == 1 and (small["overall"], small["schedule"]) == (whole["overall"], whole["schedule"])
    assert sum(count for _, count in small["overall"]["deliveredBins"]) == small["totals"]["delivered"] > 0

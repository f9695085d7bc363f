"""The auditor finds nothing in a sound trace, and each kind of violation once that trace is tampered with."""

import dataclasses
import pickle

import pytest
from msgspec.structs import replace

import qnet
from qnet.auditing.auditor import Auditor
from qnet.cli import tables
from qnet.trace.file import TraceFile
from qnet.wire.codec import decode, encode
from qnet.wire.events import Computed
from qnet.wire.timing import SECOND
from tests.helpers import demand, run, symmetric


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    summary = run(symmetric(demand(id="ab"), demand("C", "D", id="cd"), duration=4), folder)
    trace = TraceFile(folder)
    events = [
        (time, sender, decode(name, body)) for _, time, sender, receiver, name, _, _, body in trace if not receiver
    ]
    return folder, summary, trace.header.scenario, events


def violations(sound, type_name, tamper):
    """`tamper` turns the first event of that type into any number of (sender, event)."""
    _, _, scenario, events = sound
    auditor, done = Auditor(scenario), False
    for time, sender, event in events:
        instead = [(sender, event)]
        if type_name == event.TYPE and not done:
            instead, done = tamper(sender, event), True
        for who, what in instead:
            auditor.add([(0, time, who, "", what.TYPE, "", 0, encode(what))])
    assert done
    return {violation["kind"] for violation in auditor.violations}


def test_a_sound_trace_is_clean(sound):
    assert violations(sound, "swap", lambda sender, event: [(sender, event)]) == set()


def test_the_audit_of_the_file_equals_the_live_one(sound):
    folder, summary, _, _ = sound
    assert qnet.audit(folder) == summary | {"wall_seconds": None, "startup_seconds": None}


def test_an_auditor_goes_on_from_a_pickle_taken_while_qubits_are_entangled(sound):
    _, summary, scenario, events = sound
    auditor = Auditor(scenario)
    for time, sender, event in events:
        auditor.observe_all([(time, sender, event)])
        if event.TYPE == "swap":
            auditor = pickle.loads(pickle.dumps(auditor))
    assert not auditor.violations
    assert [tally.delivered for tally in auditor.tallies.values()] == [d["delivered"] for d in summary["demands"]]


@pytest.mark.parametrize(("clock", "remembers"), [("virtual", False), ("realtime", True)])
def test_in_real_time_a_pair_is_remembered_however_late_a_host_reports(sound, clock, remembers):
    _, _, scenario, events = sound
    auditor = Auditor(scenario, clock=clock)
    auditor.observe_all((index * 100 * SECOND, sender, event) for index, (_, sender, event) in enumerate(events))
    assert (auditor.violations == []) == remembers


def test_a_qubit_booked_twice(sound):
    assert "double_booking" in violations(sound, "entangle", lambda sender, event: [(sender, event)] * 2)


@pytest.mark.parametrize(
    "change",
    [
        lambda e: replace(e, slot=e.slot + 1, end=e.end + 1),
        lambda e: replace(e, pair=e.pair + 1, slot=e.slot + 1, end=e.end + 1),
        lambda e: replace(e, epoch=e.epoch + 1),
        lambda e: replace(e, op=0),
        lambda e: replace(e, qubits=(e.qubits[0], "A/s2")),
    ],
    ids=["slot", "instance", "epoch", "operation", "qubit"],
)
def test_an_operation_outside_the_schedule(sound, change):
    assert "outside_schedule" in violations(sound, "swap", lambda sender, event: [(sender, change(event))])


def test_an_operation_at_a_node_that_has_not_switched(sound):
    assert violations(sound, "switch", lambda sender, event: []) == {"outside_schedule"}


def test_a_pair_that_ends_at_a_repeater_which_did_not_swap(sound):
    assert "wrong_pair" in violations(sound, "swap", lambda sender, event: [])


def test_a_pair_whose_link_the_two_ends_did_not_share(sound):
    assert violations(sound, "entangle", lambda sender, event: [(sender, replace(event, herald=1))]) == {"wrong_pair"}


def test_a_pair_delivered_at_another_node(sound):
    assert violations(sound, "deliver", lambda sender, event: [("R1", event)]) == {"wrong_pair"}


def test_a_pair_delivered_twice(sound):
    assert violations(sound, "deliver", lambda sender, event: [(sender, event)] * 2) == {"delivered_twice"}


def test_an_epoch_that_goes_backwards(sound):
    tamper = lambda sender, event: [(sender, event), (sender, replace(event, epoch=0))]  # noqa: E731
    assert violations(sound, "epoch", tamper) == {"epoch_order"}


def test_a_cut_off_trace_is_audited_as_far_as_it_goes(sound, tmp_path):
    folder, summary, _, _ = sound
    data = (folder / "trace.qnet").read_bytes()
    (tmp_path / "trace.qnet").write_bytes(data[:-300])
    partial = qnet.audit(tmp_path)
    assert "stops before the end" in partial["error"] and (summary["complete"], partial["complete"]) == (True, False)
    assert 0 < partial["operations"] < summary["operations"]


@pytest.mark.parametrize(("outage", "pairs"), [("at=0 duration=5", 12), ("at=1.2", 1), ("at=9", 28)])
def test_the_rate_counts_an_outage_at_either_end_of_the_run(outage, pairs):
    demands = [{"src": "N1", "dst": "N3", "fidelity": 0.6, "rate": 4}]
    scenario = {"topology": "line:3", "hardware": "ideal", "duration": 8, "demands": demands}
    (got,) = qnet.run(scenario, faults=[f"drop type=outcome {outage}"], listen=False)["demands"]
    assert got["delivered"] == pytest.approx(pairs, abs=1)
    assert got["rate"] == pytest.approx(got["delivered"] / 7, rel=0.1)


def with_device(name, **keys):
    link = {"length_km": 5, "capabilities": [[0.9, 200]]}
    nodes = [{"name": node, "comm_qubits": 2, "hardware": {"device": name}} for node in "ABC"]
    links = [{"a": "A", "b": "B", **link}, {"a": "B", "b": "C", **link}]
    return {"nodes": nodes, "links": links, "hardware": "ideal", "duration": 3, **keys}


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
@pytest.mark.parametrize("tells", [True, False])
def test_a_schedule_that_has_an_exclusive_node_do_two_things_at_once(provision, tells):
    """The controller plans with what the device says of itself, and the auditor reads the scenario."""

    @qnet.plugin("device", f"exclusive-{provision}-{tells}")
    class Device(qnet.EmulatedDevice):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.said = dataclasses.replace(self.hardware, exclusive=tells)

        def inspect(self):
            return self.said

    keys = {"hardware": {"base": "ideal", "exclusive": True}, "demands": [demand(dst="C", rate=5)]}
    summary = qnet.run(with_device(f"exclusive-{provision}-{tells}", **keys), provision=provision, listen=False)
    assert summary["demands"][0]["delivered"] > 5
    found = {(v["kind"], v["node"], "one thing at a time" in v["detail"]) for v in summary["violations"]}
    assert found == (set() if tells else {("double_booking", "B", True)})


@pytest.mark.parametrize("frame", [None, 0])
def test_pairs_of_a_device_without_hidden_bits_have_an_unknown_fidelity(frame, capsys):
    @qnet.plugin("device", f"no-bits-{frame}")
    class Device(qnet.EmulatedDevice):
        def __init__(self, config, outbox, boot):
            super().__init__(config, outbox, boot)
            self.events = outbox.pending

        def measure_directly(self, *arguments):
            outcome = super().measure_directly(*arguments)
            self.events[-1].frame = frame
            return outcome

    summary = run(with_device(f"no-bits-{frame}", demands=[demand(rate=20)]), listen=False)
    (got,) = summary["demands"]
    assert got["delivered"] > 30 and got["verdicts"]["fidelity"] == "undecided"
    assert [got["fidelity"][key] for key in ("measured", "low", "high")] == [None] * 3
    tables.console().print(tables.results(summary))
    assert "unknown" in capsys.readouterr().out


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_a_programs_gate_beside_a_link_on_an_exclusive_node(provision, tmp_path):
    hardware = {"base": "ideal", "exclusive": True}
    run(symmetric(demand(), hardware=hardware, provision=provision, duration=2), tmp_path, listen=False)
    trace = TraceFile(tmp_path)
    records = list(trace)
    index, link = next((i, decode(r[4], r[7])) for i, r in enumerate(records) if r[2:5] == ("A", "", "entangle"))
    start, end = link.interval or (link.slot * 10**7, link.end * 10**7)

    def with_gate(position, *interval):
        auditor, gate = Auditor(trace.header.scenario), encode(Computed("@program", "gate", interval))
        auditor.add([*records[:position], (0, interval[0], "A", "", "compute", "", 0, gate), *records[position:]])
        return [violation["kind"] for violation in auditor.violations]

    assert with_gate(index, start - 100, start) == with_gate(index + 1, end, end + 100) == []
    assert with_gate(index, start - 100, start + 1) == with_gate(index + 1, end - 1, end + 100) == ["double_booking"]

import csv
import json
from collections import Counter, defaultdict
from itertools import pairwise

import msgspec
import pytest

from qnet.trace.chrome import chrome_events
from qnet.trace.exports import Format, export
from qnet.trace.file import TraceFile
from qnet.trace.records import LOST
from tests.trace.runs import FORMULA, recorded, records


def exported(form, name="eventful"):
    return list(export(records(name), form, TraceFile(recorded(name)).header.scenario))


@pytest.mark.parametrize("name", ["eventful", "odd names"])
def test_json_lines_hold_the_whole_record_in_ascii(name):
    lines = exported(Format.jsonl, name)
    assert [json.loads(line) for line in lines] == [msgspec.structs.asdict(record) for record in records(name)]
    assert all(line.isascii() for line in lines)


def test_csv_has_a_row_for_each_record_and_no_formula():
    rows = list(csv.DictReader(exported(Format.csv, "odd names")))
    assert [json.loads(row["fields"]) for row in rows] == [record.fields for record in records("odd names")]
    assert f"'{FORMULA}" in {row["sender"] for row in rows} & {row["receiver"] for row in rows}
    assert "'-a,b:7" in {row["demand"] for row in rows}
    assert not [cell for row in rows for cell in row.values() if cell.startswith(("=", "+", "-", "@"))]


@pytest.fixture(scope="module", params=["eventful", "distilling"])
def chrome(request):
    return records(request.param), json.loads("\n".join(exported(Format.chrome, request.param)))["traceEvents"]


def test_chrome_has_each_operation_on_its_qubits_tracks(chrome):
    trace, events = chrome
    names = {event["tid"]: event["args"]["name"] for event in events if event["name"] == "thread_name"}
    drawn = {(names[e["tid"]], e["ts"], e["ts"] + e["dur"], e["name"].split()[0]) for e in events if e["ph"] == "X"}
    operations = {
        (qubit, r.fields["slot"] * 1e4, r.fields["end"] * 1e4, r.type.replace("entangle", "link"))
        for r in trace
        if r.type in ("entangle", "swap", "distill")
        for qubit in r.fields["qubits"]
    }
    assert operations == {item for item in drawn if item[0] != "messages" and item[3] != "hold"}
    assert any(item[3] == "hold" for item in drawn)


def test_chrome_slices_on_one_track_never_overlap(chrome):
    tracks = defaultdict(list)
    for event in chrome[1]:
        if event["ph"] == "X":
            tracks[event["tid"]].append((event["ts"], event["ts"] + event["dur"]))
    for slices in tracks.values():
        assert all(one[1] <= other[0] for one, other in pairwise(sorted(slices)))


def test_chrome_has_an_arrow_for_each_message_that_arrives(chrome):
    trace, events = chrome
    processes = {event["pid"]: event["args"]["name"] for event in events if event["name"] == "process_name"}
    slices = {(event["tid"], event["ts"]): event["args"]["seq"] for event in events if event["ph"] == "X"}
    starts, ends = ({event["id"]: event for event in events if event["ph"] == phase} for phase in "sf")
    arriving = [record for record in trace if record.receiver and record.fate not in LOST]
    assert list(starts) == list(ends) == [record.seq for record in arriving]
    for record in arriving:
        start, end = starts[record.seq], ends[record.seq]
        assert (processes[start["pid"]], processes[end["pid"]]) == (record.sender, record.receiver)
        assert slices[start["tid"], start["ts"]] == slices[end["tid"], end["ts"]] == record.seq
        assert start["ts"] < end["ts"] == pytest.approx((record.time + record.delay) * 1e6, abs=20)
    phases = Counter(event["ph"] for event in events)
    assert phases["b"] == phases["e"] == sum(record.type == "fault" for record in trace)


def test_chrome_spells_names_as_perfetto_reads_them():
    named = [msgspec.structs.replace(records()[0], sender=name) for name in ("Zürich😀", "\x9b\x1b")]
    text = "\n".join(export(named, Format.chrome, TraceFile(recorded()).header.scenario))
    assert '"Zürich😀"' in text and '"\\u009b\\u001b"' in text


def test_chrome_keeps_slots_that_a_node_runs_again_apart():
    link = next(r for r in records() if r.type == "entangle" and r.fields["herald"] is None)
    again = [msgspec.structs.replace(link, fields=link.fields | {"slot": s, "end": s + 5}) for s in (20, 17, 25)]
    events = list(chrome_events(again, TraceFile(recorded()).header.scenario))
    names = {event["tid"]: event["args"]["name"] for event in events if event["name"] == "thread_name"}
    tracks = [names[event["tid"]] for event in events if event["ph"] == "X"]
    qubit = link.fields["qubits"][0]
    assert [track for track in tracks if track.startswith(qubit)] == [qubit, f"{qubit} again", qubit]

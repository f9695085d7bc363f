import sys

import pytest

import qnet
from qnet.sweep import sweep
from tests.helpers import deliveries, demand, run, symmetric

pandas = pytest.importorskip("pandas")

SCENARIO = symmetric(demand(id="NA"), demand("C", "D", id="=x"), duration=5, faults=["cut link=A,R1 at=3 duration=1"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    run(SCENARIO, out := tmp_path_factory.mktemp("frames"))
    return out


def test_a_trace_has_a_column_for_every_field(folder):
    frame, records = qnet.dataframe(folder, "trace"), list(qnet.read_trace(folder))
    assert frame.seq.tolist() == [record.seq for record in records]
    assert frame.pair.dtype == "Int64"
    for record in records[::7]:
        for name, value in record.fields.items():
            if isinstance(value, int | str | float):
                assert frame.at[record.seq, f"fields.{name}" if hasattr(record, name) else name] == value
    assert set(qnet.dataframe(folder, "trace", type="deliver", node="A").demand) == {"NA"}
    assert list(qnet.dataframe(folder, "trace", since=99))[:2] == ["seq", "time"]


def test_deliveries_keep_their_names(folder):
    frame = qnet.dataframe(folder, "deliveries")
    assert frame.time.tolist() == [float(row["time"]) for row in deliveries(folder)]
    assert set(frame.demand) == {"NA", "=x"}


def test_summaries(folder):
    summary = qnet.audit(folder)
    demands = qnet.dataframe(folder)
    assert demands["fidelity.promised"].tolist() == [each["fidelity"]["promised"] for each in summary["demands"]]
    failures = demands.filter(like="failures.").sum(axis=1, skipna=False)
    assert failures.tolist() == demands.failed.tolist() != [0, 0]
    assert qnet.dataframe(summary, "faults")["at"].tolist() == [3]
    both = qnet.dataframe([summary, folder], "summary")
    assert (both.run.tolist(), both.digest.nunique()) == ([0, 1], 1)


def test_a_sweep_and_its_folder_give_the_same_numbers(tmp_path):
    results = sweep(SCENARIO, {"demands.NA.rate": [1, 99]}, out=tmp_path, jobs=1, figures=False)
    for table, column in (("points", "admitted"), ("demands", "demands.NA.rate"), ("summary", "throughput_mean")):
        live, stored = qnet.dataframe(results, table), qnet.dataframe(tmp_path, table)
        assert list(live) == list(stored)
        assert live[column].tolist() == stored[column].tolist()


def test_mistakes_are_explained(folder, monkeypatch):
    for arguments, message in (((folder, "trase"), "did you mean 'trace'"), (({"demands": []}, "trace"), "out=")):
        with pytest.raises(qnet.InputError, match=message):
            qnet.dataframe(*arguments)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(qnet.InputError, match=r"install.*pandas"):
        qnet.dataframe(folder)

"""Files other than the demo's run, each as a release stored it."""

import csv
import json
import shutil
from pathlib import Path

import pytest

import qnet
from qnet.cli import main
from qnet.sweep import sweep
from qnet.trace.file import TraceFile

HERE = Path(__file__).parent


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_links_keep_the_capabilities_that_their_lengths_gave_them(tmp_path):
    stored = HERE / "nv-lengths-1"
    ran_on = TraceFile(stored).header.scenario.topology
    assert qnet.load_scenario(stored / "scenario.json").topology == ran_on
    summary = json.loads((stored / "summary.json").read_text())
    assert qnet.audit(stored)["digest"] == summary["digest"]
    qnet.run(stored / "scenario.json", out=tmp_path)
    before = rows(stored / "deliveries.csv")
    assert [{key: row[key] for key in before[0]} for row in rows(tmp_path / "deliveries.csv")] == before
    assert qnet.load_scenario(tmp_path / "scenario.json").topology == ran_on


def test_a_sweep_resumes_without_running_a_point_again(tmp_path):
    folder = Path(shutil.copytree(HERE / "sweep-1", tmp_path / "sweep"))
    vary = {"demands.near.rate": [0.5, 1]}
    results = sweep(HERE / "sweep-1-source" / "lengths.toml", vary, seeds=2, emulate=True, out=folder, figures=False)
    assert (results.failures, len(results.summary)) == ([], 2)
    assert (folder / "journal.jsonl").read_bytes() == (HERE / "sweep-1" / "journal.jsonl").read_bytes()
    for table in ("points.csv", "demands.csv", "summary.csv"):
        before = rows(HERE / "sweep-1" / table)
        assert [{key: row[key] for key in before[0]} for row in rows(folder / table)] == before


def test_an_allow_list_keeps_every_key_with_its_rights(tmp_path, capsys):
    folder = Path(shutil.copytree(HERE / "keys-1", tmp_path / "keys"))
    (folder / "allowed.json").chmod(0o600)
    with pytest.raises(SystemExit, match="0"):
        main(["keys", "--out", str(folder), "--json"])
    listed, stored = json.loads(capsys.readouterr().out), json.loads((folder / "allowed.json").read_text())["keys"]
    assert [{key: entry[key] for key in before} for entry, before in zip(listed, stored, strict=True)] == stored
    assert (listed[-1]["name"], listed[-1]["rights"], listed[-1]["at"]) == ("alice", ["tap"], ["A"])


def test_an_app_s_run_opens_and_repeats_with_its_inputs():
    stored = json.loads((HERE / "app-1" / "summary.json").read_text())
    assert qnet.audit(HERE / "app-1")["digest"] == stored["digest"]
    again = qnet.run_app(HERE / "app-1")
    assert [d["delivered"] for d in again["demands"]] == [d["delivered"] for d in stored["demands"]] == [5]


def test_capacity_still_gives_every_stored_key():
    stored, today = json.loads((HERE / "capacity-1" / "capacity.json").read_text()), qnet.capacity("demo")
    for before, now in zip(stored["demands"], today["demands"], strict=True):
        assert before.keys() <= now.keys()

import json

import pytest

import qnet
from tests.helpers import demand
from tests.trace.runs import command

SCENARIO = {"topology": "star", "hardware": "ideal", "duration": 4, "demands": [demand(id="k", rate=4)]}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    qnet.run(SCENARIO, out=folder, listen=False)
    return folder


def test_a_replay_is_the_same(first, tmp_path, capsys):
    qnet.run(first / "scenario.json", out=tmp_path, listen=False)
    status, output, _ = command(capsys, "diff", first, tmp_path)
    assert status == 0 and "are the same" in output


def test_a_fault_shows_in_the_settings_the_results_and_the_first_record(first, tmp_path, capsys):
    summary = qnet.run(SCENARIO, faults=["cut link=A,R1 at=2.6"], out=tmp_path, listen=False)
    status, output, _ = command(capsys, "diff", first, tmp_path, "--json")
    found = json.loads(output)
    assert status == 1 and not found["same"]
    assert found["settings"] == [{"key": "faults.1", "first": None, "second": "cut link=A,R1 at=2.6"}]
    assert {"key": "demands.k.delivered", "first": 12, "second": summary["demands"][0]["delivered"]} in found["results"]
    assert (found["records"][1]["type"], found["records"][1]["time"]) == ("fault", 2.6)
    assert "The traces part at record" in command(capsys, "diff", first, tmp_path)[1]


def test_a_change_to_every_node_is_given_once_and_a_shorter_trace_ends(first, tmp_path, capsys):
    qnet.run(SCENARIO, hardware={"base": "ideal", "gate_error": 0.01}, out=tmp_path / "noisy", listen=False)
    settings = json.loads(command(capsys, "diff", first, tmp_path / "noisy", "--json")[1])["settings"]
    assert [each["key"] for each in settings] == ["nodes.*.hardware.gate_error"]
    (tmp_path / "trace.qnet").write_bytes((first / "trace.qnet").read_bytes()[:-20])
    status, output, _ = command(capsys, "diff", first, tmp_path)
    assert status == 1 and "> the trace has ended" in output and "true → false" in output


def test_a_missing_run_is_bad_input(first, tmp_path, capsys):
    status, _, errors = command(capsys, "diff", first, tmp_path)
    assert status == 2 and str(tmp_path) in errors

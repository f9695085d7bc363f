import json
from xml.etree import ElementTree

import pytest

from qnet.cli import main

ODD_NAME = r"[bold]$\x$ <k>"
DEMANDS = [
    {"id": ODD_NAME, "src": "A", "dst": "B", "fidelity": 0.55, "rate": 2},
    {"id": "slow", "src": "C", "dst": "D", "fidelity": 0.55, "rate": 0.5},
    {"id": "pure", "src": "A", "dst": "C", "fidelity": 0.9999, "rate": 1},
]


@pytest.fixture
def qnet_plan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*options, demands=DEMANDS):
        (tmp_path / "s.json").write_text(json.dumps({"topology": "symmetric", "hardware": "ideal", "demands": demands}))
        with pytest.raises(SystemExit) as ended:
            main(["plan", "s.json", *options])
        return ended.value.code, *capsys.readouterr()

    return run


def test_the_table_shows_flows_and_refusals(qnet_plan):
    status, out, _ = qnet_plan()
    assert status == 0
    assert next(line for line in out.splitlines() if line.startswith(ODD_NAME)).split()[2:5] == ["A–R1–R2–B", "2", "2"]
    assert "pure (A–C)  fidelity: " in out
    assert "2 of 3 demands admitted" in out


def test_json_tiles_each_flow_to_the_cycle(qnet_plan):
    _, out, _ = qnet_plan("--json", "--scheduler", "pts-edf", "--protocols", "esss", "--provision", "paper")
    plan = json.loads(out)
    assert (plan["format"], plan["slot"], plan["cycle"]) == (1, 0.01, 200)
    fast, slow, pure = plan["demands"]
    assert [instance["start"] for instance in fast["instances"]] == [0, 50, 100, 150]
    assert len(slow["instances"]) == 1
    assert set(slow["instances"][0]["ops"][0]) == {
        "id",
        "kind",
        "nodes",
        "start",
        "end",
        "fidelity",
        "inputs",
        "uses",
        "holds",
    }
    assert (pure["admitted"], pure["instances"], pure["reason"][:9]) == (False, [], "fidelity:")


def test_the_timeline_has_the_chosen_nodes_and_names_as_text(qnet_plan):
    _, out, _ = qnet_plan("--json", "--timeline", "t.svg", "--node", "R1", "--seconds", "1")
    assert json.loads(out)["cycle"] == 200
    texts = [text.strip() for text in ElementTree.parse("t.svg").getroot().itertext()]
    assert "R1/c0" in texts
    assert "R2/c0" not in texts
    assert f"{ODD_NAME}: A–B" in texts
    assert any("first 1 s of a cycle of 2 s" in text for text in texts)


def test_a_scenario_without_demands_says_so_and_still_draws(qnet_plan, tmp_path):
    status, out, _ = qnet_plan("--timeline", "t.png", demands=[])
    assert (status, "no demands" in out) == (0, True)
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--scheduler", "jiont"], "did you mean 'joint'"),
        (["--timeline", "t.gif"], ".png or .svg"),
        (["--timeline", "nowhere/t.png"], "no folder nowhere"),
        (["--timeline", "t.png", "--node", "r1"], "did you mean 'R1'"),
        (["--timeline", "t.png", "--seconds", "0"], "more than 0"),
        (["--node", "R1"], "need --timeline"),
    ],
)
def test_bad_options_end_with_status_2(qnet_plan, options, words):
    status, out, err = qnet_plan(*options)
    assert (status, out) == (2, "")
    assert words in err

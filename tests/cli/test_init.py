import re
from pathlib import Path

import pytest

from qnet.files import load_scenario
from qnet.planning import plan
from tests.cli.test_topology import status


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("options", [[], ["--topology", "surfnet"], ["--topology", "ring:4", "--attach-ends"]])
def test_its_demand_is_admitted(options):
    assert status("init", *options) == 0
    assert list(plan(load_scenario("scenario.toml")).schedule.flows) == ["first"]


def test_every_commented_key_works_and_the_topology_is_found_from_the_scenario():
    Path("net.csv").write_text('from,to\nDen Haag,"Washington, ""DC"""')
    assert status("init", "runs/mine", "--topology", "net.csv") == 0
    path = Path("runs/mine.toml")
    path.write_text(re.sub(r"^# (?!attach)(?=\w+ = |\[)", "", path.read_text(), flags=re.MULTILINE))
    scenario = load_scenario(path)
    assert len(scenario.demands) > 1 and scenario.faults[0].link == ("Den Haag", 'Washington, "DC"')
    assert scenario.topology.node["Den Haag"].calibration and scenario.topology.links[0].length_km == 10


def test_it_never_overwrites_unasked():
    Path("scenario.toml").write_text("mine")
    assert status("init") == 2 and Path("scenario.toml").read_text() == "mine"
    assert status("init", "--force") == 0 and load_scenario("scenario.toml").demands

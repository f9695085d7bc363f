import json

import pytest

import qnet
from qnet.chaos import campaign, judge, shrink
from qnet.cli import main
from qnet.controller.registry import Registry
from qnet.node.timetable import Timetable
from tests.helpers import demand, symmetric

BUSY = symmetric(
    demand(id="ab"),
    demand("C", "D", fidelity=0.7, rate=0.5, id="distilled"),
    demand("B", "C", rate=0.7, use="keep", hold=0.05, start=3, stop=15),
    demand("D", "A", rate=1.3, pairs=12, start=5),
    demand("B", "D", fidelity=0.5, rate=1, start=9, jitter=0.01),
)


@pytest.mark.parametrize("first", [0, 12, 24])
def test_random_faults_break_nothing(first):
    scenario = qnet.load_scenario(BUSY, {"hardware": "nv"} if first == 24 else {})
    assert [finding.problems for finding in campaign(scenario, range(first, first + 12), 8)] == [[]] * 12


def ignore_missed_epochs(monkeypatch):
    """The planted bug: a node that catches up lets the instances of flows that have ended run on."""
    monkeypatch.setattr("qnet.node.network.NetworkLayer.abandon", lambda *_: None)
    commit = Timetable.commit

    def forgetful(self, epoch):
        before = list(self._running.values())
        committed = commit(self, epoch)
        for running in before:
            running.until = running.until and max(running.until, self._agenda.slot)
        return committed

    monkeypatch.setattr(Timetable, "commit", forgetful)


def test_a_planted_bug_is_found_and_shrunk(monkeypatch):
    ignore_missed_epochs(monkeypatch)
    found = next(finding for finding in campaign(qnet.load_scenario(BUSY), range(200), 8) if finding.problems)
    smallest = shrink(found)
    assert 1 <= len(smallest.scenario.faults) < len(found.scenario.faults)
    assert smallest.problems[0].kind == found.problems[0].kind
    monkeypatch.undo()
    assert judge(smallest.scenario) == []


def test_the_command_writes_a_scenario_for_a_network_that_does_not_recover(tmp_path, monkeypatch, capsys):
    hear = Registry._hear
    monkeypatch.setattr(Registry, "_hear", lambda self, name, now: name in self.dead_since or hear(self, name, now))
    with pytest.raises(SystemExit) as exit_:
        main(["chaos", "demo", "--runs=1", "--seed=22", "--faults=3", "--jobs=1", "--out", str(tmp_path), "--json"])
    failure = json.loads(capsys.readouterr().out)["failures"][0]
    assert exit_.value.code == 1
    assert failure["problems"][0].startswith("stuck")
    assert len(qnet.load_scenario(failure["scenario"]).faults) == 1

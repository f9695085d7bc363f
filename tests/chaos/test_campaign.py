import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from random import Random

import pytest

import qnet
from qnet.chaos import Finding, campaign, hunt, judge, shrink, with_random_faults
from qnet.chaos.draw import FaultDraw, random_demands
from qnet.chaos.finding import checked, examine
from qnet.chaos.recovery import Recovery
from qnet.controller.registry import Registry
from qnet.files import dump_scenario, parse_fault
from qnet.model import Flow, Instance
from qnet.model.fault import FAULT_KEYS
from qnet.planning import Placement
from tests.helpers import demand, environment, symmetric
from tests.hosts.helpers import command

BUSY = Path(__file__).with_name("busy.toml")
OPERATED = BUSY.with_name("operated.toml")
SHORT = symmetric(demand(id="keys"), duration=8, reconfiguration=0.5)


@pytest.mark.parametrize(
    ("file", "keys", "seeds"),
    [
        (BUSY, {}, range(5)),
        (BUSY, {"hardware": "nv", "provision": "adaptive"}, range(5, 7)),
        (OPERATED, {}, range(7, 10)),
    ],
)
def test_random_faults_and_demands_break_nothing(file, keys, seeds):
    findings = campaign(qnet.load_scenario(file, keys), seeds, 8, most_demands=2)
    assert [str(finding) for finding in findings if finding.problems] == []


def test_every_sort_of_fault_and_demand_is_drawn_and_can_be_written_down():
    scenario, faults, demands = qnet.load_scenario(OPERATED), [], []
    for seed in range(40):
        drawn = replace(with_random_faults(scenario, seed, 8), demands=random_demands(scenario, seed, 3))
        assert qnet.load_scenario(dump_scenario(drawn)) == drawn
        assert [parse_fault(text, scenario.topology) for text in Finding(drawn, []).faults] == list(drawn.faults)
        assert {(6, "B"), (15, "B")} <= {(f.at, f.node) for f in drawn.faults if f.kind == "maintenance"}
        faults, demands = faults + list(drawn.faults), demands + list(drawn.demands)
    assert {fault.kind for fault in faults} == set(FAULT_KEYS)
    assert any(f.station for f in faults) and any(f.announced for f in faults)
    assert all(any(getattr(d, key) for d in demands) for key in ("packets", "packet_window", "priority", "stop"))


@pytest.mark.parametrize(
    ("name", "reason", "right"),
    [
        ("backup", "preempted: it gives way to bulk", True),
        ("bulk", "preempted: it gives way to urgent", False),  # which has left
        ("bulk", "maintenance: B is down from 6 s to 8 s", False),
    ],
)
def test_a_demand_may_only_wait_for_what_is_still_there(name, reason, right):
    scenario = qnet.load_scenario(OPERATED, {"maintenance": []})
    final = {"demands": [{"id": other, "status": "admitted"} for other in {"bulk", "backup"} - {name}]}
    [terms] = [demand for demand in scenario.demands if demand.id == name]
    assert (
        Recovery(scenario, {}, {}, final, False).may_go_unserved(terms, {"status": "suspended", "reason": reason})
        == right
    )


def test_shrinking_drops_the_random_demands_that_do_not_matter():
    def lacks_the_second(summary):
        return "random2" not in [demand["id"] for demand in summary["demands"]]

    found = hunt(SHORT, duration=2, check=lacks_the_second, most_demands=6, runs=5)
    assert [demand.id for demand in found.scenario.demands] == ["keys", "random2"] and len(found.added) > 2
    assert str(found).splitlines()[-1].startswith("  demand id=random2 src=")


def test_both_ends_are_down_together_and_a_node_goes_down_during_recovery():
    scenario = qnet.load_scenario(BUSY)
    for seed in range(50):
        draw = FaultDraw(scenario, Random(seed), 20)
        first, second = draw.both_ends()
        assert {first.node, second.node} in [{each.src, each.dst} for each in scenario.demands]
        assert first.at <= second.at < first.at + first.duration
        first, second = draw.during_recovery()
        assert any(0 <= second.at - change <= 2 for change in (first.at, first.at + first.duration))


def test_the_controller_goes_down_at_each_stage_of_a_switch(tmp_path):
    """It fails if the controller's timing changes, and the stages in draw.py do not follow."""
    scenario, stages = qnet.load_scenario(SHORT, {"topology": "line"}), set()
    for seed in range(12):
        cut, outage = FaultDraw(scenario, Random(seed), 1.5).during_switch()
        qnet.run(replace(scenario, faults=(cut, outage), duration=outage.at), out=tmp_path / str(seed), listen=False)
        sent = {record.type for record in qnet.read_trace(tmp_path / str(seed), since=cut.at)}
        stages.add(("install" in sent, "commit" in sent))
    assert stages == {(False, False), (True, False), (True, True)}


def test_faults_end_in_time_for_a_run_that_keeps_its_duration():
    scenario = qnet.load_scenario(BUSY)
    drawn = [with_random_faults(scenario, seed, 4, end_by=6).faults for seed in range(100)]
    assert all(0 < len(faults) <= 4 and all(f.at + f.duration < 6.00001 for f in faults) for faults in drawn)


def late_after_a_change(board, request):
    """The planted bug: it counts the time since the first schedule twice, so a flow that a fault moves starts late."""
    offer = request.offers[0]
    period, first = int(1 / (offer.instance_rate * board.settings.slot)), board.first_slot(offer.protocol)
    flow = Flow(request.demand.id, period, (Instance(0, offer.protocol),), first + (first - 50))
    return Placement(offer, [flow]) if board.fits(flow) else None


def test_an_expectation_catches_a_planted_bug_with_one_short_fault():
    keys = {"scheduler": late_after_a_change, "expect": ["demands.keys.delivered >= 12"]}
    found = hunt(SHORT, runs=10, **keys)
    assert len(found.faults) == 1 and found.scenario.faults[0].duration <= 0.5
    assert "without faults, demands.keys.delivered is" in str(found)
    [again] = qnet.run(SHORT, seed=found.scenario.seed, faults=found.faults, listen=False, **keys)["expectations"]
    assert not again["held"]
    assert judge(replace(found.scenario, settings=replace(found.scenario.settings, scheduler="joint"))) == []


def test_shrinking_finds_the_two_faults_that_matter_and_their_least_durations():
    def short_outages(summary):
        lasted = {fault["kind"]: fault["ended"] - fault["at"] for fault in summary["faults"]}
        assert lasted.get("cut", 0) < 0.3 or "pause" not in lasted, "too long"

    faults = ["drop at=0.2 duration=1", "cut link=R1,R2 at=0.512 duration=1", "pause node=A at=0.71 duration=0.7"]
    scenario = qnet.load_scenario(symmetric(duration=2.1, faults=faults))
    smallest = shrink(checked(examine(scenario), short_outages))
    cut, pause = smallest.scenario.faults
    assert 0.3 <= cut.duration <= 0.3 * 1.15 and (cut.at, pause.at, pause.duration) == (1, 1, 0.01)
    assert str(smallest).startswith("Seed 1: check: short_outages: too long")


def test_a_predicate_sees_a_run_of_the_scenarios_duration_and_may_fail_without_faults():
    found = hunt(SHORT, check=lambda summary: summary["emulated_seconds"] != 8, runs=1)
    assert found.faults == [] and "no fault at all" in str(found)
    assert hunt(SHORT, check=lambda summary: summary["emulated_seconds"] == 8, runs=1) is None


def test_an_expectation_on_faults_leaves_time_to_recover():
    assert hunt(SHORT, duration=2, expect=["faults.*.time_to_recover < 30"], runs=3) is None
    with pytest.raises(qnet.InputError, match="stands for all"):
        hunt(SHORT, expect=["faults.0.pairs_lost == 0"])


def test_a_network_that_does_not_recover_is_stuck(monkeypatch):
    hear = Registry._hear
    monkeypatch.setattr(Registry, "_hear", lambda self, name, now: name in self.dead_since or hear(self, name, now))
    scenario = qnet.load_scenario(SHORT, {"faults": ["pause node=A at=1 duration=1"], "duration": 12})
    assert [problem.kind for problem in judge(scenario)] == ["stuck"]


def test_the_command_writes_a_scenario_that_fails_again(tmp_path, capsys):
    (file := tmp_path / "s.json").write_text(json.dumps(SHORT | {"duration": 3, "expect": ["epoch >= 0"]}))
    options = "--runs=1", "--jobs=1", "--out", tmp_path, "--json", "--expect", "faults.*.kind == device"
    status, printed, _ = command(capsys, "chaos", file, *options)
    [failure] = json.loads(printed)["failures"]
    assert (status, len(failure["faults"]), failure["problems"][0].split()[0]) == (1, 1, "expectation:")
    assert len(qnet.load_scenario(failure["scenario"]).expect) == 2
    assert command(capsys, "run", failure["scenario"], "--in-process", "--out", tmp_path / "again")[0] == 1


def test_the_fixture_fails_a_test_and_says_why(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "guides" / "testing.md").read_text(encoding="utf-8")
    recipe = manual.partition('title="test_network.py"\n')[2].partition("```")[0].replace("runs=20", "runs=1")
    failing = f"""
def test_run(qnet_run):
    qnet_run({SHORT}, duration=1, expect=["demands.keys.delivered > 99"])
def test_chaos(qnet_run):
    qnet_run.chaos({SHORT}, check=lambda summary: False)
"""
    (tmp_path / "test_network.py").write_text(recipe + failing)
    run = [sys.executable, "-m", "pytest", "-p", "qnet.pytest_plugin", "--basetemp", tmp_path / "tmp"]
    env = environment(PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    printed = subprocess.run(run, cwd=tmp_path, env=env, capture_output=True, text=True).stdout
    for words in ("2 failed, 2 passed", "> 99, but demands.keys.delivered is ", "qnet report ", "Its scenario is "):
        assert words in printed

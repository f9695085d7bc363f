"""Once the network is whole again, a demand on a detour gives a suspended one its room back."""

from itertools import pairwise
from random import Random

import pytest

import qnet
from qnet.chaos import judge
from qnet.planning.admission import Admission
from tests.helpers import by_id, delivery_times, demand, run

MOVER = demand("N1", "N2", rate=3, id="mover")
PICKY = demand("N3", "N4", fidelity=0.87, rate=10, id="picky")
# The mover's only other way is over the picky demand's link, which has become too poor for that one alone.
FAULTS = [
    {"kind": "cut", "link": ["N1", "N2"], "at": 3, "duration": 4},
    {"kind": "degrade", "link": ["N3", "N4"], "fidelity": 0.95, "at": 3, "duration": 4},
]


def ring(*demands, faults=FAULTS, **keys):
    return {"topology": "ring:4", "hardware": "ideal", "duration": 14, "demands": demands, "faults": faults} | keys


def statuses(summary):
    return [entry["status"] for entry in summary["demands"]]


@pytest.mark.parametrize("scheduler", ["joint", "rcpsp-edf", "pts-edf"])
def test_the_detour_is_given_up_with_one_uneven_gap(tmp_path, scheduler):
    assert statuses(run(ring(MOVER, PICKY, scheduler=scheduler, duration=6.5))) == ["admitted", "suspended"]
    assert statuses(run(ring(MOVER, PICKY, scheduler=scheduler), tmp_path)) == ["admitted"] * 2
    assert min(time for time in delivery_times(tmp_path, "picky") if time > 4) < 7 + 2
    gaps = sorted(b - a for a, b in pairwise(time for time in delivery_times(tmp_path, "mover") if time > 5))
    assert gaps[-2] < 1.1 / 3 and gaps[-1] < 2 / 3


def test_a_restarted_controller_still_knows_the_way_back():
    faults = [*FAULTS, {"kind": "kill", "node": "controller", "at": 5, "duration": 1}]
    assert statuses(run(ring(MOVER, PICKY, faults=faults))) == ["admitted"] * 2


def test_a_running_jitter_bound_and_a_newer_demand_are_not_given_up():
    assert statuses(run(ring(MOVER | {"jitter": 0.001}, PICKY))) == ["admitted", "suspended"]
    newer = demand("N3", "N4", rate=20, id="newer", start=5)
    assert statuses(run(ring(PICKY, newer))) == ["suspended", "admitted"]


def test_chaos_tells_a_demand_that_could_resume_from_one_that_cannot(monkeypatch):
    assert judge(qnet.load_scenario(ring(MOVER | {"jitter": 0.001}, PICKY, duration=40))) == []
    assert judge(scenario := qnet.load_scenario(ring(MOVER, PICKY, duration=40))) == []
    monkeypatch.setattr(Admission, "_restore_former_flows", lambda *_: None)
    assert [problem.kind for problem in judge(scenario)] == ["stuck"]


@pytest.mark.parametrize("seed", range(6))
def test_a_full_network_gets_every_demand_back(seed):
    random, name = Random(seed), ("symmetric", "ring:6", "grid:3x3")[seed % 3]
    topology = qnet.load_scenario(name).topology
    ends = [node.name for node in topology.nodes if node.role == "end"]
    demands = [demand(*random.sample(ends, 2), rate=random.randint(1, 4), id=f"d{n}") for n in range(14)]
    cuts = [
        {"kind": "cut", "link": [link.a, link.b], "at": random.uniform(1, 3), "duration": 2}
        for link in random.sample(topology.links, 3)
    ]
    calm, stormy = (by_id(run(ring(*demands, faults=f, topology=name, duration=7))) for f in ([], cuts))
    assert {key: entry["status"] for key, entry in stormy.items()} == {key: e["status"] for key, e in calm.items()}

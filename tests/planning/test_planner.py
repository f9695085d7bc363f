import re
import subprocess
import sys
from dataclasses import replace

import pytest

import qnet
from qnet.errors import InputError
from qnet.model import Calibration, LinkHardware, Topology
from qnet.planning import Planner, plan
from qnet.planning.resources.cycles import LONGEST_CYCLE
from qnet.planning.scheduling import SCHEDULERS
from tests.planning.helpers import demand, hop_by_hop, network, rate_of, replay, settings

every_scheduler = pytest.mark.parametrize("scheduler", SCHEDULERS)
SQUARE = network({"AX": 50, "XB": 50, "AY": 50, "YB": 50, "CD": 50})


def planner(scheduler="joint", **changes):
    return Planner(settings(scheduler, **changes), search=hop_by_hop)


def without(topology, name):
    nodes = tuple(node for node in topology.nodes if node.name != name)
    return Topology(nodes, tuple(link for link in topology.links if name not in (link.a, link.b)))


@every_scheduler
@pytest.mark.parametrize("slot", [1e-4, 0.003, 0.01])
def test_any_rates_fit_a_bounded_cycle(scheduler, slot):
    rates = [0.7, 1.3, 2.9, 0.011, 1e-7]
    plan = planner(scheduler, slot=slot).plan(SQUARE, [demand(str(rate), "AB", rate) for rate in rates])
    assert plan.schedule.cycle <= LONGEST_CYCLE
    for rate in rates:
        assert rate <= rate_of(plan.schedule.flows[str(rate)], slot) <= rate * 1.25 + 0.02


@every_scheduler
def test_a_refusal_names_a_rate_that_is_then_admitted(scheduler):
    topology, first = network({"AB": 50}), demand("first", "AB", 25)
    refusal = planner(scheduler).plan(topology, [first, demand("second", "AB", 40)]).refusals["second"]
    rate = float(re.search(r"^capacity: .*; ([\d.]+) pairs/s still fit", str(refusal))[1])
    assert 20 <= rate <= 25
    assert not planner(scheduler).plan(topology, [first, demand("second", "AB", rate)]).refusals


@every_scheduler
@pytest.mark.parametrize(
    ("asked", "words"),
    [
        (demand("d", "AZ", 1), "no_path: Z is not in the network"),
        (demand("d", "AC", 1), "no_path"),
        (demand("d", "CD", 60), "rate: 60 pairs/s cannot be scheduled even on an idle network; 50 pairs/s still fit"),
        (demand("d", "CD", 1e-4, hold=1000), "rate: one pair takes 1000.02 s"),
        (demand("d", "CD", 1e-9, hold=1e8), "rate: one pair takes over"),
    ],
)
def test_a_refusal_starts_with_its_cause(scheduler, asked, words):
    assert str(planner(scheduler).plan(SQUARE, [asked]).refusals["d"]).startswith(words)


def test_a_refusal_blames_the_jitter_bound_when_the_rate_fits_without():
    topology = network({"AB": 100}, B={"calibration": Calibration(1, 0.25)})
    assert planner().plan(topology, [demand("d", "AB", 10, jitter=1e-6)]).refusals["d"].cause == "jitter"


@every_scheduler
def test_a_calibration_that_no_cycle_suits_is_never_booked(scheduler):
    topology = network({"AB": 100}, B={"calibration": Calibration(86_400.07, 60)})
    assert "calibration period of B" in str(planner(scheduler).plan(topology, [demand("d", "AB", 1)]).refusals["d"])


@every_scheduler
def test_a_standing_demand_is_kept_even_when_a_new_one_comes_first(scheduler):
    topology, old, new = network({"AB": 50}), demand("old", "AB", 50), demand("new", "AB", 50)
    before = planner(scheduler).plan(topology, [old]).schedule
    plan = planner(scheduler).plan(topology, [new, old], before, 100)
    assert plan.schedule.flows["old"] is before.flows["old"]
    assert list(plan.refusals) == ["new"]


@every_scheduler
def test_a_new_flow_waits_for_the_last_instance_of_a_removed_one_through_two_switches(scheduler):
    topology, live = network({"AB": 50}), planner(scheduler)
    first = live.plan(topology, [demand("old", "AB", 0.25, hold=3)])
    second = live.plan(topology, [], first.schedule, 100, draining=first.draining)
    third = live.plan(topology, [demand("new", "AB", 10)], second.schedule, 200, draining=second.draining)
    deliveries = replay(topology, [(0, first.schedule), (100, second.schedule), (200, third.schedule)], 400)
    assert deliveries["new"][0] == 302 + 2
    assert live.plan(topology, [], third.schedule, 410, draining=third.draining).draining == ()


@every_scheduler
@pytest.mark.parametrize("switch", [1, 137, 10**9 + 7])
def test_the_first_pair_comes_within_a_period_of_the_switch(scheduler, switch):
    live, old = planner(scheduler), demand("old", "AB", 5)
    before = live.plan(SQUARE, [old]).schedule
    after = live.plan(SQUARE, [old, demand("new", "AB", 0.7)], before, switch).schedule
    assert replay(SQUARE, [(switch, after)], switch + 300)["new"][0] <= switch + 100 / 0.7


@every_scheduler
def test_a_broken_flow_is_rerouted_and_the_others_stay(scheduler):
    live, demands = planner(scheduler), [demand("AB", "AB", 5), demand("CD", "CD", 5)]
    before = live.plan(SQUARE, demands).schedule
    relay = before.flows["AB"].instances[0].protocol.nodes[1]
    after = live.plan(without(SQUARE, relay), demands, before, 102, planned_on=SQUARE).schedule
    assert relay not in after.flows["AB"].instances[0].protocol.nodes
    assert after.flows["CD"] is before.flows["CD"]
    replay(SQUARE, [(0, before), (102, after)], 300)
    assert live.plan(without(SQUARE, "B"), demands, before, 102).refusals["AB"].cause == "no_path"


@every_scheduler
def test_a_broken_flow_is_placed_before_a_new_demand(scheduler):
    fast, slow = network({"AB": 100}), network({"AB": 50})
    old, new = demand("old", "AB", 50), demand("new", "AB", 50)
    before = planner(scheduler).plan(fast, [old]).schedule
    assert list(planner(scheduler).plan(slow, [new, old], before, 100, planned_on=fast).refusals) == ["new"]


@pytest.mark.parametrize(
    ("heralding", "rate", "stays"),
    [("geometric", 45, True), ("geometric", 39, False), ("certain", 39, True), ("certain", 30, False)],
)
def test_a_flow_stays_while_its_links_succeed_as_often(heralding, rate, stays):
    def at(rate):
        topology = network({"AB": rate})
        return replace(topology, links=(replace(topology.links[0], hardware=LinkHardware(heralding)),))

    live, demands = planner(provision="confidence"), [demand("d", "AB", 1)]
    before = live.plan(at(40), demands).schedule
    after = live.plan(at(rate), demands, before, 150, planned_on=at(40)).schedule
    assert (after.flows["d"] is before.flows["d"]) == stays


def test_the_cycle_shrinks_when_a_slow_demand_leaves():
    live, fast = planner(), demand("fast", "CD", 2)
    before = live.plan(SQUARE, [fast, demand("slow", "AB", 0.011)]).schedule
    assert live.plan(SQUARE, [fast], before, 100).schedule.cycle == 50 < before.cycle


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="did you mean 'joint'"):
        planner("jiont")
    with pytest.raises(InputError, match="two demands have the id 'd'"):
        planner().plan(SQUARE, [demand("d", "AB", 1), demand("d", "CD", 1)])


def test_importing_the_planner_stays_light():
    code = "import sys, qnet.planning; print({'pydantic', 'matplotlib', 'scipy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


@pytest.mark.parametrize("keys", [{"provision": "adaptive"}, {"provision": "confidence"}, {"scheduler": "rcpsp-edf"}])
def test_no_result_rests_on_the_built_in_sum_of_floats(keys, monkeypatch):
    """Its last bits changed in Python 3.12. The unusual length keeps other tests' cached results out."""
    asked = [{"src": "N1", "dst": "N3", "fidelity": 0.6, "rate": rate} for rate in (0.5, 1, 2, 50)]
    scenario = qnet.load_scenario({"topology": "line:3,length_km=4.321", "demands": asked, **keys})
    built_in = sum

    def whole_sum(values, start=0):
        total = built_in(values, start)
        assert not isinstance(total, float)
        return total

    for name, module in list(sys.modules.items()):
        if name.startswith(("qnet.planning", "qnet.model")):
            monkeypatch.setattr(module, "sum", whole_sum, raising=False)
    assert plan(scenario).to_json()["demands"][0]["admitted"]

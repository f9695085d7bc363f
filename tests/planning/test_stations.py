"""Links that share a heralding station never attempt on more analysers than it has."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest

import qnet
from qnet.planning import InvalidSchedule, plan, verify
from qnet.planning.capacity import Capacities
from qnet.planning.scheduling import SCHEDULERS


def hub(analysers, **keys):
    demands = [{"src": a, "dst": b, "fidelity": 0.7, "rate": 1} for a, b in ("AB", "CD", "EF")]
    return qnet.load_scenario({"topology": "hub", "demands": demands, **keys}, {"stations.hub.analysers": analysers})


def line(names, analysers, fidelity=0.55, comm_qubits=1, **keys):
    """Every link goes through the one station."""
    return qnet.load_scenario(
        {
            "nodes": [{"name": name, "comm_qubits": comm_qubits} for name in names],
            "links": [{"a": a, "b": b, "length_km": 5, "station": "hub"} for a, b in pairwise(names)],
            "stations": [{"name": "hub", "analysers": analysers}],
            "demands": [{"src": names[0], "dst": names[-1], "fidelity": fidelity, "rate": 0.2}],
            **keys,
        }
    )


def each_at(scenario, share):
    """The plan in which each demand asks for this share of what one could have alone."""
    most = Capacities(scenario.topology, scenario.settings).max_rate(scenario.demands[0])
    return plan(replace(scenario, demands=tuple(replace(each, rate=share * most) for each in scenario.demands)))


def most_at_once(result):
    """From the printed plan alone. Each link of a window counts for all of it."""
    printed = result.to_json()
    instances = (instance for demand in printed["demands"] for instance in demand["instances"])
    links = ((each["start"], op) for each in instances for op in each["ops"] if op["kind"] == "link")
    slots = Counter((start + slot) % printed["cycle"] for start, op in links for slot in range(op["start"], op["end"]))
    return max(slots.values())


@pytest.mark.parametrize("provision", ["adaptive", "confidence", "paper"])
def test_three_links_on_one_analyser_get_nine_tenths_of_what_one_gets_and_no_more_than_it_can_do(provision):
    scenario = hub(1, provision=provision)
    result = each_at(scenario, 0.9 / 3)
    assert not result.refusals and most_at_once(result) == 1
    (refusal,) = each_at(scenario, 1.1 / 3).refusals.values()
    assert refusal.cause == "capacity" and "of the analysers of station hub" in refusal.detail


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("provision", ["adaptive", "confidence"])
def test_every_scheduler_uses_two_analysers_and_no_third(scheduler, provision):
    result = each_at(hub(2, scheduler=scheduler, provision=provision), 0.7)
    assert len(result.schedule.flows) == 2 == most_at_once(result)


def test_the_links_of_one_protocol_take_turns_and_capacity_names_the_station():
    scarce, ample = (line("ABCD", analysers, provision="confidence") for analysers in (1, 3))
    assert (most_at_once(plan(scarce)), most_at_once(plan(ample))) == (1, 2)
    few, many = (Capacities(each.topology, each.settings) for each in (scarce, ample))
    assert few.max_rate(scarce.demands[0]) < 0.8 * many.max_rate(ample.demands[0])
    too_fast = plan(replace(scarce, demands=(replace(scarce.demands[0], rate=50),))).refusals["d0"]
    assert "the bottleneck is the `analysers` of station hub" in too_fast.detail


@pytest.mark.parametrize(("names", "fidelity"), [("ABCD", 0.55), ("ABC", 0.55), ("AB", 0.92)])
def test_in_a_round_each_link_waits_for_the_one_before_on_a_common_qubit(names, fidelity):
    result = plan(line(names, 1, fidelity, comm_qubits=2, provision="adaptive", hardware="ideal"))
    links = [op for op in result.schedule.flows["d0"].instances[0].protocol.ops if op.kind == "link"]
    assert len(links) > 1
    assert all(set(a.uses) & set(b.uses) for a, b in pairwise(sorted(links, key=lambda op: op.start)))


@pytest.mark.parametrize(
    ("provision", "renamed", "problem"),
    [
        ("confidence", {"hub/a1": "hub/a0"}, "books hub/a0 twice"),
        ("adaptive", {"hub/a1": "hub/a0"}, "may give hub/a0 two links at once"),
        ("confidence", {"hub/a1": "hub/a2"}, "does not take an analyser of its own station"),
    ],
)
def test_the_verifier_finds_a_link_without_an_analyser_to_itself(provision, renamed, problem):
    scenario = line("ABCD", 2, provision=provision)
    schedule = plan(scenario).schedule
    flow = schedule.flows["d0"]
    instances = tuple(replace(each, protocol=each.protocol.on_qubits(renamed)) for each in flow.instances)
    tampered = replace(schedule, flows={"d0": replace(flow, instances=instances)})
    with pytest.raises(InvalidSchedule, match=problem):
        verify(scenario.topology, scenario.settings, scenario.demands, tampered)

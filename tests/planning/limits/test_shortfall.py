import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qnet.planning import Planner, plan
from qnet.planning.scheduling import joint
from tests.planning.limits.helpers import GOOD_LINKS, chain, refusal


def stated_rate(found):
    named = re.search(r"([\d.]+) pairs/s still fit", str(found))
    if not named and "to itself" not in str(found):
        named = re.search(r"at most ([\d.]+) pairs/s", str(found))
    return named and float(named[1])


@st.composite
def crowded_chains(draw):
    lengths = draw(st.lists(st.sampled_from([2, 5, 12]), min_size=1, max_size=4))
    demand = st.fixed_dictionaries(
        {"fidelity": st.sampled_from([0.55, 0.65]), "rate": st.sampled_from([0.5, 3, 12, 2000])},
        optional={"jitter": st.just(0.5), "use": st.just("keep")},
    )
    return chain(
        lengths,
        *draw(st.lists(demand, max_size=2)),
        {"fidelity": 0.6, "rate": draw(st.sampled_from([20, 2000]))},
        capabilities=draw(st.sampled_from(["auto", GOOD_LINKS])),
        hardware=draw(st.sampled_from(["nv", "ideal"])),
        provision=draw(st.sampled_from(["confidence", "paper", "adaptive"])),
        scheduler=draw(st.sampled_from(["joint", "rcpsp-edf", "pts-edf"])),
    )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(crowded_chains())
def test_a_stated_rate_is_admitted_when_asked_for(scenario):
    for name, found in plan(scenario).refusals.items():
        assert not re.search(r"\de[-+]\d", str(found))
        if rate := stated_rate(found):
            assert refusal(scenario, name, rate=rate) is None, found


def test_with_many_refusals_each_stated_rate_is_admitted_too():
    scenario = chain([5, 5], {"fidelity": 0.6, "rate": 1}, *({"fidelity": 0.6, "rate": 20 + n} for n in range(11)))
    found = refusal(scenario, "d7")
    assert found.cause == "rate" and refusal(scenario, "d7", rate=stated_rate(found)) is None


def test_a_rate_is_the_schedulers_and_not_the_bound_of_the_search():
    """This protocol's instances cannot overlap as closely as its nodes' loads suggest."""
    scenario = chain([3] * 8, {"fidelity": 0.8, "rate": 100}, capabilities=GOOD_LINKS)
    rate = stated_rate(refusal(scenario))
    assert refusal(scenario, rate=rate) is None
    assert stated_rate(refusal(scenario, rate=rate * 1.05)) == rate


def test_a_rate_refusal_names_the_bottleneck_and_what_fits_beside_the_others():
    scenario = chain([5, 5, 15], {"fidelity": 0.55, "rate": 0.5}, {"fidelity": 0.55, "rate": 50})
    found = refusal(scenario, "d1")
    assert "with the network to itself, not 50" in found.detail
    assert "the bottleneck is N2, and the slowest link N2–N3 (see qnet capacity)" in found.detail
    assert 0 < stated_rate(found) < found.limit


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_a_fidelity_refusal_names_the_largest_loss(provision):
    nodes = {"N0": {"storage_qubits": 0}, "N1": {"hardware": {"gate_error": 0.2}}, "N2": {"storage_qubits": 0}}
    scenario = chain([5, 5], {"fidelity": 0.999, "rate": 1}, capabilities=GOOD_LINKS, nodes=nodes, provision=provision)
    found = refusal(scenario)
    assert str(found).startswith("fidelity: the best found along N0–N1–N2 is")
    assert "the most is lost to gates, at N1" in found.detail
    assert refusal(scenario, fidelity=found.limit, rate=1e-6) is None


def test_the_default_jitter_bound_is_named_with_one_that_is_admitted():
    scenario = chain([6], {"fidelity": 0.9, "rate": 0.1}, {"fidelity": 0.7, "rate": 1}, format=1)
    found = refusal(scenario, "d1")
    assert str(found).startswith("jitter: the free slots are too uneven for the default jitter bound of 1/rate² = 1 s²")
    assert refusal(scenario, "d1", jitter=float(re.search(r"jitter = ([\d.]+)", found.detail)[1])) is None


def test_a_full_node_is_named_with_what_is_taken_and_needed():
    both = [{"fidelity": 0.9, "rate": 30}] * 2
    found = refusal(chain([5], *both, capabilities=[[0.99, 50]], hardware="ideal"), "d1")
    assert "(they take 60% of N0's time, and this needs 60%)" in found.detail


@pytest.mark.parametrize(
    ("nodes", "named"),
    [
        ({"N2": {"storage_qubits": 0}}, "N2 has one qubit and a swap takes two"),
        ({"N1": {"storage_qubits": 0}, "N2": {"storage_qubits": 0}}, "N1 has one qubit .*; N2 has one qubit"),
    ],
)
def test_no_path_names_what_breaks_it(nodes, named):
    found = refusal(chain([5] * 3, {"fidelity": 0.55, "rate": 1}, nodes=nodes))
    assert found.cause == "no_path" and re.search(named, found.detail)


def test_a_scheduler_that_only_refuses_late_demands_is_named_and_the_rate_is_not_blamed():
    def early_only(board, request):
        return None if board.switch_slot > 300 else joint(board, request)

    scenario = chain([5], {"fidelity": 0.6, "rate": 0.5}, scheduler=early_only)
    (found,) = Planner(scenario.settings).plan(scenario.topology, scenario.demands, switch_slot=400).refusals.values()
    assert found.cause == "capacity" and "early_only" in found.detail and "still fit" not in found.detail

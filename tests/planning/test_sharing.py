"""Demands with `rate = "max"` share fairly what the others leave."""

from dataclasses import replace

import pytest

from qnet.planning import Planner, plan
from qnet.planning.capacity import Capacities
from tests.helpers import by_id, run
from tests.planning.helpers import replay
from tests.planning.limits.helpers import chain

MAX = {"fidelity": 0.6, "rate": "max"}


def between(src, dst, **terms):
    return {**MAX, "src": f"N{src}", "dst": f"N{dst}", **terms}


def certain(lengths, *demands, **keys):
    """Each link takes 20 ms of both its nodes for a pair."""
    return chain(lengths, *demands, hardware="ideal", capabilities=[[0.99, 50]], **keys)


@pytest.mark.parametrize("provision", ["adaptive", "confidence"])
def test_one_alone_gets_the_capacity_and_two_get_nearly_half_each(provision):
    alone = chain([5, 5], MAX, provision=provision)
    most = Capacities(alone.topology, alone.settings).max_rate(alone.demands[0])
    assert plan(alone).fair_rates == {"d0": most}
    first, second = plan(chain([5, 5], MAX, MAX, provision=provision)).fair_rates.values()
    assert 0.44 * most < first == second < 0.53 * most


def test_the_rates_are_max_min_fair():
    """N1 serves three demands, and N3 only one besides the demand for 10 pairs/s."""
    demands = between(0, 1), between(0, 1), between(1, 2), between(3, 4), between(3, 4, rate=10)
    result = plan(certain([5] * 4, *demands))
    assert result.fair_rates == pytest.approx({"d0": 50 / 3, "d1": 50 / 3, "d2": 50 / 3, "d3": 40}, rel=0.07)


def test_a_higher_priority_takes_its_fill_first_and_an_impossible_demand_is_refused():
    result = plan(certain([5], MAX, MAX | {"priority": 1}, MAX | {"fidelity": 1}))
    assert result.fair_rates == {"d1": 50}
    assert {name: refusal.cause for name, refusal in result.refusals.items()} == {"d0": "capacity", "d2": "fidelity"}


def test_it_gives_way_and_grows_again_and_otherwise_keeps_its_flow():
    scenario = certain([5], MAX, MAX | {"rate": 25})
    planner, last, epochs, rates = Planner(scenario.settings), None, [], []
    for step, count in enumerate((1, 2, 2, 1)):
        previous, draining = (last.schedule, last.draining) if last else (None, ())
        last = planner.plan(scenario.topology, scenario.demands[:count], previous, 101 * step, draining=draining)
        epochs.append((101 * step, last.schedule))
        rates.append(last.fair_rates.get("d0"))
    assert rates == [50, pytest.approx(25, rel=0.03), None, 50]
    assert epochs[2][1] == epochs[1][1]
    replay(scenario.topology, epochs, 600)


def test_a_run_delivers_the_shares():
    scenario = certain([5], MAX, MAX | {"start": 2}, MAX | {"rate": 10, "start": 2})
    got = {name: each["delivered"] for name, each in by_id(run(replace(scenario, duration=6), listen=False)).items()}
    assert got == pytest.approx({"d0": 2 * 50 + 3 * 20, "d1": 3 * 20, "d2": 3 * 10}, rel=0.12)

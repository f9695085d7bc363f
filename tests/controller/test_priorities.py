"""Who goes first, and who gives way."""

from dataclasses import replace

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qnet
from qnet.planning import Planner
from tests.controller.test_maintenance import statuses
from tests.helpers import by_id, chain, delivery_times, demand, run, symmetric

LINK = chain("AB", length_km=1, capabilities=[[0.9, 20]])  # room for 20 pairs/s


def on_one_link(*demands, **keys):
    return symmetric(*demands, topology=LINK, **{"duration": 12} | keys)


def test_without_preempt_priority_orders_only_the_demands_that_wait():
    waiting = [demand(rate=15, id=f"p{priority}", priority=priority, start=2, max_wait=9) for priority in (0, 2, 1)]
    got = by_id(run(on_one_link(demand(rate=15, id="first", priority=-1, stop=5), *waiting, duration=8)))
    assert {name: entry["status"] for name, entry in got.items()} == {
        "first": "completed", "p0": "pending", "p1": "pending", "p2": "admitted"
    }  # fmt: skip
    assert got["first"]["delivered"] >= 60


def test_after_a_fault_the_most_urgent_demand_gets_the_room_that_is_left():
    demands = [demand(rate=8, id=name, priority=priority) for name, priority in (("early", 0), ("urgent", 1))]
    demands[1]["start"] = 1
    got = by_id(run(on_one_link(*demands, faults=["degrade link=A,B rate=0.5 at=3"], duration=6)))
    assert (got["early"]["status"], got["urgent"]["status"]) == ("suspended", "admitted")


@pytest.mark.parametrize("faults", [[], ["kill node=controller at=5.2 duration=1"]])
def test_an_urgent_demand_suspends_the_least_urgent_which_resumes_after_it(tmp_path, faults):
    standing = [demand(rate=5, id="middle", priority=1), demand(rate=10, id="low"), demand(rate=2.5, id="small")]
    urgent = demand(rate=10, id="urgent", priority=2, start=3.1, stop=7)
    calm = by_id(run(on_one_link(*standing)))
    got = by_id(run(on_one_link(*standing, urgent, preempt=True, faults=faults), tmp_path))
    reason = "preempted: with priority 0, it gives way to urgent (priority 2)"
    assert list(dict.fromkeys(statuses(tmp_path, "low")))[2:] == [("suspended", reason)]
    assert delivery_times(tmp_path, "urgent")[0] < 3.1 + 2
    assert 7 < min(time for time in delivery_times(tmp_path, "low") if time > 5) < 7 + 2
    assert [got[name]["delivered"] for name in ("middle", "small")] == [
        calm[n]["delivered"] for n in ("middle", "small")
    ]
    assert not any(entry["failed"] for entry in got.values())


@pytest.mark.parametrize("start", [2, 4])
def test_the_room_that_a_preempted_demand_leaves_is_kept_for_it(start):
    demands = [
        demand(rate=15, id="preempted"),
        demand(rate=6.25, id="urgent", priority=1, start=3, stop=6),
        demand(rate=10, id="equal", start=start, max_wait=20),
        demand(rate=2.5, id="small", start=4),
        demand(rate=5, id="lower", start=4, priority=-1),
    ]
    got = by_id(run(on_one_link(*demands, preempt=True, duration=8)))
    assert [entry["status"] for entry in got.values()] == ["admitted", "completed", "pending", "admitted", "suspended"]
    assert got["lower"]["delivered"] > 5


def test_nobody_gives_way_to_an_equal_or_in_vain():
    standing = [demand(rate=10, id="high", priority=1), demand(rate=5, id="low")]
    late = [demand(rate=10, id="equal", start=2), demand(rate=15, id="too big", priority=1, start=2)]
    got = run(on_one_link(*standing, *late, preempt=True, duration=4))["demands"]
    assert [entry["status"] for entry in got] == ["admitted", "admitted", "rejected", "rejected"]


@settings(max_examples=25, deadline=None, derandomize=True)
@example([(1.25, 0), (1.25, 0), (5, 1), (5, 1), (5, 1)], 10)
@given(
    st.lists(st.tuples(st.sampled_from([1.25, 2.5, 5, 10]), st.integers(0, 2)), min_size=2, max_size=6),
    st.sampled_from([5, 10, 20]),
)
def test_those_that_give_way_are_the_least_urgent_and_then_the_fewest(others, rate):
    """On one link with these rates, what fits is a matter of adding up."""
    demands = [demand(rate=rate, priority=priority) for rate, priority in others]
    scenario = qnet.load_scenario(on_one_link(*demands, preempt=True, provision="paper"))
    planner = Planner(scenario.settings)
    before = planner.plan(scenario.topology, scenario.demands)
    standing = [d for d in scenario.demands if d.id in before.schedule.flows]
    urgent = replace(standing[0], id="urgent", rate=rate, priority=3)
    after = planner.plan(scenario.topology, [*standing, urgent], before.schedule, 1600)
    suspended = [d for d in standing if d.id in after.refusals]
    needed = sum(d.rate for d in standing) + rate - 20
    assert "urgent" not in after.refusals
    if needed <= 0:
        assert not suspended
        return
    ceiling = next(p for p in range(3) if sum(d.rate for d in standing if d.priority <= p) >= needed)
    largest = sorted((d.rate for d in standing if d.priority <= ceiling), reverse=True)
    assert max(d.priority for d in suspended) == ceiling
    assert sum(d.rate for d in suspended) - min(d.rate for d in suspended) < needed  # none can be spared
    if len(suspended) > next(count for count in range(7) if sum(largest[:count]) >= needed):
        # One that gave way has in turn taken the room of less urgent ones.
        assert min(d.priority for d in suspended) < ceiling
    assert all(after.refusals[d.id].cause == "preempted" for d in suspended)

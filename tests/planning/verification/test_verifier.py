"""The verifier catches each kind of fault, whoever made the schedule."""

from dataclasses import replace

import pytest

from qnet.model import Calibration, Flow, Instance, NodeHardware, Schedule
from qnet.planning import InvalidSchedule, Placement, Planner, verify
from tests.planning.helpers import demand, hop_by_hop, network, settings

LINKS = {"AB": 50, "BC": 50, "AD": 100, "BE": 100}
NETWORK = network(LINKS)
AC = demand("AC", "AC", 5)
VIA_B = hop_by_hop(NETWORK, "ABC", AC, settings())[0]


def flow(name, cycle, starts, protocol=VIA_B, first_slot=0):
    return Flow(name, cycle, tuple(Instance(start, protocol) for start in starts), first_slot)


def check(flows, demands=(AC,), topology=NETWORK):
    verify(topology, settings(), demands, Schedule(0.01, 600, {each.demand: each for each in flows}))


def with_op(index, **changes):
    return replace(VIA_B, ops=tuple(replace(op, **changes) if op.id == index else op for op in VIA_B.ops))


@pytest.mark.parametrize(
    ("broken", "words"),
    [
        (flow("AC", 20, []), "no instance"),
        (flow("AC", 40, [20, 0]), "do not rise"),
        (flow("AC", 20, [20]), "outside the cycle"),
        (flow("AC", 14, [0]), "does not divide"),
        (flow("AC", 25, [0]), "4 instances/s and needs 5"),
        (flow("AC", 20, [0, 17]), "twice"),
        (flow("AC", 200, range(0, 50, 5)), "gaps vary"),
        (flow("other", 20, [0]), "serves no demand"),
        (flow("AC", 20, [0], replace(VIA_B, fidelity=0.59)), "fidelity is 0.59"),
        (flow("AC", 20, [0], replace(VIA_B, ops=VIA_B.ops[:2])), "one pair of A and C"),
        (flow("AC", 20, [0], with_op(0, end=1)), "too short a window"),
        (flow("AC", 20, [0], with_op(0, fidelity=0.999)), "needs a link"),
        (flow("AC", 20, [0], with_op(2, start=3)), "before it is ready"),
        (flow("AC", 20, [0], with_op(2, inputs=(0, 0))), "two pairs"),
        (flow("AC", 20, [0], VIA_B.on_qubits({"B/s0": "B/s3"})), "B/s3"),
        (flow("AC", 20, [0], VIA_B.on_qubits({"A/c0": "A/s0"})), "communication qubit"),
    ],
)
def test_a_fault_in_one_flow(broken, words):
    check([flow("AC", 20, [0])])
    with pytest.raises(InvalidSchedule, match=words):
        check([broken])


def test_a_qubit_that_holds_a_pair_cannot_be_used_in_any_later_cycle():
    ad = demand("AD", "AD", 1)
    short = hop_by_hop(NETWORK, "AD", ad, settings())[0]
    check([flow("AC", 20, [0]), flow("AD", 30, [5], short)], [AC, ad])
    with pytest.raises(InvalidSchedule, match="A/c0"):
        check([flow("AC", 20, [0]), flow("AD", 30, [13], short)], [AC, ad])


def test_a_node_that_does_one_thing_at_a_time():
    be = demand("BE", "BE", 5)
    beside = hop_by_hop(NETWORK, "BE", be, settings())[0].on_qubits({"B/c0": "B/c1"})
    flows = [flow("AC", 20, [0]), flow("BE", 20, [4], beside)]
    check(flows, [AC, be], network(LINKS, B={"comm_qubits": 2}))
    with pytest.raises(InvalidSchedule, match="B/processor"):
        check(flows, [AC, be], network(LINKS, B={"comm_qubits": 2, "hardware": NodeHardware(exclusive=True)}))


def test_a_calibration_window_in_a_later_cycle():
    topology = network(LINKS, B={"calibration": Calibration(1, 0.02, 0.65)})
    check([flow("AC", 20, [0])], topology=topology)
    with pytest.raises(InvalidSchedule, match="calibration"):
        check([flow("AC", 20, [1])], topology=topology)


def switch(old, old_demand, moved, switch_slot, new_start=5, keep=True):
    """A scheduler adds a flow between A and D, and replaces the standing one."""

    def scheduler(board, request):
        added = flow("AD", 20, [new_start], request.offers[0].protocol, switch_slot)
        return Placement(request.offers[0], [added, *moved])

    demands = [old_demand] * keep + [demand("AD", "AD", 5)]
    previous = Schedule(0.01, old.cycle, {"AC": old})
    return Planner(settings(), search=hop_by_hop, scheduler=scheduler).plan(NETWORK, demands, previous, switch_slot)


@pytest.mark.parametrize(
    ("asked", "moved", "switch_slot", "words"),
    [
        (AC, flow("AC", 20, [10]), 108, "skips or repeats"),
        (AC, flow("AC", 40, [10, 15]), 100, "out of its share"),
        (AC, flow("AC", 20, [10], first_slot=100), 100, "out of its share"),
        (replace(AC, jitter=1e-4), flow("AC", 20, [10]), 100, "jitter"),
    ],
)
def test_an_unsafe_move(asked, moved, switch_slot, words):
    assert not switch(flow("AC", 20, [0]), AC, [flow("AC", 20, [10])], 100).refusals
    with pytest.raises(InvalidSchedule, match=words):
        switch(flow("AC", 20, [0]), asked, [moved], switch_slot)


def test_a_collision_with_an_instance_that_is_still_running():
    assert not switch(flow("AC", 20, [0]), AC, [], 102, new_start=5, keep=False).refusals
    with pytest.raises(InvalidSchedule, match="older schedule"):
        switch(flow("AC", 20, [0]), AC, [], 102, new_start=4, keep=False)


def test_a_planner_that_has_passed_a_flow_still_checks_new_ones_against_it():
    def at_slot_zero(board, request):
        offer = request.offers[0]
        return Placement(offer, [flow(request.demand.id, 20, [0], offer.protocol, board.switch_slot)])

    planner = Planner(settings(), search=hop_by_hop, scheduler=at_slot_zero)
    before = planner.plan(NETWORK, [AC]).schedule
    with pytest.raises(InvalidSchedule, match="another demand"):
        planner.plan(NETWORK, [AC, demand("AD", "AD", 5)], before, 100)
    assert planner.plan(NETWORK, [AC], before, 100).schedule == before

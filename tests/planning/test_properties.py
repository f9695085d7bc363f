"""Every scheduler on random networks, offline and through a life of switches, against a slot-by-slot replay."""

import pickle
import random
from itertools import pairwise
from statistics import pvariance

import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from qnet.model import Calibration, Link, Node, NodeHardware, Topology
from qnet.planning import Planner
from qnet.planning.scheduling import SCHEDULERS
from tests.planning.helpers import demand, hop_by_hop, jitter_of, rate_of, replay, settings

EXAMPLES = 8


def random_network(rng, calibrated):
    names = "ABCDEF"[: rng.randint(3, 6)]
    nodes = [
        Node(
            name,
            comm_qubits=rng.choice([1, 1, 2]),
            storage_qubits=rng.randint(1, 3),
            hardware=NodeHardware(exclusive=rng.random() < 0.3),
            calibration=Calibration(rng.choice([1, 2, 0.7]), rng.choice([0.03, 0.15]), rng.random())
            if calibrated and rng.random() < 0.3
            else None,
        )
        for name in names
    ]
    ends = {(rng.choice(names[:i]), names[i]) for i in range(1, len(names)) for _ in range(rng.choice([1, 1, 2]))}
    links = [Link(a, b, rng.uniform(2, 9), ((0.99, rng.choice([12, 25, 40, 100])),)) for a, b in sorted(ends)]
    return Topology(tuple(nodes), tuple(links))


def random_demand(rng, topology, name):
    return demand(
        name,
        rng.sample(list(topology.node), 2),
        rng.choice([0.5, 0.7, 1, 1.3, 2, 2, 2.9, 5, 10]),
        jitter=rng.choice([None] * 6 + [0, 1e-3, 0.05]),
        hold=rng.choice([None] * 6 + [0.04, 0.4]),
    )


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@hypothesis_settings(max_examples=EXAMPLES, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32), search=st.sampled_from([hop_by_hop, None]))
def test_a_plan_keeps_every_promise(scheduler, seed, search):
    rng = random.Random(seed)
    topology = random_network(rng, calibrated=True)
    demands = [random_demand(rng, topology, f"d{i}") for i in range(10)]
    plan = Planner(settings(scheduler), search=search).plan(topology, demands)

    replay(topology, [(0, plan.schedule)], min(2 * plan.schedule.cycle, 2000))
    assert sorted([*plan.schedule.flows, *plan.refusals]) == [asked.id for asked in demands]
    for asked in demands:
        if flow := plan.schedule.flows.get(asked.id):
            assert rate_of(flow) >= asked.rate - 1e-9
            assert jitter_of(flow) <= (asked.rate**-2 if asked.jitter is None else asked.jitter) + 1e-12
            assert flow.fidelity >= asked.fidelity


def live_through_switches(scheduler, seed, switches=25):
    """Returns how often a standing flow was moved."""
    rng = random.Random(seed)
    calibrated = rng.random() < 0.3
    topology = random_network(rng, calibrated)
    planner = Planner(settings(scheduler), search=hop_by_hop)
    demands, epochs, lives, draining, slot, moves = [], [], {}, (), rng.randrange(10**6), 0
    for step in range(switches):
        previous = epochs[-1][1] if epochs else None
        standing = [asked for asked in demands if rng.random() > 0.1]
        demands = [*standing, *(random_demand(rng, topology, f"d{step}.{i}") for i in range(rng.randint(1, 2)))]
        plan = planner.plan(topology, demands, previous, slot, draining=draining)
        if step % 8 == 7:
            copies = pickle.loads(pickle.dumps((topology, demands, previous)))
            assert (
                plan.schedule
                == Planner(planner.settings, search=hop_by_hop).plan(*copies, slot, draining=draining).schedule
            )
        moves += sum(plan.schedule.flows[asked.id] is not previous.flows[asked.id] for asked in standing)
        demands = [asked for asked in demands if asked.id in plan.schedule.flows]
        for asked in demands:
            lives.setdefault(asked, plan.schedule.flows[asked.id])
        epochs.append((slot, plan.schedule))
        draining, slot = plan.draining, slot + rng.choice([3, 17, 100])

    deliveries = replay(topology, epochs, slot + 600)
    for asked, first_flow in lives.items():
        slots, period = deliveries.get(asked.id, []), first_flow.cycle / len(first_flow.instances)
        if all(schedule.flows.get(asked.id, first_flow) == first_flow for _, schedule in epochs):
            continue
        begun = first_flow.first_slot + first_flow.instances[0].protocol.ready
        assert all(-1 < slot - begun - k * period < period for k, slot in enumerate(slots)), "a pair left its share"
        if asked.jitter is not None and len(slots) > 2:
            assert pvariance([b - a for a, b in pairwise(slots)]) * 0.01**2 <= asked.jitter
    return moves


@pytest.mark.parametrize("scheduler", ["pts-edf", "rcpsp-edf", "rcpsp-fpr"])
def test_the_papers_schedulers_switch_without_touching_standing_flows(scheduler):
    assert [live_through_switches(scheduler, seed, switches=16) for seed in range(4)] == [0] * 4


def test_moves_never_lose_a_pair_or_let_drift_add_up():
    assert sum(live_through_switches("joint", seed) for seed in range(10)) >= 10

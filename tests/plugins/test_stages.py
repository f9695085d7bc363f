"""What the planner makes of a user's stages."""

import random
from dataclasses import replace

import numpy as np
import pytest

import qnet
from qnet.model import Flow, Instance
from qnet.planning import InvalidSchedule, Placement, Refusal, plan
from qnet.planning.protocols import pareto
from qnet.planning.scheduling import SCHEDULERS
from qnet.testing import check_scheduler
from tests.helpers import demand, symmetric
from tests.plugins.helpers import SCENARIO


def planned(**keys):
    return plan(qnet.load_scenario(SCENARIO, keys))


def at(cycle, start=0, first_slot=None, name=None):
    def careless(board, request):
        offer = request.offers[0]
        first = board.first_slot(offer.protocol) if first_slot is None else first_slot
        return Placement(offer, [Flow(name or request.demand.id, cycle, (Instance(start, offer.protocol),), first)])

    return careless


def moves_onto_another(board, request):
    if board.flows:
        offer, moved = request.offers[0], board.flows["x"]
        return Placement(offer, [replace(at(50)(board, request).flows[0]), moved])
    return at(50)(board, request)


@pytest.mark.parametrize(
    ("kind", "function", "message"),
    [
        ("router", lambda *_: None, "returned None for demand 'x', not a list of paths"),
        ("router", lambda t, d: ["A", "R1", "R2", "B"], "not a list of paths such as"),
        ("router", lambda t, d: [("A", "B")], "needs a link A–B"),
        ("router", lambda t, d: [("A", "R1")], "does not lead from A to B"),
        ("router", lambda t, d: [("A", "R1", "A", "B")], "passes a node twice"),
        ("router", lambda t, d: iter(lambda: ("A", "B"), None), "more than 10,000 paths"),
        ("protocols", lambda *_: [3], "not a list of protocols"),
        ("protocols", lambda *a: [replace(p, ops=p.ops[:-1]) for p in pareto(*a)], "does not end in one pair"),
        ("protocols", lambda *a: [replace(p, success_probability=2) for p in pareto(*a)], "at most 1"),
        ("admission", lambda board, waiting: waiting.sort(key=id), "returned None"),
        ("admission", lambda board, waiting: waiting[:1], "each of the demands"),
        ("admission", lambda board, waiting: [replace(d, rate=0.1) for d in waiting], "once and unchanged"),
        ("scheduler", lambda *_: "yes", "not Placement"),
        ("scheduler", lambda board, request: Placement(request.offers[0], []), "without a flow"),
        ("scheduler", lambda board, request: board.flows.update(z=1), "changed the board"),
        ("scheduler", at(0), "a flow is Flow"),
        ("scheduler", at(50, 0.5), "in whole slots"),
        ("scheduler", at(50, name="z"), "neither demand 'x' nor on the board"),
        ("scheduler", at(10**9), "board.master_cycle"),
        ("scheduler", at(400), "instances/s and needs"),
        ("scheduler", at(50), "demand 'y' books .* while another demand has it"),
        ("scheduler", moves_onto_another, "books .* while another demand has it"),
        ("scheduler", at(50, first_slot=10**9), "wait until slot"),
    ],
)
def test_nonsense_is_blamed_on_the_stage_that_made_it(kind, function, message):
    qnet.plugin(kind, "mine")(function)
    with pytest.raises(InvalidSchedule, match=rf"^the {kind[:6]}[a-z ]* 'mine' \(test_stages.py\) .*{message}"):
        planned(**{kind: "mine"})


def test_an_exception_comes_with_the_users_own_traceback():
    def fails(topology, demand):
        yield {}["key"]

    with pytest.raises(qnet.PluginError) as caught:
        planned(router=fails)
    lines = str(caught.value).splitlines()
    assert lines[0] == "the router 'fails' (test_stages.py) raised KeyError: 'key'"
    assert [line.split()[-1] for line in lines if line.startswith("  File")] == ["fails"]
    with pytest.raises(KeyError):  # handed to the planner itself, it is a plain callback
        plan(qnet.load_scenario(SCENARIO), router=fails)


def test_a_router_may_refuse_and_what_it_prints_is_not_output(capsys):
    def closed(topology, demand):
        print("thinking")
        raise Refusal("no_path", "closed")

    assert str(planned(router=closed).refusals["x"]) == "no_path: closed"
    assert capsys.readouterr().out == ""


def test_a_scheduler_may_go_by_ids_and_count_in_numpy():
    def only_second(board, request):
        return at(np.int64(50), np.int64(3))(board, request) if request.demand.id == "d1" else None

    result = plan(qnet.load_scenario(symmetric(demand(), demand()), {"scheduler": only_second}))
    assert list(result.schedule.flows) == ["d1"]
    assert type(result.schedule.flows["d1"].instances[0].start) is int


def test_the_admission_policy_decides_who_gets_the_room_in_a_run():
    scenario = symmetric(demand(id="big", rate=10), demand(id="small", rate=8), duration=2)

    def admitted(policy):
        return [d["id"] for d in qnet.run(scenario, admission=policy)["demands"] if d["status"] == "admitted"]

    assert admitted("arrival") == ["big"]
    assert admitted("lowest-rate") == admitted(lambda board, waiting: reversed(waiting)) == ["small"]


def test_no_bad_schedule_is_installed():
    with pytest.raises(qnet.RunError, match=r"the scheduler 'careless' .* broke the schedule"):
        qnet.run(SCENARIO, scheduler=at(50), out="run")
    assert not list(qnet.read_trace("run", type=["install", "epoch"]))


@pytest.mark.parametrize("name", SCHEDULERS)
def test_the_checks_pass_what_the_built_ins_make(name):
    result = check_scheduler(lambda board, request: SCHEDULERS[name](board, request), networks=1, seed=3)
    assert result.plans == 5
    assert result.admitted > 5


def test_check_scheduler_finds_each_kind_of_fault():
    def ignores_the_switch(board, request):
        placement = SCHEDULERS["joint"](board, request)
        return placement and Placement(placement.offer, [replace(flow, first_slot=0) for flow in placement.flows])

    draw = random.Random(1)
    faulty = {
        "admitted no demand": lambda *_: None,
        "two different schedules": lambda *given: SCHEDULERS["joint"](*given) if draw.random() < 0.5 else None,
        r"seed=\d+ .*broke the schedule": ignores_the_switch,
    }
    for message, scheduler in faulty.items():
        with pytest.raises(qnet.PluginError, match=message):
            check_scheduler(scheduler, networks=1, seed=35)

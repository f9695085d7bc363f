"""`capacity`, `plan` and a run agree on what is admitted."""

from dataclasses import replace
from random import Random

import pytest

import qnet
from qnet.planning import Planner, plan
from qnet.planning.capacity import Capacities
from tests.helpers import run
from tests.planning.limits.helpers import chain, refusal

PAUSE = {"period": 5, "duration": 0.5}


def drawn(seed):
    """The first seeds cover each provision with and without a calibration, a jitter bound and a hold."""
    rng, hops = Random(seed), 1 + seed % 2
    terms = {"fidelity": rng.choice([0.55, 0.65]), "rate": 1}
    terms |= {"jitter": rng.choice([0.05, 0.5])} if seed % 5 in (1, 2) else {}
    terms |= {"hold": rng.choice([0.02, 0.3])} if seed % 7 in (2, 3, 4) else {}
    calibration = {"period": rng.choice([2, 4]), "duration": rng.choice([0.05, 0.3]), "offset": rng.choice([0, 0.9])}
    return chain(
        [5] * hops,
        terms,
        nodes={f"N{rng.randint(0, hops)}": {"calibration": calibration}} if seed % 4 else {},
        provision=["adaptive", "confidence", "paper"][seed % 3],
        scheduler=rng.choice(["joint", "joint", "joint", "rcpsp-edf"]),
    )


def admitted_in_a_run(scenario, rate, start):
    asked = replace(scenario.demands[0], rate=rate, start=start)
    (entry,) = run(replace(scenario, demands=(asked,), duration=start + 1), listen=False)["demands"]
    return entry["status"] != "rejected"


@pytest.mark.parametrize("seed", range(12))
def test_a_run_admits_what_capacity_names_and_refuses_a_tenth_more(seed):
    scenario, start = drawn(seed), seed % 2
    most = Capacities(scenario.topology, scenario.settings).max_rate(scenario.demands[0])
    assert most > 0
    assert admitted_in_a_run(scenario, most, start) and not admitted_in_a_run(scenario, 1.1 * most, start)
    planner = Planner(scenario.settings)
    for switch_slot, share in ((0, 1), (100, 0.9), (300, 0.6), (200, 0.2)):
        asked = replace(scenario.demands[0], rate=share * most)
        assert not planner.plan(scenario.topology, [asked], switch_slot=switch_slot).refusals


@pytest.mark.parametrize("scheduler", ["joint", "pts-edf"])
def test_demands_that_start_together_get_the_plans_answers_whenever_they_start(scheduler):
    asked = [{"fidelity": 0.6, "rate": rate} for rate in (1.5, 1, 9, 0.5, 4)]
    scenario = chain([5], *asked, nodes={"N0": {"calibration": PAUSE}}, provision="adaptive", scheduler=scheduler)
    expected = {name: str(why) for name, why in plan(scenario).refusals.items()}
    for switch_slot in (30, 480):
        result = Planner(scenario.settings).plan(scenario.topology, scenario.demands, switch_slot=switch_slot)
        assert {name: str(why) for name, why in result.refusals.items()} == expected


def test_a_calibration_costs_a_quick_link_no_more_than_the_stretch_requires():
    """100 pairs take 0.5 s at 200 pairs/s, so one calibration would then leave a stretch without any."""
    terms = {"fidelity": 0.6, "rate": 1}
    nodes = {"N0": {"calibration": PAUSE, "storage_qubits": 0}}
    scenario = chain([5], terms, nodes=nodes, hardware="ion-projected", provision="adaptive")
    (entry,) = qnet.capacity(scenario)["demands"]
    assert 150 < entry["max_rate"] < 200 and entry["limited_by"][0]["cause"] == "pauses"
    assert "the `calibration` of N0 is in the way" in refusal(scenario, rate=250).detail


def test_the_best_fidelity_is_admitted_with_the_demands_jitter():
    scenario = chain([5], {"fidelity": 0.6, "rate": 1, "jitter": 0.01}, provision="adaptive")
    best = qnet.capacity(scenario)["demands"][0]["best_fidelity"]
    assert refusal(scenario, fidelity=best, rate=0.01) is None
    assert refusal(scenario, fidelity=best + 0.01, rate=0.01).cause == "jitter"


def test_a_repeater_is_no_end():
    with pytest.raises(qnet.InputError, match="'R1' is a repeater, not an end node; next to it: A"):
        qnet.capacity("symmetric", between=("B", "R1"))
    scenario = qnet.load_scenario("demo")
    (entry,) = qnet.capacity(replace(scenario, demands=(replace(scenario.demands[0], dst="R1"),)))["demands"]
    assert (entry["max_rate"], entry["reason"]) == (0, "no_path: R1 is a repeater, not an end node")


@pytest.mark.parametrize(
    ("key", "terms", "provision"),
    [
        ("hold", {"pairs": 2, "within": 1, "use": "keep", "hold": 1}, "confidence"),
        ("hold", {"rate": 0.001, "hold": 500}, "adaptive"),
        ("cutoff", {"rate": 5, "cutoff": 0.005}, "adaptive"),
    ],
)
def test_a_refusal_names_the_key_that_is_in_the_way_and_a_value_that_is_admitted(key, terms, provision):
    scenario = chain([5] * (1 + (key == "cutoff")), {"fidelity": 0.55, **terms}, provision=provision)
    said = refusal(scenario).detail
    assert f"`{key}` is in the way: with {key} = " in said and "bottleneck" not in said
    assert refusal(scenario, **{key: float(said.split(f"with {key} = ")[1].split()[0])}) is None


def test_a_hold_is_the_bottleneck_even_where_the_link_is_too_slow_as_well():
    scenario = chain([5], {"fidelity": 0.7, "rate": 500, "hold": 1})
    assert "`hold` is the bottleneck" in refusal(scenario).detail
    first = qnet.capacity(scenario)["demands"][0]["limited_by"][0]
    assert first["cause"] == "hold" and first["amount"] > 0.9


@pytest.mark.parametrize("ask", [plan, qnet.capacity])
def test_distributed_control_has_no_plan_and_no_capacity(ask):
    with pytest.raises(qnet.InputError, match='set control = "central"'):
        ask(chain([5], {"fidelity": 0.6, "rate": 1}, control="distributed"))

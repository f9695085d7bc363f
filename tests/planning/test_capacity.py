import math
from dataclasses import replace

import pytest

import qnet
from qnet.planning import Refusal
from qnet.planning.protocols import pareto
from tests.planning.limits.helpers import GOOD_LINKS, chain, refusal


def capacity(scenario, **options):
    (entry,) = qnet.capacity(scenario, **options)["demands"]
    return entry


def limits(entry):
    return {limit["cause"]: limit for limit in entry["limited_by"]}


def test_a_certain_link_gives_its_own_rate_and_fidelity():
    ends = {name: {"storage_qubits": 0} for name in ("N0", "N1")}
    entry = capacity(chain([5], {"fidelity": 0.8, "rate": 1}, capabilities=[[0.9, 25]], hardware="ideal", nodes=ends))
    assert (entry["max_rate"], entry["best_fidelity"], entry["reason"]) == (25, 0.9, None)
    assert limits(entry)["node"]["amount"] == pytest.approx(1)


@pytest.mark.parametrize("provision", ["confidence", "adaptive", "paper"])
@pytest.mark.parametrize("scheduler", ["joint", "pts-edf"])
def test_the_figures_are_admitted_and_higher_ones_are_not(provision, scheduler):
    few = {name: {"storage_qubits": 1} for name in ("N0", "N1", "N2")}
    scenario = chain([10, 10], {"fidelity": 0.65, "rate": 1}, provision=provision, scheduler=scheduler, nodes=few)
    entry = capacity(scenario)
    assert refusal(scenario, rate=entry["max_rate"]) is None
    assert refusal(scenario, rate=entry["max_rate"] * 1.02).cause == "rate"
    assert refusal(scenario, rate=1e-7, fidelity=entry["best_fidelity"]) is None
    assert refusal(scenario, rate=1e-7, fidelity=entry["best_fidelity"] + 0.001)


def test_the_best_fidelity_is_not_that_of_the_first_refusal():
    scenario = chain([10, 10], {"fidelity": 0.99, "rate": 1}, format=1)
    entry = capacity(scenario)
    assert entry["max_rate"] == 0 and entry["reason"].startswith("fidelity")
    assert entry["best_fidelity"] > refusal(scenario).limit
    assert refusal(scenario).detail.endswith("(qnet capacity searches longer, and may find more)")
    assert refusal(scenario, rate=1e-7, fidelity=entry["best_fidelity"]) is None


def test_the_own_rate_and_other_demands_play_no_part_but_a_hold_and_few_pairs_do():
    terms = [{"rate": 0.01}, {"rate": 500}, {"rate": 1, "hold": 0.5}, {"pairs": 3, "within": 9}]
    scenario = chain([5, 5], *({"fidelity": 0.6, **each} for each in terms))
    slow, fast, held, few = (entry["max_rate"] for entry in qnet.capacity(scenario)["demands"])
    assert slow == fast > 2 > held and few < slow


def test_the_infidelity_is_divided_as_the_formulas_say():
    """Swapping two Werner pairs multiplies their correlations, and so do the gate and each readout."""
    hardware = {"base": "ideal", "gate_error": 0.04, "readout_error_0": 0.02}
    entry = capacity(chain([5, 5], {"fidelity": 0.6, "rate": 1}, capabilities=[[0.91, 50]], hardware=hardware))
    links = 0.88**2
    gates = links * 0.96
    readout = gates * (2 * 0.98 + 0.98**2) / 3
    lost = {"links": 1 - links, "gates": links - gates, "readout": gates - readout}
    found = {cause: limit for cause, limit in limits(entry).items() if limit["of"] == "fidelity"}
    assert {cause: limit["amount"] / 0.75 for cause, limit in found.items()} == pytest.approx(lost)
    assert (found["links"]["where"], found["gates"]["where"]) == (["N0–N1", "N1–N2"], ["N1"])


def test_the_weak_memory_the_long_link_and_a_calibration_are_named():
    nodes = {
        "N1": {"hardware": {"storage_t2": 0.3, "comm_t2": 0.3}},
        "N3": {"calibration": {"period": 4, "duration": 1}},
    }
    scenario = chain([5, 5, 12], {"src": "N3", "dst": "N0", "fidelity": 0.52, "rate": 0.01}, nodes=nodes)
    entry = capacity(scenario)
    found = limits(entry)
    assert entry["path"] == ["N3", "N2", "N1", "N0"]
    assert (found["memory"]["where"], found["link"]["where"], found["node"]["where"]) == (["N1"], ["N3–N2"], ["N2"])
    assert (found["calibration"]["where"], found["calibration"]["amount"]) == (["N3"], 0.25)


def test_no_path_has_no_figures():
    entry = capacity(chain([5, 5], {"fidelity": 0.6, "rate": 1}, nodes={"N1": {"storage_qubits": 0}}), curve=True)
    assert (entry["max_rate"], entry["best_fidelity"], entry["limited_by"], entry["curve"]) == (0, None, [], [])
    assert "N1" in entry["reason"]


def test_a_users_search_needs_to_name_no_limit():
    def without_limits(topology, path, demand, settings):
        try:
            return pareto(topology, path, replace(demand, rate=1e-6), settings)
        except Refusal:
            return []

    scenario = chain([5, 5], {"fidelity": 0.6, "rate": 1})
    built_in, own = capacity(scenario), capacity(scenario, protocols=without_limits)
    assert own["max_rate"] == pytest.approx(built_in["max_rate"], rel=0.06)
    assert own["best_fidelity"] == pytest.approx(built_in["best_fidelity"], abs=0.005)


def test_long_chains_lengthen_every_other_window():
    """With equal windows of 10 ms slots, the most is 2.7 pairs/s."""
    scenario = chain([5] * 10, {"fidelity": 0.7, "rate": 4.4}, capabilities=GOOD_LINKS)
    assert refusal(scenario) is None


def test_the_curve_falls_and_ends_at_the_best_fidelity():
    entry = capacity(chain([5]), between=("N1", "N0"), fidelity=0.777, curve=True)
    curve = {row["fidelity"]: row["max_rate"] for row in entry["curve"]}
    assert (min(curve), max(curve), curve[0.777]) == (0.5, entry["best_fidelity"], entry["max_rate"])
    rates = list(curve.values())
    assert rates == sorted(rates, reverse=True) and 0 < rates[-1] < rates[0] / 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between": ("N0", "n1")}, "did you mean 'N1'"),
        ({"between": ("N0", "N0")}, "two different nodes"),
        ({"between": "AB"}, "two different nodes"),
        ({"fidelity": math.nan}, "above 0.25"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(qnet.InputError, match=message):
        qnet.capacity(chain([5]), **options)


def test_the_best_key_rate_has_its_closed_form_and_beats_the_other_setting():
    """A Werner pair has the error rate 2(1 − F)/3 in each basis. Independent bases agree half the time."""

    def key(fidelity, rate):
        error = 2 * (1 - fidelity) / 3
        return rate / 2 * (1 + 2 * (error * math.log2(error) + (1 - error) * math.log2(1 - error)))

    settings = [[0.99, 10], [0.94, 25], [0.87, 50]]
    ends = {name: {"storage_qubits": 0} for name in ("N0", "N1")}
    terms = {"fidelity": 0.6, "rate": 1, "basis": "independent"}
    entry = capacity(chain([5], terms, capabilities=settings, hardware="ideal", nodes=ends), key_rate=True)
    assert entry["best_key_rate"] == pytest.approx(max(key(*each) for each in settings), rel=0.005)
    assert 0.87 < entry["key_fidelity"] <= 0.94
    poor = capacity(chain([5], terms, capabilities=[[0.8, 50]], hardware="ideal", nodes=ends), key_rate=True)
    assert (poor["best_key_rate"], poor["key_fidelity"]) == (0, None)


def test_a_gain_is_what_capacity_gives_with_that_key_changed():
    def scenario(**hardware):
        return chain([5, 5], {"fidelity": 0.7, "rate": 1}, hardware={"base": "nv", "gate_error": 0.06, **hardware})

    entry = capacity(scenario(), sensitivity=True)
    gains = {row["key"]: row["gain"] for row in entry["sensitivity"]}
    assert list(gains.values()) == sorted(gains.values(), reverse=True) and "dark_counts" not in gains
    for key, value in (("gate_error", 0.03), ("detection", 2 * 2.216e-3), ("storage_t2", 20)):
        assert gains[key] == pytest.approx(
            capacity(scenario(**{key: value}))["max_rate"] / entry["max_rate"], rel=0.005
        )
    assert gains["gate_error"] > 1.1

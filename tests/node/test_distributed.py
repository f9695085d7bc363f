"""Whole runs with no controller."""

from pathlib import Path

import pytest

import qnet
from qnet.auditing.binomial import wilson
from tests.helpers import by_id, chain, deliveries, delivery_times, demand, run, symmetric

EXAMPLES = Path(__file__).parents[2] / "examples"
PAIRS_OF_ENDS = "AB", "BC", "CD", "DA", "AC", "BD"


def distributed(names, *demands, hardware="nv", link=None, node=None, **keys):
    topology = chain(names, **{"length_km": 5} | (link or {}))
    topology["nodes"] = [each | (node or {}) for each in topology["nodes"]]
    return {"topology": topology, "hardware": hardware, "control": "distributed", "demands": list(demands), **keys}


def routes(folder):
    return ["".join(record.fields["path"]) for record in qnet.read_trace(folder, type="route")]


def test_an_idle_path_gives_about_what_adaptive_windows_do_and_promises_nothing():
    scenario = distributed("ABC", demand("A", "C", rate="max"), duration=20)
    (got,) = run(scenario)["demands"]
    (windows,) = run(scenario | {"control": "central", "provision": "adaptive", "duration": 21})["demands"]
    assert got["delivered"] >= 0.9 * windows["delivered"]
    assert (got["fidelity"]["promised"], got["verdict"], got["one_sided"]) == (None, None, 0)


def test_the_ends_know_each_pairs_fidelity_and_drop_those_under_the_demands(tmp_path):
    hardware = {"base": "nv", "storage_t2": 0.4, "comm_t2": 0.2, "dephasing_attempts": 3000, "move_error": 0.03}
    link = {"capabilities": [[0.99, 100]]}
    scenario = distributed("ABCD", demand("A", "D", 0.7, "max"), hardware=hardware, link=link, duration=20)
    (got,) = run(scenario, tmp_path)["demands"]
    low, high = wilson(round(got["fidelity"]["measured"] * got["delivered"]), got["delivered"], 3.3)
    assert low < got["fidelity"]["expected"] < high < 0.9
    assert min(record.fields["estimate"] for record in qnet.read_trace(tmp_path, type="deliver")) >= 0.7 - 1e-9
    assert got["failures"]["cutoff"] > 0 < got["failures"]["aged"]


@pytest.mark.parametrize("distillation", ["dejmps", "bbpssw"])
def test_links_distil_when_the_fidelity_needs_it(distillation):
    hardware, link = {"base": "nv", "distillation": distillation}, {"capabilities": [[0.87, 300]]}
    scenario = distributed("ABC", demand("A", "C", 0.77, "max"), hardware=hardware, link=link, duration=8)
    (got,) = run(scenario)["demands"]
    low, high = wilson(round(got["fidelity"]["measured"] * got["delivered"]), got["delivered"], 3.3)
    assert low < got["fidelity"]["expected"] < high
    assert got["fidelity"]["expected"] >= 0.77
    assert got["failures"]["distill"] > 20 < got["delivered"] / 10


def test_a_rerouted_demand_takes_its_turn_among_others_that_are_behind(tmp_path):
    demands = [demand(a, b, rate=6) for a, b in PAIRS_OF_ENDS]
    run(symmetric(*demands, control="distributed", duration=9, faults=["cut link=R1,R2 at=6"]), tmp_path)
    assert any(6.2 < time < 8.5 for time in delivery_times(tmp_path, "d0"))


def test_a_failed_swap_frees_only_its_own_segment():
    """The exact mean is 18.8 steps. Starting the whole path again after each failure would take 22.6."""
    hardware = {"base": "ideal", "heralding": "geometric", "attempt_overhead": 0.001, "swap_success": 0.5}
    hardware |= {"swap_time": 0, "move_time": 0}
    link, node = {"length_km": 1e-6, "capabilities": [[0.99, 300]]}, {"comm_qubits": 2}
    scenario = distributed("ABCD", demand("A", "D", rate="max"), hardware=hardware, link=link, node=node, duration=8)
    assert 8000 / run(scenario)["demands"][0]["delivered"] == pytest.approx(18.824, rel=0.11)


@pytest.mark.parametrize("storage", [1, 3])
def test_demands_that_outnumber_the_qubits_share_fairly(storage):
    demands = [demand(a, b, rate="max") for a, b in PAIRS_OF_ENDS * 2]
    nodes = {"*": {"storage_qubits": storage}}
    counts = [
        each["delivered"]
        for each in run(symmetric(*demands, control="distributed", nodes=nodes, duration=10))["demands"]
    ]
    assert min(counts) >= max(6, 0.5 * max(counts))


def test_a_demand_with_a_rate_gets_it_beside_others_that_take_all_they_can():
    demands = [demand(a, b, rate=rate) for (a, b), rate in zip(PAIRS_OF_ENDS, (3, "max", "max", 0.5), strict=False)]
    got = run(symmetric(*demands, hardware="nv", control="distributed"))["demands"]
    assert 3 * 20 * 0.9 <= got[0]["delivered"] <= 3 * 20 * 1.2
    assert 0.5 * 20 <= got[3]["delivered"] <= 0.5 * 20 * 1.3
    assert got[1]["delivered"] > 10 < got[2]["delivered"]


def test_a_demand_that_hardly_ever_succeeds_does_not_starve_another():
    hopeless = demand("A", "C", rate="max", cutoff=1e-4, id="hopeless")
    got = by_id(run(distributed("ABC", hopeless, demand("A", "B", 0.7, "max", id="easy"), duration=10)))
    assert got["hopeless"]["delivered"] < 5
    assert got["easy"]["delivered"] > 25  # about one pair each time that the other has had three tries


@pytest.mark.parametrize("fault", ["cut link=R1,R2", "kill node=R3"])
def test_a_source_routes_round_what_has_failed(tmp_path, fault):
    scenario = symmetric(demand(rate=3), control="distributed", duration=9)
    scenario["faults"] = ["cut link=R1,R2 at=1"] * ("kill" in fault) + [f"{fault} at=3"]
    run(scenario, tmp_path)
    assert routes(tmp_path)[-1] == ("AR1R4R2B" if "kill" in fault else "AR1R3R2B")
    assert sum(float(row["time"]) > 6 for row in deliveries(tmp_path) if row["node"] == "B") >= 8


def test_a_demand_is_suspended_while_it_has_no_path(tmp_path):
    scenario = distributed("ABC", demand("A", "C"), duration=5, faults=["cut link=B,C at=1 duration=2"])
    run(scenario, tmp_path)
    changes = [
        (record.fields["status"], record.fields["reason"]) for record in qnet.read_trace(tmp_path, type="status")
    ]
    assert [status for status, _ in changes] == ["pending", "admitted", "suspended", "admitted"]
    assert "link B–C is dark" in changes[2][1]


@pytest.mark.parametrize(
    ("terms", "reason"),
    [({"fidelity": 0.95}, "the best found along A–B–C is 0.8"), ({"packet_size": 2}, 'need control = "central"')],
)
def test_what_it_cannot_do_is_refused_with_the_reason(terms, reason):
    (got,) = run(distributed("ABC", demand("A", "C") | terms, duration=1))["demands"]
    assert got["status"] == "rejected"
    assert reason in got["reason"]


@pytest.mark.parametrize(
    "fault",
    [
        "drop probability=0.2",
        "delay spread=0.03",
        "duplicate",
        "kill node=A at=1 duration=1",
        "kill node=C at=1 duration=1",
    ],
)
def test_a_count_ends_with_the_same_pairs_through_a_fault(fault):
    (got,) = run(distributed("ABC", demand("A", "C", rate=4, pairs=15), duration=12, faults=[fault]))["demands"]
    assert (got["status"], got["delivered"], got["one_sided"]) == ("completed", 15, 0)


def test_no_link_is_attempted_while_a_node_calibrates(tmp_path):
    scenario = distributed("ABC", demand("A", "C", rate="max"), duration=4)
    scenario["topology"]["nodes"][1]["calibration"] = {"period": 1, "duration": 0.3}
    assert run(scenario, tmp_path)["demands"][0]["delivered"] > 25
    spans = [record.fields["interval"] for record in qnet.read_trace(tmp_path, type="entangle")]
    assert all(start % 10**9 >= 3e8 and start // 10**9 == end // 10**9 for start, end in spans)


def test_separate_processes_write_the_trace_of_one_process():
    scenario = symmetric(demand(), demand("C", "B", use="keep"), control="distributed", duration=3)
    scenario["faults"] = ["kill node=R1 at=1 duration=0.5", "drop probability=0.1 at=2"]
    assert run(scenario, in_process=False)["digest"] == run(scenario, in_process=True)["digest"]


@pytest.mark.parametrize("formalism", ["ket", "dm"])
def test_programs_run(formalism):
    summary = qnet.run_app(EXAMPLES / "teleport", control="distributed", formalism=formalism)
    assert summary["violations"] == []
    assert summary["results"][0]["bob"] == pytest.approx(1)

from math import exp
from random import Random

import pytest

from qnet.auditing.key_rate import ErrorCounts, secret_fraction
from qnet.model import Demand
from qnet.sweep import sweep
from tests.helpers import chain, demand, run


def link(asked, **hardware):
    topology = chain("AB", length_km=1, capabilities=[[1.0, 200]])
    return {"topology": topology, "hardware": {"base": "ideal", **hardware}, "demands": [asked], "duration": 13}


def test_the_key_ends_at_eleven_percent_of_errors():
    assert secret_fraction(0, 0) == 1
    assert secret_fraction(0.109, 0.109) > 0 == secret_fraction(0.111, 0.111)
    assert secret_fraction(0.11, 0) == pytest.approx(0.5, abs=1e-3)
    assert secret_fraction(1, 1) == 0


def test_dephasing_shows_in_x_and_y_but_not_in_z():
    (got,) = run(link(demand(rate=100), comm_t2=0.1, storage_t2=0.1))["demands"]
    errors = got["error_rates"]
    assert errors["Z"] == 0
    assert [errors["X"], errors["Y"]] == pytest.approx([(1 - exp(-2 * 0.0075 / 0.1)) / 2] * 2, abs=0.04)
    assert sum(got["compared_pairs"].values()) == got["delivered"]
    assert got["secret_key_rate"] == pytest.approx(got["rate"] * secret_fraction(errors["X"], 0), rel=1e-3)


def test_readout_errors_count_although_the_fidelity_leaves_them_out():
    (got,) = run(link(demand(rate=100, basis="Z"), readout_error_0=0.1, readout_error_1=0.1))["demands"]
    assert got["fidelity"]["measured"] == 1
    assert got["error_rates"] == {"X": None, "Y": None, "Z": pytest.approx(0.18, abs=0.04)}
    assert got["secret_key_rate"] is None


def test_a_few_pairs_without_an_error_give_no_key_rate():
    (got,) = run(link(demand(rate=2)))["demands"]
    assert got["error_rates"] == {"X": 0, "Y": 0, "Z": 0}
    assert got["secret_key_rate"] is None


def test_a_sweep_tabulates_and_draws_the_key_rate(tmp_path):
    scenario = link(demand(rate=20, basis="independent"))
    results = sweep(scenario, {"hardware.readout_error_0": [0, 0.5]}, emulate=True, out=tmp_path, jobs=1)
    assert [row["secret_key_rate"] for row in results.demands()] == [10, 0]
    assert tmp_path / "secret_key_rate.png" in results.figures


def test_kept_pairs_give_a_key_only_where_the_applications_chose_the_same_basis():
    counts = ErrorCounts()
    for pair, bases in enumerate(["XX", "ZZ", "XZ", "X"] * 100):
        for basis in bases:
            counts.measured(pair, basis, 0)
    assert counts.summary(8, Demand("d", "A", "B", 0.9, 8, use="keep"), 400, 0)["secret_key_rate"] == 4


@pytest.mark.parametrize(("x", "z"), [(0.005, 0.005), (0.06, 0.02), (0.1, 0.1)])
def test_the_interval_holds_the_true_key_rate_in_about_95_of_100_runs(x, z):
    random, terms, held = Random(1), Demand("d", "A", "B", 0.9, 1, basis="independent"), 0
    for _ in range(200):
        counts = ErrorCounts()
        for pair in range(400):
            ours, theirs = random.choices("XZ", k=2)
            counts.measured(pair, ours, 0)
            counts.measured(pair, theirs, random.random() < (x if ours == "X" else z))
        got = counts.summary(400 / random.gammavariate(400, 1), terms, 400, 1)
        held += got["secret_key_rate_low"] <= secret_fraction(x, z) / 2 <= got["secret_key_rate_high"]
    assert 182 <= held <= 198

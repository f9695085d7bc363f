"""Whole runs against the paper's formulas and against Stim."""

from collections import Counter
from math import sqrt

import pytest

import qnet
from qnet.planning import plan
from tests.helpers import chain, deliveries, demand, run
from tests.node.circuits import simulate


def quick_links(names, fidelity):
    return chain(names, length_km=0.01, capabilities=[[fidelity, 99_000]])


def within_error(measured, expected, samples):
    return measured == pytest.approx(expected, abs=4 * sqrt(expected * (1 - expected) / samples) + 1e-9)


def run_against_stim(scenario, folder):
    loaded = qnet.load_scenario(scenario)
    (flow,) = plan(loaded).schedule.flows.values()
    stim_success, stim_fidelity = simulate(flow.instances[0].protocol, loaded.topology, loaded.settings.slot)
    (got,) = run(loaded, folder)["demands"]
    tries = got["delivered"] + got["failures"].get("distill", 0)
    assert within_error(got["delivered"] / tries, stim_success, tries)
    assert within_error(got["fidelity"]["measured"], stim_fidelity, got["delivered"])
    return got, [op.kind for op in flow.instances[0].protocol.ops]


def fidelity_from_outcomes(folder):
    """F = (1 + <XX> − <YY> + <ZZ>) / 4."""
    first, sums, counts = {}, Counter(), Counter()
    for row in deliveries(folder):
        if other := first.pop(row["pair"], None):
            assert other["basis"] == row["basis"]
            sums[row["basis"]] += 1 if other["outcome"] == row["outcome"] else -1
            counts[row["basis"]] += 1
        else:
            first[row["pair"]] = row
    return (1 + sums["X"] / counts["X"] - sums["Y"] / counts["Y"] + sums["Z"] / counts["Z"]) / 4


def paper(topology, fidelity, rate, duration):
    keys = {
        "hardware": "ideal",
        "provision": "paper",
        "protocols": "esss",
        "scheduler": "rcpsp-edf",
        "reconfiguration": 5,
    }
    return {"topology": topology, "duration": duration, "demands": [demand(fidelity=fidelity, rate=rate)], **keys}


def test_a_swap_over_20000_pairs(tmp_path):
    got, kinds = run_against_stim(paper(quick_links("ARB", 0.85), 0.7, 25, 806), tmp_path)
    assert kinds == ["link", "link", "swap"]
    assert got["delivered"] >= 20_000
    assert within_error(got["fidelity"]["measured"], 0.85**2 + 0.15**2 / 3, got["delivered"])
    assert fidelity_from_outcomes(tmp_path) == pytest.approx(got["fidelity"]["measured"], abs=0.015)


def test_a_distillation_over_20000_pairs(tmp_path):
    got, kinds = run_against_stim(paper(quick_links("AB", 0.85), 0.88, 25, 995), tmp_path)
    assert kinds == ["link", "link", "distill"]
    assert got["delivered"] >= 20_000
    success = 0.85**2 + 2 * 0.85 * 0.05 + 5 * 0.05**2
    tries = got["delivered"] + got["failed"]
    assert within_error(got["delivered"] / tries, success, tries)
    assert within_error(got["fidelity"]["measured"], (0.85**2 + 0.05**2) / success, got["delivered"])
    assert fidelity_from_outcomes(tmp_path) == pytest.approx(got["fidelity"]["measured"], abs=0.015)


@pytest.mark.parametrize("method", ["dejmps", "bbpssw"])
def test_a_noisy_three_hop_protocol_with_distillation(tmp_path, method):
    hardware = {
        "base": "nv",
        "storage_t2": 3.0,
        "dephasing_attempts": "none",
        "distillation": method,
    }
    scenario = {
        "topology": quick_links("ARSB", 0.9),
        "hardware": hardware,
        "reconfiguration": 20,
        "duration": 1000,
        "demands": [demand(fidelity=0.71, rate=1.5)],
    }
    got, kinds = run_against_stim(scenario, tmp_path)
    assert kinds.count("distill") >= 1
    assert kinds.count("swap") >= 2
    assert got["fidelity"]["high"] >= got["fidelity"]["promised"]


def test_without_its_correction_a_pair_is_spoilt(monkeypatch):
    monkeypatch.setattr("qnet.node.policies.slots.swaps_correction", lambda *_: 0)
    (got,) = run(paper(quick_links("ARB", 0.99), 0.9, 25, 45))["demands"]
    assert within_error(got["fidelity"]["measured"], 0.25, got["delivered"])

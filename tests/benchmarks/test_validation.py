"""The quick part of benchmarks/validation.py."""

import pytest

import qnet
from benchmarks.validation import EXACT, STEP, exact_scenario, fidelity_with_early_swaps, measure


@pytest.mark.parametrize("case", [EXACT[0], EXACT[3]], ids=["cutoff", "decay"])
def test_rounds_wait_as_long_as_theory_says(case):
    wait, fidelity = measure(exact_scenario(case), 900)
    assert wait.value / STEP == pytest.approx(case.steps, abs=3 * wait.error / STEP)
    assert fidelity.value == pytest.approx(case.fidelity or 1, abs=3 * fidelity.error)


def test_the_formula_for_early_swaps_gives_the_published_fidelity_where_there_is_one_swap():
    assert fidelity_with_early_swaps(EXACT[3]) == pytest.approx(EXACT[3].fidelity, abs=1e-4)


def test_no_pair_of_the_comparison_with_pompili_is_dropped_for_its_fidelity():
    def outcome(fidelity):
        (got,) = qnet.run("pompili", duration=30, **{"demands.0.fidelity": fidelity})["demands"]
        return got["delivered"], got["fidelity"]["measured"]

    assert (built_in := outcome(0.3)) == outcome(0.26)
    assert built_in[0] > 5

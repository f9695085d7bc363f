"""A user's own physical layer: the example, its faults, and the mistakes that the conformance test must find."""

import random
import runpy
from pathlib import Path

import pytest

import qnet
from qnet.files import dump_scenario, load_topology, parse_fault
from qnet.testing import check_device
from tests.helpers import run

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_device.py"


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(EXAMPLE))


def test_the_example_conforms_and_its_fault_flips_phases(example):
    check_device(example["UnlockedLaser"])
    scenario = qnet.load_scenario(example["SCENARIO"] | {"duration": 12, "faults": ["unlock node=A chance=0.3"]})
    assert qnet.load_scenario(dump_scenario(scenario)) == scenario
    summary = run(scenario)
    assert summary["faults"][0]["spec"] == "unlock node=A chance=0.3"
    assert summary["demands"][0]["error_rates"] == pytest.approx({"X": 0.3, "Y": 0.3, "Z": 0}, abs=0.1)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("unlok node=A", "did you mean 'unlock'"),
        ("unlock node=A chanse=1", "did you mean 'chance'"),
        ("unlock node=A chance=often", "must be a number"),
        ("unlock node=B", "must be one of kill"),
    ],
)
def test_a_fault_that_the_device_does_not_define_is_refused(example, spec, cause):
    with pytest.raises(qnet.InputError, match=cause):
        parse_fault(spec, load_topology(example["SCENARIO"]))


class Forgetful(qnet.EmulatedDevice):
    def entangle(self, *arguments):
        super().entangle(*arguments)


class WrongSwap(qnet.EmulatedDevice):
    def swap(self, *arguments):
        return super().swap(*arguments) ^ 1


class Unseeded(qnet.EmulatedDevice):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.random.seed(random.SystemRandom().random())


@pytest.mark.parametrize(
    ("device", "flaw"),
    [
        (Forgetful, "returned None from entangle, not True or False"),
        (WrongSwap, "swapped pairs are not entangled"),
        (Unseeded, "two runs of one seed differ"),
        (lambda *_: object(), "lacks set_condition"),
    ],
)
def test_the_conformance_test_finds_a_faulty_device(device, flaw):
    with pytest.raises(qnet.RunError, match=flaw):
        check_device(device, gate_error=0.01)


class Boolean(qnet.EmulatedDevice):
    def distill(self, *arguments):
        return bool(super().distill(*arguments))


def test_a_device_may_give_a_measured_bit_as_true_or_false():
    check_device(Boolean)

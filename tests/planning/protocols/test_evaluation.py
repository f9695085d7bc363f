import math
import random
from dataclasses import replace
from statistics import mean, stdev

import pytest

from qnet.model import PROFILES, NodeHardware
from qnet.planning.protocols import bell, pareto
from tests.planning.protocols.helpers import CONFIDENCE, Model, attempts_of, end_to_end, line, link_of, rate_of

IDEAL = NodeHardware()


@pytest.mark.parametrize("method", ["bbpssw", "dejmps"])
def test_werner_pairs_follow_the_papers_formulas(method):
    a, b = bell.werner(0.88), bell.werner(0.79)
    assert bell.fidelity_of(bell.swapped(a, b, IDEAL)) == pytest.approx(0.88 * 0.79 + 0.12 * 0.21 / 3)
    state, success = bell.distilled(a, b, IDEAL, IDEAL, method)
    assert success == pytest.approx(0.88 * 0.79 + 0.88 * 0.07 + 0.79 * 0.04 + 5 * 0.04 * 0.07)
    assert bell.fidelity_of(state) == pytest.approx((0.88 * 0.79 + 0.04 * 0.07) / success)


def test_dejmps_detects_dephasing_and_bbpssw_does_not():
    dephased = (0.8, 0.8, 1.0)  # a Z error one time in ten
    assert bell.fidelity_of(bell.distilled(dephased, dephased, IDEAL, IDEAL, "dejmps")[0]) == pytest.approx(81 / 82)
    assert bell.fidelity_of(bell.distilled(dephased, dephased, IDEAL, IDEAL, "bbpssw")[0]) == pytest.approx(0.82)


@pytest.mark.parametrize(("error", "fidelity"), [(0.02, 0.9801), (0.06, 0.9409), (0.1, 0.9025)])
def test_a_swap_whose_errors_strike_each_qubit_alone(error, fidelity):
    hardware, perfect = NodeHardware(gate_error=error, gate_noise="independent"), bell.werner(1.0)
    assert bell.fidelity_of(bell.swapped(perfect, perfect, hardware)) == pytest.approx(fidelity)


@pytest.mark.parametrize(("hops", "fidelity"), [(1, 0.89), (2, 0.79)])
def test_distillation_with_such_errors_follows_the_slow_model(hops, fidelity):
    topology = line(hops, hardware=NodeHardware(gate_error=0.008, gate_noise="independent", readout_error_0=0.01))
    protocol = end_to_end(pareto, topology, fidelity, CONFIDENCE)[0]
    model = Model(topology, protocol, CONFIDENCE)
    assert any(op.kind == "distill" for op in protocol.ops)
    assert (protocol.fidelity, protocol.success_probability) == pytest.approx((model.fidelity, model.distilling))


def test_one_link_has_its_closed_form():
    topology = line(1, "nv", ((0.9, 20.0),), storage_qubits=0)
    (protocol,) = end_to_end(pareto, topology, 0.8, CONFIDENCE)[:1]
    seconds, attempt = protocol.latency * 0.01, topology.links[0].attempt_time
    correlations = 2 * math.exp(-2 * seconds / 1.46) + math.exp(-2 * seconds / 3600)
    assert protocol.fidelity == pytest.approx((1 + correlations * 2.6 / 3) / 4)
    assert protocol.success_probability == pytest.approx(1 - (1 - 20 * attempt) ** (seconds // attempt))


@pytest.mark.parametrize(("hops", "fidelity"), [(1, 0.89), (2, 0.765)])
def test_success_is_the_mean_over_herald_times_and_no_run_is_below_the_worst_case(hops, fidelity):
    topology = line(hops, "nv", hardware=replace(PROFILES["nv"].node, storage_t2=4.0))
    protocol = end_to_end(pareto, topology, fidelity, CONFIDENCE)[0]
    assert any(op.kind == "distill" for op in protocol.ops)
    links = [op for op in protocol.ops if op.kind == "link"]
    attempt = link_of(topology, links[0]).attempt_time
    misses = {op.id: 1 - rate_of(topology, op) * attempt for op in links}
    heralding = {op.id: 1 - misses[op.id] ** attempts_of(topology, op, 0.01) for op in links}
    draw = random.Random(1).random

    def herald(op):
        return attempt * math.ceil(math.log1p(-draw() * heralding[op]) / math.log(misses[op]))

    runs = [Model(topology, protocol, CONFIDENCE, {op.id: herald(op.id) for op in links}) for _ in range(150)]
    chances = [run.distilling for run in runs]
    predicted, error = protocol.success_probability / math.prod(heralding.values()), stdev(chances) / math.sqrt(150)
    assert predicted == pytest.approx(mean(chances), abs=3 * error)
    assert Model(topology, protocol, CONFIDENCE).distilling < predicted - 10 * error
    assert min(run.fidelity for run in runs) >= protocol.fidelity

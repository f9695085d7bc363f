"""Programs' gate times and noise against closed forms, and density matrices against sampled state vectors."""

import asyncio
from itertools import pairwise
from math import exp, sqrt

import msgspec
import numpy as np
import pytest
from pytest import approx

import qnet
from qnet import QubitError
from qnet.physics.pair_history import PairHistories
from qnet.wire.program_messages import PairNoise

PHI_PLUS = np.array([1, 0, 0, 1]) / sqrt(2)
BELL = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [1, 0, 0, -1], [0, 1, -1, 0]]) / sqrt(2)
TIMES = {"init_time": 1e-3, "single_qubit_gate_time": 2e-3, "two_qubit_gate_time": 4e-3, "measure_time": 8e-3}


def chain(*names, capabilities=((0.9, 1000),), **hardware):
    links = [{"a": a, "b": b, "length_km": 1, "capabilities": capabilities} for a, b in pairwise(names)]
    return {"hardware": {"base": "ideal", **hardware}, "nodes": [{"name": name} for name in names], "links": links}


def on(network, program, **keys):
    """What `program(network)` returns, and the run's summary."""

    async def main():
        async with qnet.Emulation(network, in_process=True, listen=False, **keys) as running:
            return await program(running), await running.stop()

    result, summary = asyncio.run(main())
    assert not summary["violations"]
    return result, summary


def at_both_ends(each, **terms):
    async def program(network):
        async def end(here, there):
            async with network.node(here).session(there, **terms) as session:
                return await each(network.node(here), session)

        return await asyncio.gather(end("A", "B"), end("B", "A"))

    return program


def test_each_request_takes_its_time_and_other_qubits_decay_meanwhile():
    async def program(network):
        node, times = network.node("A"), []
        idle, busy = await node.qubits(2)
        for step in (idle.h, busy.x, lambda: busy.cz(idle), busy.x, busy.measure):
            times.append(node.now)
            await step()
        return [*times, node.now], await idle.density_matrix()

    (times, state), _ = on(chain("A", "B", storage_t2=0.1, **TIMES), program, formalism="dm")
    assert np.diff([0, *times]) == approx([2e-3, 2e-3, 2e-3, 4e-3, 2e-3, 8e-3])
    assert state[0, 1] == approx(-exp(-12e-3 / 0.1) / 2)  # not during its own gates


@pytest.mark.parametrize("noise", ["joint", "independent"])
def test_a_density_matrix_has_the_closed_form_of_each_noise(noise):
    async def program(network):
        node = network.node("A")
        fresh, excited, control, target = await node.qubits(4)
        await excited.x()
        await control.h()
        await control.cnot(target)
        pair = await control.density_matrix(target)
        await node.sleep(0.5)
        return await fresh.density_matrix(), pair, await excited.density_matrix()

    errors = {"init_error": 0.1, "single_qubit_gate_error": 0.2, "gate_error": 0.3, "gate_noise": noise}
    (fresh, pair, excited), _ = on(chain("A", "B", storage_t1=2, **errors), program, formalism="dm")
    stays, gate = exp(-0.5 / 2), 0.7 if noise == "joint" else 0.49
    assert fresh[1, 1] == approx(0.05 * stays) and excited[1, 1] == approx((1 + 0.9 * 0.8) / 2 * stays)
    assert PHI_PLUS @ pair @ PHI_PLUS == approx((1 + gate * (0.72 + 0.9 + 0.72 * 0.9)) / 4)


def test_state_vectors_sample_the_same_gate_noise():
    async def program(network):
        states = []
        for _ in range(300):
            control, target = await network.node("A").qubits(2)
            await control.h()
            await control.cnot(target)
            states.append(await control.density_matrix(target))
            await control.free(), await target.free()
        return np.mean(states, axis=0)

    errors = {"init_error": 0.1, "single_qubit_gate_error": 0.2, "gate_error": 0.3, "gate_noise": "independent"}
    pair, _ = on(chain("A", "B", **errors), program)
    assert PHI_PLUS @ pair @ PHI_PLUS == approx((1 + 0.49 * (0.72 + 0.9 + 0.72 * 0.9)) / 4, abs=0.08)


def test_a_misread_outcome_leaves_the_partner_mixed():
    async def program(network):
        one, other = await network.node("A").qubits(2)
        await one.h()
        await one.cnot(other)
        return await one.measure(), await other.density_matrix()

    (outcome, state), _ = on(chain("A", "B", readout_error_0=0.2, readout_error_1=0.1), program, formalism="dm")
    assert state[1, 1] == approx(0.9 / 1.1 if outcome else 0.1 / 0.9)


def test_density_matrices_refuse_an_eleventh_qubit_at_once():
    async def program(network):
        first, *others = await network.node("A").qubits(11)
        for other in others[:-1]:
            await other.cz(first)
        with pytest.raises(QubitError, match=r"join 11 qubits .* at most 10 .* --formalism ket"):
            await others[-1].cz(first)

    on(chain("A", "B"), program, formalism="dm", **{"nodes.A.application_qubits": 11})


def bell_weights(pairs):
    async def each(node, session):
        weights = []
        for _ in range(pairs):
            half = await session.pair()
            await session.send(None), await session.recv()  # both ends have their halves
            state = await half.density_matrix(whole=True) if node.name == "A" else np.eye(4)
            await session.send(None), await session.recv()
            await half.free()
            weights.append(np.diag(BELL @ state @ BELL.T).real)
        return np.mean(weights, axis=0)

    return each


@pytest.mark.parametrize("control", ["central", "distributed"])
def test_one_pair_over_three_links_is_the_mixed_state_of_theory(control):
    network = chain("A", "R1", "R2", "B", gate_error=0.1)
    (weights, _), _ = on(network, at_both_ends(bell_weights(3), rate=5), formalism="dm", control=control)
    fidelity = (1 + 3 * 0.9**2 * (2.6 / 3) ** 3) / 4
    assert weights == approx([fidelity, *[(1 - fidelity) / 3] * 3])


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_a_pairs_mixed_state_is_what_the_frames_give_on_average(provision, tmp_path):
    noise = {"storage_t2": 1, "comm_t2": 0.3, "gate_error": 0.02, "readout_error_0": 0.02, "dephasing_attempts": 4000}
    network = chain("A", "R", "B", capabilities=[[0.87, 4000]], distillation="dejmps", move_error=0.01, **noise)
    network["demands"] = [{"src": "A", "dst": "B", "fidelity": 0.74, "rate": 10, "use": "keep", "hold": 1e-3}]
    keys = {"formalism": "dm", "provision": provision, "slot": 1e-3, "duration": 40}
    (demand,) = qnet.run(network, out=tmp_path, **keys)["demands"]
    assert demand["status"] != "rejected", demand["reason"]
    histories, methods = PairHistories(qnet.load_scenario(network).topology), set()
    for record in qnet.read_trace(tmp_path, type="pair_noise"):
        histories.add(record.sender, report := msgspec.convert(record.fields, PairNoise))
        methods.add(report.method)
    delivered = {record.fields["pair"] for record in qnet.read_trace(tmp_path, type="deliver")}
    fidelities = [histories.errors(demand["id"], pair)[0] for pair in delivered]
    assert methods == {"", "swap", "dejmps"} and len(fidelities) > 400
    assert np.mean(fidelities) == approx(demand["fidelity"]["measured"], abs=3 * sqrt(0.18 / len(fidelities)))


@pytest.mark.parametrize("provision", ["confidence", "adaptive"])
def test_gates_on_an_exclusive_node_leave_another_demand_its_pairs(provision, tmp_path):
    network = chain("B", "A", "C", exclusive=True, heralding="geometric", **TIMES)
    network["demands"] = [{"id": "other", "src": "A", "dst": "C", "fidelity": 0.8, "rate": 20}]

    async def each(node, session):
        await session.ready()
        while node.now < 4:
            half = await session.pair()
            for _ in range(4):
                await half.h()
            await half.measure()
            await session.send(node.now < 3.5)
            if not (await session.recv() and node.now < 3.5):
                break
        await node.sleep(5 - node.now)

    async def idle(network):
        await network.advance(5)

    _, summary = on(network, at_both_ends(each, rate=10), provision=provision, duration=6, out=tmp_path)
    _, alone = on(network, idle, provision=provision, duration=6)
    assert summary["demands"][0]["delivered"] == alone["demands"][0]["delivered"] > 60
    gates = [record.fields["interval"] for record in qnet.read_trace(tmp_path, type="compute") if record.sender == "A"]
    assert len(gates) > 50
    for link in (record.fields for record in qnet.read_trace(tmp_path, type="entangle") if record.sender == "A"):
        start, end = link.get("interval") or (link["slot"] * 10**7, link["end"] * 10**7)
        assert not any(max(start, begins) < min(end, ends) for begins, ends in gates)


def test_a_gate_that_fits_no_gap_says_so():
    network = chain("A", "B", exclusive=True, measure_time=0.5)
    network["demands"] = [{"src": "A", "dst": "B", "fidelity": 0.8, "rate": 10}]

    async def program(network):
        await network.advance(2)
        with pytest.raises(QubitError, match=r"other demands leave no gap of 0\.5 s"):
            await (await network.node("A").qubit()).measure()

    on(network, program)

"""A program's qubits: their algebra against other simulators, their noise, and their limits."""

import asyncio
import math
from random import Random
from statistics import fmean

import numpy as np
import pytest
import stim

import qnet
from qnet import Emulation, InputError, QubitError, QubitLost
from qnet.wire.program_messages import QubitRequest
from tests.api.helpers import asynchronous
from tests.helpers import chain

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def network(qubits=5, **hardware):
    topology = chain("AB", capabilities=[[1, 500]])
    topology["node_defaults"] = {"application_qubits": qubits}
    return Emulation({"topology": topology, "hardware": {"base": "ideal", **hardware}}, in_process=True, duration=500)


class Dense:
    """The whole state as one vector, with every operator expanded to full size."""

    def __init__(self, size):
        self.size, self.state = size, np.eye(2**size, dtype=complex)[0]

    def expanded(self, matrix, qubits):
        bits = np.arange(2**self.size)[:, None] >> np.arange(self.size)[::-1] & 1  # of each basis state
        index = bits[:, qubits] @ 2 ** np.arange(len(qubits))[::-1]
        rest = np.delete(bits, qubits, axis=1) @ 2 ** np.arange(self.size - len(qubits))
        return matrix[np.ix_(index, index)] * (rest[:, None] == rest)

    def apply(self, matrix, *qubits):
        self.state = self.expanded(matrix, qubits) @ self.state

    def project(self, qubit, direction, outcome):
        """Return the probability of the outcome."""
        observable = np.tensordot(direction / np.linalg.norm(direction), [X, Y, Z], 1)
        self.apply((np.eye(2) + (-1) ** outcome * observable) / 2, qubit)
        probability = np.vdot(self.state, self.state).real
        self.state /= math.sqrt(probability)
        return probability

    def density_matrix(self, qubits):
        rows = np.moveaxis(self.state.reshape([2] * self.size), qubits, range(len(qubits))).reshape(
            2 ** len(qubits), -1
        )
        return rows @ rows.conj().T


async def entangled_qubits(net, at_a, at_b):
    """Qubits 0 to 2 are at A and 3 to 5 at B, with pairs (0, 3) and (1, 4)."""
    ours, theirs = await asyncio.gather(at_a.pairs(2), at_b.pairs(2))
    return [*ours, await net.node("A").qubit(), *theirs, await net.node("B").qubit()]


@asynchronous
async def test_random_circuits_across_two_nodes_agree_with_a_dense_simulator():
    random, surprise, variance = np.random.default_rng(1), 0.0, 0.0
    async with network() as net:
        at_a, at_b = net.node("A").session("B", rate=20).open(), net.node("B").session("A").open()
        for _ in range(6):
            qubits, dense = await entangled_qubits(net, at_a, at_b), Dense(6)
            for one in (0, 1):
                dense.apply((X + Z) / math.sqrt(2), one)
                dense.apply(np.eye(4)[[0, 1, 3, 2]], one, one + 3)
            for _ in range(30):
                chosen = [int(q) for q in 3 * random.integers(2) + random.permutation(3)]
                first, kind = qubits[chosen[0]], random.integers(4)
                if kind == 0:
                    axis, angle = random.integers(3), random.uniform(-7, 7)
                    await (first.rx, first.ry, first.rz)[axis](angle)
                    dense.apply(math.cos(angle / 2) * np.eye(2) - 1j * math.sin(angle / 2) * (X, Y, Z)[axis], chosen[0])
                elif kind == 1:
                    await first.t()
                    dense.apply(np.diag([1, 1j**0.5]), chosen[0])
                elif kind == 2:
                    chosen = chosen[: random.integers(1, 3)]
                    unitary = np.linalg.qr(random.normal(size=(2 ** len(chosen),) * 2 + (2,)) @ [1, 1j])[0]
                    await first.apply(unitary, *(qubits[q] for q in chosen[1:]))
                    dense.apply(unitary, *chosen)
                else:
                    direction = random.normal(size=3)
                    p = dense.project(chosen[0], direction, await first.measure(direction, keep=True))
                    # By Born's rule, the probability of the outcome that is drawn has the mean p² + (1 − p)².
                    surprise += p - p**2 - (1 - p) ** 2
                    variance += p * (1 - p) * (2 * p - 1) ** 2
                far = [int(q) for q in 3 * (chosen[0] < 3) + random.permutation(3)]
                for group in (chosen, far):
                    state = await qubits[group[0]].density_matrix(*(qubits[q] for q in group[1:]))
                    assert np.allclose(state, dense.density_matrix(group))
            for qubit in qubits:
                await qubit.free()
    assert abs(surprise) < 3 * math.sqrt(variance)


@asynchronous
async def test_random_clifford_circuits_give_only_outcomes_that_stim_allows():
    random, determined = Random(2), 0
    async with network() as net:
        at_a, at_b = net.node("A").session("B", rate=20).open(), net.node("B").session("A").open()
        for _ in range(15):
            qubits, tableau = await entangled_qubits(net, at_a, at_b), stim.TableauSimulator()
            tableau.do(stim.Circuit("H 0 1\nCX 0 3 1 4"))
            for _ in range(25):
                gate = random.choice(["x", "y", "z", "h", "s", "cnot", "cz"])
                chosen = random.sample(random.choice([(0, 1, 2), (3, 4, 5)]), 2 if gate[0] == "c" else 1)
                await getattr(qubits[chosen[0]], gate)(*(qubits[q] for q in chosen[1:]))
                getattr(tableau, gate)(*chosen)
            for index in random.sample(range(6), 6):
                certain = [basis for basis in "xyz" if getattr(tableau, f"peek_{basis}")(index)]
                basis, determined = random.choice(certain or "xyz"), determined + bool(certain)
                outcome = await qubits[index].measure(basis)
                getattr(tableau, f"postselect_{basis}")(index, desired_value=bool(outcome))  # raises if impossible
    assert determined > 30


@asynchronous
async def test_qubits_suffer_decay_and_the_nodes_gate_and_readout_errors():
    count = 300
    async with network(count, storage_t2=1, readout_error_1=0.2) as net:
        node = net.node("A")
        qubits = await node.qubits(count)
        for qubit in qubits:
            await qubit.h()
        await node.sleep(0.5)
        coherence = [2 * (await qubit.density_matrix())[0, 1].real for qubit in qubits]
        assert fmean(coherence) == pytest.approx(math.exp(-0.5), abs=0.14)
        read = await asyncio.gather(*(qubit.measure("X") for qubit in qubits))
        assert not any(bit for bit, sign in zip(read, coherence, strict=True) if sign > 0)
        assert fmean(bit for bit, sign in zip(read, coherence, strict=True) if sign < 0) == pytest.approx(0.8, abs=0.15)
    async with network(2 * count, gate_error=0.6) as net:
        qubits = await net.node("A").qubits(2 * count)
        await asyncio.gather(*(one.cz(other) for one, other in zip(qubits[::2], qubits[1::2], strict=True)))
        assert fmean(await asyncio.gather(*(qubit.measure() for qubit in qubits))) == pytest.approx(0.3, abs=0.06)


@asynchronous
async def test_the_nodes_attempts_dephase_a_programs_qubits():
    async with network(200, dephasing_attempts=2000) as net:
        node = net.node("A")
        qubits = await node.qubits(200)
        for qubit in qubits:
            await qubit.h()
        await node.sleep(5)
        assert not any(await asyncio.gather(*(qubit.measure("X", keep=True) for qubit in qubits)))
        async for _ in await net.request("A", "B", fidelity=0.6, rate=10, pairs=24):
            pass
        flipped = fmean(await asyncio.gather(*(qubit.measure("X") for qubit in qubits)))
        await net.advance(0)
        attempts = sum(r.fields["attempts"] for r in qnet.read_trace(net.folder, type="entangle", node="A"))
    assert 0.1 < flipped == pytest.approx((1 - math.exp(-attempts / 2000)) / 2, abs=0.09)


@asynchronous
async def test_limits_and_mistakes_are_named():
    async with network(17) as net:
        node = net.node("A")
        first, *rest = await node.qubits(17)
        with pytest.raises(QubitError, match=r"memory of A is full.*0 of its 17"):
            await node.qubit()
        for qubit in rest[:-1]:
            await first.cnot(qubit)
        with pytest.raises(QubitError, match=r"join 17 qubits.*at most 16"):
            await first.cnot(rest[-1])
        await rest[0].measure()
        await first.cnot(rest[-1])
        with pytest.raises(QubitError, match="already measured"):
            await rest[0].h()
        with pytest.raises(QubitError, match="not this program's at A"):
            await first.cnot(await net.node("B").qubit())
        for mistake, words in (
            (first.cnot(first), "twice"),
            (first.apply([[1, 1], [0, 1]]), "not unitary"),
            (first.apply(np.eye(2), rest[1]), "needs a 4×4 matrix"),
            (first.rx("pi"), "radians"),
            (first.measure("W"), "X, Y or Z"),
            (first.measure((0, 0, 0)), "direction"),
        ):
            with pytest.raises(InputError, match=words):
                await mistake
        assert await (await node.qubit()).measure() == 0


@asynchronous
async def test_qubits_are_lost_with_their_node_and_new_ones_wait_for_it():
    async with network(1) as net:
        node = net.node("A")
        qubit = await node.qubit()
        await net.inject("kill node=A duration=2")
        await net.advance(0.1)
        with pytest.raises(QubitLost, match="lost when A went down"):
            await qubit.x()
        assert await (await node.qubit()).measure() == 0
        assert net.now >= 2


@asynchronous
async def test_another_program_at_the_same_node_cannot_touch_a_qubit_and_frees_its_own_by_leaving(tmp_path):
    source = {"topology": chain("AB") | {"node_defaults": {"application_qubits": 2}}, "hardware": "ideal"}
    async with Emulation(source, in_process=True, out=tmp_path) as net, net.tap(type="gone") as tap:
        ours = await net.node("A").qubit()
        running = asyncio.create_task(net.advance())
        async with qnet.connect("A", tmp_path) as other:
            await other.qubit()
            other.network._connection.post("A", QubitRequest("x", (ours._name,)))
            with pytest.raises(QubitLost, match="no qubit"):
                await other._qubits.ask(QubitRequest("measure", (ours._name,)))
        await anext(tap)
        running.cancel()
        assert await ours.measure(keep=True) == 0
        await net.node("A").qubit()

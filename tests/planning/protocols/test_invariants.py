"""What holds for every protocol that a search returns, on mixed hardware."""

import math
from itertools import accumulate

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qnet.model import owner
from qnet.planning.interfaces import Refusal
from qnet.planning.protocols import esss, pareto
from tests.planning.protocols.helpers import CONFIDENCE, PAPER, Model, end_to_end, link_of, mixed_lines, rate_of


def assert_well_formed(topology, protocol):
    ops = protocol.ops
    assert [op.id for op in ops] == list(range(len(ops)))
    assert all(i < op.id for op in ops for i in op.inputs)
    assert sorted(i for op in ops for i in op.inputs) == list(range(len(ops) - 1))
    assert set(protocol.pairs[-1]) == {topology.nodes[0].name, topology.nodes[-1].name}
    assert min(op.start for op in ops) == 0
    qubits = {qubit for node in topology.nodes for qubit in node.comm + node.storage}
    filled = {}
    for op in ops:
        assert set(op.holds) <= set(op.uses) <= qubits
        if op.kind == "link":
            assert {owner(qubit) for qubit in op.uses if "/c" in qubit} == set(op.nodes)
        else:
            assert set(op.uses) == {protocol.pairs[i][node] for i in op.inputs for node in op.nodes}
            assert all(filled[qubit] <= op.start for qubit in op.uses)
        if op.kind == "distill":
            assert set(op.holds) == set(protocol.pairs[op.inputs[0]].values())
        filled |= dict.fromkeys(op.holds, op.end)
    taken = [(name, t) for name, start, end in protocol.bookings(topology) for t in range(start, end)]
    assert len(taken) == len(set(taken))


def assert_timed(topology, protocol, provision):
    slot, arrivals = provision.slot, [protocol.latency * provision.slot]
    journeys = [0, *accumulate(link.delay for link in topology.links)]
    from_source = dict(zip(topology.node, journeys, strict=True))
    for op in protocol.ops:
        seconds = (op.end - op.start) * slot + 1e-9
        hardware = [topology.node[node].hardware for node in op.nodes]
        if op.kind == "link":
            link, rate = link_of(topology, op), rate_of(topology, op)
            assert op.fidelity == max(fidelity for fidelity, other in link.capabilities if other >= rate)
            assert seconds >= link.delay
            assert seconds >= 1 / rate or (provision is not PAPER and link.hardware.heralding == "geometric")
            continue
        if op.kind == "distill":
            agreed = provision is not PAPER and all(each.distillation == "dejmps" for each in hardware)
            assert op.method == ("dejmps" if agreed else "bbpssw")
        for node, each in zip(op.nodes, hardware, strict=True):
            gate = getattr(each, f"{op.kind}_time")
            assert seconds >= gate
            arrivals.append(op.start * slot + gate + max(from_source[node], journeys[-1] - from_source[node]))
    assert protocol.ready == math.ceil(max(arrivals) / slot - 1e-9)


@settings(max_examples=70, deadline=None, derandomize=True)
@given(
    mixed_lines(),
    st.sampled_from([esss, pareto]),
    st.sampled_from([CONFIDENCE, CONFIDENCE, PAPER]),
    st.sampled_from([0.55, 0.7, 0.8, 0.9, 0.96]),
    st.sampled_from([None, 0.035]),
)
def test_protocols_can_be_run_and_their_fidelity_is_the_models(topology, search, provision, fidelity, hold):
    try:
        protocols = end_to_end(search, topology, fidelity, provision, 1e-9, hold=hold)
    except Refusal as refusal:
        # What a refusal says could be had is less, and can be had.
        best = float(refusal.detail.split(" is ")[1].split(",")[0])
        assert refusal.cause == "fidelity"
        assert best < fidelity
        fidelity = best
        protocols = end_to_end(search, topology, fidelity, provision, 1e-30, hold=hold)
    for protocol in protocols:
        assert_well_formed(topology, protocol)
        assert_timed(topology, protocol, provision)
        assert protocol.hold == (4 if hold else 0)
        assert protocol.fidelity >= fidelity - 1e-9
    small = min(protocols, key=lambda protocol: len(protocol.ops))
    if len(small.ops) <= 40:
        assert small.fidelity == pytest.approx(Model(topology, small, provision).fidelity, abs=1e-9)

"""The fidelity at which a demand gives the most secret key.

The key is the asymptotic one of BB84: 1 − h(e_X) − h(e_Z) bits for each pair that both ends measure in the same basis.
The error rates e are those of the protocol's own state, as the two ends read it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qnet.model import Demand, Protocol

from ..protocols import bell
from ..protocols.chain import chain_of
from ..protocols.evaluation import worst_state
from ..protocols.layout import numbered_qubit, steps_of
from ..protocols.rounds import Rounds
from ..provisioning.promise import rounded_fidelity
from ..resources.board import Board
from .idle import IdleNetwork

_LOW_FIDELITIES = (0.6, 0.7)  # a window's pairs can be much better than the fidelity that they are held to
_FIRST_FIDELITY = 0.78  # a Werner pair gives a key from 0.835 on
_STEPS = 12
_HALVINGS = 3  # of the step, around the best fidelity
_SAMPLED_ROUNDS = 8000


class KeyRate(NamedTuple):
    """Secret bits per second at the highest rate that can be promised, and the fidelity to ask for."""

    bits: float
    fidelity: float | None  # None if no fidelity gives a key


def best_key_rate(idle: IdleNetwork, demand: Demand) -> KeyRate:
    if not (highest := idle.best_fidelity(demand)):
        return KeyRate(0.0, None)
    found: dict[float, float] = {}

    def best_among(*fidelities: float) -> float:
        for fidelity in map(rounded_fidelity, fidelities):
            if fidelity not in found and fidelity <= highest.value:
                found[fidelity] = _key_rate(idle, replace(demand, fidelity=fidelity))
        return max(found, key=lambda fidelity: (found[fidelity], fidelity))

    step = max(0.0, highest.value - _FIRST_FIDELITY) / _STEPS
    best = best_among(*_LOW_FIDELITIES, *(highest.value - count * step for count in range(_STEPS + 1)))
    for halving in range(1, _HALVINGS + 1) if found[best] else ():
        best = best_among(best - step / 2**halving, best + step / 2**halving)
    return KeyRate(found[best], best if found[best] else None)


def _key_rate(idle: IdleNetwork, demand: Demand) -> float:
    if not (fastest := idle.max_rate(demand)):
        return 0.0
    x, _, z = _state(fastest.offer.protocol, idle.board)
    a, b = (idle.board.topology.node[end].hardware for end in (demand.src, demand.dst))
    losses = (_entropy(bell.disagreement(correlation, a, b)) for correlation in (x, z))
    sifted = 0.5 if demand.basis == "independent" or demand.use == "keep" else 1.0
    return float(f"{fastest.value * demand.packet_size * sifted * max(0.0, 1 - math.fsum(losses)):.3g}")


def _state(protocol: Protocol, board: Board) -> bell.State[float]:
    """With fixed slots it is the worst case, and in windows the mean of the pairs that are handed over."""
    if protocol.packet and protocol.packet.size > 1:
        return bell.werner(protocol.fidelity)
    topology, path = board.topology, protocol.path
    chain = chain_of(topology, path, board.settings)
    steps = steps_of(protocol, chain, topology)
    if not protocol.window:
        spans = [(numbered_qubit(qubit, path, topology), start, end) for qubit, start, end in protocol.qubit_bookings]
        return worst_state(chain, steps, spans, protocol.ready)
    rounds = Rounds(chain, steps, 0.0, _SAMPLED_ROUNDS, seed=2)
    weights = rounds.chance * rounds.good(protocol.fidelity, protocol.window.cutoff)
    if not weights.any():
        return bell.werner(protocol.fidelity)
    x, y, z = (float(np.average(correlation, weights=weights)) for correlation in rounds.state)
    return x, y, z


def _entropy(chance: float) -> float:
    return -chance * math.log2(chance) - (1 - chance) * math.log2(1 - chance) if 0 < chance < 1 else 0.0

"""Pairs that are mixtures of the four Bell states, and what the network's gates do to them.

A pair is given by its `Errors`, the chances of the four Pauli errors, or by its *contrasts*: how well its two halves
agree in X, Z and Y, from 1 for always to 0 for at random. Independent errors multiply the contrasts, as a swap does.
"""

from itertools import product
from math import fsum

from qnet.model import NodeHardware
from qnet.wire.round_messages import Errors

from .pauli import ROTATED, X, Z

Contrasts = tuple[float, float, float]


def joined(one: Contrasts, other: Contrasts) -> Contrasts:
    return one[0] * other[0], one[1] * other[1], one[2] * other[2]


def swap_noise(hardware: NodeHardware) -> Contrasts:
    right = 1 - hardware.readout_error_0 - hardware.readout_error_1  # each measured bit is as often 0 as 1
    clean = 1 - hardware.gate_error
    both_clean = clean * clean if hardware.gate_noise == "independent" else clean
    return clean * right, clean * right, both_clean * right * right


def contrasts(errors: Errors) -> Contrasts:
    good, x, z, y = errors
    return good + x - z - y, good - x + z - y, good - x - z + y


def errors_of(pair: Contrasts) -> Errors:
    x, z, y = pair
    return (1 + x + z + y) / 4, (1 + x - z - y) / 4, (1 - x + z - y) / 4, (1 - x - z + y) / 4


def distilled(kept: Errors, spent: Errors, ends: tuple[NodeHardware, NodeHardware], method: str | None) -> Errors:
    # The chance that the two ends read equal bits, if the true bits are equal and if they differ.
    zeros = [(1 - end.readout_error_0, end.readout_error_1) for end in ends]
    agree = [[a * b + (1 - a) * (1 - b) for b in zeros[1]] for a in zeros[0]]
    passes = (agree[0][0] + agree[1][1]) / 2, (agree[0][1] + agree[1][0]) / 2
    at_random = (passes[0] + passes[1]) / 2
    # The gates' noise spares the kept pair as often as the measured one. `both` is the chance that it spares the two.
    spared = both = 1.0
    for end in ends:
        spared *= 1 - end.gate_error
        both *= (1 - end.gate_error) ** (2 if end.gate_noise == "independent" else 1)
    weights, mixed = [0.0] * 4, (1 - 2 * spared + both) * at_random
    for first, second in product(range(4), repeat=2):
        a, b = (ROTATED[first], ROTATED[second]) if method == "dejmps" else (first, second)
        chance, passed = kept[first] * spent[second], passes[(a ^ b) & X]
        weights[a ^ (b & Z)] += chance * (both * passed + (spared - both) * at_random)
        mixed += chance * (spared - both) * passed
    total = (fsum(weights) + mixed) or 1.0
    good, x, z, y = ((weight + mixed / 4) / total for weight in weights)
    return (good, x, z, y) if method == "dejmps" else (good, (1 - good) / 3, (1 - good) / 3, (1 - good) / 3)

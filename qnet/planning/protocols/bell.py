"""Bell-diagonal states under the hardware's noise.

A state is its correlations (x, y, z) in the three bases, signed so that Φ+ is (1, 1, 1). A Pauli channel on either
qubit multiplies them, and so does a swap. Each function takes floats, or arrays of as many states.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from qnet.model import NodeHardware

Number = TypeVar("Number", float, NDArray[np.float64])
State = tuple[Number, Number, Number]


def werner(fidelity: Number) -> State[Number]:
    correlation = (4 * fidelity - 1) / 3
    return correlation, correlation, correlation


def fidelity_of(state: State[Number]) -> Number:
    return (1 + state[0] + state[1] + state[2]) / 4


def decayed(state: State[Number], coherence: Number, population: Number) -> State[Number]:
    return state[0] * coherence, state[1] * coherence, state[2] * population


def decay_rates(hardware: NodeHardware, stored: bool) -> tuple[float, float]:
    """Per second, of an idle qubit's coherence and of its population."""
    t1, t2 = (hardware.storage_t1, hardware.storage_t2) if stored else (hardware.comm_t1, hardware.comm_t2)
    relaxation = 0.0 if t1 is None else 1 / t1
    return relaxation / 2 if t2 is None else 1 / t2, relaxation


def swapped(a: State[Number], b: State[Number], hardware: NodeHardware) -> State[Number]:
    # The correlations x and z each rest on one of the two measured qubits, and y on both.
    readout = _contrast(hardware)
    one, both = (1 - hardware.gate_error) * readout, _both_spared(hardware) * readout**2
    return a[0] * b[0] * one, a[1] * b[1] * both, a[2] * b[2] * one


def distilled(
    kept: State[Number], spent: State[Number], left: NodeHardware, right: NodeHardware, method: str
) -> tuple[State[Number], Number]:
    """The state after a success, and the chance of one."""
    (ax, ay, az), (bx, by, bz) = kept, spent
    if method == "dejmps":
        ay, az, by, bz = az, ay, bz, by
    gates = (1 - left.gate_error) * (1 - right.gate_error)
    # The bits read agree with chance (blind ± seen) / 2, as the true ones agree or not.
    blind = 1 + _bias(left) * _bias(right)
    seen = _contrast(left) * _contrast(right)
    success = (blind + seen * gates * az * bz) / 2
    scale = gates / 2 / (success + 1e-300)
    # The terms with `seen` rest on the kept and the measured qubit, so independent gate errors count twice in them.
    seen *= _both_spared(left) * _both_spared(right) / gates if gates else 0.0
    x = (blind * ax * bx + seen * ay * by) * scale
    y = (blind * ay * bx + seen * ax * by) * scale
    z = (blind * az + seen * bz) * scale
    if method == "bbpssw":
        x = y = z = (x + y + z) / 3
    return (x, y, z), success


def disagreement(correlation: float, left: NodeHardware, right: NodeHardware) -> float:
    """The chance that the two ends read different bits, in a basis that has this correlation."""
    return (1 - _bias(left) * _bias(right) - _contrast(left) * _contrast(right) * correlation) / 2


def _bias(hardware: NodeHardware) -> float:
    return hardware.readout_error_1 - hardware.readout_error_0


def _both_spared(hardware: NodeHardware) -> float:
    """The chance that a two-qubit gate's error strikes neither qubit."""
    return (1 - hardware.gate_error) ** (2 if hardware.gate_noise == "independent" else 1)


def _contrast(hardware: NodeHardware) -> float:
    return 1 - hardware.readout_error_0 - hardware.readout_error_1

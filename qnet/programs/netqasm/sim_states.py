"""What an application gets as `netqasm.sdk.toolbox.sim_states`, whose own code needs NetSquid."""

import numpy as np
from numpy.typing import ArrayLike

from qnet.physics.registers import Matrix

from .reference_qubits import QState, Qubit, fidelity, reduced_dm


def qubit_from(phi: float, theta: float) -> Qubit:
    """A qubit at this azimuth and polar angle of the Bloch sphere. It is on no node."""
    return QState([Qubit()], np.array([np.cos(theta / 2), np.exp(1j * phi) * np.sin(theta / 2)])).qubits[0]


def to_dm(q: Qubit) -> Matrix:
    """Its density matrix."""
    return reduced_dm(q)


def get_fidelity(q1: Qubit, q2: ArrayLike) -> float:
    """√⟨ψ|ρ|ψ⟩, as NetSquid defines it, where `q2` is a density matrix or a ket."""
    return fidelity(q1, q2)

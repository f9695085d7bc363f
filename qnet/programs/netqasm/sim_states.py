"""What an application gets as `netqasm.sdk.toolbox.sim_states`, whose own code needs NetSquid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qnet.physics.registers import Matrix


@dataclass(frozen=True)
class ReferenceQubit:
    """A pure state to compare with. It is on no node."""

    ket: Matrix


def qubit_from(phi: float, theta: float) -> ReferenceQubit:
    """The state at this azimuth and polar angle of the Bloch sphere."""
    return ReferenceQubit(np.array([np.cos(theta / 2), np.exp(1j * phi) * np.sin(theta / 2)]))


def to_dm(q: ReferenceQubit) -> Matrix:
    """Its density matrix."""
    return np.outer(q.ket, q.ket.conj())


def get_fidelity(q1: ReferenceQubit, q2: ArrayLike) -> float:
    """√⟨ψ|ρ|ψ⟩, as NetSquid defines it, where `q2` is a density matrix or a ket."""
    state = np.asarray(q2, dtype=complex)
    overlap = abs(np.vdot(q1.ket, state)) ** 2 if state.size == 2 else np.vdot(q1.ket, state @ q1.ket).real
    return float(np.sqrt(np.clip(overlap, 0, 1)))

"""NetQASM's quantum instructions as operations on qnet's qubits."""

from collections.abc import Sequence

import numpy as np

from qnet.api.qubit import Qubit
from qnet.physics.registers import GATES, Matrix, rotation

K = (GATES["y"] + GATES["z"]) / np.sqrt(2)  # exchanges the Y and Z bases
SWAP = np.eye(4, dtype=complex)[[0, 2, 1, 3]]


def conditional_rotation(axis: str, angle: float) -> Matrix:
    """The NV centre's two-qubit gate. The target turns by the angle if the control is 0, and the other way if 1."""
    matrix = np.zeros((4, 4), dtype=complex)
    matrix[:2, :2], matrix[2:, 2:] = rotation(axis, angle), rotation(axis, -angle)
    return matrix


async def rotate(qubit: Qubit, axis: str, angle: float) -> None:
    if angle:
        await {"x": qubit.rx, "y": qubit.ry, "z": qubit.rz}[axis.lower()](angle)


async def measure_rotated(qubit: Qubit, axes: str, angles: Sequence[float], *, keep: bool) -> int:
    """Rotate about each axis in turn, and measure in Z. A qubit that is kept is rotated back."""
    turns = list(zip(axes, angles, strict=True))
    for axis, angle in turns:
        await rotate(qubit, axis, angle)
    outcome = await qubit.measure(keep=keep)
    for axis, angle in reversed(turns if keep else ()):
        await rotate(qubit, axis, -angle)
    return outcome

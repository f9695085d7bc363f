"""Bob corrects his half, and compares it with the state that Alice should have sent.

Over pairs of fidelity F, the mean of many rounds is (2F + 1) / 3.
"""

import numpy as np


async def main(node, theta=1.0, phi=0.5):
    async with node.session("alice") as alice:
        half = await alice.pair()
        z, x = await alice.recv()
        if x:
            await half.x()
        if z:
            await half.z()

    expected = np.array([np.cos(theta / 2), np.exp(1j * phi) * np.sin(theta / 2)])
    fidelity = expected.conj() @ await half.density_matrix() @ expected
    return round(fidelity.real, 6)

"""Alice teleports the state cos(θ/2)|0⟩ + exp(iφ) sin(θ/2)|1⟩ to Bob.

qnet app examples/teleport --rounds 5
"""


async def main(node, theta=1.0, phi=0.5):
    async with node.session("bob") as bob:
        half = await bob.pair()
        qubit = await node.qubit()
        await qubit.ry(theta)
        await qubit.rz(phi)

        await qubit.cnot(half)
        await qubit.h()
        bits = [await qubit.measure(), await half.measure()]
        await bob.send(bits)
        return bits

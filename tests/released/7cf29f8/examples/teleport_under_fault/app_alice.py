"""Alice teleports |0⟩ again and again, and halfway the fibre to Bob is cut (see scenario.toml).

qnet app examples/teleport_under_fault
"""


async def main(node, seconds=40):
    async with node.session("bob", rate=10) as bob:
        last = False
        while not last:
            half = await bob.pair()
            qubit = await node.qubit()
            await qubit.cnot(half)
            await qubit.h()
            last = node.now > seconds
            await bob.send((await qubit.measure(), await half.measure(), last))

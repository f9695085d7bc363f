"""Alice fuses her pairs with Bob and with Charlie into the state (|000⟩ + |111⟩)/√2, and all three measure it.

In Z the three results are equal. In X their sum is even.

    qnet app examples/ghz --rounds 5 --input '*.basis=X'
"""


async def main(node, basis="Z"):
    async with node.session("bob") as bob, node.session("charlie") as charlie:
        with_bob, with_charlie = await bob.pair(), await charlie.pair()
        await with_bob.cnot(with_charlie)
        await charlie.send(await with_charlie.measure())
        return await with_bob.measure(basis)

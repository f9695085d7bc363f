"""Bob's two directions lie halfway between Z and X, and between Z and −X."""

import random


async def main(node, pairs=200):
    async with node.session("alice") as alice:
        results = []
        for _ in range(pairs):
            half = await alice.pair()
            y = random.getrandbits(1)
            results.append((y, await half.measure((-1 if y else 1, 0, 1))))
        await alice.send(results)

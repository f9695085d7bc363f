"""The CHSH test. Alice and Bob each measure along one of two directions, chosen at random, and Alice works out S.

Classical physics allows at most S = 2. Pairs of fidelity F give 2√2 (4F − 1) / 3.

    qnet app examples/chsh --input '*.pairs=1000'
"""

import random
from collections import defaultdict
from statistics import fmean


async def main(node, pairs=200):
    async with node.session("bob") as bob:
        ours = []
        for _ in range(pairs):
            half = await bob.pair()
            x = random.getrandbits(1)
            ours.append((x, await half.measure("X" if x else "Z")))
        theirs = await bob.recv()

    products = defaultdict(list)
    for (x, a), (y, b) in zip(ours, theirs, strict=True):
        products[x, y].append(1 if a == b else -1)
    return {"S": sum(fmean(values) * (-1 if x and y else 1) for (x, y), values in products.items())}

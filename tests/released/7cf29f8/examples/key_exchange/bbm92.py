"""Key distribution with pairs (BBM92), up to the sifted key. Both roles do the same.

Pairs of fidelity F give an error rate of 2(1 − F)/3. Error correction and privacy amplification would come next.

    qnet app examples/key_exchange
"""

import random


async def exchange_key(node, peer, pairs):
    async with node.session(peer) as session:
        bases, bits = random.choices("XZ", k=pairs), []
        for basis in bases:
            half = await session.pair()
            bits.append(await half.measure(basis))

        await session.send("".join(bases))
        their_bases = await session.recv()
        sifted = [bit for bit, ours, theirs in zip(bits, bases, their_bases, strict=True) if ours == theirs]

        # Every second bit is made public, to measure the error rate.
        sample, key = sifted[::2], sifted[1::2]
        await session.send(sample)
        errors = sum(ours != theirs for ours, theirs in zip(sample, await session.recv(), strict=True))
    return {"key": "".join(map(str, key)), "error_rate": errors / len(sample) if sample else None}

"""Bob checks each qubit, and reports the fidelity for each stretch of time in which the pairs were alike."""

from itertools import groupby
from statistics import fmean


async def main(node):
    log, last = [], False
    async with node.session("alice") as alice:
        while not last:
            half = await alice.pair()
            z, x, last = await alice.recv()
            if x:
                await half.x()
            if z:
                await half.z()
            log.append((round(half.goodness, 2), node.now, await half.measure() == 0))

    stretches = []
    for goodness, entries in groupby(log, key=lambda entry: entry[0]):
        _, times, right = zip(*entries, strict=True)
        span = {"from": round(times[0], 1), "to": round(times[-1], 1)}
        stretches.append(span | {"pair_fidelity": goodness, "teleported_fidelity": round(fmean(right), 3)})
    return stretches

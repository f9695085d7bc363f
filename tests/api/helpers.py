import asyncio
from functools import wraps

from tests.helpers import chain

PERFECT = {"topology": chain("ARB", capabilities=[[1, 200]]), "hardware": "ideal"}


def asynchronous(test):
    return wraps(test)(lambda *arguments, **keys: asyncio.run(test(*arguments, **keys)))


async def both_ends(network, **terms):
    theirs, ours = await asyncio.gather(network.accept("B"), network.request("A", "B", fidelity=0.9, **terms))
    return ours, theirs

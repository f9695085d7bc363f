"""The server returns all that it has seen, which is uniformly random whatever the client's angle is."""

from math import pi


async def main(node):
    async with node.session("client") as client:
        half = await client.pair()
        eighths = await client.recv()
        await half.rz(eighths * pi / 4)
        outcome = await half.measure("X")
        await client.send(outcome)
        return {"eighths": eighths, "outcome": outcome}

"""The client has the server rotate |+⟩ about Z and measure it in X, without learning the angle or the result.

The angle is a whole number of eighths of a turn. The result is 1 with probability sin²(angle / 2).

    qnet app examples/blind_rotation --rounds 10 --input client.eighths=4
"""

import random
from math import pi


async def main(node, eighths=1):
    async with node.session("server") as server:
        # Measuring this half leaves the server with |+⟩ turned by a secret angle, and by half a turn more on a 1.
        secret, mask = random.randrange(8), random.getrandbits(1)
        half = await server.pair()
        await half.rz(secret * pi / 4)
        turned = secret + 4 * await half.measure("X")

        await server.send((eighths - turned + 4 * mask) % 8)
        return await server.recv() ^ mask

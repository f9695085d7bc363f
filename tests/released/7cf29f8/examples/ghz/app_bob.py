"""Bob's half is his part of the GHZ state as it is."""


async def main(node, basis="Z"):
    async with node.session("alice") as alice:
        half = await alice.pair()
        return await half.measure(basis)

"""Charlie flips his half if Alice found that her two differed."""


async def main(node, basis="Z"):
    async with node.session("alice") as alice:
        half = await alice.pair()
        if await alice.recv():
            await half.x()
        return await half.measure(basis)

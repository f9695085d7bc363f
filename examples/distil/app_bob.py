from distillation import distil


async def main(node, packets=100):
    async with node.session("alice", rate=0) as alice:
        for _ in range(packets):
            if half := await distil(alice, -1):
                await alice.recv()  # Alice has looked at the pair
                await half.free()

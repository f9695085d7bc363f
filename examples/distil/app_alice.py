"""Distils pairs of fidelity 0.8 with Bob, by the programs' own gates. Theory gives 0.838, from 77% of the packets."""

from distillation import distil


async def main(node, packets=100):
    fidelities = []
    async with node.session("bob", rate=0) as bob:  # it needs no single pairs
        for _ in range(packets):
            if half := await distil(bob, 1):
                state = await half.density_matrix(whole=True)
                fidelities.append(state[::3, ::3].sum().real / 2)  # with Φ+
                await bob.send("seen")
                await half.free()
    return {"success": len(fidelities) / packets, "fidelity": sum(fidelities) / max(1, len(fidelities))}

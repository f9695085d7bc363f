"""One round of the DEJMPS distillation, which both ends do alike but for the sense of one rotation."""

from math import pi


async def distil(session, sense):
    """A half of a better pair, made from a packet of two; or None if the two ends' outcomes differ."""
    kept, spent = await session.packet(2, window=0.05, fidelity=0.75, rate=10)
    for half in (kept, spent):
        await half.rx(sense * pi / 2)
    await kept.cnot(spent)
    outcome = await spent.measure()
    await session.send(outcome)
    if outcome == await session.recv():
        return kept
    await kept.free()
    return None

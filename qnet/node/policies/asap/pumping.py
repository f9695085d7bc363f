"""Distillation on one link, by pumping.

The link's first pair is stored. Each further one is distilled into it as soon as it heralds, and the two ends exchange
their measured bits. If those differ, the link starts again, and the rest of the path keeps what it has.
"""

from typing import TYPE_CHECKING

from msgspec.structs import replace

from qnet.physics.bell_diagonal import contrasts, distilled, errors_of, joined
from qnet.wire.causes import FailureCause
from qnet.wire.parts import Step
from qnet.wire.path_messages import Parity
from qnet.wire.timing import nanoseconds

from .lanes import NO_NOISE, Half, Side

if TYPE_CHECKING:
    from .policy import AsapPolicy


def distil(policy: "AsapPolicy", kept: Half, spent: Half) -> None:
    side, time, setup = kept.side, policy.time, kept.side.lane.setup
    noises = policy.ageing.noise(kept, time), policy.ageing.noise(spent, time)
    kept.parity = Parity(
        demand=kept.demand, pair=kept.pair, epoch=kept.epoch, time=time, spent=spent.pair, noises=noises
    )
    policy.ageing.restart(kept, time, time, NO_NOISE)
    step = Step(
        (kept.pumps + 1) * len(setup.delays) + side.hop,
        "distill",
        0,
        1,
        (kept.qubit, spent.qubit),
        side.peer,
        method=side.method,
    )
    policy.gate(kept, spent, step, nanoseconds(policy.ageing.node.hardware.distill_time))


def measured(policy: "AsapPolicy", kept: Half, bit: int) -> None:
    assert kept.parity
    side = kept.side
    side.our_parity = replace(kept.parity, time=policy.time, bit=bit)
    policy.copies.say(side.peer, side.our_parity)
    _compare(policy, side)


def hear(policy: "AsapPolicy", side: Side, theirs: Parity) -> None:
    ours = side.our_parity
    if theirs.asks and ours and ours.spent == theirs.spent:
        policy.copies.say_again(side.peer, ours, policy.time)
    if side.their_parity is None or theirs.spent >= side.their_parity.spent:
        side.their_parity = theirs
        _compare(policy, side)


def _compare(policy: "AsapPolicy", side: Side) -> None:
    kept, ours, theirs = side.pumped, side.our_parity, side.their_parity
    if not (kept and kept.parity and ours and theirs and kept.parity.spent == ours.spent == theirs.spent):
        return
    kept.parity = None
    if (ours.bit, ours.pair) != (theirs.bit, theirs.pair):
        policy.drop(kept, FailureCause.DISTILL, tell=False)
        return
    if side is side.lane.right:  # a link's own errors are counted by its first node
        first, second = (errors_of(joined(*both)) for both in zip(ours.noises, theirs.noises, strict=True))
        kept.noise = contrasts(distilled(first, second, side.hardware, side.method))
    kept.pumps += 1
    side.free(policy.time)
    if kept.pumps == side.pumps:
        side.half, side.pumped = kept, None
        policy.ends.half_ready(kept)
        policy.watch_cutoff(kept)

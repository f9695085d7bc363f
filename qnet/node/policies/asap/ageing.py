"""What a node can tell of the noise in its halves, and when one is too old to be of use."""

from qnet.physics.bell_diagonal import Contrasts, joined
from qnet.wire.timing import NEVER, SECOND, nanoseconds

from ...estimate import decay_rates, waited
from ..base import Layers
from .lanes import Half, Side

_CLOSE_ENOUGH = 20  # a half is given up when less than one part in this many of its allowance is left
_PUMPING = 4  # how long a half may wait to be pumped, in its path's mean times for a pair


class Ageing:
    """Stored halves decay with time, and with every attempt that the node makes for any demand."""

    def __init__(self, layers: Layers, sides: list[Side]) -> None:
        self.node, self._pace, self._sides = layers.config.node, layers.link.pace, sides
        self._past = 0.0  # the attempts of the links that have ended

    def attempts_end(self, half: Half, time: int) -> None:
        self._past += self._attempts_of(half, time)

    def restart(self, half: Half, since: int, time: int, noise: Contrasts) -> None:
        """The half has had this noise until `since`, and ages from then on."""
        half.since, half.noise = since, noise
        half.attempts = self._attempts(time)

    def noise(self, half: Half, time: int, ahead: int = 0) -> Contrasts:
        """All that this node has added to the pair through this half, if it waits for so much longer."""
        seconds, attempts = (time + ahead - half.since) / SECOND, self._attempts(time) - half.attempts
        return joined(half.noise, waited(self.node.hardware, seconds, half.stored, attempts))

    def time_left(self, half: Half, time: int) -> int:
        """Until its cutoff, if the node attempts all the while. If it does not, there will be more by then."""
        setup, age = half.side.lane.setup, time - half.since
        left, loss = NEVER if setup.cutoff is None else setup.cutoff - age, setup.losses[half.side.lane.position]
        if half is half.side.pumped:  # distillation will remove most of its dephasing
            return min(left, _PUMPING * setup.pair_time - age)
        _, dephasing, per_attempt = decay_rates(self.node.hardware, half.stored)
        if loss is None or not (fastest := dephasing + per_attempt / self._pace[half.side.peer][1]):
            return left
        spare = loss - age / SECOND * dephasing - (self._attempts(time) - half.attempts) * per_attempt
        return min(left, nanoseconds(spare / fastest) if spare > loss / _CLOSE_ENOUGH else 0)

    def _attempts(self, time: int) -> float:
        total = self._past
        for side in self._sides:
            if side.half and side.half.since == NEVER:
                total += self._attempts_of(side.half, time)
        return total

    def _attempts_of(self, half: Half, until: int) -> float:
        preparation, each = self._pace[half.side.peer]
        return max(0, until - half.start - preparation) / SECOND / each

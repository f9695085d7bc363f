"""How the two ends of a window gather pairs into packets.

A good pair that does not complete a packet is an *early* pair: each end moves its half to a storage qubit, and the
rounds go on. With each good pair the leader looks at the early ones again. It drops those that are older than the
packet's window, that have decayed below the demand's fidelity, or that the far end no longer reports. Its `RoundEnd`
lists the rest, so both ends hand over the same packet, unless that very message is lost.
"""

from dataclasses import dataclass

from qnet.wire.causes import FailureCause
from qnet.wire.messages import Failure
from qnet.wire.parts import Ending, PacketRules, RoundRules
from qnet.wire.round_messages import EarlyPairs, Errors, RoundReport
from qnet.wire.timing import SECOND, nanoseconds

from ...estimate import idled, moved
from ...executor import NO_OPERATION
from ...network import good_enough
from ..base import Layers
from .round import Round


@dataclass(slots=True)
class _Early:
    round: Round
    decided: int
    errors: Errors  # when its halves were moved
    attempts: tuple[float, float]  # that the leader and the far end had made in the window by then
    late: float  # seconds by which the far end heard of it later than the leader assumes


class Gathering:
    """One end's early pairs, in one window."""

    def __init__(self, layers: Layers, rules: RoundRules, packet: PacketRules, ending: Ending) -> None:
        self._executor, self._entanglement, self._node = layers.executor, layers.entanglement, layers.config.node
        self._rules, self._packet, self._fidelity = rules, packet, ending.fidelity
        self._early: dict[int, _Early] = {}  # by pair, the oldest first
        self._far_attempts = 0.0
        self.attempts = 0.0  # that this node made in the window's past rounds

    def add_to(self, report: RoundReport, round_: Round) -> None:
        report.early, report.attempts = tuple(self._early), self.attempts + round_.attempts_since(0)

    def choose(self, round_: Round, far: RoundReport) -> EarlyPairs:
        """At the leader: the early pairs that can still be in a packet with this round's, each with its errors."""
        chosen, window, self._far_attempts = [], self._packet.window, far.attempts
        attempts = self.attempts + round_.attempts_since(0), far.attempts
        for pair, early in self._early.items():
            age, errors = round_.time - early.decided, early.errors
            for end, now, then in zip(round_.part.ends, attempts, early.attempts, strict=True):
                hardware = self._rules.hardware[end]
                errors = idled(moved(errors, hardware), hardware, age / SECOND, stored=True, attempts=now - then)
            if pair in far.early and (window is None or age <= window) and good_enough(errors, self._fidelity):
                chosen.append((pair, errors))
        return tuple(chosen)

    def complete(self, round_: Round, chosen: EarlyPairs, late: float) -> bool:
        """Take a good pair. Return whether it completes a packet, whose other pairs are then in `round_.earlier`."""
        self.attempts += round_.attempts_since(0)
        listed = dict(chosen)
        for pair in [pair for pair in self._early if pair not in listed]:
            self._drop(self._early.pop(pair).round, round_.time)
        for pair, early in self._early.items():
            early.round.errors = idled(listed[pair], self._node.hardware, early.late + late, stored=True)
        earlier = tuple(early.round for early in self._early.values())
        if len(chosen) < self._packet.size - 1:
            self._store(round_, late)
            return False
        self._early.clear()
        if len(earlier) == len(chosen) and all(
            good_enough(each.errors or (0, 0, 0, 0), self._fidelity) for each in earlier
        ):
            round_.earlier = earlier
            return True
        for each in (*earlier, round_):  # the leader's word came too late for one of them
            self._drop(each, round_.time, FailureCause.LATE_MESSAGE)
        return False

    def drop_all(self, time: int) -> None:
        while self._early:
            self._drop(self._early.pop(next(iter(self._early))).round, time)

    def _store(self, round_: Round, late: float) -> None:
        free = [qubit for qubit in self._packet.storage if qubit not in self._executor.qubits]
        end = round_.time + nanoseconds(self._node.hardware.move_time)
        if not free or end >= round_.window.closes:
            self._drop(round_, round_.time)
            return
        assert round_.errors
        self._executor.move(round_, free[0], (round_.time, end))
        round_.busy_until = end
        attempts = self.attempts, self._far_attempts
        self._early[round_.pair] = _Early(round_, round_.time, round_.errors, attempts, late)

    def _drop(self, round_: Round, time: int, cause: FailureCause = FailureCause.NO_PACKET) -> None:
        self._executor.release(round_, time)
        self._entanglement.fail(round_, Failure(round_.demand, round_.pair, self._node.name, NO_OPERATION, cause))

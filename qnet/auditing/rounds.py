"""Checks that no node in an adaptive window acted before it could have known.

What a node could have known is taken from the bus's records of messages, never from the node's own account. A message
is known from when it was sent plus the delay that the bus gave it, and a lost one never.
"""

from dataclasses import dataclass, field
from typing import TypeVar

from qnet.model import Protocol, Topology
from qnet.model.protocol import ROUNDS_PER_WINDOW
from qnet.wire.events import Distilled, Entangled, Readout, Swapped
from qnet.wire.round_messages import Attempting, Ready, RoundEnd, RoundMessage, RoundReport
from qnet.wire.timing import NEVER, SECOND, nanoseconds

_ROUNDING = 100  # nanoseconds: the bus and the nodes add up a path's delays in different orders
_ARRIVES = {"delayed", "duplicated"}
_LINK_MESSAGES = Ready, Attempting

_Key = TypeVar("_Key")


@dataclass(slots=True)
class _RoundKnowledge:
    """When each node first knew each thing about one round."""

    path: tuple[str, ...] = ()
    ready: dict[tuple[str, int], int] = field(default_factory=dict)  # by node and link: the other end is ready
    attempting: dict[tuple[str, int], int] = field(default_factory=dict)  # likewise: the other end's start
    begun: dict[str, int] = field(default_factory=dict)  # by node: that the round has begun
    finished: dict[str, int] = field(default_factory=dict)  # by node: when the first node knew that it had finished
    decided: dict[str, int] = field(default_factory=dict)  # by node: that the round gave a pair
    filled: dict[str, int] = field(default_factory=dict)  # by qubit: when its node knew that it holds a link's pair


class RoundTracker:
    """A method that returns text says what a node did too early, or returns "" if nothing was."""

    def __init__(self, topology: Topology, *, exact_clock: bool) -> None:
        self._move_times = {node.name: nanoseconds(node.hardware.move_time) for node in topology.nodes}
        # Whether the nodes' times are those of the trace. If not, the times in their messages take its place.
        self.exact_clock = exact_clock
        self._rounds: dict[tuple[str, int], _RoundKnowledge] = {}
        self._rounds_before: dict[tuple[str, int], _RoundKnowledge] = {}

    def forget_old(self) -> None:
        self._rounds_before, self._rounds = self._rounds, {}

    def message(
        self, message: RoundMessage, protocol: Protocol, sender: str, receiver: str, *, time: int, fate: str, delay: int
    ) -> str:
        pair, known = message.pair, self._round(message.demand, message.pair)
        known.path, sent = protocol.path, time if self.exact_clock else message.time
        arrival = sent + delay
        if fate:
            # The trace has the delay of a duplicate's first copy only, and the second may be quicker.
            fates = fate.split(",")
            arrival = NEVER if not _ARRIVES.issuperset(fates) else sent if "duplicated" in fates else arrival
        if isinstance(message, _LINK_MESSAGES):
            link = receiver, message.op
            _note(known.ready, link, arrival)
            _note(known.begun, receiver, arrival)
            if type(message) is Attempting:
                _note(known.attempting, link, arrival)
            if pair % ROUNDS_PER_WINDOW and sender != known.path[0] and sent < known.begun.get(sender, NEVER):
                return _too_early("it began a round", sent, known.begun.get(sender), "the last one had ended")
        elif type(message) is RoundEnd:
            _note(self._round(message.demand, pair + 1).begun, receiver, arrival)
            if message.errors:
                _note(known.decided, receiver, arrival)
        elif type(message) is RoundReport and message.waits:
            _note(known.finished, sender, arrival)
        return ""

    def operation(self, node: str, event: Entangled | Swapped | Distilled, interval: tuple[int, int], time: int) -> str:
        known, (start, end) = self._round(event.demand, event.pair), interval
        if self.exact_clock and (end if isinstance(event, Entangled) else start) > time:
            return f"it recorded at {time / SECOND:.6f} s what had not happened yet"
        if not isinstance(event, Entangled):
            filled = max(known.filled.get(event.qubits[0], NEVER), known.filled.get(event.qubits[1], NEVER))
            return _too_early("it began", start, filled, "both qubits held their pairs")
        if event.herald is not None:
            move_time = self._move_times.get(node, 0) if event.qubits[0] != event.qubits[1] else 0
            known.filled[event.qubits[1]] = max(end, known.attempting.get((node, event.op), NEVER)) + move_time
        ready = known.ready.get((node, event.op), NEVER)
        return _too_early("it began", start, ready, f"{event.peer} was ready") if start < ready else ""

    def readout(self, node: str, event: Readout, at: int) -> str:
        known = self._round(event.demand, event.pair)
        if known.path[:1] != (node,):
            return _too_early("it took the pair", at, known.decided.get(node), "the round had given one")
        finished = max(known.finished.get(other, NEVER) for other in known.path[1:])
        return _too_early("it took the pair", at, finished, "every node had finished")

    def _round(self, demand: str, pair: int) -> _RoundKnowledge:
        known = self._rounds.get((demand, pair))
        if known is None:
            known = self._rounds[demand, pair] = self._rounds_before.get((demand, pair)) or _RoundKnowledge()
        return known


def _note(times: dict[_Key, int], key: _Key, time: int) -> None:
    if time < times.get(key, NEVER):
        times[key] = time


def _too_early(act: str, time: int, known: int | None, fact: str) -> str:
    if known is None or known >= NEVER:
        return f"{act} at {time / SECOND:.6f} s, and never heard that {fact}"
    if time + _ROUNDING < known:
        return f"{act} at {time / SECOND:.6f} s, and could only know at {known / SECOND:.6f} s that {fact}"
    return ""

"""Checks that no node in an adaptive window acted before it could have known.

What a node could have known is taken from the bus's records of messages, never from the node's own account. A message
is known from when it was sent plus the delay that the bus gave it, and a lost one never.
"""

from msgspec import Struct

from qnet.model import Topology
from qnet.model.protocol import ROUNDS_PER_WINDOW
from qnet.wire.events import Distilled, Entangled, Moved, Readout, Swapped
from qnet.wire.round_messages import Attempting, Ready, RoundEnd, RoundMessage, RoundReport
from qnet.wire.timing import NEVER, SECOND, nanoseconds

from .schedules import Schedules

_ROUNDING = 100  # nanoseconds: the bus and the nodes add up a path's delays in different orders
_ARRIVES = {"delayed", "duplicated"}


class _RoundKnowledge(Struct, gc=False):
    """When each node first knew each thing about one round."""

    demand: str
    pair: int
    epoch: int = -1  # that of its messages, once one has named a flow that exists
    path: tuple[str, ...] = ()
    ready: dict[tuple[str, int], int] = {}  # by node and link: the other end is ready
    attempting: dict[tuple[str, int], int] = {}  # likewise: the other end's start
    begun: dict[str, int] = {}  # by node: that the round has begun
    finished: dict[str, int] = {}  # by node: when the first node knew that it had finished
    decided: dict[str, int] = {}  # by node: that the round gave a pair
    filled: dict[str, int] = {}  # by qubit: when its node knew that it holds a link's pair


class RoundTracker:
    """A method that returns text says what a node did too early, or returns "" if nothing was.

    A pair takes dozens of calls of `message` and `link`, so these call nothing else while all is well.
    """

    def __init__(self, topology: Topology, schedules: Schedules, *, exact_clock: bool) -> None:
        self._schedules = schedules
        self._move_times = {node.name: nanoseconds(node.hardware.move_time) for node in topology.nodes}
        # Whether the nodes' times are those of the trace. If not, the times in their messages take its place.
        self.exact_clock = exact_clock
        self._rounds: dict[tuple[str, int], _RoundKnowledge] = {}
        self._rounds_before: dict[tuple[str, int], _RoundKnowledge] = {}
        self._latest = _RoundKnowledge("", -1)  # the next record is mostly about the same round

    def forget_old(self) -> None:
        self._rounds_before, self._rounds, self._latest = self._rounds, {}, _RoundKnowledge("", -1)

    def message(self, message: RoundMessage, sender: str, receiver: str, time: int, fate: str, delay: int) -> str:
        known, pair = self._latest, message.pair
        if known.pair != pair or known.demand != message.demand:
            known = self._round(message.demand, pair)
        if known.epoch != message.epoch and not self._find_path(known, message.epoch):
            return ""
        sent = time if self.exact_clock else message.time
        arrival = arrival_of(sent, fate, delay) if fate else sent + delay
        if type(message) is Attempting or type(message) is Ready:
            link, begun = (receiver, message.op), known.begun
            if link not in known.ready or arrival < known.ready[link]:
                known.ready[link] = arrival
            if receiver not in begun or arrival < begun[receiver]:
                begun[receiver] = arrival
            if type(message) is Attempting and (link not in known.attempting or arrival < known.attempting[link]):
                known.attempting[link] = arrival
            if (sender not in begun or sent < begun[sender]) and pair % ROUNDS_PER_WINDOW and sender != known.path[0]:
                return too_early("it began a round", sent, begun.get(sender), "the last one had ended")
        elif type(message) is RoundEnd:
            if message.errors and (receiver not in known.decided or arrival < known.decided[receiver]):
                known.decided[receiver] = arrival
            following = self._rounds.get((message.demand, pair + 1)) or self._round(message.demand, pair + 1)
            if receiver not in following.begun or arrival < following.begun[receiver]:
                following.begun[receiver] = arrival
        elif type(message) is RoundReport and message.waits and arrival < known.finished.get(sender, NEVER):
            known.finished[sender] = arrival
        return ""

    def link(self, node: str, event: Entangled, interval: tuple[int, int], time: int) -> str:
        known, (start, end), link = self._latest, interval, (node, event.op)
        if known.pair != event.pair or known.demand != event.demand:
            known = self._round(event.demand, event.pair)
        if end > time and self.exact_clock:
            return not_yet(time)
        if event.herald is not None:
            (comm, holding), heard = event.qubits, known.attempting.get(link, NEVER)
            moving = self._move_times.get(node, 0) if comm != holding else 0
            known.filled[holding] = (end if end > heard else heard) + moving
        ready = known.ready.get(link, NEVER)
        return too_early("it began", start, ready, f"{event.peer} was ready") if start < ready else ""

    def gate(self, event: Swapped | Distilled, start: int, time: int) -> str:
        filled, (one, other) = self._round(event.demand, event.pair).filled, event.qubits
        if start > time and self.exact_clock:
            return not_yet(time)
        both = max(filled.get(one, NEVER), filled.get(other, NEVER))
        return too_early("it began", start, both, "both qubits held their pairs") if start < both else ""

    def take(self, node: str, event: Readout | Moved, at: int) -> str:
        """An end reads its half out, or stores it for a packet."""
        known = self._round(event.demand, event.pair)
        if known.path[:1] != (node,):
            return too_early("it took the pair", at, known.decided.get(node), "the round had given one")
        finished = max([known.finished.get(other, NEVER) for other in known.path[1:]])
        return too_early("it took the pair", at, finished, "every node had finished")

    def _round(self, demand: str, pair: int) -> _RoundKnowledge:
        key = demand, pair
        known = self._rounds.get(key)
        if known is None:
            known = self._rounds[key] = self._rounds_before.get(key) or _RoundKnowledge(demand, pair)
        self._latest = known
        return known

    def _find_path(self, known: _RoundKnowledge, epoch: int) -> bool:
        flow = self._schedules.placed.get((known.demand, epoch))
        protocol = flow.protocols.get(flow.start_of(known.pair) % flow.cycle) if flow else None
        if protocol:
            known.epoch, known.path = epoch, protocol.path
        return protocol is not None


def arrival_of(sent: int, fate: str, delay: int) -> int:
    """The trace has the delay of a duplicate's first copy only, and the second may be quicker."""
    if not fate:
        return sent + delay
    fates = fate.split(",")
    return NEVER if not _ARRIVES.issuperset(fates) else sent if "duplicated" in fates else sent + delay


def not_yet(time: int) -> str:
    return f"it recorded at {time / SECOND:.6f} s what had not happened yet"


def too_early(act: str, time: int, known: int | None, fact: str) -> str:
    if known is None or known >= NEVER:
        return f"{act} at {time / SECOND:.6f} s, and never heard that {fact}"
    if time + _ROUNDING < known:
        return f"{act} at {time / SECOND:.6f} s, and could only know at {known / SECOND:.6f} s that {fact}"
    return ""

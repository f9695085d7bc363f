"""The `epoch` and `status` events that the auditor reads, derived from what an outside controller tells the nodes.

This runs in the bus, so it outlives the controller's restarts. A controller that records one of these events itself
is taken to record all of that type.
"""

from collections.abc import Callable, Iterable
from math import lcm

from qnet.model import Demand
from qnet.wire.codec import Message, Outgoing, Send, Undecodable, decode, encoded
from qnet.wire.events import Committed, PackedFlow, StatusChanged
from qnet.wire.messages import Commit, Decision, Install
from qnet.wire.parts import Part

from .program import ExternalError
from .schedules import FlowKey, NodeFlaw, join

_READ = frozenset(kind.TYPE for kind in (Install, Commit, Decision))


class ControllerEvents:
    def __init__(self, slot: float, terms_of: Callable[[str], Demand | None], stop: Callable[[str], None]) -> None:
        self._slot, self._terms_of, self._stop = slot, terms_of, stop
        self._own: set[str] = set()  # the types of event that the controller records itself
        self._serials: dict[str, int] = {}  # of each demand's latest decision
        self._epoch = 0
        self._flows: dict[FlowKey, tuple[PackedFlow, set[str]]] = {}  # those of that epoch, each with its nodes
        self._installs: dict[int, dict[str, Install]] = {}  # of later epochs, by node

    def add_to(self, outgoing: Iterable[Outgoing | Send]) -> list[Send]:
        """The controller's output, after the events that follow from it."""
        sends = [each if isinstance(each, Send) else encoded(each) for each in outgoing]
        try:
            return [*map(encoded, self._events(sends)), *sends]
        except ExternalError as error:
            self._stop(str(error))
            return []

    def _events(self, sends: list[Send]) -> list[Message]:
        self._own.update(send.type for send in sends if not send.receiver)
        events: list[Message] = []
        committed: set[int] = set()
        for send in sends:
            try:
                message = decode(send.type, send.body) if send.type in _READ else None
            except Undecodable:
                continue  # its receiver counts it
            if isinstance(message, Decision):
                events += self._status(message)
            elif isinstance(message, Install | Commit) and Committed.TYPE not in self._own:
                if isinstance(message, Install):
                    self._note(send.receiver, message)
                if isinstance(message, Commit) or message.committed:
                    committed.add(message.epoch)
        return [*(self._commit(epoch) for epoch in sorted(committed) if epoch in self._installs), *events]

    def _status(self, decision: Decision) -> list[StatusChanged]:
        if StatusChanged.TYPE in self._own or decision.serial <= self._serials.get(decision.demand, 0):
            return []
        self._serials[decision.demand] = decision.serial
        return [StatusChanged(decision.demand, decision.status, decision.reason)]

    def _note(self, node: str, install: Install) -> None:
        if install.epoch > self._epoch:
            self._installs.setdefault(install.epoch, {})[node] = install
        elif install.epoch == self._epoch:
            for part in install.parts:
                if (part.demand, part.epoch) not in self._flows:
                    cause = (
                        f"{node} is sent a part for {part.demand!r} that the epoch did not have when it was committed"
                    )
                    raise _impossible(install.epoch, f"{cause}; a change needs a higher epoch, also after a restart")

    def _commit(self, epoch: int) -> Committed:
        installs = self._installs[epoch]
        self._epoch, self._installs = epoch, {n: each for n, each in self._installs.items() if n > epoch}
        listed: dict[FlowKey, set[str]] = {}
        new: dict[FlowKey, dict[str, Part]] = {}
        for node, install in installs.items():
            for key in (*install.unchanged, *((part.demand, part.epoch) for part in install.parts)):
                listed.setdefault(key, set()).add(node)
            for part in install.parts:
                if (part.demand, part.epoch) not in self._flows:
                    new.setdefault((part.demand, part.epoch), {})[node] = part
        # A node that is sent nothing goes on as before, so a flow ends only when its nodes are told so.
        ended = [key for key, (_, nodes) in self._flows.items() if key not in listed and nodes & installs.keys()]
        for key in ended:
            del self._flows[key]
        placed = {key: (self._flow(epoch, parts), set(parts)) for key, parts in new.items()}
        self._flows |= placed
        removed = sorted({demand for demand, _ in ended} - {demand for demand, _ in placed})
        slot, cycle = min(each.slot for each in installs.values()), lcm(*(f.cycle for f, _ in self._flows.values()))
        return Committed(epoch, slot, min(cycle, 2**62), tuple(flow for flow, _ in placed.values()), tuple(removed))

    def _flow(self, epoch: int, parts: dict[str, Part]) -> PackedFlow:
        part = next(iter(parts.values()))
        terms = self._terms_of(part.demand)
        if terms is None or {terms.src, terms.dst} != set(part.ends):
            raise _impossible(epoch, f"nobody has made a demand {part.demand!r} between {' and '.join(part.ends)}")
        try:
            return join(parts, terms.min_rate * self._slot)
        except NodeFlaw as flaw:
            where = f"in {flaw.node}'s part for {part.demand!r}, {flaw}"
            raise _impossible(epoch, f"{where}. Send every node its part before the first commit, or with it") from None


def _impossible(epoch: int, cause: str) -> ExternalError:
    return ExternalError(f"the outside controller's schedule for epoch {epoch} is impossible: {cause}")

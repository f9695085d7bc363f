"""Switching every node to a new epoch at one slot, in two phases.

1. `propose`: each live node is sent an Install with its own part of the new epoch, until it acknowledges it.
2. `settle`: when all have, or a tenth of a reconfiguration period before the epoch's first slot at the latest, the
   epoch is stored and becomes the current one. Each node is then sent a Commit, until it acknowledges that.

A node that does not answer cannot hold the others up for long. If it lies on the path of a standing flow that would
move, the epoch is given up once and planned again. Otherwise the others switch without it. Its handshakes for the
flows that changed then name the wrong epoch, so those links fail, until an Install that is marked as committed reaches
it. A node that has restarted catches up in the same way.
"""

from qnet.wire.codec import Outbox
from qnet.wire.events import Committed
from qnet.wire.messages import Commit, CommitAck, Install, InstallAck
from qnet.wire.timing import Timing

from .epoch import Epoch
from .registry import Registry
from .stored_state import StoredState


class Rollout:
    def __init__(
        self, current: Epoch, timing: Timing, term: int, registry: Registry, state: StoredState, outbox: Outbox
    ) -> None:
        self._timing, self._term, self._registry, self._state, self._outbox = timing, term, registry, state, outbox
        self.current = current
        self.proposed: Epoch | None = None
        self._last_number = dict(state.read("last_epoch", int)).get("", 0)
        self._runs: dict[str, int] = {}  # the epoch that each node is known to have committed
        self._unprepared: dict[str, int] = {}  # nodes without the proposed epoch: when to send it
        self._behind: dict[str, int] = {}  # nodes without the current epoch: when to send it
        self._prepared: set[str] = set()  # of those behind, the ones that only need the commit
        self._rejoin_slot: dict[str, int] = {}  # nodes that have restarted: the slot from which they take part
        self._put_off = False  # the last proposal was given up, so the next one will not be
        if current.number:
            flows = tuple(current.flows.values())
            outbox.record(Committed(current.number, current.slot, current.schedule.cycle, flows, restored=True))

    def next_number(self) -> int:
        """An epoch's number is never used again, even if the epoch is given up or the controller restarts."""
        self._last_number += 1
        self._state.put("last_epoch", "", self._last_number)
        return self._last_number

    def propose(self, epoch: Epoch) -> None:
        self.proposed = epoch
        self._unprepared = dict.fromkeys(self._registry.alive, 0)

    def on_install_ack(self, node: str, ack: InstallAck) -> None:
        if not ack.complete:
            self._runs.pop(node, None)
            self._prepared.discard(node)
        elif self.proposed and ack.epoch == self.proposed.number:
            self._unprepared.pop(node, None)

    def on_commit_ack(self, node: str, ack: CommitAck) -> None:
        self.node_runs(node, ack.epoch)

    def node_runs(self, node: str, epoch: int) -> None:
        runs = self._runs.get(node, 0)
        if epoch > runs:
            self._runs[node] = runs = epoch
        if runs >= self.current.number:
            self._behind.pop(node, None)
        else:
            self._behind.setdefault(node, 0)

    def node_restarted(self, node: str, boundary: int) -> None:
        self._runs.pop(node, None)
        self._prepared.discard(node)
        self._rejoin_slot[node] = boundary
        self.node_runs(node, 0)
        if self.proposed:
            self._unprepared[node] = 0

    def settle(self, now: int) -> bool | None:
        """Commit the proposed epoch (True) or give it up (False), once it is time to."""
        epoch = self.proposed
        if epoch is None:
            return None
        missing = {node for node in self._unprepared if self._registry.is_alive(node)}
        left = epoch.slot * self._timing.slot - now
        if missing and left > self._timing.period // 10:
            return None
        self.proposed = None
        # A standing flow that moves would lose pairs at a node that misses the switch: that is worth one more try.
        moved = (d for d, flow in epoch.flows.items() if flow.epoch == epoch.number and d in self.current.flows)
        if left <= 0 or (not self._put_off and any(missing & epoch.nodes_of(demand) for demand in moved)):
            self._put_off = True
            return False
        self._outbox.record(epoch.store(self._state, self.current))
        self.current, self._put_off = epoch, False
        self._behind = dict.fromkeys(self._registry.alive, 0)
        self._prepared = set(self._behind) - set(self._unprepared)
        self._rejoin_slot.clear()
        return True

    def send(self, now: int) -> bool:
        """Send what nodes still lack. Return whether any does."""
        if not self._behind and not self.proposed:
            return False
        for node in self._due(self._behind, now):
            if node in self._prepared:
                self._outbox.send(node, Commit(self._term, self.current.number))
            else:
                self._outbox.send(node, self._install(node, self.current))
        if self.proposed:
            for node in self._due(self._unprepared, now):
                self._outbox.send(node, self._install(node, self.proposed))
        return self.proposed is not None or any(map(self._registry.is_alive, self._behind))

    def _due(self, waiting: dict[str, int], now: int) -> list[str]:
        due = [node for node, at in waiting.items() if at <= now and self._registry.is_alive(node)]
        waiting.update(dict.fromkeys(due, now + self._timing.retry))
        return due

    def _install(self, node: str, epoch: Epoch) -> Install:
        # The node already has the parts that were placed in the epoch that it runs or earlier, so those are only named.
        runs, parts = self._runs.get(node, 0), [part for _, part in sorted(epoch.parts.get(node, {}).items())]
        return Install(
            term=self._term,
            epoch=epoch.number,
            follows=epoch.follows,
            slot=max(epoch.slot, self._rejoin_slot.get(node, 0)),
            parts=tuple(part for part in parts if part.epoch > runs),
            unchanged=tuple((part.demand, part.epoch) for part in parts if part.epoch <= runs),
            committed=epoch is self.current,
        )

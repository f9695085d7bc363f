"""Every demand that the controller has heard of, where each stands, and who has yet to be told."""

from collections.abc import Callable

from msgspec import Struct

from qnet.model import Demand
from qnet.model.demand import FINAL_STATUSES, Status
from qnet.model.endings import never_served
from qnet.wire.codec import Outbox
from qnet.wire.core import Refused
from qnet.wire.events import StatusChanged
from qnet.wire.messages import Counted, Decision, DecisionAck, Submit, Withdraw
from qnet.wire.timing import Timing, nanoseconds

from .stored_state import StoredState

_STATUS_ORDER = {"admitted": 0, "suspended": 1, "pending": 2}


class Entry(Struct):
    """One demand, and the controller's latest decision on it."""

    terms: Demand
    order: tuple[int, int] = (0, 0)  # of two demands that wait, the one with the lower order is served first
    applications: tuple[str, str] = ("", "")  # at the source and at the destination
    received: int = 0
    deadline: int | None = None  # until when it may wait for room
    status: Status = "pending"
    reason: str = ""
    fidelity: float = 0.0  # as promised; 0 if it was never admitted
    serial: int = 1  # rises with each decision, so that an end node can tell an old one
    delivered: int = 0  # of its count, as the destination last said; it is stored only with the next decision

    def stops_by(self, time: int) -> bool:
        return self.terms.stop is not None and nanoseconds(self.terms.stop) <= time

    def decision(self, term: int) -> Decision:
        return Decision(
            term=term,
            demand=self.terms.id,
            serial=self.serial,
            status=self.status,
            terms=self.terms,
            applications=self.applications,
            reason=self.reason,
            fidelity=self.fidelity,
            delivered=self.delivered,
        )


class DemandTable:
    """An entry stays when its demand is over, so that a late copy of its submission cannot bring it back."""

    def __init__(self, timing: Timing, term: int, state: StoredState, outbox: Outbox) -> None:
        self._timing, self._term, self._state, self._outbox = timing, term, state, outbox
        self._entries = dict(state.read("demand", Entry))
        self.open = {key: entry for key, entry in self._entries.items() if entry.status not in FINAL_STATUSES}
        self._unacknowledged: dict[tuple[str, str], int] = {}  # (demand, end node): when to send the decision
        for entry in self._entries.values():  # the last controller may have died between storing and telling
            self._announce(entry)
        self.changed = True

    def to_plan(self, begins: int) -> list[Entry]:
        """The demands for a schedule that begins at this time, in order. A new one that stops by then is left out."""
        entries = (e for e in self.open.values() if e.status != "pending" or not e.stops_by(begins))
        return sorted(entries, key=lambda e: (_STATUS_ORDER[e.status], e.order, e.terms.id))

    def on_submit(self, sender: str, submit: Submit, now: int) -> None:
        terms, known = submit.terms, self._entries.get(submit.demand)
        if terms.src != sender or (known and known.terms.src != sender):
            raise Refused("unexpected")
        if known is None or (known.status == "expired" and submit.serial >= known.serial):
            deadline = None if submit.wait is None else now + submit.wait
            entry = Entry(terms, submit.order, submit.applications, now, deadline, serial=known.serial if known else 0)
            self._entries[terms.id] = self.open[terms.id] = entry
            # One that was admitted before goes on waiting for the network, however long that takes.
            self._set(entry, "suspended" if known and known.fidelity else "pending", known.reason if known else "")
            entry.fidelity, entry.delivered = (known.fidelity, known.delivered) if known else (0.0, 0)
            self.changed = True
        else:
            self._unacknowledged[terms.id, sender] = 0

    def on_withdraw(self, sender: str, withdraw: Withdraw) -> None:
        entry = self._entries.get(withdraw.demand) or Entry(withdraw.terms)
        if sender not in (entry.terms.src, entry.terms.dst) or withdraw.status not in FINAL_STATUSES:
            raise Refused("unexpected")
        self._entries[withdraw.demand] = entry
        self.decide(entry, withdraw.status, withdraw.reason)
        self._unacknowledged[withdraw.demand, sender] = 0

    def on_counted(self, sender: str, counted: Counted) -> None:
        if (entry := self.open.get(counted.demand)) and sender == entry.terms.dst:
            entry.delivered = max(entry.delivered, counted.delivered)

    def on_ack(self, sender: str, ack: DecisionAck) -> None:
        if ack.demand in self._entries and ack.serial >= self._entries[ack.demand].serial:
            self._unacknowledged.pop((ack.demand, sender), None)

    def remind(self, node: str) -> None:
        """A node has restarted, and has forgotten its demands."""
        for entry in self.open.values():
            if node in (entry.terms.src, entry.terms.dst):
                self._unacknowledged[entry.terms.id, node] = 0

    def decide(self, entry: Entry, status: Status, reason: str = "", fidelity: float | None = None) -> None:
        fidelity = entry.fidelity if fidelity is None else fidelity
        if entry.status in FINAL_STATUSES or (entry.status, entry.reason, entry.fidelity) == (status, reason, fidelity):
            return
        if status in FINAL_STATUSES:
            self.changed |= entry.status != "pending"
            self.open.pop(entry.terms.id, None)
        entry.fidelity = fidelity
        self._set(entry, status, reason)

    def expire(self, now: int, dead_since: dict[str, int]) -> None:
        """End the demands whose time is up, and those of an end node that has gone."""
        gone = {name for name, since in dead_since.items() if now - since > self._timing.lease}
        for entry in list(self.open.values()):
            terms = entry.terms
            waits = entry.status == "pending"
            if entry.stops_by(now - self._timing.slot):
                if waits:
                    self.decide(entry, "rejected", never_served(terms, entry.reason))
                else:
                    self.decide(entry, "completed")
            # Without a reason it has yet to be planned for, which every demand is once, however short its wait.
            elif waits and entry.reason and entry.deadline is not None and entry.deadline <= now:
                self.decide(entry, "rejected", f"timeout: not admitted within {terms.max_wait:g} s ({entry.reason})")
            elif terms.src in gone or terms.dst in gone:
                self.decide(entry, "expired", f"timeout: {terms.src if terms.src in gone else terms.dst} has gone")

    def tell(self, now: int, is_alive: Callable[[str], bool]) -> bool:
        """Send the decisions that their end nodes have not acknowledged. Return whether there are any."""
        if not self._unacknowledged:
            return False
        reachable = [(key, due) for key, due in self._unacknowledged.items() if is_alive(key[1])]
        for (demand, node), due in reachable:
            if due <= now:
                self._outbox.send(node, self._entries[demand].decision(self._term))
                self._unacknowledged[demand, node] = now + self._timing.retry
        return bool(reachable)

    def _set(self, entry: Entry, status: Status, reason: str) -> None:
        entry.status, entry.reason = status, reason
        entry.serial += 1
        self._state.put("demand", entry.terms.id, entry)
        self._announce(entry)

    def _announce(self, entry: Entry) -> None:
        self._outbox.record(StatusChanged(entry.terms.id, entry.status, entry.reason))
        self._unacknowledged[entry.terms.id, entry.terms.src] = self._unacknowledged[
            entry.terms.id, entry.terms.dst
        ] = 0

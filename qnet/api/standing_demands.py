"""The demands that make the pairs of a program's sessions. One may stand on for the same session in the next round."""

import math
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import NamedTuple

from qnet.errors import DemandError, InputError
from qnet.model import Demand, Topology
from qnet.model.demand import FINAL_STATUSES, Status
from qnet.wire import messages as m

from .connection import Connection
from .pair_stream import demand_error

SessionKey = tuple[str, str]  # a session's peer and name


class SessionTerms(NamedTuple):
    """What the two ends of a session have agreed to ask for. The names are a demand's."""

    fidelity: float
    rate: float
    packet_size: int
    packet_window: float | None


@dataclass
class StandingDemand:
    terms: Demand
    status: Status = "pending"
    known_to_node: bool = False  # it has been requested or accepted at this end
    error: DemandError | None = None


class StandingDemands:
    """It requests or accepts each demand at the node, follows its status, and cancels it."""

    def __init__(self, connection: Connection, node: str, topology: Topology) -> None:
        self._connection, self._node, self._topology = connection, node, topology
        self._demands: dict[str, StandingDemand] = {}
        self._ended: set[str] = set()  # demands that this end has given up
        self._idle: dict[SessionKey, StandingDemand] = {}  # kept for the next round

    @property
    def lowest_rate(self) -> float:
        return min((demand.terms.min_rate for demand in self._demands.values()), default=math.inf)

    def knows(self, demand_id: str) -> bool:
        return demand_id in self._demands or demand_id in self._ended

    def kept_id(self, key: SessionKey) -> str:
        """The id of the demand that stands ready for a session, if one does."""
        return self._idle[key].terms.id if key in self._idle else ""

    def reuse(self, key: SessionKey, demand_id: str, asked: SessionTerms) -> StandingDemand | None:
        """The demand that was kept for a session, if it has this id and these terms. If it has others, it ends."""
        kept = self._idle.pop(key, None)
        if kept and kept.terms == replace(kept.terms, id=demand_id, **asked._asdict()):
            return kept
        if kept:
            self._end(kept)
        return None

    def request(
        self, demand_id: str, peer_node: str, asked: SessionTerms, in_use: Container[SessionKey]
    ) -> StandingDemand:
        """A new demand. It may need the slots of the kept ones, so those end unless their session is `in_use`."""
        source, destination = sorted((self._node, peer_node))
        hold = max(1e-6, *(self._topology.node[end].hardware.move_time for end in (source, destination)))
        terms = Demand(demand_id, source, destination, use="keep", hold=hold, **asked._asdict())
        try:
            m.PairRequest(demand_id, terms)
        except ValueError as error:
            raise InputError(str(error)) from None
        for key in [key for key in self._idle if key not in in_use]:
            self._end(self._idle.pop(key))
        demand = self._demands[demand_id] = StandingDemand(terms, known_to_node=source == self._node)
        self._ask_node(demand)
        return demand

    def release(self, key: SessionKey, demand: StandingDemand, *, keep: bool) -> None:
        """Its session has closed. With `keep`, a demand that is still sound stands on."""
        if keep and demand.status not in FINAL_STATUSES and not demand.error:
            self._idle[key] = demand
        else:
            self._end(demand)

    def end_idle(self) -> None:
        while self._idle:
            self._end(self._idle.popitem()[1])

    def repeat(self) -> None:
        """Ask a restarted node again for the demands that are not yet decided.

        Without a controller, that is all that stand: if the other end has restarted too, nobody else knows of them.
        """
        assert self._connection.info
        for demand in self._demands.values():
            if self._connection.info.settings.distributed and demand.status not in FINAL_STATUSES:
                demand.status = "pending"
            if demand.status == "pending":
                self._ask_node(demand)

    def on_incoming(self, incoming: m.Incoming) -> None:
        if demand := self._demands.get(incoming.demand):
            demand.known_to_node = True
            self._connection.post(self._node, m.Reply(incoming.demand, accept=True))

    def on_update(self, update: m.Update) -> StandingDemand | None:
        """Returns the demand if this is the first news that it was refused or has expired."""
        demand = self._demands.get(update.demand)
        if demand is None and update.demand in self._ended and update.status not in FINAL_STATUSES:
            self._connection.post(self._node, m.Cancel(update.demand))  # the node was away when it was cancelled
        if demand is None or demand.status in FINAL_STATUSES:
            return None
        if demand.status == "pending" != update.status:
            self._stop_listening(demand)
        demand.status = update.status
        if update.status in ("rejected", "expired") and not demand.error:
            demand.error = demand_error(update.status, update.reason)
            return demand
        return None

    def _ask_node(self, demand: StandingDemand) -> None:
        terms = demand.terms  # its id is its purpose too, so that only the peer's session accepts it
        message = m.PairRequest(terms.id, terms, terms.id) if terms.src == self._node else m.Listen(terms.id)
        self._connection.post(self._node, message)

    def _stop_listening(self, demand: StandingDemand) -> None:
        if demand.terms.dst == self._node:
            self._connection.post(self._node, m.Listen(demand.terms.id, on=False))

    def _end(self, demand: StandingDemand) -> None:
        del self._demands[demand.terms.id]
        self._ended.add(demand.terms.id)
        if demand.known_to_node and demand.status not in FINAL_STATUSES:
            self._connection.post(self._node, m.Cancel(demand.terms.id))
        if demand.status == "pending":
            self._stop_listening(demand)

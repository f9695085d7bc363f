"""With no controller, a demand's source decides where it stands, and finds it a path.

The source tells the destination with the same `Decision` that a controller would send, and repeats it every period. So
each end knows that the other is alive, and one that has restarted learns the demand again from the other.
"""

from dataclasses import dataclass
from itertools import pairwise

from msgspec.structs import replace

from qnet.model.demand import FINAL_STATUSES, Status
from qnet.wire.codec import Message
from qnet.wire.config import NodeConfig
from qnet.wire.events import Routed, StatusChanged
from qnet.wire.messages import Decision, DecisionAck, Submit, Withdraw
from qnet.wire.path_messages import Setup, SetupAck, Teardown
from qnet.wire.timing import NEVER, SECOND, nanoseconds

from ..agreement import Services
from ..policies.asap.policy import AsapPolicy
from .link_states import LinkStateTable
from .routes import Route, choose

_WORTH_A_CHANGE = 1.2  # a path that works is given up only for one that is this many times as fast


@dataclass(slots=True)
class _Served:
    """A demand of which this node is the source."""

    decision: Decision  # the latest
    deadline: int  # until when it waits for a first path
    heard: int  # when the destination last answered
    told: int = 0  # when the destination was last told, and the path refreshed
    route: Route | None = None
    setup: Setup | None = None
    states: tuple[int, ...] = ()  # the versions of its path's nodes, when it was last set up
    load: float = 1.0  # how many times as long as on an idle path its halves are taken to wait


class Demands:
    def __init__(self, config: NodeConfig, services: Services, table: LinkStateTable, policy: AsapPolicy) -> None:
        self._name, self._timing, self._table, self._policy = config.node.name, config.timing, table, policy
        self._agenda, self._reservations = services.agenda, services.reservations
        self._retries, self._outbox = services.retries, services.outbox
        self._open: dict[str, _Served] = {}
        self._over: dict[str, Decision] = {}
        self._incoming: dict[str, tuple[Decision, int]] = {}  # at the destination, the latest and when it came

    def from_own_node(self, message: Message) -> None:
        if isinstance(message, Withdraw):
            self.on_withdraw(self._name, message, self._agenda.time)
        elif isinstance(message, Submit) and message.demand not in self._open:
            now, terms = self._agenda.time, message.terms
            first = Decision(0, terms.id, message.serial, "pending", terms, message.applications)
            wait = self._timing.lease if message.wait is None else max(message.wait, self._timing.beat)
            self._open[terms.id] = served = _Served(first, now + wait, now)
            if terms.packet_size > 1 or terms.separation:
                self._decide(served, "rejected", 'packet: packets and a separation need control = "central"')
                return
            self._decide(served, "suspended" if self._over.pop(terms.id, None) else "pending")
            self._route(served, now)

    def on_withdraw(self, sender: str, withdraw: Withdraw, now: int) -> None:
        served = self._open.get(withdraw.demand)
        if withdraw.terms.src != self._name or withdraw.status not in FINAL_STATUSES:
            return
        if served and sender in (self._name, served.decision.terms.dst):
            self._decide(served, withdraw.status, withdraw.reason)
        elif sender != self._name:
            final = Decision(0, withdraw.demand, now, withdraw.status, withdraw.terms, ("", ""), withdraw.reason)
            self._outbox.send(sender, self._over.get(withdraw.demand, final))

    def on_decision(self, sender: str, decision: Decision, now: int) -> None:
        terms = decision.terms
        if (sender, self._name) == (terms.src, terms.dst):
            self._incoming[terms.id] = decision, now
            self._reservations.on_decision(decision)
        elif (sender, self._name) == (terms.dst, terms.src):  # a reminder, as this node has been silent
            if known := self._open[terms.id].decision if terms.id in self._open else self._over.get(terms.id):
                self._outbox.send(sender, known)
            elif terms.id not in self._reservations.by_id:
                self._reservations.on_decision(decision)

    def on_decision_ack(self, sender: str, ack: DecisionAck, now: int) -> None:
        served = self._open.get(ack.demand)
        decision = served.decision if served else self._over.get(ack.demand)
        if decision and sender == decision.terms.dst and ack.serial >= decision.serial:
            self._retries.cancel((Decision, ack.demand))
            if served:
                served.heard = now

    def on_setup_ack(self, sender: str, ack: SetupAck, now: int) -> None:
        served = self._open.get(ack.demand)
        if served and served.setup and (ack.epoch, sender) == (served.setup.epoch, served.setup.path[-1]):
            self._retries.cancel((Setup, ack.demand))
            if served.decision.status != "admitted":
                self._decide(served, "admitted")

    def network_changed(self, now: int) -> None:
        for served in list(self._open.values()):
            self._route(served, now)

    def beat(self, now: int) -> None:
        timing = self._timing
        for served in list(self._open.values()):
            if now - served.heard > timing.lease + timing.period:
                self._decide(served, "expired", f"timeout: {served.decision.terms.dst} has gone")
                continue
            load = self._policy.load(served.decision.demand, served.load)
            if served.route is None or load != served.load:
                served.load = load
                self._route(served, now, again=True)
            if now - served.told >= timing.period and served.decision.demand in self._open:
                self._tell(served, now)
        for demand, (decision, heard) in list(self._incoming.items()):
            source = self._table.states.get(decision.terms.src)
            if self._reservations.by_id[demand].last_slot is not None:
                del self._incoming[demand]
            elif now - heard > timing.lease + timing.period:
                reason = f"timeout: {decision.terms.src} has gone"
                self._outbox.record(StatusChanged(demand, "expired", reason))
                self._reservations.on_decision(
                    replace(decision, serial=decision.serial + 1, status="expired", reason=reason)
                )
            elif now - heard > timing.period + timing.silence or (source and source.boot > heard):
                self._outbox.send(decision.terms.src, decision)

    def _route(self, served: _Served, now: int, *, again: bool = False) -> None:
        """Find a path, or keep the one that it has. With `again`, that one's settings are chosen anew."""
        terms, states, adjacent = served.decision.terms, self._table.states, self._table.usable()
        nodes, old = {name: state.node for name, state in states.items()}, served.route
        best = choose(terms.src, terms.dst, terms.fidelity, nodes, adjacent, served.load)
        if old and all(b in adjacent[a] for a, b in pairwise(old.path)) and not (best and best.path == old.path):
            only = {
                name: {peer: link for peer, link in adjacent[name].items() if _adjoin(old.path, name, peer)}
                for name in old.path
            }
            same = choose(terms.src, terms.dst, terms.fidelity, nodes, only, served.load)
            if same and best and same.rate * _WORTH_A_CHANGE > best.rate:
                best = same
        if best is None or not best.rate:
            self._without_path(served, best, now)
        elif old is None or best.plan != old.plan or (again and best != old):
            self._set_up(served, best, [adjacent[a][b].delay for a, b in pairwise(best.path)], now)
        elif served.states != self._versions(best):  # one of its nodes may have restarted
            self._tell(served, now)

    def _without_path(self, served: _Served, best: Route | None, now: int) -> None:
        terms, status, outage = served.decision.terms, served.decision.status, self._table.outage()
        self._tear_down(served)
        if best:
            reason = (
                f"fidelity: the best found along {'–'.join(best.path)} is {best.fidelity:.3f}, not {terms.fidelity:g}; "
                "distributed control distils only on single links"
            )
        else:
            reason = f"no_path: none leads from {terms.src} to {terms.dst}"
        reason += f"; just now {outage}" if outage else ""
        settled = now - self._table.changed_at >= self._timing.retry
        if status == "pending" and ((settled and not outage) or now >= served.deadline):
            self._decide(served, "rejected", reason)
        elif status == "admitted" or (settled and reason != served.decision.reason):
            self._decide(served, "pending" if status == "pending" else "suspended", reason)

    def _set_up(self, served: _Served, route: Route, delays: list[float], now: int) -> None:
        terms, before = served.decision.terms, served.setup
        epoch = max(self._agenda.slot + 1, before.epoch + 1 if before else 0)  # so it also rises across a restart
        for node in before.path[1:] if before else ():
            if node not in route.path:
                self._outbox.send(node, Teardown(terms.id, epoch))
        served.route, served.deadline = route, NEVER
        served.setup = Setup(
            demand=terms.id,
            epoch=epoch,
            path=route.path,
            fidelity=terms.fidelity,
            fidelities=route.fidelities,
            pumps=route.pumps,
            delays=tuple(max(1, nanoseconds(delay)) for delay in delays),
            losses=route.losses,
            pair_time=nanoseconds(route.pair_time),
            cutoff=None if terms.cutoff is None else nanoseconds(terms.cutoff),
            hold=nanoseconds(terms.hold_time),
        )
        self._outbox.record(Routed(terms.id, epoch, route.path, route.fidelities, route.pumps))
        self._tell(served, now)

    def _tell(self, served: _Served, now: int) -> None:
        served.told, decision = now, served.decision
        self._retries.send((Decision, decision.demand), decision.terms.dst, decision)
        if served.setup and served.route:
            served.states = self._versions(served.route)
            self._retries.send((Setup, decision.demand), served.setup.path[1], served.setup)
            self._policy.install(
                served.setup, 0 if decision.terms.unlimited else round(SECOND / decision.terms.min_rate)
            )

    def _tear_down(self, served: _Served) -> None:
        if setup := served.setup:
            served.route = served.setup = None
            self._retries.cancel((Setup, setup.demand))
            self._outbox.record(Routed(setup.demand, setup.epoch))
            self._policy.remove(setup.demand, setup.epoch)
            for node in setup.path[1:]:
                self._outbox.send(node, Teardown(setup.demand, setup.epoch))

    def _decide(self, served: _Served, status: Status, reason: str = "") -> None:
        """Serials are times, so that they also rise across a restart."""
        before = served.decision
        serial = max(before.serial + 2, self._agenda.time)
        served.decision = decision = replace(before, serial=serial, status=status, reason=reason)
        if status in FINAL_STATUSES:
            self._tear_down(served)
            self._over[before.demand] = self._open.pop(before.demand).decision
        self._outbox.record(StatusChanged(before.demand, status, reason))
        self._retries.send((Decision, before.demand), before.terms.dst, decision)
        self._reservations.on_decision(decision)

    def _versions(self, route: Route) -> tuple[int, ...]:
        return tuple(self._table.states[name].version for name in route.path)


def _adjoin(path: tuple[str, ...], one: str, other: str) -> bool:
    return other in path and abs(path.index(one) - path.index(other)) == 1

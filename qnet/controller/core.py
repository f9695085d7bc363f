"""The controller as one state machine.

Once per reconfiguration period, if demands, the network or its downtime have changed, it hands a batch to the planner,
and rolls the schedule out for the coming boundary. It does not plan or store anything itself: its caller (see
service.py) runs the `job`, and stores the changes in `state` before it lets any message out.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from qnet.model.demand import Status
from qnet.model.scenario import BUS
from qnet.planning import Refusal
from qnet.wire import messages as m
from qnet.wire.codec import Message, Outbox
from qnet.wire.config import ControllerConfig
from qnet.wire.core import Refused
from qnet.wire.events import Noticed, PlanLate

from .demand_table import DemandTable, Entry
from .epoch import Epoch
from .maintenance import Downtime, MaintenanceCalendar, to_close
from .plan_job import PlanJob, Planned
from .registry import Registry
from .rollout import Rollout
from .stored_state import StoredState

OUTAGE_CLAUSE = "; just now "  # in a refusal's text, it comes before the nodes and links that are down
MAINTENANCE = "maintenance: "  # how the reason of a demand that waits for a downtime to end begins
CROWDING_CAUSES = ("capacity", "jitter")  # other demands may be in the way, so waiting may help


@dataclass
class _Batch:
    """The demands that are being planned together, and the network as it was when that began."""

    job: PlanJob
    entries: list[Entry]
    reports: dict[str, m.Register]
    outages: list[str]
    began: int
    planned: Planned | None = None


class ControllerCore:
    def __init__(self, config: ControllerConfig, term: int, stored: Mapping[str, bytes], now: int) -> None:
        self.outbox, self.state = outbox, state = Outbox(), StoredState(stored)
        self.job: PlanJob | None = None
        self._timing = timing = config.timing
        self._registry = Registry(timing, term, state, outbox, now)
        self._demands = DemandTable(timing, term, state, outbox)
        current = Epoch.restore(state, config.settings.slot)
        self._rollout = Rollout(current, timing, term, self._registry, state, outbox)
        self._calendar = MaintenanceCalendar(timing, config.settings.slot, current.closed)
        self._batch: _Batch | None = None
        self._lead = 0  # how much earlier to start planning, because plans came too late for their boundary
        self._overran = False  # the last plan came too late for its boundary
        self._recheck_at: int | None = None  # when a demand that waits for an outage to end runs out of time
        self._next_tick = now

    def receive(self, sender: str, message: Message, now: int) -> None:
        if type(message) is m.Heartbeat:  # by far the most frequent, and `match` is slow
            if self._registry.on_heartbeat(sender, message, now):
                self._rollout.node_runs(sender, message.epoch)
            return
        match message:
            case m.Register():
                if self._registry.on_register(sender, message, now):
                    self._demands.remind(sender)
                    self._rollout.node_restarted(sender, self._boundary(now + self._timing.retry))
            case m.Submit():
                self._demands.on_submit(sender, message, now)
            case m.Withdraw():
                self._demands.on_withdraw(sender, message)
            case m.Counted():
                self._demands.on_counted(sender, message)
            case m.DecisionAck():
                self._demands.on_ack(sender, message)
            case m.InstallAck():
                self._rollout.on_install_ack(sender, message)
            case m.CommitAck():
                self._rollout.on_commit_ack(sender, message)
            case m.CaughtUp() if sender == BUS:
                self._registry.caught_up = message.until
            case m.Announce() if sender == BUS:
                self._calendar.announce(message.maintenance)
            case _:
                raise Refused("unexpected")

    def planned(self, planned: Planned) -> None:
        """Take the result of the `job`."""
        if self._batch:
            self._batch.planned = planned

    def answer_heartbeats(self, now: int) -> None:
        """In place of `advance`, while a write to the store is under way. These answers promise nothing."""
        self._registry.answer_heartbeats(now)

    def advance(self, now: int) -> int:
        timing, registry = self._timing, self._registry
        if now - self._next_tick > timing.beat:
            registry.excuse(now)
        registry.answer_heartbeats(now)
        if now >= self._next_tick:
            # Ticks come a little after the nodes' heartbeats.
            lag = timing.beat // 5
            self._next_tick = ((now - lag) // timing.beat + 1) * timing.beat + lag
            if registry.check(now):
                self._next_tick = min(self._next_tick, now + timing.retry)
            self._demands.expire(now, registry.dead_since)
            self._start_batch(now)
        self._follow_batch(now)
        busy = self._rollout.send(now) | self._demands.tell(now, registry.is_alive)
        if busy or self._batch:
            self._next_tick = min(self._next_tick, now + (timing.planning if self._batch else timing.retry))
        return self._next_tick

    def _boundary(self, time: int) -> int:
        """The slot of the first reconfiguration boundary after this time."""
        return (time // self._timing.period + 1) * (self._timing.period // self._timing.slot)

    def _start_batch(self, now: int) -> None:
        period, current = self._timing.period, self._rollout.current
        recheck = self._recheck_at is not None and now >= self._recheck_at
        switch_slot = self._boundary(now + self._lead + period * 3 // 20)
        too_early = switch_slot * self._timing.slot - now > self._lead + period // 2 and not self._overran
        if self._batch or too_early or switch_slot <= current.slot:
            return
        reports, topology = self._registry.view()
        next_switch = switch_slot + period // self._timing.slot
        upcoming = self._calendar.upcoming(topology, switch_slot)
        closed = self._calendar.closed.intersection(upcoming)
        if upcoming:
            closed |= to_close(upcoming, current.schedule, switch_slot, next_switch)
        if not (self._registry.changed or self._demands.changed or recheck or closed != self._calendar.closed):
            return
        self._registry.changed = self._demands.changed = False
        self._recheck_at = None
        entries = self._demands.to_plan(switch_slot * self._timing.slot)
        if not entries and not current.flows:
            self._take_as_closed(closed)
        else:
            demands = tuple(entry.terms for entry in entries)
            self.job = PlanJob(
                topology=topology,
                demands=demands,
                previous=current.schedule,
                planned_on=current.topology,
                draining=current.draining,
                former_flows=current.former_flows,
                switch_slot=switch_slot,
                next_switch=next_switch,
                upcoming=tuple(upcoming),
                closed=closed,
            )
            self._batch = _Batch(self.job, entries, reports, outages=self._registry.outages(), began=now)

    def _follow_batch(self, now: int) -> None:
        batch, rollout = self._batch, self._rollout
        if batch is None or batch.planned is None or now < batch.began + self._timing.planning:
            return
        job, schedule = batch.job, batch.planned.plan.schedule
        if rollout.proposed:
            done = rollout.settle(now)
            if done is None:
                return
        elif not any(rollout.current.differences(schedule)):
            done = True
        elif job.switch_slot * self._timing.slot - now > self._timing.period // 10:
            number = rollout.next_number()
            rollout.propose(rollout.current.successor(batch.planned, number, job.switch_slot, batch.reports))
            self._lead, self._overran = 0, False
            return
        else:
            if self._timing.patience:
                allowed = job.switch_slot * self._timing.slot - self._timing.period // 10 - batch.began
                self.outbox.record(PlanLate(batch.began, allowed, now - batch.began))
            # The plan is too late. A second try has warm caches, so planning only starts earlier if that is late too.
            self._lead = (now - batch.began) * 3 // 2 if self._overran else 0
            self._overran, done = True, False
        self._batch = None
        if done:
            self._take_as_closed(batch.planned.closed)
            self._decide(batch, batch.planned, now)
        else:
            self._demands.changed = True

    def _take_as_closed(self, closed: frozenset[Downtime]) -> None:
        for downtime in sorted(closed ^ self._calendar.closed):
            what = "closed" if downtime in closed else "reopened"
            self.outbox.record(Noticed(what, downtime.about, downtime.described(self._rollout.current.schedule.slot)))
        self._calendar.closed = closed

    def _decide(self, batch: _Batch, planned: Planned, now: int) -> None:
        plan = planned.plan
        for entry in batch.entries:
            flow = plan.schedule.flows.get(entry.terms.id)
            if downtimes := planned.in_the_way.get(entry.terms.id):
                reason = MAINTENANCE + ", and ".join(each.described(plan.schedule.slot) for each in downtimes[:3])
                waits: Status = "rejected" if entry.terms.max_wait == 0 else "pending"
                self._demands.decide(entry, waits if entry.status == "pending" else "suspended", reason)
            elif flow is None:
                self._refuse(entry, plan.refusals[entry.terms.id], batch.outages, now)
            else:
                self._demands.decide(entry, "admitted", "", flow.fidelity)
                self._demands.changed |= self._demands.open.get(entry.terms.id) is not entry  # it ended meanwhile

    def _refuse(self, entry: Entry, refusal: Refusal, outages: list[str], now: int) -> None:
        absent_ends = [why for end in (entry.terms.src, entry.terms.dst) if (why := self._registry.absence(end))]
        outages = absent_ends or outages
        reason = str(refusal)
        if outages:
            reason += f"{OUTAGE_CLAUSE}{', '.join(outages[:3])}{', …' * (len(outages) > 3)}"
        patience_ends = entry.received + self._timing.lease
        if entry.status != "pending":
            self._demands.decide(entry, "suspended", reason)
        elif entry.deadline is not None and (outages or refusal.cause in CROWDING_CAUSES):
            self._demands.decide(entry, "pending" if entry.terms.max_wait else "rejected", reason)
        elif outages and now < patience_ends:
            self._demands.decide(entry, "pending", reason)
            self._recheck_at = min(patience_ends, self._recheck_at or patience_ends)
        else:
            self._demands.decide(entry, "rejected", reason)

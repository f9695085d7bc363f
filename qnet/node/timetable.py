"""The installed schedule: which instance starts when, and how one epoch gives way to the next.

An instance belongs to the epoch in which it starts, and runs to its end. A flow that a new epoch leaves alone is not
touched, so it goes on even at a node that misses the switch.
"""

from bisect import bisect_left
from collections.abc import Container
from dataclasses import dataclass
from itertools import pairwise

from qnet.wire.causes import FailureCause
from qnet.wire.codec import Outbox
from qnet.wire.events import Overrun, Switched
from qnet.wire.messages import Install
from qnet.wire.parts import Part, ProtocolPart
from qnet.wire.timing import Timing

from .agenda import OPERATE, Agenda
from .executor import Executor
from .policies.base import ScheduledPolicy


@dataclass(slots=True)
class _InstalledPart:
    """A part of a flow, with the slots in which its instances may start."""

    part: Part
    since: int
    until: int | None = None  # instances that start from here on belong to a later epoch


@dataclass(slots=True)
class _Series:
    """The instances of one protocol, numbered from slot 0. Only the next one is on the agenda."""

    running: _InstalledPart
    protocol: ProtocolPart
    policy: ScheduledPolicy
    starts: list[int]
    gaps: list[int]  # for each start, the nanoseconds since the one before
    lead: int  # slots from an instance's start to this node's first step
    number: int = 0

    def next_slot(self) -> int:
        """The slot in which the next instance starts."""
        number, count = self.number, len(self.starts)
        return number // count * self.running.part.cycle + self.starts[number % count]

    def skip_to(self, slot: int) -> None:
        cycles, phase = divmod(slot, self.running.part.cycle)
        self.number = max(self.number, cycles * len(self.starts) + bisect_left(self.starts, phase))


class Timetable:
    def __init__(
        self, agenda: Agenda, executor: Executor, policies: list[ScheduledPolicy], timing: Timing, outbox: Outbox
    ) -> None:
        self._agenda, self._policies, self._outbox = agenda, policies, outbox
        self._executor = executor
        self._slot, self._patience = timing.slot, timing.patience // timing.slot
        self._running: dict[tuple[str, int], _InstalledPart] = {}
        self._retired: list[_InstalledPart] = []
        self._prepared: tuple[Install, list[Part]] | None = None
        self.epoch = 0

    def prepare(self, install: Install) -> bool:
        """Hold an epoch until it is committed. Return False when it builds on a part that this node lacks."""
        if any(key not in self._running for key in install.unchanged):
            return False
        for policy in self._policies:
            policy.expect(install.parts)
        if install.committed or self._prepared is None or self._prepared[0].epoch <= install.epoch:
            self._prepared = install, [*install.parts, *(self._running[key].part for key in install.unchanged)]
        return True

    def commit(self, epoch: int) -> bool:
        """Return whether the node now has this epoch, or a later one."""
        if epoch <= self.epoch:
            return True
        if self._prepared is None or self._prepared[0].epoch != epoch:
            return False
        (install, parts), self._prepared = self._prepared, None
        # After a missed epoch nobody has planned around this node's old instances, so they all end now.
        until = install.slot if install.follows == self.epoch else -1
        before, self._running = self._running, {}
        for part in parts:
            key = part.demand, part.epoch
            self._running[key] = before.pop(key) if key in before else self._enter(_InstalledPart(part, install.slot))
        for retired in before.values():
            retired.until = until
        self._retired = [each for each in (*self._retired, *before.values()) if self._may_work(each)]
        for policy in self._policies:
            policy.abandon(FailureCause.EPOCH, lambda part, slot: (part.demand, part.epoch) in before and slot >= until)
        self.epoch = epoch
        self._outbox.record(Switched(epoch, install.slot))
        return True

    def claim(self, time: int, duration: int, giving_way: Container[str]) -> int | None:
        """Take the node for a program's gate and return `time`, or return when to ask again. None if no gap will come.

        Only the demands in `giving_way` lose instances to it.
        """
        others = [each for each in (*self._running.values(), *self._retired) if each.part.demand not in giving_way]
        last = time + 2 * self._slot * max((each.part.cycle for each in others), default=0)
        start = time
        while (later := max((self._reserved_until(each, start, duration) for each in others), default=0)) > start:
            if later > last:
                return None
            start = later
        for policy in self._policies:
            if start == time:
                start = policy.make_way(time)
        if start == time:
            self._executor.busy_until = time + duration
        return start

    def _reserved_until(self, installed: _InstalledPart, time: int, duration: int) -> int:
        """The end of the part's latest reservation that overlaps this time span, or 0."""
        part, first, end, latest = installed.part, time // self._slot, -(-(time + duration) // self._slot), 0
        for protocol, starts in part.instances:
            for begins, ends in self._policy(protocol).reserved(protocol):
                bound = end - begins if installed.until is None else min(end - begins, installed.until)
                instance = max(bound - 1 - (bound - 1 - start) % part.cycle for start in starts)
                if instance >= max(installed.since, part.first_slot) and instance + ends > first:
                    latest = max(latest, instance + ends)
        return latest * self._slot

    def realign(self) -> None:
        """The clock was set back: end what is under way, and look again for what starts next."""
        for policy in self._policies:
            policy.abandon(FailureCause.CLOCK, lambda part, slot: True)
            policy.forget(set_back=True)
        self._agenda.forget(self._start)
        for running in self._running.values():
            self._enter(running)

    def _policy(self, protocol: ProtocolPart) -> ScheduledPolicy:
        return next(policy for policy in self._policies if policy.runs(protocol))

    def _may_work(self, retired: _InstalledPart) -> bool:
        """Whether an instance of a part that an epoch has ended may be under way, or yet to come."""
        spans = (end for protocol, _ in retired.part.instances for _, end in self._policy(protocol).reserved(protocol))
        return (retired.until or 0) + max(spans, default=0) > self._agenda.slot

    def _enter(self, running: _InstalledPart) -> _InstalledPart:
        part = running.part
        for protocol, starts in part.instances:
            policy = self._policy(protocol)
            slots = sorted(starts)
            gaps = [(b - a) * self._slot for a, b in pairwise([slots[-1] - part.cycle, *slots])]
            series = _Series(running, protocol, policy, slots, gaps, protocol.steps[0].start)
            series.skip_to(max(running.since, part.first_slot, self._agenda.slot + 1 - series.lead))
            self._agenda.add((series.next_slot() + series.lead) * self._slot, OPERATE, self._start, series)
        return running

    def _start(self, time: int, series: _Series) -> None:
        running, slot = series.running, time // self._slot
        first_slot = slot - series.lead
        if running.until is not None and first_slot >= running.until:
            return
        series.number += 1
        if self._agenda.slot - self._patience > slot:  # after a long freeze, what is over is skipped at once
            following, missed_from = series.number, series.next_slot()
            series.skip_to(self._agenda.slot - self._patience - series.lead)
            if series.number > following:
                operations = (series.number - following) * len(series.protocol.steps)
                self._outbox.record(Overrun(running.part.demand, missed_from, operations))
            then = (series.next_slot() + series.lead) * self._slot
        else:
            then = time + series.gaps[series.number % len(series.gaps)]
        self._agenda.add(then, OPERATE, self._start, series)
        series.policy.begin(running.part, series.protocol, first_slot)

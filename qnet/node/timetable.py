"""The installed schedule: which instance starts when, and how one epoch gives way to the next.

An instance belongs to the epoch in which it starts, and runs to its end. A flow that a new epoch leaves alone is not
touched, so it goes on even at a node that misses the switch.
"""

from dataclasses import dataclass

from qnet.bus.events import Overrun, Switched
from qnet.bus.messages import Install
from qnet.bus.parts import Part, Program
from qnet.bus.timing import Timing
from qnet.bus.typed import Outbox

from .agenda import OPERATE, Agenda
from .network import NetworkLayer


@dataclass(slots=True)
class _Running:
    part: Part
    since: int
    until: int | None = None  # instances that start from here on belong to a later epoch


class Timetable:
    def __init__(self, agenda: Agenda, network: NetworkLayer, timing: Timing, outbox: Outbox) -> None:
        self._agenda, self._network, self._outbox = agenda, network, outbox
        self._patience = timing.patience // timing.slot
        self._running: dict[tuple[str, int], _Running] = {}
        self._prepared: tuple[Install, list[Part]] | None = None
        self.epoch = 0

    def prepare(self, install: Install) -> bool:
        """Hold an epoch until it is committed. Return False when it builds on a part that this node lacks."""
        if any(key not in self._running for key in install.unchanged):
            return False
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
            self._running[key] = before.pop(key) if key in before else self._enter(_Running(part, install.slot))
        for retired in before.values():
            retired.until = until
        self._network.abandon("epoch", lambda i: (i.demand, i.epoch) in before and i.pair >= until)
        self.epoch = epoch
        self._outbox.record(Switched(epoch, install.slot))
        return True

    def realign(self) -> None:
        """The clock was set back: look again for what starts next."""
        self._agenda.forget(self._start)
        for running in self._running.values():
            self._enter(running)

    def _enter(self, running: _Running) -> _Running:
        part = running.part
        for program, starts in part.instances:
            lead = program.steps[0].start
            earliest = max(running.since, part.first_slot, self._agenda.slot + 1 - lead)
            for start in starts:
                pair = earliest + (start - earliest) % part.cycle
                self._agenda.add(pair + lead, OPERATE, self._start, (running, program))
        return running

    def _start(self, slot: int, subject: tuple[_Running, Program]) -> None:
        running, program = subject
        part, pair = running.part, slot - program.steps[0].start
        if running.until is not None and pair >= running.until:
            return
        # After a long freeze, whole cycles are skipped at once.
        cycles = max(1, (self._agenda.slot - self._patience - slot) // part.cycle)
        if cycles > 1:
            self._outbox.record(Overrun(part.demand, pair + part.cycle, (cycles - 1) * len(program.steps)))
        self._agenda.add(slot + cycles * part.cycle, OPERATE, self._start, subject)
        self._network.begin(part, program, pair)

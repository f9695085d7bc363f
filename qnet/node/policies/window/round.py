"""When one node's links and gates may start, in one round of an adaptive window.

A step may start when the node's earlier steps on the same qubits have ended, or all its earlier steps if it does one
thing at a time. A gate then runs at once. A link needs both of its ends:

1. An end that is ready says so, with `Ready`.
2. Once it is ready and has heard that the other end is, it sends `Attempting` with its start. That is no earlier than
   its own word can have reached the other end. `Attempting` also means ready, so the later end sends only that.
3. Attempts count from the later of the two starts, and go on until the station heralds.

Every time here is emulated: it comes from the window's start, the device's answers and the times in messages, never
from when the process happened to run.
"""

from typing import TYPE_CHECKING

from msgspec import Struct, field

from qnet.wire.causes import FailureCause
from qnet.wire.operations import Done
from qnet.wire.parts import Step
from qnet.wire.round_messages import Attempting, Ready, RoundMessage, RoundReport, Wait
from qnet.wire.timing import NEVER, SECOND

from ...executor import Execution
from ...network import Verdict

if TYPE_CHECKING:
    from .policy import OpenWindow


class _Rendezvous(Struct, gc=False):
    """How far the two ends of one link have come."""

    step: Step
    ready: int | None = None  # when this end became so
    heard: bool = False  # the other end is ready
    ours: Attempting | None = None
    theirs: Attempting | None = None
    setting: int = 0
    start: int | None = None  # of the attempts, once both ends' starts are known
    herald: int = NEVER


class Round(Execution, kw_only=True):
    """An execution whose operations have an order but no slots."""

    window: "OpenWindow"
    timed: bool = True
    start: int = 0
    time: int = 0  # of the latest thing that has happened in it
    busy_until: int = 0  # a gate that has begun runs to its end
    left: int = 0  # steps that have not ended
    begun: bool = False  # its first steps have been started
    first: int | None = None  # the time of its first herald
    settled: bool = False  # the end nodes' entanglement managers know what came of it
    verdict: Verdict | None = None  # only the leader has one
    report: RoundReport | None = None  # the latest that this node has sent
    lag: int = 0  # the longest that one of its messages was late
    timed_from: int = NEVER  # the herald from which the cutoff's timer runs
    _last: int = 0  # the time of its latest herald, or of the start of its latest gate
    _ended: list[int] = field(default_factory=list)
    _links: dict[int, _Rendezvous] = field(default_factory=dict)  # by operation
    _waits: list[Wait] = field(default_factory=list)

    def start_steps(self, after: int | None) -> None:
        """Start the steps that waited for this one to end; with None, those that wait for no other."""
        for step in self.protocol.followers[after]:
            if self.over:
                return
            if len(step.after) < 2 or all(op in self._ended for op in step.after):
                self._become_ready(step) if step.kind == "link" else self._gate(step)

    def hear(self, sender: str, message: Ready | Attempting) -> None:
        """Take a neighbour's word about a link."""
        link = self._links.get(message.op)
        if link is None:
            step = self.protocol.links.get(message.op)
            if step is None:
                return
            link = self._links[message.op] = _Rendezvous(step)
        if sender == link.step.peer and link.theirs is None:
            link.heard = True
            if type(message) is Attempting:
                link.theirs = message
            if link.ready is not None:
                self._meet(link, link.ready)

    def is_news(self, message: Ready | Attempting) -> bool:
        link = self._links.get(message.op)
        return link is None or not link.heard or (link.theirs is None and type(message) is Attempting)

    def said(self, op: int) -> Attempting | None:
        return self._links[op].ours if op in self._links else None

    def unanswered(self) -> list[tuple[str, RoundMessage]]:
        """The messages to which this node still awaits a reply, each with its receiver."""
        messages: list[tuple[str, RoundMessage]] = [(self.window.leader, self.report)] if self.report else []
        for op, link in () if self.over else self._links.items():
            if link.ready is not None and link.theirs is None:
                ready = Ready(demand=self.demand, pair=self.pair, epoch=self.epoch, time=link.ready, op=op)
                messages.append((link.step.peer, link.ours or ready))
        return messages

    def step_done(self, step: Step, done: Done) -> RoundReport | None:
        """Note that a step has ended, and return the report that is then due."""
        if step.kind == "link":
            assert done.outcome is not None
            herald = self._links[step.op].herald = done.outcome
            if self.first is None or herald < self.first:
                self.first = herald
            if herald > self._last:
                self._last = herald
        self._ended.append(step.op)
        self.left -= 1
        if self.left:
            if step.kind == "link" or not self.window.rules.distills:  # a failed distillation ends the round early
                return None
            waits: tuple[Wait, ...] = ()
        else:
            if ending := self.protocol.ending:
                self._note_wait(ending.qubit)
            waits = tuple(self._waits)
        return RoundReport(
            demand=self.demand,
            pair=self.pair,
            epoch=self.epoch,
            time=self.time,
            results=tuple(self.results),
            first=self.first,
            last=self._last,
            waits=waits,
            lag=self.lag,
        )

    def _become_ready(self, step: Step) -> None:
        link = self._links.get(step.op)
        if link is None:
            link = self._links[step.op] = _Rendezvous(step)
        link.ready = time = self.time
        if link.heard:
            self._meet(link, time)
        elif type(setting := self.window.link.settings[step.peer, step.fidelity]) is tuple:
            self.window.say(
                step.peer, Ready(demand=self.demand, pair=self.pair, epoch=self.epoch, time=time, op=step.op)
            )
        else:
            self.supervisor.fail(self, step.op, setting, time)  # type: ignore[arg-type]

    def _meet(self, link: _Rendezvous, ready: int) -> None:
        """Both ends are ready. Say when this one starts, and attempt once the other has said so too."""
        step, window, ours, theirs = link.step, self.window, link.ours, link.theirs
        if ours is None:
            setting = window.link.settings[step.peer, step.fidelity]
            if type(setting) is not tuple:
                return self.supervisor.fail(self, step.op, setting, self.time)  # type: ignore[arg-type]
            earliest = ready + window.rules.delay_to[step.peer]
            link.setting = setting[0]
            link.ours = ours = Attempting(
                demand=self.demand,
                pair=self.pair,
                epoch=self.epoch,
                time=self.time,
                op=step.op,
                start=earliest if earliest > self.time else self.time,
                fidelity=setting[1],
                phase=window.link.phase,
            )
            window.say(step.peer, ours)
        if theirs is None:
            return None
        if (theirs.fidelity != ours.fidelity or theirs.phase != ours.phase) and (
            cause := window.link.mismatch(ours, theirs)
        ):
            return self.supervisor.fail(self, step.op, cause, self.time)
        start = ours.start if ours.start > theirs.start else theirs.start
        if start < window.closes:
            link.start = start
            window.executor.attempt(self, step, link.setting, self.time, (start, window.closes))
        return None

    def _gate(self, step: Step) -> None:
        time, window = self.time, self.window
        end = time + window.policy.gate_time[step.kind]
        if end >= window.closes:
            return
        self._note_wait(step.qubits[0])
        self._note_wait(step.qubits[1])
        if not window.executor.gate(self, step, time, (time, end)):
            self.supervisor.fail(self, step.op, FailureCause.EMPTY, time)
            return
        self._last = time
        if end > self.busy_until:
            self.busy_until = end

    def _note_wait(self, qubit: str) -> None:
        """Note how long this qubit has held its half, and how many attempts the node has made meanwhile."""
        window, until = self.window, self.time
        occupant = window.executor.qubits.get(qubit)
        if occupant is None or occupant.since > until:
            return
        since = occupant.since
        stored, attempts = qubit in window.policy.storage, self.attempts_since(since)
        self._waits.append(Wait(occupant.op, stored, (until - since) / SECOND, attempts))

    def attempts_since(self, since: int) -> float:
        """How many link attempts the node has made in this round, from that time until now."""
        until, attempts = self.time, 0.0
        for link in self._links.values():
            if link.ours and link.herald > since:  # until the other end's start is known, ours is the worst case
                preparation, each = self.window.link.pace[link.step.peer]
                start = (link.ours.start if link.start is None else link.start) + preparation
                overlap = (until if until < link.herald else link.herald) - (since if since > start else start)
                if overlap > 0:
                    attempts += overlap / SECOND / each
        return attempts

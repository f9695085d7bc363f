"""Fixed slots: every operation starts on time, and waits for no message.

As a link starts, its ends exchange a handshake. After its last gate, and once the handshakes have confirmed its links,
a node sends its results to both ends. An end that has every result decides on the pair. So a slow message delays a
pair, a lost one fails it, and neither changes what happens to a qubit. Messages name instances and never qubits, so one
that comes late cannot touch a qubit that is in use again.
"""

from collections.abc import Callable
from heapq import heappush
from typing import Any

from msgspec import field

from qnet.wire.causes import DiscardCause, FailureCause
from qnet.wire.core import Refused
from qnet.wire.messages import Failure, Handshake, Outcome
from qnet.wire.operations import Done
from qnet.wire.parts import Part, ProtocolPart, Step

from ..agenda import FREE, OPERATE
from ..executor import NO_OPERATION, Execution
from ..network import DistillationFailed, correction, swaps_correction
from .base import Layers, ScheduledPolicy, Selection

# What has come for an instance: handshakes by sender and operation, outcomes by sender, and the first failure by None.
_Mail = dict[tuple[str, int] | str | None, Any]


class _Instance(Execution):
    mail: _Mail = field(default_factory=dict)
    # The links that await the peer's handshake, each with our own.
    unconfirmed: list[tuple[Step, Handshake]] = field(default_factory=list)
    next_step: int = 0
    deadline: int = 0  # the slot until which it waits for a message
    backoff: int = 1  # slots until the next look for that message
    reported: bool = False
    fate: str = "over"  # or "delivered" or "timed_out"


class SlotPolicy(ScheduledPolicy):
    def __init__(self, layers: Layers) -> None:
        super().__init__(layers)
        node = layers.config.node
        self._patience = self._timing.patience // self._slot
        self._wait = max(2, self._timing.outcome_wait // self._slot)
        self._may_calibrate = bool(node.calibration or node.hardware.device)
        self._open, self._pending = layers.executor.open, layers.outbox.pending
        self._mail: dict[tuple[str, int], _Mail] = {}  # for open instances, and those that have yet to begin here
        self._past: dict[tuple[str, int], str] = {}  # each finished instance's fate
        self._working_until = 0  # the slot after the last of any operation that has begun
        self._remembered, self._swept = 2 * self._wait, 0  # in slots
        self.handlers = {Handshake: self._on_handshake, Outcome: self._on_outcome, Failure: self._on_failure}

    def runs(self, protocol: ProtocolPart) -> bool:
        return protocol.rounds is None

    def begin(self, part: Part, protocol: ProtocolPart, slot: int) -> None:
        ending, key = protocol.ending, (part.demand, slot)
        if key in self._past or key in self._open:
            return
        if ending is not None and not self._entanglement.wants(part.demand, slot + ending.ready):
            return
        self._open[key] = instance = _Instance(self, part, protocol, part.demand, slot, part.epoch)
        instance.mail = self._mail.setdefault(key, instance.mail)
        self._operate((slot + protocol.steps[0].start) * self._slot, instance)

    def abandon(self, cause: FailureCause, which: Selection) -> None:
        for instance in list(self._open.values()):
            if isinstance(instance, _Instance) and which(instance.part, instance.pair):
                self._expire(self._agenda.time, instance, cause)

    def reserved(self, protocol: ProtocolPart) -> list[tuple[int, int]]:
        return [(step.start, step.end) for step in protocol.steps]

    def make_way(self, time: int) -> int:
        return max(time, self._working_until * self._slot)

    def step_done(self, instance: _Instance, step: Step, done: Done) -> None:
        if instance.results and not instance.running and instance.next_step == len(instance.protocol.steps):
            self._report(done.time, instance)

    def fail(self, instance: _Instance, op: int, cause: FailureCause, time: int) -> None:
        self._give_up(
            instance, Failure(instance.demand, instance.pair, self._name, op, cause), instance.part.ends, time
        )

    # Operations

    def _operate(self, time: int, instance: _Instance) -> None:
        agenda, executor, pair = self._agenda, self._executor, instance.pair
        unusual = agenda.time != time or None in instance.mail or instance.late or executor.sitting_out
        if unusual and not self._goes_on(time, instance):
            return None
        step, following = instance.protocol.sequence[instance.next_step]
        if self._may_calibrate and self._device.calibrating(pair + step.start, pair + step.end):
            return self.fail(instance, step.op, FailureCause.CALIBRATION, time)
        if time < executor.busy_until:
            return self.fail(instance, step.op, FailureCause.BUSY, time)
        if following is not None:
            then = (pair + following) * self._slot
            heappush(agenda.entries, (then, OPERATE, next(agenda.order), self._operate, instance, instance))
        elif (ending := instance.protocol.ending) is not None:
            then, instance.deadline = (pair + ending.ready) * self._slot, pair + ending.ready + self._wait
            heappush(agenda.entries, (then, FREE, next(agenda.order), self._read_out, instance, instance))
        else:
            then, instance.deadline = time, pair + step.start + self._wait
        if step.kind == "link":
            link = self._link
            setting = link.settings[step.peer, step.fidelity]
            if type(setting) is not tuple:
                return self.fail(instance, step.op, setting, time)  # type: ignore[arg-type]
            executor.attempt(instance, step, setting[0], time, None, then)
            ours = Handshake(instance.demand, pair, instance.epoch, step.op, setting[1], link.phase)
            self._pending.append((step.peer, ours, 0))
            instance.unconfirmed.append((step, ours))
        elif not executor.gate(instance, step, time, None):
            return self.fail(instance, step.op, FailureCause.EMPTY, time)
        if pair + step.end > self._working_until:
            self._working_until = pair + step.end
        instance.next_step += 1
        return None

    def _goes_on(self, time: int, instance: _Instance) -> bool:
        """Whether the instance continues. It fails here if the node cannot do what is due at this time."""
        if None in instance.mail:
            self._give_up(instance, instance.mail[None], (), time)
            return False
        lag = self._agenda.slot - time // self._slot
        instance.late, left = lag > 0, len(instance.protocol.steps) - instance.next_step
        if cause := self._executor.obstacle(instance, lag, self._patience, left):
            self.fail(instance, NO_OPERATION, cause, time)
        return cause is None

    def _read_out(self, time: int, instance: _Instance) -> None:
        ending = instance.protocol.ending
        unusual = None in instance.mail or self._agenda.time != time or instance.late or self._executor.sitting_out
        if ending is None or (unusual and not self._goes_on(time, instance)):
            return
        if instance.running:
            self.fail(instance, next(iter(instance.running)), FailureCause.EMPTY, time)
            return
        instance.ready_slot, instance.expires = instance.pair + ending.ready, (instance.pair + ending.span) * self._slot
        instance.qubit = ending.qubit
        self._entanglement.read_out(instance, time)
        if instance.kept:
            self._agenda.add(instance.expires, FREE, self._expire, instance)
        self._decide(time, instance)

    # Results

    def _report(self, time: int, instance: _Instance) -> None:
        """Send the results to the ends, once the links are confirmed."""
        if instance.reported or not self._confirmed(time, instance, self._report):
            return
        instance.reported = True
        outcome = Outcome(instance.demand, instance.pair, instance.epoch, tuple(instance.results))
        for end in instance.part.ends:
            if end != self._name:
                self._pending.append((end, outcome, 0))
        if instance.protocol.ending is None:
            instance.over = True
            self._close(instance)

    def _decide(self, time: int, instance: _Instance) -> None:
        ending = instance.protocol.ending
        if ending is None or not self._confirmed(time, instance, self._decide):
            return None
        if instance.results:
            self._report(time, instance)
        reported: list[Any] = [instance.results]
        for reporter in ending.reporters:
            outcome = instance.mail.get(reporter)
            if outcome is None:
                return self._look_again(time, instance, self._decide, reporter, NO_OPERATION)
            if outcome.epoch != instance.epoch:
                return self.fail(instance, NO_OPERATION, FailureCause.EPOCH, time)
            reported.append(outcome.results)
        try:
            gates = ending.gates
            pauli = correction(instance, gates, reported, self._seed) if ending.distills else swaps_correction(reported)
        except DistillationFailed as failed:  # the other end has the same outcomes, so it is not told
            failure = Failure(instance.demand, instance.pair, self._name, failed.op, FailureCause.DISTILL)
            return self._give_up(instance, failure, (), time)
        instance.over, instance.fate = True, "delivered"
        self._entanglement.deliver(instance, pauli)
        if not instance.kept:
            self._close(instance)
        return None

    def _confirmed(self, time: int, instance: _Instance, then: Callable[[int, _Instance], None]) -> bool:
        """Whether the peers' handshakes match all the instance's links. If one has yet to come, `then` tries later."""
        mail, unconfirmed = instance.mail, instance.unconfirmed
        if None in mail:
            self._give_up(instance, mail[None], (), time)
            return False
        if self._agenda.slot > instance.deadline + self._patience:
            self.fail(instance, NO_OPERATION, FailureCause.LATE, time)
            return False
        silent = None
        for step, ours in unconfirmed:
            theirs = mail.get((step.peer, step.op))
            if theirs is None:
                silent = silent or step
            elif theirs != ours and (cause := self._link.mismatch(ours, theirs)):
                self.fail(instance, step.op, cause, time)
                return False
        if silent:
            self._look_again(time, instance, then, silent.peer, silent.op)
            return False
        unconfirmed.clear()
        return True

    def _look_again(
        self, time: int, instance: _Instance, then: Callable[[int, _Instance], None], silent: str, op: int
    ) -> None:
        """These messages wake nobody, which keeps runs fast. So the node looks for them, less and less often."""
        slot = self._agenda.slot
        if slot >= instance.deadline:
            instance.fate = "timed_out"
            failure = Failure(instance.demand, instance.pair, silent, op, FailureCause.SILENCE)
            self._give_up(instance, failure, instance.part.ends, time)
        else:
            self._agenda.add(
                min(instance.deadline, slot + instance.backoff) * self._slot, FREE, then, instance, instance
            )
            instance.backoff += 1 + instance.backoff // 2

    def _expire(self, time: int, instance: _Instance, cause: FailureCause = FailureCause.EXPIRED) -> None:
        """End an instance whose time is up, and free its qubits."""
        if not instance.over:
            self.fail(instance, NO_OPERATION, cause, time)
        elif instance.kept:
            self._entanglement.expire(instance)
        self._close(instance)

    def _give_up(self, instance: _Instance, failure: Failure, tell: tuple[str, ...], time: int) -> None:
        """Free the qubits. Neighbours whose link is still to come are told too, so that they free theirs."""
        self._executor.stop(instance, time)
        self._close(instance)
        for step in instance.protocol.steps[instance.next_step :]:
            if step.kind == "link" and step.peer not in tell:
                tell += (step.peer,)
        for node in tell:
            if node != self._name:
                self._outbox.send(node, failure)
        if instance.protocol.ending:
            self._entanglement.fail(instance, failure)

    # Mail, which may come before the instance begins here, or after it has ended

    def _on_handshake(self, sender: str, handshake: Handshake, time: int) -> None:
        key = handshake.demand, handshake.pair
        (self._mail[key] if key in self._mail else self._new_mail(key))[sender, handshake.op] = handshake

    def _on_outcome(self, sender: str, outcome: Outcome, time: int) -> None:
        key = outcome.demand, outcome.pair
        (self._mail[key] if key in self._mail else self._new_mail(key))[sender] = outcome

    def _on_failure(self, sender: str, failure: Failure, time: int) -> None:
        key = failure.demand, failure.pair
        (self._mail[key] if key in self._mail else self._new_mail(key)).setdefault(None, failure)

    def _new_mail(self, key: tuple[str, int]) -> _Mail:
        fate = self._past.get(key)
        if fate == "timed_out" or abs(key[1] - self._agenda.slot) > self._remembered:
            raise Refused(DiscardCause.LATE)
        return {} if fate else self._mail.setdefault(key, {})

    def _close(self, instance: _Instance) -> None:
        key = instance.demand, instance.pair
        if self._open.get(key) is instance:
            del self._open[key], self._mail[key]
            self._past[key] = instance.fate

    def expect(self, parts: tuple[Part, ...]) -> None:
        """Remember instances for long enough: a message may arrive a whole protocol's length before it is used."""
        for protocol in (protocol for part in parts for protocol, _ in part.instances):
            last = protocol.ending.span if protocol.ending else protocol.steps[-1].end
            self._remembered = max(self._remembered, last + 2 * self._wait)

    def forget(self, *, set_back: bool = False) -> None:
        slot = self._agenda.slot
        if set_back:  # slots will come again, but a pair that was delivered must not be made twice
            self._mail = {key: mail for key, mail in self._mail.items() if key[1] <= slot}
            self._past = {key: fate for key, fate in self._past.items() if key[1] <= slot or fate == "delivered"}
        elif abs(slot - self._swept) >= self._remembered:
            self._swept, oldest = slot, slot - self._remembered
            self._mail = {key: mail for key, mail in self._mail.items() if key[1] >= oldest or key in self._open}
            self._past = {key: fate for key, fate in self._past.items() if key[1] >= oldest}

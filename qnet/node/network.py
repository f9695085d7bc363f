"""The network layer: it takes an instance through this node's links, swaps and distillations.

Operations run on time, without waiting for any message. After its last gate, and once its neighbours' handshakes have
confirmed its links, a node sends its results to both ends. An end that has every result decides on the pair. So a slow
message delays a pair, a lost one fails it, and neither changes what happens to a qubit. Messages name instances and
never qubits, so one that comes late cannot touch a qubit that is in use again.

An instance of an adaptive protocol is a window of rounds, which windows.py runs.
"""

from collections.abc import Callable

from qnet.wire.causes import FailureCause
from qnet.wire.codec import Outbox
from qnet.wire.config import NodeConfig
from qnet.wire.events import Overrun
from qnet.wire.messages import Failure, Outcome
from qnet.wire.parts import Ending, Part, ProtocolPart, Step
from qnet.wire.timing import nanoseconds

from .agenda import FINISH, OPERATE, Agenda
from .correction import DistillationFailed, correction, swaps_only_correction
from .device import Device
from .entanglement import EntanglementManager
from .execution import Execution, Executions
from .link import LinkLayer
from .round import NO_OPERATION
from .windows import Windows


class NetworkLayer:
    def __init__(
        self,
        config: NodeConfig,
        agenda: Agenda,
        device: Device,
        link: LinkLayer,
        entanglement: EntanglementManager,
        outbox: Outbox,
    ) -> None:
        self._name, self._seed = config.node.name, config.seed
        self._agenda, self._device, self._link = agenda, device, link
        self._entanglement, self._outbox = entanglement, outbox
        timing, hardware = config.timing, config.node.hardware
        self._patience = timing.patience // timing.slot
        self._wait = max(2, timing.outcome_wait // timing.slot)
        self._gate_time = {"swap": nanoseconds(hardware.swap_time), "distill": nanoseconds(hardware.distill_time)}
        self._may_calibrate = bool(config.node.calibration or hardware.device)
        self.executions = Executions(agenda, self._wait)
        self._slot = timing.slot
        self.windows = Windows(config, device, link, entanglement, outbox)

    def begin(self, part: Part, protocol: ProtocolPart, pair: int) -> None:
        """Take this node's first step of an instance."""
        if protocol.rounds:
            self.windows.begin(part, protocol, protocol.rounds, pair)
            return
        ending = protocol.ending
        if ending and not self._entanglement.wants(part.demand, pair + ending.ready):
            return
        if execution := self.executions.begin(part, protocol, pair):
            if ending:
                execution.ready_slot, execution.expires = pair + ending.ready, (pair + ending.span) * self._slot
            self._operate(pair + protocol.steps[0].start, execution)

    def abandon(self, cause: FailureCause, which: Callable[[Execution], bool]) -> None:
        self.windows.abandon(cause, which)
        for execution in filter(which, self.executions.running()):
            self._expire(0, execution, cause)

    def _operate(self, slot: int, execution: Execution) -> None:
        if not self._goes_on(slot, execution):
            return
        steps, pair = execution.protocol.steps, execution.pair
        step = steps[execution.next_step]
        if self._may_calibrate and self._device.calibrating(pair + step.start, pair + step.end):
            cause: FailureCause | None = FailureCause.CALIBRATION
        elif step.kind == "link":
            cause = self._link.attempt(execution, step)
        else:
            cause = self._gate(execution, step)
        if cause:
            if cause != FailureCause.NO_HERALD:
                failure = Failure(execution.demand, pair, self._name, step.op, cause)
                after = self._gate_time["swap"] if cause == FailureCause.SWAP else 0
                self._give_up(execution, failure, execution.part.ends, after)
                return
            # Nobody can know that there is no herald before the window has closed.
            self._agenda.add(pair + step.end, FINISH, self._close_window, (execution, step))
        execution.next_step = following = execution.next_step + 1
        if following < len(steps):
            self._agenda.add(pair + steps[following].start, OPERATE, self._operate, execution)
            return
        if ending := execution.protocol.ending:
            execution.deadline = pair + ending.ready + self._wait
            self._agenda.add(pair + ending.ready, FINISH, self._read_out, (execution, ending))
        else:
            execution.deadline = slot + self._wait
        if execution.results:
            self._report(slot, execution)

    def _close_window(self, slot: int, subject: tuple[Execution, Step]) -> None:
        execution, step = subject
        if not execution.done:
            self._fail(execution, step.op, FailureCause.NO_HERALD)

    def _goes_on(self, slot: int, execution: Execution) -> bool:
        """Whether the execution continues. It fails here if the node cannot do what is due in this slot."""
        if execution.done:
            return False
        execution.late = late = self._agenda.slot > slot
        if execution.failure is not None:
            self._give_up(execution, execution.failure, ())
        elif late and self._agenda.slot - slot > self._patience:
            skipped = len(execution.protocol.steps) - execution.next_step
            self._outbox.record(Overrun(execution.demand, execution.pair, skipped))
            self._fail(execution, NO_OPERATION, FailureCause.LATE)
        elif self._link.sitting_out:
            self._fail(execution, NO_OPERATION, FailureCause.CLOCK)
        else:
            return True
        return False

    def _gate(self, execution: Execution, step: Step) -> FailureCause | None:
        first, second = step.qubits
        execution.held.remove(second)
        if step.kind == "swap":
            execution.held.remove(first)
            if (bits := self._device.swap(execution, step)) is None:
                return FailureCause.SWAP
            execution.results.append((step.op, bits))
        else:
            execution.results.append((step.op, self._device.distill(execution, step)))
        return None

    def _report(self, slot: int, execution: Execution) -> None:
        """Send the results to the ends, once the links are confirmed."""
        if execution.reported or not self._confirmed(execution, self._report):
            return
        execution.reported = True
        last = execution.protocol.steps[-1]
        after = self._gate_time.get(last.kind, 0) if slot == execution.pair + last.start else 0
        outcome = Outcome(execution.demand, execution.pair, execution.epoch, tuple(execution.results))
        for end in execution.part.ends:
            if end != self._name:
                self._outbox.send(end, outcome, after)
        if execution.protocol.ending is None:
            execution.done = True
            self.executions.close(execution)

    def _read_out(self, slot: int, subject: tuple[Execution, Ending]) -> None:
        execution, ending = subject
        if self._goes_on(slot, execution):
            if self._entanglement.read_out(execution, ending, slot):
                self._agenda.add(execution.pair + ending.span, FINISH, self._expire, execution)
            self._decide(slot, execution)

    def _decide(self, slot: int, execution: Execution) -> None:
        ending = execution.protocol.ending
        if ending is None or not self._confirmed(execution, self._decide):
            return
        if execution.results:
            self._report(slot, execution)
        for reporter in ending.reporters:
            outcome = execution.outcomes.get(reporter)
            if outcome is None:
                self._retry_later(execution, self._decide, reporter, NO_OPERATION)
                return
            if outcome.epoch != execution.epoch:
                self._fail(execution, NO_OPERATION, FailureCause.EPOCH)
                return
        if len(execution.outcomes) > len(ending.reporters):  # from a node that follows another epoch's path
            execution.outcomes = {reporter: execution.outcomes[reporter] for reporter in ending.reporters}
        try:
            pauli = (
                correction(execution, ending.gates, self._seed) if ending.distills else swaps_only_correction(execution)
            )
        except DistillationFailed as failed:
            # The other end has the same outcomes, so it is not told.
            self._give_up(
                execution, Failure(execution.demand, execution.pair, self._name, failed.op, FailureCause.DISTILL), ()
            )
            return
        execution.done = execution.delivered = True
        self._entanglement.deliver(execution, ending, pauli)
        if not execution.held:
            self.executions.close(execution)

    def _confirmed(self, execution: Execution, retry: Callable[[int, Execution], None]) -> bool:
        if execution.done:
            return False
        if execution.failure:
            self._give_up(execution, execution.failure, ())
        elif self._agenda.slot > execution.deadline + self._patience:
            self._fail(execution, NO_OPERATION, FailureCause.LATE)
        elif mismatch := self._link.confirm(execution):
            self._fail(execution, *mismatch)
        elif execution.unconfirmed:
            step, _ = execution.unconfirmed[0]
            self._retry_later(execution, retry, step.peer, step.op)
        else:
            return True
        return False

    def _retry_later(self, execution: Execution, retry: Callable[[int, Execution], None], silent: str, op: int) -> None:
        if self._agenda.slot >= execution.deadline:
            execution.timed_out = True
            self._give_up(
                execution,
                Failure(execution.demand, execution.pair, silent, op, FailureCause.SILENCE),
                execution.part.ends,
            )
        else:
            self._agenda.add(min(execution.deadline, self._agenda.slot + execution.backoff), FINISH, retry, execution)
            execution.backoff += 1 + execution.backoff // 2

    def _expire(self, slot: int, execution: Execution, cause: FailureCause = FailureCause.EXPIRED) -> None:
        """End an execution whose time is up, and free its qubits."""
        if not execution.done:
            self._fail(execution, NO_OPERATION, cause)
        elif execution.held:
            self._entanglement.expire(execution)
        self.executions.close(execution)

    def _fail(self, execution: Execution, op: int, cause: FailureCause) -> None:
        self._give_up(execution, Failure(execution.demand, execution.pair, self._name, op, cause), execution.part.ends)

    def _give_up(self, execution: Execution, failure: Failure, tell: tuple[str, ...], after: int = 0) -> None:
        """Free the qubits. Neighbours whose link is still to come are told too, so that they free theirs."""
        execution.done = True
        self.executions.close(execution)
        if execution.held:
            self._device.release(execution, execution.held)
            execution.held.clear()
        remaining = execution.protocol.steps[execution.next_step :]
        for node in dict.fromkeys((*tell, *(step.peer for step in remaining if step.kind == "link"))):
            if node != self._name:
                self._outbox.send(node, failure, after)
        if execution.protocol.ending:
            self._entanglement.fail(execution, failure)

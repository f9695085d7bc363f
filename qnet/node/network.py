"""The network layer: what the results of a path's swaps and distillations mean for its pair.

Relays correct nothing. They report their results, and the destination applies one Pauli for all of them.
"""

from collections.abc import Iterable

from msgspec import Struct

from qnet.physics.pauli import ROTATED, TWIRLS, X, Z, shared_choice
from qnet.wire.causes import FailureCause
from qnet.wire.messages import Failure
from qnet.wire.parts import Ending, RoundRules
from qnet.wire.round_messages import Errors, RoundReport

from .estimate import Estimator
from .executor import NO_OPERATION, Execution

Results = Iterable[tuple[int, int]]  # one node's gates, each with the bits that it measured
Gates = tuple[tuple[int, str, int, int], ...]

_ROUNDING = 1e-9  # in a fidelity


class DistillationFailed(Exception):
    def __init__(self, op: int) -> None:
        self.op = op


def swaps_correction(reported: Iterable[Results]) -> int:
    """The Pauli that turns the pair into Φ+, if the protocol only swaps. The swaps' bits then simply add up."""
    pauli = 0
    for results in reported:
        for _, bits in results:
            pauli ^= bits
    return pauli


def correction(execution: Execution, gates: Gates, reported: Iterable[Results], seed: int) -> int:
    """The same for any protocol. The correction that each pair still needs is carried through the later gates."""
    measured: dict[int, int] = {}
    for results in reported:
        for op, bits in results:
            measured[op] = measured.get(op, 0) ^ bits  # a distillation has a bit from each end

    pending: dict[int, int] = {}
    pauli = 0
    for op, kind, first, second in gates:
        kept, other = pending.get(first, 0), pending.get(second, 0)
        if kind == "swap":
            pauli = kept ^ other ^ measured.get(op, 0)
        else:
            if kind == "dejmps":
                kept, other = ROTATED[kept], ROTATED[other]
            if (kept ^ other ^ measured.get(op, 0)) & X:
                raise DistillationFailed(op)
            pauli = kept ^ (other & Z)
            if kind == "bbpssw":
                pauli = TWIRLS[shared_choice(seed, "twirl", execution.demand, execution.pair, op)][pauli]
        pending[op] = pauli
    return pauli


def good_enough(errors: Errors, fidelity: float) -> bool:
    return errors[0] >= fidelity - _ROUNDING


class Verdict(Struct, eq=False):
    """How a path's first node decides a round from the reports. It is decided once it has a `failure` or `errors`."""

    _execution: Execution
    _ending: Ending
    _rules: RoundRules
    _estimator: Estimator
    _seed: int
    _reports: dict[str, RoundReport] = {}
    _finished: int = 0  # nodes that have done all their steps
    first: int | None = None  # the earliest herald that was reported
    failure: Failure | None = None
    errors: Errors | None = None
    correction: int = 0

    def report_of(self, node: str) -> RoundReport:
        return self._reports[node]

    def is_news(self, sender: str, report: RoundReport) -> bool:
        """A report may be repeated, or overtaken by a later one."""
        known = self._reports.get(sender)
        if known is None or report.cause:
            return True
        return not known.waits and (bool(report.waits) or len(report.results) > len(known.results))

    def add(self, sender: str, report: RoundReport, time: int) -> None:
        if report.cause:
            self._fail(report.cause, report.op, sender)
            return
        reports = self._reports
        if sender in reports and not self.is_news(sender, report):
            return
        reports[sender] = report
        if report.first is not None and (self.first is None or report.first < self.first):
            self.first = report.first
        if report.waits:
            self._finished += 1
        complete = self._finished == len(self._rules.hardware)
        if self._rules.distills:
            results = [each.results for each in reports.values()]
            try:
                self.correction = correction(self._execution, self._reported_gates(), results, self._seed)
            except DistillationFailed as failed:
                self._fail(FailureCause.DISTILL, failed.op)
                return
        elif complete:
            self.correction = swaps_correction([each.results for each in reports.values()])
        if complete:
            self._judge(time)

    def _reported_gates(self) -> Gates:
        """The gates whose results have all come, as have those of every gate before them."""
        bits = [op for report in self._reports.values() for op, _ in report.results]
        known: set[int] = set()
        for op in self._rules.ops:
            if op.kind == "link" or (bits.count(op.id) == len(op.nodes) and known.issuperset(op.inputs)):
                known.add(op.id)
        return tuple(gate for gate in self._ending.gates if gate[0] in known)

    def _judge(self, time: int) -> None:
        cutoff, reports = self._rules.cutoff, self._reports
        if cutoff is not None and max([each.last for each in reports.values()]) - (self.first or 0) > cutoff:
            self._fail(FailureCause.CUTOFF)
            return
        errors = self._estimator.errors(reports, self._execution.part.ends, time)
        if good_enough(errors, self._ending.fidelity):
            self.errors = errors
        else:
            self._fail(FailureCause.AGED)

    def _fail(self, cause: str, op: int = NO_OPERATION, node: str = "") -> None:
        execution = self._execution
        self.failure = Failure(execution.demand, execution.pair, node or execution.part.ends[0], op, str(cause))

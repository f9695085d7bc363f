"""What an end node can tell of a pair's fidelity, from the hardware's figures and the waits that the path reports.

Nothing here looks at a hidden frame.
"""

from collections.abc import Mapping
from math import exp

from qnet.model import Node, NodeHardware
from qnet.physics.bell_diagonal import Contrasts, contrasts, distilled, errors_of, joined, swap_noise
from qnet.wire.parts import RoundRules
from qnet.wire.round_messages import Errors, RoundReport
from qnet.wire.timing import SECOND

_Rates = tuple[float, float, float]  # relaxation and dephasing per second, and dephasing per attempt


class Estimator:
    """Estimates the pairs of one protocol. What does not depend on the waits is worked out once."""

    def __init__(self, rules: RoundRules) -> None:
        self.rules = rules
        self._rates = {
            node: (decay_rates(each, False), decay_rates(each, True)) for node, each in rules.hardware.items()
        }
        self._moved = {node: 1 - each.move_error for node, each in rules.hardware.items()}
        self._fixed: list[Contrasts] = []  # a link's pair, or a swap's own noise
        for op in rules.ops:
            if op.kind == "swap":
                self._fixed.append(swap_noise(rules.hardware[op.nodes[0]]))
                continue
            contrast = (4 * (op.fidelity or 0.0) - 1) / 3
            for node in op.nodes:
                contrast *= 1 - rules.drift.get(node, 0.0)
            self._fixed.append((contrast, contrast, contrast))

    def errors(self, reports: Mapping[str, RoundReport], ends: tuple[str, str], decided: int) -> Errors:
        """The pair's errors when each end can know of it, given that every distillation succeeded."""
        rules = self.rules
        ops = rules.ops
        relaxed, dephased, spared = [0.0] * len(ops), [0.0] * len(ops), [1.0] * len(ops)
        for node, report in reports.items():
            rates = self._rates[node]
            for wait in report.waits:
                op = wait.op
                relaxation, dephasing, per_attempt = rates[wait.stored]
                relaxed[op] += wait.seconds * relaxation
                dephased[op] += wait.seconds * dephasing + wait.attempts * per_attempt
                if wait.stored and ops[op].kind == "link":
                    spared[op] *= self._moved[node]
            if node in ends:  # its last wait is that of the pair's half, and goes on until the hand-over
                seconds = (decided + rules.delay_to.get(node, 0) - report.time) / SECOND
                relaxed[-1] += seconds * relaxation
                dephased[-1] += seconds * dephasing
        pairs: list[Contrasts] = []
        for index, (x, z, y) in enumerate(self._fixed):
            if inputs := ops[index].inputs:
                left, right = pairs[inputs[0]], pairs[inputs[1]]
                if ops[index].kind == "swap":
                    x, z, y = x * left[0] * right[0], z * left[1] * right[1], y * left[2] * right[2]
                else:
                    one, other = (rules.hardware[node] for node in ops[index].nodes)
                    x, z, y = contrasts(distilled(errors_of(left), errors_of(right), (one, other), ops[index].method))
            coherent = spared[index] * exp(-dephased[index])
            pairs.append((x * coherent, z * spared[index] * exp(-relaxed[index]), y * coherent))
        return errors_of(pairs[-1])


def idled(errors: Errors, hardware: NodeHardware, seconds: float, *, stored: bool, attempts: float = 0.0) -> Errors:
    """After one of its halves has waited at a node."""
    return errors_of(joined(contrasts(errors), waited(hardware, seconds, stored, attempts)))


def waited(hardware: NodeHardware, seconds: float, stored: bool, attempts: float) -> Contrasts:
    """The noise of one half's wait."""
    relaxation, dephasing, per_attempt = decay_rates(hardware, stored)
    coherent = exp(-seconds * dephasing - attempts * per_attempt)
    return coherent, exp(-seconds * relaxation), coherent


def prefers_comm(node: Node, wait: float) -> bool:
    """Whether a half that waits for this long loses less in its communication qubit than by a move to storage."""
    comm, storage = (decay_rates(node.hardware, stored)[1] for stored in (False, True))
    return not node.storage or comm * wait <= node.hardware.move_error + storage * wait


def drift_contrast(node: Node) -> float:
    """What drift leaves of a link's pair, just before the node calibrates."""
    calibration = node.calibration
    if calibration is None or calibration.drift_time is None:
        return 1.0
    return exp(-(calibration.period - calibration.duration) / calibration.drift_time)


def moved(errors: Errors, hardware: NodeHardware) -> Errors:
    """After one of its halves was moved to a storage qubit."""
    (x, z, y), spared = contrasts(errors), 1 - hardware.move_error
    return errors_of((x * spared, z * spared, y * spared))


def decay_rates(hardware: NodeHardware, stored: bool) -> _Rates:
    t1, t2 = (hardware.storage_t1, hardware.storage_t2) if stored else (hardware.comm_t1, hardware.comm_t2)
    relaxation = 1 / t1 if t1 else 0.0
    attempts = hardware.dephasing_attempts if stored else None
    return relaxation, 1 / t2 if t2 else relaxation / 2, 1 / attempts if attempts else 0.0

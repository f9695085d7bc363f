"""From the outcomes along a path to the Pauli that turns the end qubits into Φ+."""

from .execution import Execution
from .pauli import ROTATED, TWIRLS, X, Z, shared_choice


class DistillationFailed(Exception):
    def __init__(self, op: int) -> None:
        self.op = op


def correction(execution: Execution, gates: tuple[tuple[int, str, int, int], ...], seed: int) -> int:
    """The Pauli for the destination to apply. Relays correct nothing, so theirs are carried through later gates."""
    results = dict(execution.results)
    for outcome in execution.outcomes.values():
        for op, bits in outcome.results:
            results[op] = results.get(op, 0) ^ bits  # a distillation has a bit from each end

    pending: dict[int, int] = {}
    pauli = 0
    for op, kind, first, second in gates:
        kept, other = pending.get(first, 0), pending.get(second, 0)
        if kind == "swap":
            pauli = kept ^ other ^ results.get(op, 0)
        else:
            if kind == "dejmps":
                kept, other = ROTATED[kept], ROTATED[other]
            if (kept ^ other ^ results.get(op, 0)) & X:
                raise DistillationFailed(op)
            pauli = kept ^ (other & Z)
            if kind == "bbpssw":
                pauli = TWIRLS[shared_choice(seed, "twirl", execution.demand, execution.pair, op)][pauli]
        pending[op] = pauli
    return pauli


def swaps_only_correction(execution: Execution) -> int:
    """The same for a protocol that does not distil, where each swap's bits simply add up."""
    pauli = 0
    for _, bits in execution.results:
        pauli ^= bits
    for outcome in execution.outcomes.values():
        for _, bits in outcome.results:
            pauli ^= bits
    return pauli

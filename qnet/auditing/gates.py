"""Checks that a node which does one thing at a time runs no program's gate beside anything else."""

from collections import deque

from qnet.wire.timing import SECOND

_REMEMBERED = 64  # a link in a window is recorded only when it ends, and many gates may have begun meanwhile

Span = tuple[int, int]  # in nanoseconds


class GateCheck:
    """A method returns what overlaps, or "" if nothing does. An empty span overlaps nothing."""

    def __init__(self) -> None:
        self.gates: dict[str, deque[Span]] = {}  # the latest of each node that has run any

    def gate(self, node: str, span: Span, latest_operation: Span) -> str:
        gates = self.gates.setdefault(node, deque(maxlen=_REMEMBERED))
        clash = _clash(node, span, latest_operation, "another operation") or self.operation(node, span)
        gates.append(span)
        return clash

    def operation(self, node: str, span: Span) -> str:
        for gate in reversed(self.gates.get(node, ())):
            if gate[1] <= span[0]:
                break
            if clash := _clash(node, span, gate, "a program's gate"):
                return clash
        return ""


def _clash(node: str, span: Span, other: Span, what: str) -> str:
    if max(span[0], other[0]) >= min(span[1], other[1]):
        return ""
    return f"{node} does one thing at a time, and is in {what} from {other[0] / SECOND} to {other[1] / SECOND} s"

"""The node's one table of qubits: what each is doing, for whom, with which partner and since when."""

from msgspec import Struct

from qnet.model import Node
from qnet.wire.timing import NEVER


class Occupant(Struct, gc=False):
    """What is in one qubit."""

    owner: object  # an execution, or the bus address of a program
    op: int = -1  # the link or distillation that left the half there
    partner: str = ""  # the node at the other end of that operation
    since: int = NEVER  # when it was filled; NEVER while its link is attempted, and for a program's qubit


class QubitTable:
    """The schedule names the qubits that it uses. A program gets any free application qubit."""

    def __init__(self, node: Node) -> None:
        self._node, self._size = node.name, node.application_qubits
        self.taken: dict[str, Occupant] = {}  # the qubits that are not free, by name
        self.made = 0  # application qubits are made on first use, so a node without programs has none
        self._spare: list[str] = []

    def held_by(self, owner: object) -> tuple[str, ...]:
        """The qubits in which this execution has a half."""
        return tuple([name for name, each in self.taken.items() if each.owner is owner and each.since != NEVER])

    def shortage(self, count: int) -> str:
        """Why there is no room for that many more application qubits, or nothing."""
        free = self._size - self.made + len(self._spare)
        if count <= free:
            return ""
        return (
            f"the memory of {self._node} is full: {count} more asked for, and {free} of its {self._size} "
            "application qubits free. Measure or free some, or raise the node's application_qubits"
        )

    def reserve(self, application: str) -> str:
        """Take a free application qubit; `shortage` says whether there is one."""
        if not self._spare:
            self._spare.append(f"{self._node}/a{self.made}")
            self.made += 1
        self.taken[name := self._spare.pop()] = Occupant(application)
        return name

    def give_back(self, name: str) -> None:
        del self.taken[name]
        self._spare.append(name)

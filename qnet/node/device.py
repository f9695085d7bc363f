"""The hardware, as the node sees it. The emulator, a plug-in or a driver for a real device fits here."""

from typing import Protocol

from qnet.model import Capability, NodeHardware
from qnet.wire.messages import Condition
from qnet.wire.operations import AnyOperation, Done, NoHerald, OperationId


class Device(Protocol):
    """The node submits an operation, and hears later that it is done. qnet/wire/operations.py has the operations.

    A device runs operations on one qubit in the order in which they were submitted. It records the physical layer's
    events in its outbox. Times are nanoseconds on the node's clock.
    """

    due: int
    """When the node must next call `poll`, or NEVER."""

    def submit(self, operation: AnyOperation) -> None:
        """Start an operation."""

    def cancel(self, operation: OperationId, time: int) -> None:
        """Give no answer to this operation. A link's attempts stop, and a half that they have made is discarded."""

    def poll(self, time: int) -> Done | None:
        """Called once `due` has come. Return one answer, if there is any, and move `due` on."""

    def hear(self, word: NoHerald) -> None:
        """Take word from the other end of a link."""

    def set_condition(self, condition: Condition) -> None:
        """Take on the faults that are now in force."""

    def inspect(self) -> NodeHardware:
        """The node's memory and gates as they are now. The controller plans with the answer."""

    def probe(self, peer: str) -> tuple[Capability, ...]:
        """A link's settings as they are now. A dark fibre has none."""

    def clock(self, now: int) -> int:
        """What the oscillator reads at the true time `now`."""

    def calibrating(self, start: int, end: int) -> bool:
        """Whether the node calibrates in any slot from `start` up to but not including `end`."""

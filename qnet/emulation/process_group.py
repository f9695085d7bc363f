"""The nodes and the controller as the bus sees them."""

from collections.abc import Iterable
from typing import Protocol

from qnet.bus.broker import Broker
from qnet.wire.frames import Start


class ProcessGroup(Protocol):
    """The nodes and the controller of a run, wherever they execute."""

    def start(self, name: str) -> None:
        """Start a process. It shows up in `arrivals` when it is ready."""

    def kill(self, name: str) -> None: ...

    def pause(self, name: str) -> None: ...

    def resume(self, name: str) -> None: ...

    async def until_ready(self) -> None:
        """Wait until no process is still starting."""

    def arrivals(self) -> Iterable[str]:
        """The processes that have become ready since the last call. Each needs a `begin`."""

    def begin(self, name: str, start: Start) -> None: ...

    async def wake_due(self, bus: Broker, before: int) -> None:
        """In lockstep, wake those that are due at `bus.now`, and post what they send in the order of their names.

        It may go on with later instants and move `bus.now`, but not to `before`, and not once an application has mail.
        """

    def close(self) -> None: ...

"""What the sessions of one program at one node share."""

from collections.abc import Callable
from typing import NamedTuple

from qnet.wire.timing import Timing

from .connection import Connection
from .qubit import Qubits
from .role_settings import RoleSettings
from .standing_demands import StandingDemands


class BlockedCall(NamedTuple):
    """A call that waits without a timeout, as the search for deadlocks sees it."""

    text: str  # what it waits for, in words
    needs: Callable[[], str | None]  # a key that a peer must list in `SessionTable.gives`; None for the network


class SessionContext:
    def __init__(
        self, connection: Connection, qubits: Qubits, settings: RoleSettings, new_name: Callable[[], str]
    ) -> None:
        assert connection.info
        self.connection, self.qubits, self.settings, self.new_name = connection, qubits, settings, new_name
        self.node, self.address = qubits.node, connection.info.application
        self.demands = StandingDemands(connection, self.node, connection.info.topology)
        self.timing = Timing.of(connection.info.settings, None if connection.keeps_time else 1.0)
        self.blocked: list[BlockedCall] = []
        self.open_keys: set[tuple[str, str]] = set()  # the peer and the name of each open session

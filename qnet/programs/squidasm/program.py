"""What a SquidASM program is, and what it is given."""

from dataclasses import dataclass
from typing import Any


class EventExpression:
    """Programs name it in their annotations. Here their generators never yield one, since each wait simply blocks."""


@dataclass
class ProgramMeta:
    name: str
    csockets: list[str]  # the stacks with which it exchanges messages
    epr_sockets: list[str]  # those with which it shares pairs
    max_qubits: int


class ProgramContext:
    def __init__(
        self, netqasm_connection: Any, csockets: dict[str, Any], epr_sockets: dict[str, Any], app_id: int
    ) -> None:
        self.connection, self.csockets, self.epr_sockets, self.app_id = (
            netqasm_connection,
            csockets,
            epr_sockets,
            app_id,
        )


class Program:
    @property
    def meta(self) -> ProgramMeta:
        raise NotImplementedError(f"{type(self).__name__} needs a property `meta` that returns its ProgramMeta")

    def run(self, context: ProgramContext) -> Any:
        raise NotImplementedError(f"{type(self).__name__} needs a method `run`")

"""A program's role, and what its sessions ask for by default."""

from collections.abc import Mapping
from dataclasses import dataclass, field

DEFAULT_FIDELITY, DEFAULT_RATE = 0.5, 1.0


@dataclass
class RoleSettings:
    """A program's role among the others. Outside `qnet app`, each role is named after its node."""

    role: str
    nodes: Mapping[str, str] = field(default_factory=dict)  # the node of each role
    fidelity: float = DEFAULT_FIDELITY  # for sessions that ask for none
    rate: float = DEFAULT_RATE
    more_rounds: bool = False  # the program will run again, so its demands stand on for its next sessions

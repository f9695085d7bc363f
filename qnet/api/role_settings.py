"""A program's role, and what its sessions ask for by default."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

from qnet.errors import InputError

DEFAULT_FIDELITY, DEFAULT_RATE = 0.5, 1.0


@dataclass
class RoleSettings:
    """A program's role among the others. Outside `qnet app`, each role is named after its node."""

    role: str
    nodes: Mapping[str, str] = field(default_factory=dict)  # the node of each role
    fidelity: float = DEFAULT_FIDELITY  # for sessions that ask for none
    rate: float = DEFAULT_RATE
    more_rounds: bool = False  # the program will run again, so its demands stand on for its next sessions


def checked_terms(fidelity: object, rate: object) -> tuple[float | None, float | None]:
    """A session's fidelity and rate as plain numbers. None stays, and stands for the default."""
    if fidelity is not None and not (isinstance(fidelity, Real) and 0.25 < float(fidelity) <= 1):
        raise InputError(f"fidelity must be a number above 0.25 and at most 1, not {fidelity!r}")
    if rate is not None and not (isinstance(rate, Real) and 0 <= float(rate) < math.inf):
        raise InputError(f"rate must be a number of pairs per second, 0 or more, not {rate!r}")
    return None if fidelity is None else float(fidelity), None if rate is None else float(rate)

"""What NetSquid keeps for a whole process: the time, the seed and the formalism."""

from dataclasses import dataclass, field
from enum import Enum
from multiprocessing import current_process
from typing import Any
from zlib import crc32

import numpy as np

from ..netqasm.host import running_host

NANOSECOND, MICROSECOND, MILLISECOND, SECOND = 1.0, 1e3, 1e6, 1e9


class QFormalism(Enum):
    KET, DM, SPARSEDM, STAB, GSLC = range(5)


@dataclass
class Simulation:
    formalism: QFormalism | None = None  # None until the script chooses one
    seed: int = 1
    runs: int = 0  # since the seed was set
    start: int = 0  # the emulated time at which the programs of the current run began
    latest: int = 0  # the nanoseconds from then until the last of them ended
    generator: np.random.RandomState = field(default_factory=lambda: np.random.RandomState(1))

    def next_seed(self) -> int:
        """Each run has its own, also in the processes that a script forks."""
        self.runs, process = self.runs + 1, current_process().name
        is_first = self.runs == 1 and process == "MainProcess"
        return self.seed if is_first else crc32(f"{self.seed}|{self.runs}|{process}".encode())


current = Simulation()


def sim_time(magnitude: float = NANOSECOND) -> float:
    """Since the programs began, which is after their demands were admitted."""
    host = running_host()
    return (host.now - current.start if host else current.latest) / magnitude


def sim_reset() -> None:
    current.latest = 0


def set_random_state(seed: int | None = None, rng: Any = None) -> None:
    if seed is not None or rng is not None:
        current.seed, current.runs = int(rng.randint(2**31) if seed is None else seed), 0
        current.generator = rng or np.random.RandomState(current.seed % 2**32)


def get_random_state() -> np.random.RandomState:
    return current.generator


def set_qstate_formalism(formalism: QFormalism) -> None:
    current.formalism = QFormalism(formalism)


def get_qstate_formalism() -> QFormalism:
    return current.formalism or QFormalism.KET

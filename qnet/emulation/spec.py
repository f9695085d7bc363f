"""What the bus needs to know to conduct a run."""

from typing import Literal

from msgspec import Struct

from qnet.model import Scenario

Clock = Literal["realtime", "virtual"]


class RunSpec(Struct, frozen=True):
    scenario: Scenario
    clock: Clock
    speed: float
    folder: str
    launched_at: float  # Unix time; start-up counts from here

"""What the bus needs to know to carry out a run."""

import math
from numbers import Real
from typing import Literal, get_args

from msgspec import Struct

from qnet.errors import InputError
from qnet.external.commands import External
from qnet.model import Scenario
from qnet.model.scenario import PluginId

Clock = Literal["realtime", "virtual"]
Overload = Literal["slow", "continue", "stop"]


def check_speed(speed: object) -> None:
    if not isinstance(speed, Real) or not 0 < float(speed) < math.inf:
        raise InputError(f"speed {speed!r}: it is a factor above 0")


def check_overload(overload: str) -> None:
    if overload not in get_args(Overload):
        raise InputError(f"overload is 'slow', 'continue' or 'stop', not {overload!r}")


class RunSpec(Struct, frozen=True):
    scenario: Scenario
    clock: Clock
    speed: float
    folder: str
    launched_at: float  # Unix time; start-up counts from here
    overload: Overload
    plugins: tuple[PluginId, ...] = ()  # those that the scenario uses
    external: External = External()

    @property
    def free_running(self) -> bool:
        """Whether each process follows the wall clock by itself. Otherwise the bus keeps them in lockstep."""
        return self.clock == "realtime" and self.overload != "slow"

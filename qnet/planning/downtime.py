"""A scenario's planned downtime. A plan ignores it, because the controller changes the schedule around each one."""

from typing import NamedTuple

from qnet.model import Scenario
from qnet.text import plain_number


class Downtime(NamedTuple):
    """A maintenance, or a calibration that counts as one. Times are seconds."""

    what: str
    at: float
    duration: float | None
    every: float | None

    def __str__(self) -> str:
        at, duration, every = (plain_number(seconds or 0, 6) for seconds in (self.at, self.duration, self.every))
        times = f"from {at} s{f' for {duration} s' if self.duration else ' on'}"
        return f"{self.what} {times}{f', every {every} s' if self.every else ''}"


def downtimes(scenario: Scenario) -> list[Downtime]:
    found = [
        Downtime(f"maintenance of {fault.node or '–'.join(fault.link or ())}", fault.at, fault.duration, fault.every)
        for fault in scenario.faults
        if fault.kind == "maintenance"
    ]
    for node in scenario.topology.nodes:
        if (each := node.calibration) and each.maintenance:
            found.append(Downtime(f"calibration of {node.name}", each.offset, each.duration, each.period))
    return found

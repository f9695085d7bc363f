"""What every other package talks about: plain, immutable values. Times are seconds unless they count slots."""

from .demand import Demand
from .fault import Fault
from .hardware import PROFILES, LinkHardware, NodeHardware, Profile
from .protocol import Booking, Operation, Protocol, Window, owner, processor
from .scenario import Scenario, Settings
from .schedule import Flow, Instance, Schedule
from .topology import Calibration, Capability, Link, Node, Station, Topology

__all__ = [
    "PROFILES",
    "Booking",
    "Calibration",
    "Capability",
    "Demand",
    "Fault",
    "Flow",
    "Instance",
    "Link",
    "LinkHardware",
    "Node",
    "NodeHardware",
    "Operation",
    "Profile",
    "Protocol",
    "Scenario",
    "Schedule",
    "Settings",
    "Station",
    "Topology",
    "Window",
    "owner",
    "processor",
]

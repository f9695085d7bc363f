"""A protocol as an activity-on-node network, and when two such networks collide.

The network has an activity for each operation and an occupation activity wherever a qubit holds a pair between two.
Each activity's minimal and maximal time lag from the dummy start are equal, so the network is rigid: scheduling it
is choosing one start, and the lags at which two networks want the same qubit can be worked out once.
"""

from collections.abc import Callable
from functools import lru_cache

from qnet.model import Booking

from .. import bits
from ..shapes import Shape

Network = Callable[[Shape], list[Booking]]  # each activity's resource, its lag, and its lag plus its processing time


def full(shape: Shape) -> list[Booking]:
    return [(resource, start, end) for resource, runs in shape.runs.items() for start, end in runs]


def unpooled(shape: Shape) -> list[Booking]:
    """Only the resources that have no stand-in."""
    return [activity for activity in full(shape) if (activity[0],) in shape.pools]


def condensed(shape: Shape) -> list[Booking]:
    """Full-protocol reservation: one activity that has every qubit for the whole latency."""
    return [(resource, 0, shape.span) for resource in shape.slots]


def whole_network(shape: Shape) -> list[Booking]:
    """A periodic task: it has its component to itself."""
    return [("", 0, shape.span)]


@lru_cache(maxsize=4096)
def _by_resource(network: Network, shape: Shape) -> dict[str, list[bits.Run]]:
    activities: dict[str, list[bits.Run]] = {}
    for resource, start, end in network(shape):
        activities.setdefault(resource, []).append((start, end))
    return activities


@lru_cache(maxsize=65536)
def clash(network: Network, placed: Shape, other: Shape) -> int:
    """Bit i: `other` cannot start i − other.span slots after `placed`."""
    ours, theirs = _by_resource(network, placed), _by_resource(network, other)
    lags = 0
    for resource in ours.keys() & theirs.keys():
        for start, end in ours[resource]:
            for their_start, their_end in theirs[resource]:
                lags |= (1 << end - their_start + other.span) - (1 << start - their_end + 1 + other.span)
    return lags

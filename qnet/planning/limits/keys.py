"""Which key of a demand, or whose calibration, keeps the demand out or holds its rate down.

The answer comes from asking the idle network again, with one key loosened at a time.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from qnet.model import Demand
from qnet.text import plain_number

from ..interfaces import Offer
from ..resources.board import Placement
from .causes import Limit, in_words
from .idle import Best, IdleNetwork, hindered

_SHORTER, _LONGER = (0.5, 0.2, 0.1, 0.01), (2, 5, 20, 100)
_NOTABLE = 0.05  # a key that takes less of the rate than this share is not named


def _looser(demand: Demand) -> Iterator[tuple[str, list[float | None]]]:
    """Each key that restricts the demand, with ever looser values. The last is no restriction at all."""
    shorter: dict[str, float | None] = {"hold": demand.hold_time, "separation": demand.separation}
    longer: dict[str, float | None] = {
        "packet_window": demand.packet_window,
        "cutoff": demand.cutoff,
        "jitter": demand.jitter,
    }
    for values, factors, loosest in ((shorter, _SHORTER, 0.0), (longer, _LONGER, None)):
        for key, value in values.items():
            if value:
                yield key, [*(float(f"{value * factor:.3g}") for factor in factors), loosest]


def _smaller(demand: Demand) -> list[int]:
    """Ever smaller sizes of packet, down to two."""
    size = demand.packet_size
    return sorted({each for each in (size - 1, size - 2, size // 2, size // 4, 2) if 2 <= each < size}, reverse=True)


def _with(demand: Demand, key: str, value: float | None) -> Demand:
    change: dict[str, Any] = {key: value}
    return replace(demand, **change)


def loosened(idle: IdleNetwork, demand: Demand) -> Iterator[tuple[str, Placement]]:
    """Each key without which the idle network admits the demand, and where the demand would then go."""
    for key, values in _looser(demand):
        if placement := idle.placement(_with(demand, key, values[-1])):
            yield key, placement
    if idle.uncalibrated and (placement := idle.uncalibrated.placement(demand)):
        yield "calibration", placement


def key_in_the_way(idle: IdleNetwork, demand: Demand) -> str | None:
    """For a demand that the idle network refuses: a clause that names a change with which it is admitted."""
    for key, placement in loosened(idle, demand):
        if key == "calibration":
            what, change = f"the `calibration` of {in_words(_calibrating(idle, placement.offer))}", "without it"
        else:
            value = next(each for each in dict(_looser(demand))[key] if idle.placement(_with(demand, key, each)))
            what, change = f"`{key}`", "without it" if value is None else f"with {key} = {plain_number(value, 6)}"
        return f"{what} is in the way: {change} an idle network admits the demand"
    if size := next((size for size in _smaller(demand) if idle.placement(replace(demand, packet_size=size))), None):
        return f"with packet_size = {size} an idle network admits the demand"
    return None


def key_limits(idle: IdleNetwork, demand: Demand) -> list[Limit]:
    """The keys, and the "pauses" for calibration, without which the highest rate is notably higher. Costliest first."""
    if not (best := idle.max_rate(demand)):
        return []
    ends = demand.src, demand.dst
    freed: list[tuple[str, tuple[str, ...], Best | None]] = [
        (key, ends, idle.max_rate(_with(demand, key, values[-1]))) for key, values in _looser(demand)
    ]
    if (paused := _calibrating(idle, best.offer)) and idle.uncalibrated:
        freed.append(("pauses", paused, idle.uncalibrated.max_rate(demand)))
    limits = (Limit("rate", cause, 1 - best.value / more.value, where) for cause, where, more in freed if more)
    return sorted((limit for limit in limits if limit.amount >= _NOTABLE), key=lambda limit: -limit.amount)


def _calibrating(idle: IdleNetwork, offer: Offer) -> tuple[str, ...]:
    return tuple(name for name in offer.protocol.path if hindered(idle.board.topology.node[name]))

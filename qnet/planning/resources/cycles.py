"""Which cycles flows may have, and how a flow's instances lie in its cycle.

Every flow's cycle divides one master cycle, so the schedule's cycle is bounded whatever the rates are. The master is a
multiple of the other flows' cycles and of the calibration periods, filled up with small primes.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import ceil, gcd, isqrt, lcm

from qnet.model import Flow

LONGEST_CYCLE = 2**20  # slots; only calibration periods stretch a cycle beyond `usual_limit`
_USUAL_SECONDS = 400.0
_FACTORS = (16, 5, 64, 3, 25, *(2**power for power in range(7, 21)))


def usual_limit(slot: float) -> int:
    return max(4800, min(LONGEST_CYCLE, round(_USUAL_SECONDS / slot)))


def everyday_cycle(slot: float) -> int:
    """About half a minute. Flows pack best when their cycles divide each other, so most keep to its divisors."""
    return 25 << (usual_limit(slot) // 200).bit_length() - 1


@lru_cache(maxsize=256)
def master_cycle(slot: float, cycle_so_far: int, calibration_periods: frozenset[int]) -> int:
    master = cycle_so_far
    for period in sorted(calibration_periods):
        if lcm(master, period) <= LONGEST_CYCLE:
            master = lcm(master, period)
    for factor in _FACTORS:
        if lcm(master, factor) <= usual_limit(slot):
            master = lcm(master, factor)
    return master


@lru_cache(maxsize=256)
def divisors(number: int) -> tuple[int, ...]:
    small = [d for d in range(1, isqrt(number) + 1) if number % d == 0]
    return tuple(sorted({*small, *(number // d for d in small)}))


def instances_in(cycle: int, per_slot: float) -> int:
    """The fewest instances that give this rate. Rounding error in the rate does not add one."""
    return max(1, ceil(cycle * per_slot * (1 - 1e-12)))


def share_edges(cycle: int, count: int) -> list[int]:
    """A flow's cycle is cut into equal shares, one for each instance. Share k runs from edge k to edge k + 1.

    The edges count from the flow's `first_slot`.
    """
    return [k * cycle // count for k in range(count + 1)]


def keeps_to_shares(flow: Flow) -> bool:
    starts = sorted((instance.start - flow.first_slot) % flow.cycle for instance in flow.instances)
    edges = share_edges(flow.cycle, len(starts))
    return all(edges[k] <= start < edges[k + 1] for k, start in enumerate(starts))


def drift(flow: Flow) -> float:
    """By how many periods the flow's latest instance lags its earliest, against an even spread."""
    count = len(flow.instances)
    lags = [instance.start * count - k * flow.cycle for k, instance in enumerate(flow.instances)]
    return (max(lags) - min(lags)) / flow.cycle


def gaps(slots: Iterable[int], cycle: int) -> list[int]:
    """From each slot to the next, with the gap across the end of the cycle."""
    ordered = sorted(slot % cycle for slot in slots)
    return [b - a for a, b in zip(ordered, [*ordered[1:], ordered[0] + cycle], strict=True)]


def gap_variance(slots: Iterable[int], cycle: int) -> float:
    """In slots²."""
    between = gaps(slots, cycle)
    return (sum(gap * gap for gap in between) * len(between) - cycle**2) / len(between) ** 2


def starts_between(flow: Flow, start: int, first: int, end: int) -> Sequence[int]:
    """The absolute slots, from `first` up to `end`, in which the instance with this `start` runs."""
    first = max(first, flow.first_slot)
    return range(first + (start - first) % flow.cycle, end, flow.cycle)


def contracted(flow: Flow) -> Flow:
    """The same flow on the shortest cycle in which it repeats."""
    instances = flow.instances
    for repeats in reversed(divisors(gcd(flow.cycle, len(instances)))[1:]):
        cycle, count = flow.cycle // repeats, len(instances) // repeats
        pairs = zip(instances, instances[count:], strict=False)
        if all(b.start - a.start == cycle and (a.protocol is b.protocol or a.protocol == b.protocol) for a, b in pairs):
            return Flow(flow.demand, cycle, instances[:count], flow.first_slot)
    return flow

"""The most that a network can promise each demand, if it carried no other."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from qnet.model import Demand, Settings, Topology

from .interfaces import Refusal
from .limits.causes import Infidelity, Limit, bottlenecks
from .limits.idle import LOWEST_RATE, IdleNetwork, at_rate
from .limits.key_rate import KeyRate, best_key_rate
from .limits.keys import key_in_the_way, key_limits
from .limits.sensitivity import Gain, Sensitivity
from .provisioning.offers import Offers
from .resources.footprints import Footprints
from .stages import Stages

_CURVE_POINTS = 24  # at most
_CURVE_STEPS = (0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.025)
_ENTANGLED = 0.5  # a pair of a lower fidelity is not


@dataclass(frozen=True)
class Capacity:
    """What one demand could be promised."""

    demand: Demand
    max_rate: float  # pairs or packets per second, at the demand's fidelity; 0 if that cannot be had
    best_fidelity: float | None  # at any rate; None if no pair can be made
    path: tuple[str, ...]  # of the protocol that gives `max_rate`, or else `best_fidelity`
    limited_by: tuple[Limit, ...]  # of the same protocol
    reason: str | None  # why `max_rate` is 0

    def to_json(self) -> dict[str, Any]:
        limits = [asdict(limit) | {"where": list(limit.where)} for limit in self.limited_by]
        return {
            **{key: getattr(self.demand, key) for key in ("id", "src", "dst", "fidelity", "packet_size")},
            "max_rate": self.max_rate,
            "best_fidelity": self.best_fidelity,
            "path": list(self.path),
            "limited_by": limits,
            "reason": self.reason,
        }


class Capacities:
    """Finds the capacities of one network, with the stages that `settings` names."""

    def __init__(self, topology: Topology, settings: Settings) -> None:
        stages = Stages(settings)
        self._offers = Offers(topology, settings, stages.router, stages.search, stages.built_in)
        self._idle = IdleNetwork(Footprints(topology), settings, self._offers, stages.scheduler)

    def max_rate(self, demand: Demand) -> float:
        fastest = self._idle.max_rate(demand)
        return fastest.value if fastest else 0.0

    def best_fidelity(self, demand: Demand) -> float | None:
        best = self._idle.best_fidelity(demand)
        # The demand's own fidelity counts too: it may have more digits, or be one that the climb stepped over.
        return max(best.value if best else 0.0, demand.fidelity if self.max_rate(demand) else 0.0) or None

    def of(self, demand: Demand) -> Capacity:
        fastest, board = self._idle.max_rate(demand), self._idle.board
        limits = key_limits(self._idle, demand)
        if fastest:  # whose flow may have more instances than its offer names
            instance_rate = len(fastest.flow.instances) / (fastest.flow.cycle * board.settings.slot)
            limits += bottlenecks(replace(fastest.offer, instance_rate=instance_rate), board)
        path: tuple[str, ...] = ()
        if shown := fastest or self._idle.best_fidelity(demand):
            limits += Infidelity(shown.offer.protocol, board).limits()
            path = shown.offer.protocol.path
        return Capacity(
            demand=demand,
            max_rate=self.max_rate(demand),
            best_fidelity=self.best_fidelity(demand),
            path=path if path[:1] == (demand.src,) else path[::-1],
            limited_by=tuple(limits),
            reason=None if fastest else self._why_not(demand),
        )

    def key_rate(self, demand: Demand) -> KeyRate:
        return best_key_rate(self._idle, demand)

    def sensitivity(self, demand: Demand) -> list[Gain]:
        return self._sensitivity.of(demand)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self._idle)

    def curve(self, demand: Demand) -> list[tuple[float, float]]:
        """Fidelities with their highest rates: even steps from 0.5 on, the demand's own, and the best."""
        best = self.best_fidelity(demand)
        if best is None:
            return []
        first = _ENTANGLED if best > _ENTANGLED else 0.26
        step = next(step for step in _CURVE_STEPS if (best - first) / step < _CURVE_POINTS)
        evenly = (round(first + count * step, 4) for count in range(math.ceil((best - first) / step)))
        fidelities = sorted(each for each in {*evenly, demand.fidelity, best} if each <= best)
        return [(fidelity, self.max_rate(replace(demand, fidelity=fidelity))) for fidelity in fidelities]

    def _why_not(self, demand: Demand) -> str:
        slowest = at_rate(demand, LOWEST_RATE)
        return "; ".join(filter(None, (self._cause(slowest), key_in_the_way(self._idle, slowest))))

    def _cause(self, demand: Demand) -> str:
        found = self._offers.of(demand)
        if isinstance(found, Refusal) and found.cause == "fidelity" and (best := self.best_fidelity(demand)):
            return f"fidelity: the best found is {best:.12g}, not {demand.fidelity:.12g}"
        if isinstance(found, Refusal):
            return str(found)
        if demand.jitter is not None and self.max_rate(replace(demand, jitter=None)):
            return "jitter: no rate can be scheduled as evenly as the demand's bound asks"
        return "rate: no rate can be scheduled; a pair takes longer than a cycle, or than the time between calibrations"

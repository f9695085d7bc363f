"""The highest rate and fidelity that a demand is admitted with on an idle network.

No figure here comes from a formula. Each is found by asking: the demand is changed, and put through the same router,
protocol search and scheduler as a real one. So it holds for every provision and plug-in, and a figure that is reported
is admitted when asked for. The limit that a refusal names only says where to ask next.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from qnet.model import Demand, Flow, Node, Settings, Topology

from ..cache import AgingCache
from ..interfaces import Offer, Refusal
from ..provisioning.offers import Offers
from ..provisioning.promise import attainable, fidelity_step, rounded_fidelity
from ..resources.board import Board, Placement, Request, Scheduler
from ..resources.footprints import Footprints

LOWEST_RATE, _HIGHEST_RATE = 1e-9, 1e12
_FRACTIONS_OF_BOUND = (1, 0.99, 0.97, 0.94, 0.88, 0.75, 0.5, 0.25, 1 / 16, 1e-2, 1e-4, 1e-6)  # tried in turn
_PRECISION = 0.005
_BEYOND = (1.25, 1.2, 1.15, 1.1, 1.05, 1.02)  # multiples of the highest rate so far, which are tried as well
_LOWEST_FIDELITY = 0.25


class Best(NamedTuple):
    """The highest rate or fidelity that was admitted, with the offer and the flow that it got."""

    value: float
    offer: Offer
    flow: Flow

    @classmethod
    def of(cls, value: float, placement: Placement) -> "Best":
        return cls(value, placement.offer, placement.flows[0])


def at_rate(demand: Demand, rate: float) -> Demand:
    """A demand for a count within a time keeps its count, since few pairs are harder to promise than many."""
    if demand.rate is None and (count := demand.packets or demand.pairs):
        return replace(demand, within=count / rate)
    return replace(demand, rate=rate)


def endless(demand: Demand, rate: float) -> Demand:
    return replace(demand, rate=rate, pairs=None, packets=None, within=None)


def patient(demand: Demand, fidelity: float) -> Demand:
    """The demand at this fidelity, content with any rate."""
    return replace(endless(demand, LOWEST_RATE), fidelity=fidelity)


def hindered(node: Node) -> bool:
    """Whether its calibration matters to a plan: it takes slots of the cycle, or the node drifts."""
    return bool(node.cyclic_calibration or (node.calibration and node.calibration.drift_time))


def placed(board: Board, offers: Offers, scheduler: Scheduler, demand: Demand) -> Placement | None:
    """Where the scheduler would put the demand on this board, if anywhere."""
    found = offers.of(demand)
    return None if isinstance(found, Refusal) else scheduler(board, Request(demand, found))


def placed_at_rate(board: Board, offers: Offers, scheduler: Scheduler, demand: Demand, rate: float) -> Placement | None:
    """Likewise at another rate, whether that is then asked for as `rate` or as a count `within` a time."""
    placement = placed(board, offers, scheduler, at_rate(demand, rate))
    if placement and demand.rate is None:
        return placed(board, offers, scheduler, endless(demand, rate)) and placement
    return placement


class IdleNetwork:
    """Tries demands on a network that carries no others."""

    def __init__(self, footprints: Footprints, settings: Settings, offers: Offers, scheduler: Scheduler) -> None:
        self.board = Board(footprints, settings)
        self._offers = offers
        self._scheduler = scheduler
        # Each result is wrapped in a list, because the cache cannot store None.
        self._found: AgingCache[list[Best | None]] = AgingCache()
        self._uncalibrated: IdleNetwork | None = None

    def age(self) -> None:
        self._found.age()
        self._uncalibrated = None

    def under(self, topology: Topology, settings: Settings) -> "IdleNetwork":
        """The same stages, for another network or other settings."""
        return IdleNetwork(Footprints(topology), settings, self._offers.under(topology, settings), self._scheduler)

    @property
    def uncalibrated(self) -> "IdleNetwork | None":
        """This network without its calibrations, if it has any."""
        topology = self.board.topology
        if self._uncalibrated is None and any(map(hindered, topology.nodes)):
            nodes = tuple(replace(node, calibration=None) for node in topology.nodes)
            self._uncalibrated = self.under(replace(topology, nodes=nodes), self.board.settings)
        return self._uncalibrated

    def placement(self, demand: Demand) -> Placement | None:
        return placed(self.board, self._offers, self._scheduler, demand)

    def max_rate(self, demand: Demand) -> Best | None:
        """To three digits. The search ends when rates from half a percent to a quarter higher have been refused."""
        demand = at_rate(demand, _HIGHEST_RATE)
        return self._found.get(self._offers.key(demand), lambda: [self._max_rate(demand)])[0]

    def _max_rate(self, demand: Demand) -> Best | None:
        bound = 1 / self.board.settings.slot  # for a user's search that names no limit
        if isinstance(found := self._offers.of(demand), Refusal):
            if found.cause in ("no_path", "fidelity", "packet"):
                return None
            if found.cause == "rate" and found.limit is not None:
                bound = found.limit

        def admitted(rate: float) -> Best | None:
            if rate and demand.rate is None and self._offers.built_in:  # admission serves any `rate` up to its highest
                as_rate = self.max_rate(endless(demand, rate))
                placement = self.placement(at_rate(demand, rate)) if as_rate and rate <= as_rate.value else None
            else:
                placement = placed_at_rate(self.board, self._offers, self._scheduler, demand, rate) if rate else None
            return Best.of(rate, placement) if placement else None

        best, refused = None, bound
        for fraction in _FRACTIONS_OF_BOUND:
            if best := admitted(rate := attainable(bound * fraction, up=False)):
                break
            refused = rate
        while best:
            rate = attainable(math.sqrt(best.value * refused), up=False)
            if refused > best.value * (1 + _PRECISION) and best.value < rate < refused:
                best, refused = (higher, refused) if (higher := admitted(rate)) else (best, rate)
                continue
            # Schedulers are heuristics, and may place a rate above one that they have refused.
            beyond = [attainable(best.value * factor, up=False) for factor in _BEYOND if best.value * factor < bound]
            if not (higher := next(filter(None, map(admitted, beyond)), None)):
                break
            best, refused = higher, min(bound, higher.value * _BEYOND[0])
        return best

    def best_fidelity(self, demand: Demand) -> Best | None:
        """To three digits of the infidelity, at any rate."""
        demand = patient(demand, 1.0)
        return self._found.get(self._offers.key(demand), lambda: [self._best_fidelity(demand)])[0]

    def _best_fidelity(self, demand: Demand) -> Best | None:
        """A search finds more when it is asked for little more than it has found, so this climbs in growing steps."""
        best: Best | None = None
        low, refused, asked, steps = _LOWEST_FIDELITY, math.inf, 1.0, 1
        while low < asked < refused and asked <= 1:
            found = self._offers.of(patient(demand, asked))
            if placement := self.placement(patient(demand, asked)):
                best, low, named = Best.of(asked, placement), asked, placement.offer.protocol.fidelity
            elif isinstance(found, Refusal) and found.cause == "no_path":
                break
            else:
                too_noisy = isinstance(found, Refusal) and found.cause == "fidelity" and found.limit
                refused, named = asked, too_noisy or 0.0
            if not low < (asked := rounded_fidelity(named)) < refused:
                middle = (low + refused) / 2
                asked = rounded_fidelity(min(middle, low + steps * fidelity_step(low)) if best else middle)
                steps *= 2 if best else 1
        return best

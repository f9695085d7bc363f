"""Why a demand found no room, and what would fit. Every figure is one that the scheduler has placed."""

from collections.abc import Sequence
from dataclasses import replace
from math import floor, log10

from qnet.model import Demand

from .board import Board, Placement, Request, Scheduler
from .cycles import gap_variance, instances_in
from .interfaces import Offer, Refusal
from .offers import Offers
from .shapes import Pool

_FINEST_STEP = 1 / 16  # of the rate that is reported


def _rounded_down(rate: float) -> float:
    unit = 10.0 ** (floor(log10(rate)) - 2)
    return float(f"{floor(rate / unit + 1e-9) * unit:.3g}")


class Shortfall:
    """Answers for a finished board."""

    def __init__(self, board: Board, scheduler: Scheduler, offers: Offers) -> None:
        self._board = board
        self._empty = Board(board.shapes, board.settings)
        self._scheduler = scheduler
        self._offers = offers
        self._refusals: dict[Demand, Refusal] = {}
        self._fitting: dict[tuple[Demand, tuple[int, ...]], bool] = {}

    def refusal(self, demand: Demand, offers: Sequence[Offer]) -> Refusal:
        key = self._offers.key(demand)
        if key not in self._refusals:
            self._refusals[key] = self._jitter(demand, offers) or self._rate(demand, offers)
        return self._refusals[key]

    def _place(self, board: Board, demand: Demand, offers: Sequence[Offer]) -> Placement | None:
        return self._scheduler(board, Request(demand, offers, may_move=False)) if offers else None

    def _jitter(self, demand: Demand, offers: Sequence[Offer]) -> Refusal | None:
        if demand.jitter is None:
            return None
        relaxed = replace(demand, jitter=None)
        placement = self._place(self._board, relaxed, self._offers.again(offers, relaxed))
        if placement is None:
            return None
        flow = next(flow for flow in placement.flows if flow.demand == demand.id)
        slot, chance = self._board.settings.slot, flow.success_probability
        spacing = gap_variance((instance.start for instance in flow.instances), flow.cycle) * slot**2
        period = flow.cycle * slot / len(flow.instances)
        jitter = spacing
        if self._board.settings.provision != "paper":
            jitter = spacing / chance + (1 - chance) * (period / chance) ** 2
        return Refusal(
            "jitter",
            f"the free slots are too uneven for {demand.jitter:g} s²; "
            f"without the bound the rate fits, with a jitter of about {jitter:.2g} s²",
        )

    def _rate(self, demand: Demand, offers: Sequence[Offer]) -> Refusal:
        asked, fitting = f"{demand.min_rate:g} pairs/s", self._fitting_rate(demand, offers)
        left = f"{fitting:g} pairs/s still fit" if fitting else "no lower rate fits either"
        if self._board.flows and self._place(self._empty, demand, offers):
            return Refusal("capacity", f"other demands leave no room for {asked}{self._busiest(offers[0])}; {left}")
        calibrating = [node for node in offers[0].protocol.nodes if node in self._board.calibration_periods]
        around = f" around the calibration of {', '.join(calibrating)}" if calibrating else ""
        return Refusal("rate", f"{asked} cannot be scheduled{around} even on an idle network; {left}")

    def _busiest(self, offer: Offer) -> str:
        occupancy = self._board.occupancy
        pool: Pool = max(self._board.shapes.of(offer.protocol).pools, key=occupancy.load)
        return f" ({'+'.join(pool)} is {occupancy.load(pool):.0%} booked)" if occupancy.load(pool) else ""

    def _fitting_rate(self, demand: Demand, offers: Sequence[Offer]) -> float:
        """Bisects on whole instances per cycle of the board, so that trying a rate needs no longer cycle."""
        board, slot = self._board, self._board.settings.slot
        instance_rate = min(offer.instance_rate for offer in offers)
        cycle = board.cycle
        for factor in (2,) * 20:
            if cycle * slot * instance_rate < 1 / _FINEST_STEP and board.master_cycle % (cycle * factor) == 0:
                cycle *= factor
        step = demand.min_rate / instance_rate / (cycle * slot)
        low, high = 0, min(cycle + 1, instances_in(cycle, min(instance_rate * slot, 2.0)))
        while high - low > max(1, low * _FINEST_STEP):
            count = min(max(1, 4 * low), (low + high) // 2)  # from below, for little is left on most boards
            if self._fits(replace(demand, rate=_rounded_down(count * step), pairs=None, within=None), offers):
                low = count
            else:
                high = count
        return _rounded_down(low * step) if low else 0.0

    def _fits(self, demand: Demand, offers: Sequence[Offer]) -> bool:
        key = self._offers.key(demand), tuple(id(offer.protocol) for offer in offers)
        if key not in self._fitting:
            self._fitting[key] = self._place(self._board, demand, self._offers.again(offers, demand)) is not None
        return self._fitting[key]

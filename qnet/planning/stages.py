"""The planner's four replaceable stages, found by name.

A user's stage is wrapped in a check of what it returns, so that a mistake is blamed on the stage that made it, and
not on whatever would stumble over it later.
"""

import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from math import lcm
from numbers import Integral
from typing import Any

from qnet.errors import InputError
from qnet.model import Demand, Flow, Instance, Protocol, Settings, Topology
from qnet.plugins import Plugin, find
from qnet.plugins.registry import described

from .admission import ADMISSION_POLICIES, AdmissionPolicy
from .interfaces import Offer, Path, ProtocolSearch, Refusal, Router
from .protocols import SEARCHES
from .protocols.adaptive import in_windows
from .resources.board import Board, Placement, Request, Scheduler
from .resources.cycles import LONGEST_CYCLE
from .resources.footprints import Footprints
from .routing.paths import several_paths, shortest_path
from .scheduling import SCHEDULERS
from .verification.verifier import InvalidSchedule, Verifier

ROUTERS: dict[str, Router] = {"shortest": shortest_path, "several": several_paths}
BUILT_IN_STAGES: dict[str, Mapping[str, Callable[..., Any]]] = {
    "router": ROUTERS,
    "protocols": SEARCHES,
    "scheduler": SCHEDULERS,
    "admission": ADMISSION_POLICIES,
}
_AS_SHIPPED = {kind: dict(table) for kind, table in BUILT_IN_STAGES.items()}
_PAPER_SCHEDULERS = ("pts-edf", "rcpsp-edf", "rcpsp-fpr")
_MOST_RESULTS = 10_000  # paths or protocols for one demand; a generator of all simple paths would never end


def refuse_patched_tables(settings: Settings) -> None:
    """Raises if this program has replaced a built-in stage in its table, which other processes would not see."""
    for kind, table in BUILT_IN_STAGES.items():
        name = getattr(settings, kind)
        if table.get(name) is not _AS_SHIPPED[kind].get(name):
            raise InputError(
                f"this program has replaced {name!r} in qnet's own table, which other processes do not see; "
                f"pass the function as the key {kind!r}, or register it with @qnet.plugin"
            )


class Stages:
    """The four stages that `settings` names. A function that is passed in replaces the stage of its kind."""

    def __init__(self, settings: Settings, **given: Callable[..., Any] | None) -> None:
        if settings.router == "auto":
            settings = replace(settings, router="shortest" if settings.scheduler in _PAPER_SCHEDULERS else "several")
        self._own: dict[str, Plugin] = {}  # the stages that are a user's, by kind
        self.router: Router = self._stage("router", settings, given, _checked_paths)
        self.search: ProtocolSearch = self._stage("protocols", settings, given, _checked_protocols)
        if settings.provision == "adaptive":
            self.search = in_windows(self.search)
        self.scheduler: Scheduler = self._stage("scheduler", settings, given, _checked_placement)
        self.admission: AdmissionPolicy = self._stage("admission", settings, given, _checked_order)

    @property
    def built_in(self) -> bool:
        """Whether router, search and scheduler are qnet's own, which treat demands alike whatever their ids."""
        return self._own.keys() <= {"admission"}

    @contextmanager
    def blaming_scheduler(self) -> Iterator[None]:
        """Blames an invalid schedule on a user's scheduler, since paths and protocols have been checked before."""
        try:
            yield
        except InvalidSchedule as error:
            if "scheduler" not in self._own:
                raise
            raise InvalidSchedule(f"{self._own['scheduler']} broke the schedule: {error}") from None

    def _stage(self, kind: str, settings: Settings, given: Mapping[str, Any], check: Callable[..., Any]) -> Any:
        name, function = getattr(settings, kind), given.get(kind)
        if function is None and name in BUILT_IN_STAGES[kind]:
            return BUILT_IN_STAGES[kind][name]
        if function in BUILT_IN_STAGES[kind].values():
            return function
        try:
            plugin = described(kind, getattr(function, "__name__", kind), function) if function else find(kind, name)
        except InputError as error:
            raise InputError(f"{kind}: {error}") from None
        self._own[kind] = plugin
        return partial(check, _UserStage(plugin, named=function is None))


class _UserStage:
    def __init__(self, plugin: Plugin, *, named: bool) -> None:
        self._plugin, self._named = plugin, named
        self._verifier: Verifier | None = None
        self._verified_on: tuple[int, Settings] | None = None  # the verifier keeps the topology of this id alive

    def __call__(self, *arguments: Any) -> Any:
        """A named plug-in's exceptions are wrapped. Those of a function that was passed in are not."""

        def result() -> Any:
            value = self._plugin.function(*arguments)
            return list(islice(value, _MOST_RESULTS + 1)) if isinstance(value, Iterator) else value

        may_refuse = (Refusal,) if self._plugin.kind in ("router", "protocols") else ()
        return self._plugin.call(result, passing=may_refuse) if self._named else result()

    def listed(self, value: Any, what: str, case: str) -> list[Any]:
        if not isinstance(value, Iterable) or isinstance(value, str):
            raise self.wrong(f"returned {_shown(value)} for {case}, not a list of {what}")
        return list(value)

    def verifier(self, topology: Topology, settings: Settings) -> Verifier:
        if self._verifier is None or self._verified_on != (id(topology), settings):
            self._verifier, self._verified_on = Verifier(Footprints(topology), settings), (id(topology), settings)
        self._verifier.age()
        return self._verifier

    def wrong(self, what: str) -> InvalidSchedule:
        return InvalidSchedule(f"{self._plugin} {what}")


def _shown(value: object) -> str:
    short = reprlib.Repr()
    short.maxtuple = short.maxlist = 12
    short.maxother = 60
    return short.repr(value)


def _checked_paths(router: _UserStage, topology: Topology, demand: Demand) -> Sequence[Path]:
    case = f"demand {demand.id!r}"
    paths = router.listed(router(topology, demand), "paths", case)
    if len(paths) > _MOST_RESULTS:
        raise router.wrong(f"returned more than {_MOST_RESULTS:,} paths for {case}")
    for path in paths:
        if not isinstance(path, list | tuple) or not all(isinstance(name, str) for name in path):
            raise router.wrong(f"returned {_shown(paths)} for {case}, not a list of paths such as [('A', 'R', 'B')]")
        if len(path) < 2 or (path[0], path[-1]) != (demand.src, demand.dst):
            flaw = f"does not lead from {demand.src} to {demand.dst}"
        elif len(set(path)) < len(path):
            flaw = "passes a node twice"
        elif gap := next((hop for hop in pairwise(path) if hop[1] not in topology.adjacent.get(hop[0], ())), None):
            flaw = f"needs a link {'–'.join(gap)}, and the topology that it was given has none"
        else:
            continue
        raise router.wrong(f"returned the path {_shown(path)} for {case}, which {flaw}")
    return [tuple(path) for path in paths]


def _checked_protocols(
    search: _UserStage, topology: Topology, path: Path, demand: Demand, settings: Settings
) -> Sequence[Protocol]:
    case = f"demand {demand.id!r}"
    protocols = search.listed(search(topology, path, demand, settings), "protocols", case)
    verifier = search.verifier(topology, settings)
    for protocol in protocols:
        if not isinstance(protocol, Protocol):
            raise search.wrong(f"returned {_shown(protocols)} for {case}, not a list of protocols")
        try:
            hash(protocol)
            verifier.check_protocol(protocol, demand)
            if not (0 < protocol.success_probability <= 1 and protocol.fidelity <= 1):
                raise InvalidSchedule("its fidelity and its chance of success must be above 0 and at most 1")
        except (InvalidSchedule, TypeError, AttributeError, LookupError) as error:
            raise search.wrong(f"returned an invalid protocol for {case}: {error}") from None
    return protocols


def _checked_order(policy: _UserStage, board: Board, waiting: Sequence[Demand]) -> Sequence[Demand]:
    case = f"{len(waiting)} waiting demands"
    order = policy.listed(_leaving_board(policy, board, list(waiting)), "demands", case)
    if not all(isinstance(demand, Demand) for demand in order):
        raise policy.wrong(f"returned {_shown(order)} for {case}, not a list of demands")
    if len(order) != len(waiting) or set(order) != set(waiting):
        got, given = (_shown([demand.id for demand in each]) for each in (order, waiting))
        raise policy.wrong(f"must return each of the demands {given} once and unchanged, but returned {got}")
    return order


def _leaving_board(stage: _UserStage, board: Board, argument: Any) -> Any:
    before = dict(board.flows)
    result = stage(board, argument)
    if board.flows != before:
        raise stage.wrong("changed the board, which only the planner may do")
    return result


def _checked_placement(scheduler: _UserStage, board: Board, request: Request) -> Placement | None:
    """Trial placements are checked too, because a refusal quotes them as what would fit."""
    placement, demand = _leaving_board(scheduler, board, request), request.demand
    if placement is None or placement is False:
        return None
    case = f"demand {demand.id!r}"
    if not (isinstance(placement, Placement) and isinstance(placement.offer, Offer)):
        raise scheduler.wrong(f"returned {_shown(placement)} for {case}, not Placement(offer, flows) or None")
    flows = []
    for flow in scheduler.listed(placement.flows, "flows", case):
        if not _is_flow(flow):
            form = "Flow(id, cycle, (Instance(start, protocol), ...), first_slot), in whole slots"
            raise scheduler.wrong(f"placed {_shown(flow)} for {case}; a flow is {form}")
        if flow.demand != demand.id and flow.demand not in board.flows:
            raise scheduler.wrong(f"placed a flow for {flow.demand!r}, which is neither {case} nor on the board")
        flows.append(_with_plain_integers(flow))
    new = next((flow for flow in flows if flow.demand == demand.id), None)
    if new is None:
        raise scheduler.wrong(f"placed {case} without a flow for it")
    if (cycle := lcm(board.cycle, *(flow.cycle for flow in flows))) > LONGEST_CYCLE:
        raise scheduler.wrong(
            f"made the schedule's cycle {cycle:,} slots long with {case}, and the most is {LONGEST_CYCLE:,}; "
            "choose cycles that divide board.master_cycle"
        )
    try:
        scheduler.verifier(board.topology, board.settings).check_flow(new, demand)
    except InvalidSchedule as error:
        raise scheduler.wrong(f"broke the schedule: {error}") from None
    if len(flows) == 1 and not board.fits(new):
        masks = board.footprints.footprint(new).masks
        taken = next(name for name, mask in masks.items() if mask & board.occupancy.busy(name, new.cycle))
        raise scheduler.wrong(f"broke the schedule: {case} books {taken} while another demand has it")
    if new.first_slot > (clear := max(board.first_slot(each.protocol) for each in new.instances)) + board.master_cycle:
        raise scheduler.wrong(f"makes {case} wait until slot {new.first_slot}, though it could start in slot {clear}")
    return Placement(placement.offer, flows)


def _with_plain_integers(flow: Flow) -> Flow:
    """numpy's integers would overflow in slot masks, and cannot be sent."""
    numbers = flow.cycle, flow.first_slot, *(each.start for each in flow.instances)
    if isinstance(flow.instances, tuple) and all(type(number) is int for number in numbers):
        return flow
    instances = tuple(Instance(int(each.start), each.protocol) for each in flow.instances)
    return Flow(flow.demand, int(flow.cycle), instances, int(flow.first_slot))


def _is_flow(flow: Any) -> bool:
    return (
        isinstance(flow, Flow)
        and isinstance(flow.demand, str)
        and isinstance(flow.cycle, Integral)
        and isinstance(flow.first_slot, Integral)
        and int(flow.cycle) > 0
        and isinstance(flow.instances, tuple | list)
        and all(
            isinstance(each, Instance) and isinstance(each.start, Integral) and isinstance(each.protocol, Protocol)
            for each in flow.instances
        )
    )

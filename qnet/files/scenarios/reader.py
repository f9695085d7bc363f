"""Reading a scenario."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

from qnet.model import Demand, Fault, Scenario, Settings, Topology
from qnet.model.control import ignored_by_control
from qnet.model.scenario import CONTROLLER
from qnet.plugins.registry import STAGES

from ..parsing.limits import MAX_DEMANDS, MAX_NODES
from ..parsing.locations import Location, Note, Problems, collecting_problems, counted
from ..parsing.plugin_names import PluginName
from ..parsing.tables import Keys, Table, attempt, items
from ..parsing.values import (
    PROBABILITY,
    SEED,
    SPAN,
    SPAN_OR_FOREVER,
    TIME,
    Choice,
    Invalid,
    anything,
    boolean,
    fold,
    text,
)
from ..topologies.formats.columns import Columns
from ..topologies.names import known_node
from ..topologies.reader import NETWORK_KEYS, apply_changes, open_checked, read_network
from ..topologies.resolve import resolve
from .application_messages import read_application_messages
from .demands import read_demands
from .expectations import Known, read_expectations
from .faults import read_faults, read_maintenance
from .overrides import apply_overrides
from .workload import generate_demands, read_generate

MIN_RECONFIGURATION_SLOTS = 10

_KEYS = Keys(
    {
        **NETWORK_KEYS,
        **dict.fromkeys(STAGES, anything),
        "provision": Choice("paper", "confidence", "adaptive"),
        "confidence": replace(PROBABILITY, above=True, below=True),
        "slot": replace(SPAN, low=1e-6, above=False),
        "reconfiguration": SPAN,
        "preempt": boolean,
        "control": Choice("central", "distributed"),
        "duration": SPAN_OR_FOREVER,
        "seed": SEED,
        "warm_up": TIME,
        "formalism": Choice("ket", "dm"),
        **dict.fromkeys(("demands", "generate", "faults", "maintenance", "expect"), anything),
        **dict.fromkeys(("application_messages", "needs_external", "arrivals"), anything),
    }
)


class Loaded(NamedTuple):
    """A scenario, and whether its file says when a run of it ends."""

    scenario: Scenario
    open_ended: bool  # it has neither demands nor a duration of its own, so nothing in it says when a run is over
    has_duration: bool = True  # its duration is its own, and not the default


def load_scenario(source: Any, overrides: Mapping[str, Any] | None = None, *, note: Note | None = None) -> Scenario:
    """Read and check a scenario. One InputError lists every mistake.

    `source` is a path, a built-in's name, a table in a file's form, a Scenario, or anything that `load_topology`
    takes. `overrides` replace its keys, and reach inside with dots: `hardware.gate_error`, `demands.*.rate`.
    `note` is called with each thing that was assumed or ignored.
    """
    return load(source, overrides or {}, note).scenario


def load_topology(
    source: Any,
    hardware: Any = None,
    *,
    attach_ends: bool = False,
    columns: Mapping[str, Any] | None = None,
    note: Note | None = None,
) -> Topology:
    """Read and check a topology, or take that of a scenario.

    `source` is a path, a built-in's or generator's name, a table, a networkx graph or a Topology. `hardware` is as in
    a scenario; without it the source's own applies, or else `nv`. `columns` says how to read another tool's file,
    as in a scenario.
    """
    overrides = {} if hardware is None else {"hardware": hardware}
    overrides |= {"attach_ends": True} if attach_ends else {}
    overrides |= {"columns": columns} if columns else {}
    return load(source, overrides, note, to_run=False).scenario.topology


def load(
    source: Any,
    overrides: Mapping[str, Any],
    note: Note | None = None,
    to_run: bool = True,
    *,
    more_demands: bool = False,
) -> Loaded:
    """With `more_demands`, programs may make demands in its run, so an expectation may name one that it lacks."""
    with collecting_problems(note) as problems:
        loaded = _read(source, overrides, problems, to_run, more_demands)
    assert loaded is not None
    return loaded


def columns_option(overrides: Mapping[str, Any], problems: Problems) -> Columns:
    """The source may itself be another tool's file, and then these options are needed to open it."""
    given = {key: value for key, value in overrides.items() if fold(str(key)).startswith("columns")}
    table = _KEYS(apply_overrides({}, problems.location(), given, problems)[0], problems.location())
    return table.get("columns") or Columns()


def _read(
    source: Any, overrides: Mapping[str, Any], problems: Problems, to_run: bool, more_demands: bool
) -> Loaded | None:
    opened = open_checked(source, problems.location(), columns_option(overrides, problems))
    if opened is None:
        return None
    document, location, name = opened
    document, changes = apply_overrides(document, location, overrides, problems)
    table = _KEYS(document, location)
    settings = _settings(table, to_run)
    builder = read_network(table)
    if builder:
        apply_changes(builder, _KEYS(changes, location))
        builder.read_as(table.get("format"))
    # A topology on its own has no slot yet for its calibrations to fit.
    slot = settings.slot if to_run or "topology" in table else None
    topology = resolve(builder, slot, settings.reconfiguration) if builder else None
    duration, seed = table.get("duration", Scenario.duration), table.get("seed", Scenario.seed)

    def part(key: str, reader: Any, *arguments: Any) -> Any:
        return key in table and attempt(lambda raw, at: reader(raw, at, *arguments), table[key], table.at(key))

    demands = part("demands", read_demands, topology) or []
    generate = part("generate", read_generate, topology, duration)
    faults = part("faults", read_faults, topology, settings.distributed) or []
    faults += part("maintenance", read_maintenance, topology) or []
    messages = part("application_messages", read_application_messages, topology, demands) or []
    external = part("needs_external", _read_external, topology) or []
    arrivals = [] if problems.found else part("arrivals", _read_arrivals, demands) or []
    ids_known = demands and to_run and not (more_demands or generate or messages or problems.found)
    expect = part("expect", read_expectations, Known([demand.id for demand in demands] if ids_known else None)) or []
    if topology is None or problems.found:
        return None
    if duration is not None:
        _note_late(table, demands, faults, duration)
        if (demands or generate) and duration <= settings.reconfiguration:
            table.location.note(
                f"the run ends at {duration:g} s and its first schedule starts at {settings.reconfiguration:g} s, "
                "so no pair can come; raise duration or lower reconfiguration"
            )
    if generate:
        generated = generate_demands(generate, seed, duration, demands)
        demands += generated
        arrivals += [demand.id for demand in generated if "arrival_rate" in generate]
    warm_up = table.get("warm_up", Scenario.warm_up)
    if warm_up and not (arrivals or (generate and "arrival_rate" in generate)):
        table.at("warm_up").note("it changes nothing, since no demands are generated with an arrival_rate")
    elif warm_up and duration is not None and warm_up >= duration:
        table.at("warm_up").note(f"the run ends at {duration:g} s, so no arrival is counted")
    scenario = Scenario(
        topology,
        settings,
        tuple(demands),
        tuple(faults),
        duration,
        seed,
        table.get("name", name),
        application_messages=tuple(messages),
        needs_external=tuple(external),
        formalism=table.get("formalism", Scenario.formalism),
        expect=tuple(expect),
        arrivals=tuple(arrivals),
        warm_up=warm_up,
    )
    for remark in ignored_by_control(scenario, table.locations):
        location.note(remark)
    return Loaded(scenario, not (demands or generate or "duration" in table), has_duration="duration" in table)


def _settings(table: Table, to_run: bool) -> Settings:
    for kind in (kind for kind in STAGES if kind in table):
        # A topology can be had without the scenario's plug-ins.
        table[kind] = (to_run and attempt(PluginName(kind), table[kind], table.at(kind))) or getattr(Settings, kind)
    settings = Settings(**{field.name: table[field.name] for field in fields(Settings) if field.name in table})
    valid = all(key in table for key in ("slot", "reconfiguration") if key in table.locations)
    least = MIN_RECONFIGURATION_SLOTS * settings.slot
    if valid and settings.reconfiguration < least * (1 - 1e-9):
        table.at("reconfiguration" if "reconfiguration" in table else "slot").problem(
            f"reconfiguration must be at least {MIN_RECONFIGURATION_SLOTS} slots of {settings.slot:g} s, "
            f"so {least:g} s, not {settings.reconfiguration:g} s"
        )
    return settings


def _read_external(raw: Any, location: Location, topology: Topology | None) -> list[str]:
    names = [CONTROLLER, *topology.node, *(f"{node}/device" for node in topology.node)] if topology else None
    entries = items([raw] if isinstance(raw, str) else raw, location, 2 * MAX_NODES + 1, "names")
    return [attempt(lambda name, _: known_node(name, names), entry, at) for entry, at in entries]


def _read_arrivals(raw: Any, location: Location, demands: list[Demand]) -> list[str]:
    ids = {demand.id for demand in demands}

    def known(value: Any, _: Location) -> str:
        if (name := text(value)) not in ids:
            raise Invalid(f"there is no demand {name[:60]!r}")
        return name

    return [attempt(known, entry, at) for entry, at in items(raw, location, MAX_DEMANDS, "ids")]


def _note_late(table: Table, demands: list[Demand], faults: list[Fault], duration: float) -> None:
    for noun, times in (("demand", [demand.start for demand in demands]), ("fault", [fault.at for fault in faults])):
        if late := sum(time >= duration for time in times):
            table.location.note(f"the run ends at {duration:g} s, before {counted(late, noun)} would start")

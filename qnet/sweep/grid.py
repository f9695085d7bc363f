"""What a sweep consists of: cells, each a checked scenario with the seeds to give it. A cell and a seed are a point."""

import hashlib
import json
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

from qnet.errors import InputError
from qnet.external.commands import External
from qnet.files import dump_scenario, load_scenario
from qnet.files.parsing.limits import FORMAT, MAX_DEMANDS
from qnet.files.parsing.locations import Located, Note, collecting_problems
from qnet.files.parsing.options import key_identity
from qnet.files.parsing.tables import folded, is_blank
from qnet.files.parsing.values import SEED, fold
from qnet.files.scenarios.overrides import apply_overrides
from qnet.files.scenarios.reader import columns_option
from qnet.files.topologies.sources import open_source
from qnet.model import Scenario
from qnet.planning.stages import refuse_patched_tables
from qnet.plugins import Parcel, name_of, pack, used_by
from qnet.plugins.registry import BUILT_IN
from qnet.programs.app import App

from .apps import is_app_key, with_values
from .overlaps import refuse_overlaps

MAX_CELLS, MAX_POINTS = 100_000, 10_000_000
_MOST_PROBLEMS = 20
_SEEDS_IN_A_ROW = 25  # enough to use a worker's caches, and few enough that all cells fill up together

Vary = Mapping[Any, Iterable[Any]]  # a key with its values, or a tuple of keys with a tuple of values for each step
Axis = list[dict[str, Any]]  # the steps along one direction of the grid, each with a value for its keys


class Point(NamedTuple):
    """One plan or run of a sweep."""

    cell: int  # its index in the grid
    seed: int


def label(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def describe(values: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={label(value)}" for key, value in values.items())


@dataclass(frozen=True)
class Cell:
    """One combination of the varied values."""

    values: dict[str, Any]  # of the varied keys
    document: dict[str, Any]  # the scenario in a form that needs no file, its demands not yet generated
    seeds: range
    plugins: Parcel = ()  # those that the scenario names
    app: App | None = None  # the programs that run on it

    @cached_property
    def digest(self) -> str:
        parts = [self.values, self.document, *(plugin.sha256 for plugin in self.plugins)]
        parts += [self.app.fingerprint()] if self.app else []
        return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Grid:
    """All the cells of a sweep, and what is measured in each."""

    name: str
    cells: tuple[Cell, ...]
    emulate: bool = False
    per_demand: bool = True
    capacity: bool = False  # each demand's `max_rate` and `best_fidelity` are found too
    followers: tuple[str, ...] = ()  # the keys that only move with another
    external: External | None = None  # the outside programs that take part in every run

    @property
    def keys(self) -> list[str]:
        return list(self.cells[0].values)

    @property
    def size(self) -> int:
        return sum(len(cell.seeds) for cell in self.cells)

    @property
    def digest(self) -> str:
        """The number of seeds is left out, for a sweep may go on with more."""
        parts = [self.emulate, self.per_demand, *["capacity"] * self.capacity, *(cell.digest for cell in self.cells)]
        parts += [self.external.commands] if self.external else []
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()

    def points(self) -> Iterator[Point]:
        for first in range(0, max(len(cell.seeds) for cell in self.cells), _SEEDS_IN_A_ROW):
            for index, cell in enumerate(self.cells):
                yield from (Point(index, seed) for seed in cell.seeds[first : first + _SEEDS_IN_A_ROW])


def make_grid(
    source: Any,
    vary: Vary,
    seeds: int,
    emulate: bool,
    note: Note,
    fixed: Mapping[str, Any] | None = None,
    version: int = FORMAT,
    external: External | None = None,
) -> Grid:
    """Every combination of the values, checked. One InputError lists what is wrong with any of them."""
    axes, fixed = _axes(vary, seeds), dict(fixed or {})
    varied = {key: [step[key] for step in axis] for axis in axes for key in axis[0]}
    for key in (key for key in fixed if key_identity(key) in map(key_identity, varied)):
        raise InputError(f"{key}: it is both set and varied; keep one of them")
    notes: dict[str, None] = {}
    problems: dict[str, list[dict[str, Any]]] = {}  # with the cells that have each
    cells = []
    for combination in product(*axes):
        values = {key: value for step in combination for key, value in step.items()}
        try:
            cell = make_cell(source, fixed | values, seeds, emulate, lambda text: notes.setdefault(text), version)
            if emulate and (external or cell.document.get("needs_external")):
                (external or External()).applied_to(load_scenario(cell.document))
            cells.append(replace(cell, values=values))
        except InputError as error:
            for problem in error.problems:
                problems.setdefault(problem, []).append(values)
    if problems:
        found = [_located(problem, where, varied) for problem, where in problems.items()]
        more = [f"and {len(found) - _MOST_PROBLEMS} more mistakes"] * (len(found) > _MOST_PROBLEMS)
        raise InputError(*found[:_MOST_PROBLEMS], *more)
    all_axes = {key: [value] for key, value in fixed.items()} | varied
    if isinstance(source, App):
        all_axes = {key: values for key, values in all_axes.items() if not is_app_key(source, key)}
        source = source.with_network().network
    refuse_overlaps(all_axes, partial(load_scenario, source))
    if not emulate and any(cell.document["faults"] for cell in cells):
        notes["planning leaves the faults out; --emulate runs them"] = None
    if not emulate and any(cell.document.get("expect") for cell in cells):
        notes["planning leaves the expectations out; --emulate checks them"] = None
    if not emulate and seeds > 1 and not any("generate" in cell.document for cell in cells):
        notes["every seed gives the same plan, as no demands are generated"] = None
    for text in notes:
        note(text)
    followers = tuple(key for axis in axes for key in list(axis[0])[1:])
    return Grid(cells[0].document["name"], tuple(cells), emulate, followers=followers, external=external)


def make_cell(
    source: Any, overrides: dict[str, Any], seeds: int, emulate: bool, note: Note | None = None, version: int = FORMAT
) -> Cell:
    """`version` is the scenario format in which an earlier release read the source and wrote the cell."""
    overrides = overrides if version == FORMAT else overrides | {"format": version}
    if isinstance(source, App):
        return _app_cell(source, overrides, seeds, note, version)
    scenario = load_scenario(source, overrides, note=note)
    generate = _generate_table(source, overrides)
    if not scenario.demands and not generate:
        raise InputError(f"{scenario.name}: it has no demands; list some, or give generate.load and generate.fidelity")
    if emulate and scenario.duration is None:
        raise InputError(f"{scenario.name}: it runs for ever; give it a duration")
    if not emulate and scenario.settings.control == "distributed":
        raise InputError(f"{scenario.name}: under distributed control there is no schedule to plan; add --emulate")
    if not emulate:
        _refuse_departures(scenario, generate)
    if scenario.seed + seeds - 1 > SEED.high:
        raise InputError(f"{scenario.name}: {seeds} seeds from {scenario.seed} pass the largest, {SEED.high}")
    if generate:
        others = {key: value for key, value in overrides.items() if not fold(key).lstrip('"').startswith("generate")}
        document = dump_scenario(load_scenario(source, others | {"generate": None}), version=version) | {
            "generate": generate
        }
    else:
        document = dump_scenario(scenario, version=version)
    refuse_patched_tables(scenario.settings)
    cell = Cell(overrides, document, range(scenario.seed, scenario.seed + seeds), pack(used_by(scenario)))
    # Another seed can only make the scenario invalid by generating too many demands, so check those near the limit.
    for seed in cell.seeds[1:] if generate and len(scenario.demands) > MAX_DEMANDS / 10 else ():
        load_scenario(source, overrides | {"seed": seed})
    return cell


def _refuse_departures(scenario: Scenario, generate: Any) -> None:
    """A plan holds all demands at once. That says nothing true of demands that are not in the network together."""
    remedy = "a plan would hold them all at once. Add --emulate, which follows arrivals and departures"
    if isinstance(generate, Mapping) and not is_blank(folded(generate).get(fold("arrival_rate"))):
        raise InputError(f"{scenario.name}: its demands arrive over time, and {remedy}")
    last = max(scenario.demands, key=lambda demand: demand.start, default=None)
    for demand in scenario.demands:
        served = None
        if count := demand.packets or demand.pairs:
            served = demand.start + (scenario.settings.slot if demand.unlimited else count / demand.min_rate)
        if last and any(end is not None and end <= last.start for end in (demand.stop, served)):
            raise InputError(f"{scenario.name}: demand {demand.id} ends before {last.id} starts, and {remedy}")


def _app_cell(app: App, overrides: dict[str, Any], seeds: int, note: Note | None, version: int) -> Cell:
    """Demands that its scenario generates are those of the first seed."""
    from qnet.programs.running import scenario_for  # a sweep that only plans does not load the emulator

    app = with_values(app, overrides).with_network()
    scenario = scenario_for(app, {key: value for key, value in overrides.items() if not is_app_key(app, key)}, note)
    app.placed_on(scenario.topology)
    programs = {role: path.absolute() for role, path in app.programs.items()}
    app = replace(app, folder=app.folder.absolute(), programs=programs, network=None)
    all_seeds = range(scenario.seed, scenario.seed + seeds)
    return Cell(overrides, dump_scenario(scenario, version=version), all_seeds, pack(used_by(scenario)), app)


def _axes(vary: Vary, seeds: int) -> list[Axis]:
    if not isinstance(seeds, int) or seeds < 1:
        raise InputError(f"seeds: it must be a whole number of at least 1, not {seeds!r}")
    axes = [_axis(keys, given) for keys, given in vary.items()]
    every_key = [key for axis in axes for key in axis[0]]
    if len(set(every_key)) < len(every_key):
        raise InputError(f"{max(every_key, key=every_key.count)}: this key is given twice")
    if seeds > 1 and any(len(axis) > 1 and "seed" in axis[0] for axis in axes):
        raise InputError("seed: either list the seeds, or give the first one and their number")
    cells = math.prod(map(len, axes))
    if cells > MAX_CELLS or cells * seeds > MAX_POINTS:
        raise InputError(
            f"{cells:,} combinations and {cells * seeds:,} points are too many; "
            f"the limits are {MAX_CELLS:,} and {MAX_POINTS:,}"
        )
    return axes


def _axis(keys: str | tuple[str, ...], given: Any) -> Axis:
    single = isinstance(given, str | Mapping) or not isinstance(given, Iterable)
    steps = [given] if single else list(given)
    if isinstance(keys, str):
        keys, steps = (keys,), [(value,) for value in steps]
    name = " with ".join(keys)
    if not (keys and steps):
        raise InputError(f"{name}: it has no values")
    axis = []
    for step in steps:
        if isinstance(step, str | Mapping) or not isinstance(step, Collection) or len(step) != len(keys):
            raise InputError(f"{name}: each step needs a value for each of these {len(keys)} keys, unlike {step!r}")
        axis.append({"seed" if fold(k) == "seed" else k: _plain_value(k, v) for k, v in zip(keys, step, strict=True)})
    labels = [" with ".join(map(label, step.values())) for step in axis]
    if len(set(labels)) < len(labels):
        raise InputError(f"{name}: the value {max(labels, key=labels.count)} is given twice")
    return axis


def _plain_value(key: str, value: Any) -> Any:
    """numpy's scalars become Python's, and a plug-in's function becomes its name."""
    if callable(value) and (kind := fold(key.rpartition(".")[2])) in BUILT_IN:
        return name_of(kind, value)
    return value.item() if hasattr(value, "item") else value


def _located(problem: str, where: list[dict[str, Any]], axes: dict[str, list[Any]]) -> str:
    """Names the values that all the cells with this problem have in common."""
    shared = {
        key: value
        for key, value in where[0].items()
        if len(axes[key]) > 1 and all(values[key] is value for values in where)
    }
    return f"{problem} (with {describe(shared)})" if shared else problem


def _generate_table(source: Any, overrides: Mapping[str, Any]) -> Any:
    """The `generate` table as it is written. A loaded scenario has only the demands of one seed in its place."""
    with collecting_problems() as problems:
        document, location, _ = open_source(source, problems.location(), columns_option(overrides, problems))
        table = _plain(folded(apply_overrides(document, location, overrides, problems)[0]).get("generate"))
    return None if is_blank(table) else table


def _plain(value: Any) -> Any:
    if isinstance(value, Located):
        return _plain(value.value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value

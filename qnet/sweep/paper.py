"""The evaluation of Skrzypczyk and Wehner as a grid. docs/reference/paper.md gives the method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import networkx as nx

from qnet.errors import InputError
from qnet.files import load_scenario
from qnet.files.parsing.limits import FORMAT
from qnet.files.parsing.values import fold
from qnet.files.scenarios.workload import PAPER_RATES
from qnet.model import Demand, Scenario, Topology
from qnet.planning import Planner
from qnet.plugins.registry import STAGES
from qnet.text import did_you_mean

from .grid import MAX_POINTS, Grid, make_cell

TOPOLOGIES = ("symmetric", "star", "h", "line", "surfnet")
SCHEDULERS = {"pts-edf": "esss", "rcpsp-edf": "esss", "rcpsp-fpr": "esss", "joint": "pareto"}  # with their protocols
FULL_LOAD = 100
_ASSUMPTIONS: dict[str, Any] = {"hardware": "ideal", "provision": "paper", "slot": 0.01}


@dataclass(frozen=True)
class Scale:
    """How much of the evaluation is done."""

    small_fidelities: tuple[float, ...]
    surfnet_fidelities: tuple[float, ...]
    loads: tuple[float, ...]
    runs: int
    distribution_runs: int  # where the CDF and the jitter are drawn


QUICK = Scale(
    small_fidelities=(0.55, 0.65, 0.75, 0.85),
    surfnet_fidelities=(0.98, 0.99, 0.995),
    loads=(2, 10, 25, 50, FULL_LOAD),
    runs=10,
    distribution_runs=50,
)
FULL = Scale(
    small_fidelities=(0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9),
    surfnet_fidelities=(0.98, 0.985, 0.99, 0.995, 0.997),
    loads=(0.5, 1, 2, 3, 4, 5, 10, 15, 20, 25, 30, 35, 40, 50, 60, 80, FULL_LOAD),
    runs=1000,
    distribution_runs=1000,
)


def distribution_fidelity(topology: str) -> float:
    """That of the paper's figure of throughput against jitter."""
    return 0.995 if topology == "surfnet" else 0.55


def paper_grid(
    scale: Scale,
    topologies: Sequence[str] = (),
    runs: int | None = None,
    changes: Mapping[str, Any] | None = None,
    version: int = FORMAT,
) -> Grid:
    """`changes` replace the paper's assumptions. A `scheduler` among them joins the four that are compared.

    `version` is as for `make_cell`.
    """
    assumptions = _ASSUMPTIONS | {
        fold(key) if fold(key) in STAGES else key: value for key, value in (changes or {}).items()
    }
    schedulers = dict(SCHEDULERS)
    if own := assumptions.pop("scheduler", None):
        schedulers.setdefault(load_scenario(TOPOLOGIES[0], {"scheduler": own}).settings.scheduler, "pareto")
    for key in (key for key in assumptions if fold(key).startswith(("generate", "topology", "demands"))):
        raise InputError(f"--set {key}: the evaluation chooses its networks and demands itself; `qnet sweep` takes any")
    for name in topologies:
        if name not in TOPOLOGIES:
            raise InputError(
                f"--topology: {name!r} is not one of {', '.join(TOPOLOGIES)}{did_you_mean(name, TOPOLOGIES)}"
            )
    cells = []
    for name in (name for name in TOPOLOGIES if name in (topologies or TOPOLOGIES)):
        network = load_scenario(name, assumptions | {"scheduler": "rcpsp-edf", "protocols": "esss"})
        for fidelity in scale.surfnet_fidelities if name == "surfnet" else scale.small_fidelities:
            rates = servable_rates(network, fidelity)
            for load, (scheduler, protocols) in product(scale.loads, schedulers.items()):
                distribution = (fidelity, load) == (distribution_fidelity(name), FULL_LOAD)
                seeds = runs or (scale.distribution_runs if distribution else scale.runs)
                values = {"generate.fidelity": fidelity, "generate.load": load, "scheduler": scheduler}
                overrides = values | {"protocols": protocols} | assumptions | {"generate.rate": rates}
                cells.append(
                    replace(
                        make_cell(name, overrides, seeds, False, version=version), values={"topology": name} | values
                    )
                )
    grid = Grid("paper", tuple(cells), per_demand=False)
    if grid.size > MAX_POINTS:
        raise InputError(f"--runs: {grid.size:,} points are more than the limit of {MAX_POINTS:,}")
    return grid


def servable_rates(network: Scenario, fidelity: float) -> list[float]:
    """The rates of Table II that one protocol gives the nearest two end nodes on an idle network; else the lowest."""
    planner, ends = Planner(network.settings), _nearest_ends(network.topology)
    plans = {rate: planner.plan(network.topology, [Demand("alone", *ends, fidelity, rate)]) for rate in PAPER_RATES}
    return [rate for rate, plan in plans.items() if not plan.refusals] or [min(PAPER_RATES)]


def _nearest_ends(topology: Topology) -> tuple[str, str]:
    graph: nx.Graph[str] = nx.Graph()
    graph.add_weighted_edges_from((link.a, link.b, link.length_km) for link in topology.links)
    ends = [node.name for node in topology.nodes if node.role == "end"]
    lengths = {end: nx.single_source_dijkstra_path_length(graph, end) for end in ends}
    return min((lengths[a][b], a, b) for a, b in product(ends, ends) if a < b)[1:]

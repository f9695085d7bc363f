"""`qnet plan`."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from qnet import planning
from qnet.errors import InputError
from qnet.model import Demand, Flow, Protocol, Scenario, owner
from qnet.model.protocol import analysers_of
from qnet.planning.downtime import downtimes
from qnet.planning.resources.cycles import gap_variance
from qnet.planning.resources.footprints import Footprints
from qnet.text import did_you_mean, plain_number

from . import tables
from .options import ScenarioOptions, print_json, with_option_groups
from .streams import note

_BUSIEST = 3
_SPELT_OUT_NODES = 6


@with_option_groups
def plan(
    scenario: Annotated[str, typer.Argument(help="A scenario file, or the name of a built-in one.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole schedule as JSON.")] = False,
    scheduler: Annotated[
        str | None, typer.Option(help="What finds free slots: joint, rcpsp-edf, rcpsp-fpr, pts-edf or a plug-in.")
    ] = None,
    protocols: Annotated[
        str | None, typer.Option(help="What chooses the links, swaps and distillations: pareto, esss or a plug-in.")
    ] = None,
    provision: Annotated[
        str | None,
        typer.Option(
            help="How time is reserved: confidence (fixed slots), adaptive (windows) or paper (as if nothing failed)."
        ),
    ] = None,
    timeline: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw each qubit's slots, as .png or .svg.")
    ] = None,
    node: Annotated[list[str] | None, typer.Option(help="Draw only this node in the timeline. Repeatable.")] = None,
    seconds: Annotated[float | None, typer.Option(help="Draw only this many seconds of the timeline.")] = None,
    *,
    changes: ScenarioOptions,
) -> None:
    """Admit a scenario's demands, by priority and then in file order, and print the schedule. No process is started."""
    chosen = {"scheduler": scheduler, "protocols": protocols, "provision": provision}
    loaded = changes.load(scenario, chosen)
    _check_drawing(loaded, timeline, node or [], seconds)
    result = planning.plan(loaded)
    if timeline:
        from qnet.figures.timeline import draw_timeline

        title = f"{loaded.name}, {loaded.settings.scheduler}"
        down = downtimes(loaded)
        draw_timeline(result, loaded.topology, timeline, title=title, nodes=node or (), seconds=seconds, downtimes=down)
    if as_json:
        print_json(result.to_json())
    else:
        _print(loaded, result)
    if timeline:
        note(f"the timeline is in {timeline}")


def _check_drawing(scenario: Scenario, timeline: Path | None, nodes: list[str], seconds: float | None) -> None:
    if timeline:
        from qnet.figures.timeline import check_path

        check_path(timeline)
    elif nodes or seconds is not None:
        raise InputError("--node and --seconds choose what is drawn, so they need --timeline FILE")
    for name in nodes:
        if name not in scenario.topology.node:
            raise InputError(f"--node: there is no node {name!r}{did_you_mean(name, scenario.topology.node)}")
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"--seconds: it must be more than 0, not {seconds:g}")


def _print(scenario: Scenario, result: planning.Plan) -> None:
    console = tables.console()
    settings, schedule = scenario.settings, result.schedule

    def say(line: str = "", style: str = "") -> None:
        console.print(tables.text(line, style), soft_wrap=True)

    say(tables.title(scenario), "bold")
    if not result.demands:
        say("It has no demands. Add some under [[demands]]; `qnet init` writes an example.")
        return
    admitted = [demand for demand in result.demands if demand.id in schedule.flows]
    if admitted:
        figures = ("asked\npairs/s", "expected\npairs/s", "fidelity")
        adaptive = settings.provision == "adaptive"
        more = (
            ("window\n(ms)", "pairs per\nwindow", "cutoff\n(ms)")
            if adaptive
            else ("chance of\nsuccess", "latency\n(ms)", "spacing\n(± ms)")
        )
        extras = {name: cell for name, cell in _EXTRA_COLUMNS.items() if any(map(cell, admitted))}
        table = tables.table("demand", "path", *figures, *more, *extras, left=2)
        for demand in admitted:
            flow = schedule.flows[demand.id]
            path = _path(flow.instances[0].protocol, demand.src)
            asked = plain_number(_pair_rate(result, demand))
            cells = (demand.id, path, f"max: {asked}" if demand.unlimited else asked, *_figures(flow, schedule.slot))
            table.add_row(*map(tables.text, (*cells, *(cell(demand) or "–" for cell in extras.values()))))
        say()
        console.print(table)
    if result.refusals:
        say()
        say("Refused", "bold")
        for demand in result.demands:
            if demand.id in result.refusals:
                say(f"{demand.id} ({demand.src}–{demand.dst})  {result.refusals[demand.id]}")
    say()
    totals = (math.fsum(_pair_rate(result, each) for each in demands) for demands in (admitted, result.demands))
    served, asked = (plain_number(total, 4) for total in totals)
    say(
        f"{len(admitted)} of {len(result.demands)} demands admitted, {served} of {asked} pairs/s, "
        f"planned in {result.seconds * 1e3:.0f} ms."
    )
    if admitted:
        cycle = f"{schedule.cycle} slots of {plain_number(schedule.slot * 1e3, 6)} ms"
        say(f"The cycle is {cycle}. Share of the time booked, at the busiest nodes: {_busiest(scenario, result)}.")
        for line in _stations(scenario, result):
            say(line)
    if down := downtimes(scenario):
        say()
        say("Planned downtime, during which demands are moved or suspended", "bold")
        for downtime in down:
            say(str(downtime))


def _pair_rate(result: planning.Plan, demand: Demand) -> float:
    return (result.fair_rates.get(demand.id, 0.0) if demand.unlimited else demand.min_rate) * demand.packet_size


def _packets(demand: Demand) -> str:
    rate = "max" if demand.unlimited else f"{plain_number(demand.min_rate)}/s"
    return f"{rate} of {demand.packet_size}" if demand.packet_size > 1 else ""


_EXTRA_COLUMNS: dict[str, Callable[[Demand], str]] = {  # each is shown only if a demand has it
    "asked\npackets": _packets,
    "priority": lambda demand: str(demand.priority or ""),
}


def _figures(flow: Flow, slot: float) -> tuple[str, ...]:
    rate = plain_number(len(flow.instances) / (flow.cycle * slot) * flow.expected_pairs)
    fidelity = f"{math.floor(flow.fidelity * 1e4 + 1e-6) / 1e4:.4f}"
    if window := flow.instances[0].protocol.window:
        cutoff = plain_number(window.cutoff * 1e3, 6) if window.cutoff else "none"
        return rate, fidelity, plain_number(window.slots * slot * 1e3, 7), plain_number(flow.expected_pairs), cutoff
    spacing = gap_variance((instance.start + instance.protocol.ready for instance in flow.instances), flow.cycle)
    return (
        rate,
        fidelity,
        f"{plain_number(100 * flow.success_probability, 2)}%",
        plain_number(max(instance.protocol.ready for instance in flow.instances) * slot * 1e3, 7),
        f"{math.sqrt(spacing) * slot * 1e3:.0f}",
    )


def _path(protocol: Protocol, source: str) -> str:
    path = protocol.path if protocol.path[0] == source else protocol.path[::-1]
    return "–".join(path) if len(path) <= _SPELT_OUT_NODES else f"{path[0]}…{path[-1]} ({len(path) - 1} hops)"


def _loads(scenario: Scenario, result: planning.Plan) -> dict[str, float]:
    """The share of the time for which each resource is booked."""
    footprints = Footprints(scenario.topology)
    loads: dict[str, float] = defaultdict(float)
    for flow in result.schedule.flows.values():
        for resource, mask in footprints.footprint(flow).masks.items():
            loads[resource] += mask.bit_count() / flow.cycle
    return loads


def _stations(scenario: Scenario, result: planning.Plan) -> Iterator[str]:
    loads = _loads(scenario, result)
    for name, station in scenario.topology.stations.items():
        booked = plain_number(100 * math.fsum(loads[each] for each in analysers_of(station)) / station.analysers, 2)
        analysers = "analyser is" if station.analysers == 1 else f"{station.analysers} analysers are"
        yield f"At station {name}, the {analysers} booked {booked}% of the time."


def _busiest(scenario: Scenario, result: planning.Plan) -> str:
    loads = {name: load for name, load in _loads(scenario, result).items() if owner(name) in scenario.topology.node}
    # By rising load, so that each node is left with that of its fullest resource.
    by_node = {owner(resource): loads[resource] for resource in sorted(loads, key=loads.__getitem__)}
    busiest = sorted(by_node, key=lambda name: (-by_node[name], name))[:_BUSIEST]
    return ", ".join(f"{name} {plain_number(100 * by_node[name], 2)}%" for name in busiest)

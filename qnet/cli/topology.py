"""`qnet topology`: check, show, convert or draw a topology."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from qnet.errors import InputError
from qnet.files.dump import dump_topology
from qnet.files.parsing.locations import counted
from qnet.files.saving import refuse_to_overwrite, save
from qnet.files.scenarios.reader import load
from qnet.files.topologies.formats.export import WRITERS, export_topology
from qnet.files.topologies.generators import EXAMPLES
from qnet.files.topologies.sources import built_ins
from qnet.model import Link, Topology
from qnet.text import did_you_mean, plain_number, printable

from .options import ScenarioOptions, with_option_groups
from .streams import note

PICTURES = ("png", "svg", "pdf")
_FORMATS = (*WRITERS, *PICTURES)
_MOST_ROWS = 30


@with_option_groups
def topology(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="NAME_OR_FILE",
            help="A built-in, a generator such as ring:8, or a file. Without one, lists the names.",
            show_default=False,
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the nodes and links as JSON.")] = False,
    out: Annotated[
        list[Path] | None,
        typer.Option("--out", "-o", metavar="FILE", help="Convert or draw to this file, by its extension. Repeatable."),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--format", metavar="NAME", help=f"Convert to one of {', '.join(_FORMATS)}. Without --out, print it."
        ),
    ] = None,
    attach_ends: Annotated[bool, typer.Option("--attach-ends", help="Attach an end node to every repeater.")] = False,
    hardware: Annotated[
        str | None, typer.Option(metavar="PROFILE", help="Use this hardware profile, such as ideal or nv.")
    ] = None,
    every: Annotated[bool, typer.Option("--all", help=f"Show every row, not the first {_MOST_ROWS}.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
    *,
    changes: ScenarioOptions,
) -> None:
    """Check, show, convert or draw a topology, or a scenario's.

    Reads TOML, YAML, JSON, GML, GraphML, GEXF, networkx's and SeQUeNCe's JSON, NetQASM's and QNE's networks, and CSV
    edge lists and matrices.
    Where a file is ambiguous, name a column or a unit, as in --set columns.length=Span or --set columns.unit=m.
    """
    if source is None:
        if out or kind or attach_ends:
            raise InputError("name a topology first, as in `qnet topology surfnet --out surfnet.png`")
        _list_names(as_json)
        return
    targets = {path: _format(kind or path.suffix[1:], path) for path in out or ()}
    printed = _format(kind, None) if kind and not out else None
    if printed and (as_json or printed in PICTURES):
        raise InputError(f"--format {printed} needs --out FILE{' when --json is given' if as_json else ''}")
    for path in targets:
        refuse_to_overwrite(path, force)
    overrides = changes.overrides({"hardware": hardware, "attach_ends": attach_ends or None})
    network = load(source, overrides, note, to_run=False).scenario.topology

    for path, target in targets.items():
        if target in PICTURES:
            from qnet.figures.network import draw_network

            save(path, draw_network(network, printable(Path(source).name), target), force)
        else:
            save(path, export_topology(network, target, note).encode(), force)
        print(f"Wrote {printable(str(path))}", file=sys.stderr)
    if as_json:
        print(json.dumps(dump_topology(network, explicit=True)))
    elif printed:
        sys.stdout.buffer.write(export_topology(network, printed, note).encode())
    elif not targets:
        _show(network, source, None if every else _MOST_ROWS)


def _format(word: str, path: Path | None) -> str:
    kind = word.lower().replace("yml", "yaml")
    if kind not in _FORMATS:
        cause = f"{path}: cannot tell a format from {word!r}" if path else f"--format: there is no format {word!r}"
        raise InputError(f"{cause}; the formats are {', '.join(_FORMATS)}{did_you_mean(word, _FORMATS)}")
    return kind


def _list_names(as_json: bool) -> None:
    names, generators = list(built_ins()), list(EXAMPLES.values())
    if as_json:
        print(json.dumps({"built_in": names, "generators": generators}))
    else:
        print(f"Built in:   {', '.join(names)}\nGenerators: {', '.join(generators)}, in any size")


def _choices(link: Link) -> str:
    """The two ends of the link's trade-off."""
    ends = sorted({max(link.capabilities), min(link.capabilities)}, reverse=True)
    return " to ".join(f"{fidelity:g} at {plain_number(rate, 6)}/s" for fidelity, rate in ends)


def _hardware(hardware: str | dict[str, object]) -> str:
    if isinstance(hardware, dict):
        return ", ".join(
            _hardware(str(value)) if key == "base" else f"{key}={value}" for key, value in hardware.items()
        )
    return "nv (projected)" if hardware == "nv" else hardware


def _show(network: Topology, source: str, most: int | None) -> None:
    document = dump_topology(network)
    ends = sum(node.role == "end" for node in network.nodes)
    total_km = sum(link.length_km for link in network.links)
    print(
        f"{printable(source)}: {counted(ends, 'end node')}, {counted(len(network.nodes) - ends, 'repeater')}, "
        f"{counted(len(network.links), 'link')}, {total_km:,.0f} km of fibre"
    )
    print(f"Hardware: {_hardware(document.get('hardware', 'nv'))}")
    nodes = [
        {
            "Node": node.name,
            "Role": node.role,
            "Communication qubits": str(node.comm_qubits),
            "Storage qubits": str(node.storage_qubits),
            "Links": str(len(network.adjacent[node.name])),
            "Calibration": f"{pause.duration:g} s every {pause.period:g} s" if (pause := node.calibration) else "",
            "Hardware": _hardware(table.get("hardware", "")),
        }
        for node, table in zip(network.nodes, document["nodes"], strict=True)
    ]
    links = [
        {
            "Link": f"{link.a}–{link.b}",
            "km": f"{link.length_km:g}",
            "Length": "assumed" if table.get("length_assumed") else "",
            "Station": link.station.name if link.station else "",
            "Fidelity and rate": _choices(link),
            "Hardware": _hardware(table.get("hardware", "")),
        }
        for link, table in zip(network.links, document["links"], strict=True)
    ]
    stations = [
        {"Station": name, "Analysers": str(station.analysers), "Links": str(len(network.links_of(name)))}
        for name, station in network.stations.items()
    ]
    for rows in filter(None, (nodes, stations, links)):
        _print_rows(rows[:most])
        if most and len(rows) > most:
            print(f"and {len(rows) - most:,} more; --all shows them")


def _print_rows(rows: list[dict[str, str]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    columns = [key for key in rows[0] if any(row[key] for row in rows)]
    table = Table(box=None, pad_edge=False)
    for key in columns:
        numeric = key in ("Communication qubits", "Storage qubits", "Analysers", "Links", "km")
        table.add_column(key, justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(row[key]) for key in columns))
    print()
    Console(width=None if sys.stdout.isatty() else 1000).print(table)

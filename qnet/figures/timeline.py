"""A schedule as a picture: a row for each qubit and shared analyser in use, a colour for each demand."""

import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from math import ceil
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from qnet.atomic import replacing
from qnet.errors import InputError
from qnet.exhaustion import cannot_write
from qnet.model import Demand, Schedule, Topology, owner
from qnet.model.protocol import analysers_of
from qnet.planning import Plan
from qnet.planning.downtime import Downtime
from qnet.text import printable

FORMATS = (".png", ".svg")

_LABELLED_QUBITS = 64  # with more, only nodes are labelled
_MOST_QUBITS = 320
_LISTED_DOWNTIMES = 3
_LEGEND_CHARACTERS = 190  # that fit across the picture
_SLOTS_ACROSS = 400  # with more, an operation of one slot is hard to see
_PALETTE = [to_rgb(colour) for colour in matplotlib.color_sequences["tab10"] + matplotlib.color_sequences["Set2"][:6]]
_HEIGHTS = {"hold": 0.3, "link": 0.8, "swap": 0.8, "distill": 0.8, "window": 0.8}
_INK, _FAINT = "#333333", "#f3f3f3"

Colour = tuple[float, float, float]


class _Bar(NamedTuple):
    """One booking of a qubit or an analyser, in slots."""

    qubit: str
    start: int
    end: int
    kind: str
    demand: str


def check_path(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a picture's name must end in {' or '.join(FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")


def draw_timeline(
    plan: Plan,
    topology: Topology,
    path: str | Path,
    *,
    title: str = "",
    nodes: Collection[str] = (),
    seconds: float | None = None,
    downtimes: Sequence[Downtime] = (),
) -> None:
    """Write the start of the cycle as PNG or SVG. `nodes` narrows it, and `seconds` says how much to show.

    Planned downtime is no part of the cycle, so it is listed under the title.
    """
    path = Path(path)
    check_path(path)
    schedule = plan.schedule
    slots = min(schedule.cycle, ceil(seconds / schedule.slot)) if seconds else _readable_length(schedule)
    stations = (link.station for name in nodes for link in topology.adjacent[name].values())
    places = {*nodes, *(station.name for station in stations if station)}
    bars = [bar for bar in _bars(schedule, slots) if not places or owner(bar.qubit) in places]
    rows, left_out = _rows(topology, bars)
    shown = [bar for bar in bars if bar.qubit in rows]
    visible = {bar.demand for bar in shown}
    colours = {name: _PALETTE[i % len(_PALETTE)] for i, name in enumerate(n for n in schedule.flows if n in visible)}

    notes = [
        f"{len(schedule.flows)} of {len(plan.demands)} demands admitted",
        f"{'' if slots == schedule.cycle else f'first {slots * schedule.slot:g} s of '}"
        f"a cycle of {schedule.cycle * schedule.slot:g} s",
        *([f"{left_out} quieter nodes left out"] if left_out else []),
    ]
    style: dict[Any, Any] = {"text.parse_math": False, "font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "qnet"}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        row_inches = 0.2 if len(rows) <= _LABELLED_QUBITS else 0.055
        figure = Figure(figsize=(13, max(2.0, len(rows) * row_inches) + 1.8), layout="constrained")
        axes = figure.add_subplot()
        heading = f"{printable(title)}{': ' if title else ''}{', '.join(notes)}"
        axes.set_title("\n".join([heading, *_downtime_lines(downtimes)]), loc="left")
        axes.set(xlim=(0, slots * schedule.slot), ylim=(max(1, len(rows)) - 0.5, -0.5))
        axes.set_xlabel(f"time (s), in slots of {schedule.slot * 1e3:g} ms")
        calibrates = _draw_nodes(axes, topology, rows, slots, schedule.slot)
        _draw_bars(axes, shown, rows, colours, schedule.slot)
        _draw_legend(figure, plan, colours, {bar.kind for bar in shown}, calibrates)
        try:
            with replacing(path) as partial:
                kind = path.suffix[1:].lower()
                figure.savefig(partial, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None)
        except OSError as error:
            raise cannot_write(path, error) from None


def _downtime_lines(downtimes: Sequence[Downtime]) -> list[str]:
    more = [f"and {len(downtimes) - _LISTED_DOWNTIMES} more"] if len(downtimes) > _LISTED_DOWNTIMES else []
    return [*(f"Planned downtime: {printable(str(each))}" for each in downtimes[:_LISTED_DOWNTIMES]), *more]


def _readable_length(schedule: Schedule) -> int:
    spans = [flow.instances[0].protocol.span for flow in schedule.flows.values()] or [1]
    typical = round(median(spans))
    return min(schedule.cycle, max(min(40 * typical, _SLOTS_ACROSS), 8 * typical, 2 * max(spans)))


def _bars(schedule: Schedule, slots: int) -> Iterator[_Bar]:
    """Instances that run over from the cycle before are included."""
    for name, flow in schedule.flows.items():
        for instance in flow.instances:
            protocol = instance.protocol
            first, kind = 1 - protocol.span, "window" if protocol.window else "link"
            bookings = [*protocol.labelled_bookings(), *((*booking, kind) for booking in protocol.analyser_bookings)]
            for begun in range(first + (instance.start - first) % flow.cycle, slots, flow.cycle):
                for qubit, start, end, kind in bookings:
                    if begun + end > 0 and begun + start < slots:
                        yield _Bar(qubit, begun + start, begun + end, kind, name)


def _rows(topology: Topology, bars: list[_Bar]) -> tuple[dict[str, int], int]:
    """Each qubit's row, and how many nodes had to be left out."""
    used = {bar.qubit for bar in bars}
    qubits = {node.name: [qubit for qubit in node.comm + node.storage if qubit in used] for node in topology.nodes}
    qubits |= {name: [a for a in analysers_of(station) if a in used] for name, station in topology.stations.items()}
    busy: Counter[str] = Counter()
    for bar in bars:
        busy[owner(bar.qubit)] += bar.end - bar.start
    kept, count = set[str](), 0
    for name, _ in busy.most_common():
        count += len(qubits[name])
        if count <= _MOST_QUBITS or not kept:
            kept.add(name)
    ordered = (qubit for name in qubits if name in kept for qubit in qubits[name])
    return {qubit: row for row, qubit in enumerate(ordered)}, len(busy) - len(kept)


def _draw_nodes(axes: Axes, topology: Topology, rows: dict[str, int], slots: int, slot: float) -> bool:
    """Bands, labels and calibration windows. Returns whether there was such a window."""
    bands: dict[str, list[int]] = {}
    for qubit, row in rows.items():
        bands.setdefault(owner(qubit), []).append(row)
    calibrates = False
    for index, (name, band) in enumerate(bands.items()):
        if index % 2:
            axes.axhspan(band[0] - 0.5, band[-1] + 0.5, color=_FAINT, linewidth=0, zorder=0)
        if name in topology.node and (calibration := topology.node[name].cyclic_calibration):
            period, first, length = calibration.in_slots(slot)
            windows = [(start * slot, length * slot) for start in range(first - period, slots, period)]
            axes.broken_barh(windows, (band[0] - 0.5, len(band)), facecolor="none", edgecolor="#999999", hatch="////")
            calibrates = True
    if len(rows) <= _LABELLED_QUBITS:
        axes.set_yticks(range(len(rows)), [_row_label(topology, qubit) for qubit in rows])
    else:
        axes.set_yticks([median(band) for band in bands.values()], [_label(name) for name in bands], fontsize=7)
        axes.set_ylabel("node (communication qubits first, then storage)")
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right"]].set_visible(False)
    return calibrates


def _row_label(topology: Topology, resource: str) -> str:
    return _label(resource if owner(resource) in topology.node else "{} analyser {}".format(*resource.rsplit("/a", 1)))


def _demand_label(demand: Demand) -> str:
    packets = f", packets of {demand.packet_size}" if demand.packet_size > 1 else ""
    priority = f", priority {demand.priority}" if demand.priority else ""
    return f" {_label(f'{demand.id}: {demand.src}–{demand.dst}')}{packets}{priority}"


def _label(name: str) -> str:
    name = printable(name)
    return name if len(name) <= 32 else f"{name[:20]}…{name[-11:]}"


def _shade(colour: Colour, kind: str) -> Colour:
    red, green, blue = ({"swap": 0.45 * part, "distill": 0.65 + 0.35 * part}.get(kind, part) for part in colour)
    return red, green, blue


def _draw_bars(axes: Axes, bars: list[_Bar], rows: dict[str, int], colours: dict[str, Colour], slot: float) -> None:
    corners = []
    for bar in bars:
        left, right, half = bar.start * slot, bar.end * slot, _HEIGHTS[bar.kind] / 2
        top, bottom = rows[bar.qubit] - half, rows[bar.qubit] + half
        corners.append([(left, top), (right, top), (right, bottom), (left, bottom)])
    faces = [_shade(colours[bar.demand], bar.kind) for bar in bars]
    axes.add_collection(PolyCollection(corners, facecolors=faces, edgecolors="white", linewidths=0.25))


def _draw_legend(figure: Figure, plan: Plan, colours: dict[str, Colour], kinds: set[str], calibrates: bool) -> None:
    grey = (0.55, 0.55, 0.55)
    entries: list[tuple[Patch | Line2D, str]] = [
        (Patch(color=_shade(grey, kind)), kind) for kind in ("link", "swap", "distill") if kind in kinds
    ]
    if "window" in kinds:
        entries.append((Patch(color=grey), "adaptive window"))
    if "hold" in kinds:
        entries.append((Line2D([], [], color=grey, linewidth=3), "holds a pair"))
    if calibrates:
        entries.append((Patch(facecolor="none", edgecolor="#999999", hatch="////"), "calibration"))
    if len(colours) <= len(_PALETTE):
        named = (demand for demand in plan.demands if demand.id in colours)
        entries += [(Patch(color=colours[d.id]), _demand_label(d)) for d in named]
    else:
        entries.append((Patch(color="none"), f"{len(colours)} demands share {len(_PALETTE)} colours"))
    if entries:
        handles, labels = zip(*entries, strict=True)
        columns = min(7, _LEGEND_CHARACTERS // (max(map(len, labels)) + 6))
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, labelcolor=_INK)

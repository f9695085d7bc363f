"""A picture of a topology."""

import io
import math
import warnings
from itertools import product
from statistics import fmean

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from qnet.model import Topology

from .layout import Point, positions

_STYLES = {"end": ("End node", "o", "#0072b2"), "repeater": ("Repeater", "s", "#e69f00")}
_MOST_LABELLED_NODES = 300
_MOST_LABELLED_LINKS = 40
_WHITE = {"facecolor": "white", "edgecolor": "none", "pad": 1}
_DIRECTIONS = [(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)]


def draw_network(topology: Topology, title: str, kind: str) -> bytes:
    """The picture as a `png`, `svg` or `pdf` file."""
    # Names are text, not mathematics. A PNG shows a box for a letter that the font lacks.
    with rc_context({"text.parse_math": False, "svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        stream = io.BytesIO()
        _figure(topology, title).savefig(stream, format=kind, bbox_inches="tight")
    return stream.getvalue()


def _figure(topology: Topology, title: str) -> Figure:
    points = positions(topology)
    count = len(points)
    inches = min(14.0, max(6.0, 1.3 * math.sqrt(count)))
    marker = max(3.0, min(15.0, 65 / math.sqrt(count)))  # points across
    figure = Figure(figsize=(inches, inches), dpi=130)
    axes = figure.add_axes((0, 0, 1, 1), aspect="equal")
    xs, ys = zip(*points.values(), strict=True)
    axes.set(xlim=(min(xs) - 0.08, max(xs) + 0.08), ylim=(min(ys) - 0.08, max(ys) + 0.08))
    axes.set_axis_off()
    axes.apply_aspect()

    stations = _station_points(topology, points)
    segments = [
        (points[link.a], *([stations[link.station.name]] if link.station else []), points[link.b])
        for link in topology.links
    ]
    axes.add_collection(LineCollection(segments, colors="#9aa3ad", linewidths=max(0.6, marker / 9), zorder=1))
    for role, (label, shape, colour) in _STYLES.items():
        if spots := [points[node.name] for node in topology.nodes if node.role == role]:
            x, y = zip(*spots, strict=True)
            axes.scatter(x, y, marker**2, colour, marker=shape, edgecolors="white", linewidths=0.6, label=label)
    if stations:
        x, y = zip(*stations.values(), strict=True)
        axes.scatter(x, y, marker**2, "#009e73", marker="D", edgecolors="white", label="Heralding station")
    for name, spot in stations.items():
        analysers = topology.stations[name].analysers
        text = f"{name[:30]}, {analysers} analyser{'s' * (analysers > 1)}"
        axes.annotate(text, spot, (marker, 0), textcoords="offset points", va="center", size=8, bbox=_WHITE)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, markerscale=9 / marker)

    lengths = sorted({link.length_km for link in topology.links})
    if len(lengths) > 1 and len(segments) <= _MOST_LABELLED_LINKS:
        _label_links(axes, topology, points)
    if count <= _MOST_LABELLED_NODES:
        _label_nodes(axes, topology, points, marker)
    span = " to ".join(f"{length:g}" for length in sorted({*lengths[:1], *lengths[-1:]}))
    axes.set_title(f"{title}: {count:,} nodes, {len(segments):,} links" + (f" of {span} km" if span else ""))
    return figure


def _station_points(topology: Topology, points: dict[str, Point]) -> dict[str, Point]:
    """Each stands amid the ends of its links, and steps aside for whatever is there already."""
    stations: dict[str, Point] = {}
    for name in topology.stations:
        ends = [points[end] for link in topology.links_of(name) for end in (link.a, link.b)]
        x, y = map(fmean, zip(*ends, strict=True))
        while any(math.dist((x, y), other) < 0.04 for other in (*points.values(), *stations.values())):
            x, y = x + 0.015, y + 0.015
        stations[name] = x, y
    return stations


def _label_links(axes: Axes, topology: Topology, points: dict[str, Point]) -> None:
    for link in (link for link in topology.links if not link.station):
        (xa, ya), (xb, yb) = points[link.a], points[link.b]
        if math.hypot(xa - xb, ya - yb) > 0.12:
            text = f"{round(link.length_km, 1):g} km"
            axes.text(
                (xa + xb) / 2, (ya + yb) / 2, text, size=7.5, color="#59626b", ha="center", va="center", bbox=_WHITE
            )


def _label_nodes(axes: Axes, topology: Topology, points: dict[str, Point], marker: float) -> None:
    """Each name goes on the side that is freest of links. One that would cover another node or name is left out."""
    pixels = axes.figure.dpi / 72
    centres = {name: axes.transData.transform(point) for name, point in points.items()}
    radius = 0.4 * marker * pixels
    taken = [Bbox([centre - radius, centre + radius]) for centre in centres.values()]
    lengths = [text.get_window_extent() for text in axes.texts]
    for name in sorted(points, key=lambda name: -len(topology.adjacent[name])):
        near = topology.adjacent[name]
        if len(points) > 40 and len(near) == 1 and name.startswith(f"{next(iter(near))}-"):
            continue  # an attached end node, which its repeater's name explains
        x, y = points[name]
        angles = [math.atan2(points[other][1] - y, points[other][0] - x) for other in near]
        nearness = {
            (dx, dy): round(max((math.cos(angle - math.atan2(dy, dx)) for angle in angles), default=0), 1)
            for dx, dy in _DIRECTIONS
        }
        text = name if len(name) <= 30 else f"{name[:29]}…"
        label = axes.annotate(text, (x, y), (0, 0), textcoords="offset points", size=max(7.5, 0.7 * marker))
        sides = sorted(_DIRECTIONS, key=lambda side: max(0.0, nearness[side]))
        for obstacles, (dx, dy) in product((taken + lengths, taken), sides):
            gap = (marker / 2 + 2.5) / math.hypot(dx, dy)
            label.set_position((dx * gap, dy * gap))
            label.set(ha=("center", "left", "right")[dx], va=("center", "bottom", "top")[dy])
            if not (extent := label.get_window_extent().padded(pixels)).count_overlaps(obstacles):
                taken.append(extent)
                break
        else:
            label.remove()

"""A sweep's means as pictures: one key along the axis, a line for each value of another, and panels for the rest."""

import json
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from textwrap import fill
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qnet.errors import RunError
from qnet.model.demand import DEMAND_KEYS
from qnet.text import file_name, plain_number, printable

Row = dict[str, Any]

MARKERS = "osD^v<>pPX"
_MOST_PANELS, _MOST_LINES, _PANELS_ACROSS = 24, 10, 4
_MOST_RESULTS = 8  # of the numbers that an app's programs return, that get a figure
_UNITS = {
    "pairs/s": ("load",),
    "s": ("slot", "reconfiguration", "duration", "storage_t1", "storage_t2", "comm_t1", "comm_t2"),
}
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "legend.frameon": False,
}


@contextmanager
def picture(path: Path, width: float, height: float, dpi: int = 130) -> Iterator[Figure]:
    """A figure of this size in inches, saved at the end of the block."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        try:
            figure.savefig(path, dpi=dpi)
        except OSError as error:
            raise RunError(f"{path}: it cannot be written: {error.strerror}") from None


def draw_means(axes: Axes, positions: Sequence[float], rows: Sequence[Row], column: str, **style: Any) -> None:
    """With bars of one standard deviation, and a gap where there is no value."""
    means, deviations = (
        [math.nan if (value := row[f"{column}_{part}"]) is None else value for row in rows] for part in ("mean", "sd")
    )
    axes.errorbar(positions, means, deviations, markersize=3.5, linewidth=1.3, elinewidth=0.7, capsize=1.5, **style)


def scale_rates(axes: Axes, rates: Sequence[float]) -> None:
    """From zero, or logarithmic where the rates span over two decades. A rate of zero then has no point."""
    positive = [rate for rate in rates if rate > 0]
    if positive and max(positive) > 100 * min(positive):
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_formatter(lambda value, _: plain_number(value))
        axes.yaxis.set_minor_formatter("")
    else:
        axes.set_ylim(bottom=0)


def draw_sweep(
    summary: list[Row], keys: list[str], folder: Path, name: str, emulated: bool, note: Callable[[str], None]
) -> list[Path]:
    values = {key: {_text(row[key]): row[key] for row in summary} for key in keys}
    varied = [key for key in keys if len(values[key]) > 1]
    numeric = [key for key in varied if all(type(value) in (int, float) for value in values[key].values())]
    across = next(iter(numeric or varied), None)
    lines = next((key for key in varied if key != across and len(values[key]) <= _MOST_LINES), None)
    panels = _grouped(summary, [key for key in varied if key not in (across, lines)])
    if len(panels) > _MOST_PANELS:
        note(f"the figures show the first {_MOST_PANELS} of {len(panels):,} panels; summary.csv has all")
        panels = dict(list(panels.items())[:_MOST_PANELS])
    most = max(row["points"] for row in summary)
    title = f"{_short(name)}, as {'emulated' if emulated else 'planned'}"
    title += f": mean and standard deviation of {most:,} seeds" if most > 1 else ""
    quantities = {
        "throughput": f"pairs per second {'delivered' if emulated else 'admitted'}",
        "admitted": "demands admitted",
        "jitter": "jitter (s²)",
        "fidelity": f"{'measured' if emulated else 'promised'} fidelity",
    }
    if any(row.get("secret_key_rate_mean") for row in summary):
        quantities["secret_key_rate"] = "secret bits per second"
    for column, quantity in (("blocking", "share of arrivals blocked"), ("first_pair", "time to the first pair (s)")):
        if any(row.get(f"{column}_mean") is not None for row in summary):
            quantities[column] = quantity
    if "max_rate_mean" in summary[0]:
        quantities |= {
            "max_rate": "most pairs/s that can be promised",
            "best_fidelity": "best fidelity that can be promised",
        }
    returned = [key.removesuffix("_mean") for key in summary[0] if key.startswith("result.") and key.endswith("_mean")]
    quantities |= {column: _short(column.removeprefix("result.")) for column in returned[:_MOST_RESULTS]}
    columns = math.ceil(len(panels) / math.ceil(len(panels) / _PANELS_ACROSS))
    rows = math.ceil(len(panels) / columns)
    paths = []
    for column, quantity in quantities.items():
        paths.append(folder / f"{file_name(column.replace('.', '-'))[:100]}.png")
        with picture(paths[-1], 3.5 + 3 * columns, 1.4 + 2.6 * rows) as figure:
            for index, (heading, panel) in enumerate(panels.items()):
                axes = figure.add_subplot(rows, columns, index + 1, sharey=figure.axes[0] if index else None)
                axes.set(
                    title=fill(heading, 44), xlabel=_key_label(across or ""), ylabel="" if index % columns else quantity
                )
                _draw_panel(axes, panel, column, across, across in numeric, lines)
            if column == "max_rate":
                scale_rates(
                    figure.axes[0], [row["max_rate_mean"] for row in summary if row["max_rate_mean"] is not None]
                )
            elif not column.endswith("fidelity") and column not in returned:
                figure.axes[0].set_ylim(bottom=0)
            if lines:
                names = [_short(text) for text in values[lines]]
                handles: Any = figure.axes[0].containers
                figure.legend(handles, names, title=_key_label(lines), loc="outside right center")
            figure.suptitle(title)
    return paths


def _draw_panel(
    axes: Axes, panel: list[Row], column: str, across: str | None, numeric: bool, lines: str | None
) -> None:
    if all(row[f"{column}_mean"] is None for row in panel):
        axes.text(0.5, 0.5, "no pairs", color="grey", ha="center", transform=axes.transAxes)
    groups = _grouped(panel, [lines] if lines else [])
    for index, rows in enumerate(groups.values()):
        if across and numeric:
            rows.sort(key=lambda row: row[across])
            positions = [row[across] for row in rows]
            if positions[0] > 0 and positions[-1] >= 100 * positions[0]:
                axes.set_xscale("log")
                # The default labels are formulas, and these pictures typeset none.
                axes.xaxis.set_major_formatter(lambda value, _: plain_number(value))
                axes.xaxis.set_minor_formatter("")
            elif all(type(position) is int for position in positions):
                axes.locator_params("x", integer=True)
        else:
            positions = [place + (index - (len(groups) - 1) / 2) * 0.4 / len(groups) for place in range(len(rows))]
            names = [_short(_text(row[across])) if across else "" for row in rows]
            slanted = sum(map(len, names)) > 36
            axes.set_xticks(range(len(rows)), names, rotation=30 * slanted, ha="right" if slanted else "center")
            axes.set_xlim(-0.5, len(rows) - 0.5)
        draw_means(axes, positions, rows, column, marker=MARKERS[index], linestyle="-" if numeric else "")


def _grouped(rows: list[Row], keys: list[str]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(printable(", ".join(f"{key} = {_text(row[key])}" for key in keys)), []).append(row)
    return groups


def _key_label(key: str) -> str:
    """The key as it was typed, with its unit. An app's inputs have none, and a fault's `rate` is a factor."""
    *tables, name = key.split(".")
    known = not tables or tables[0] in ("demands", "generate", "hardware", "nodes")
    units = [DEMAND_KEYS[name].unit] if name in DEMAND_KEYS else [u for u, names in _UNITS.items() if name in names]
    return _short(key) + "".join(f" ({unit})" for unit in units if known and unit)


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def _short(text: str) -> str:
    text = printable(text)
    return text if len(text) <= 40 else f"{text[:20]}…{text[-19:]}"

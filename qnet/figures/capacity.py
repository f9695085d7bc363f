"""The curve of the highest rate against the fidelity."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qnet.text import printable

from .sweep import MARKERS, picture, scale_rates

MOST_CURVES = len(MARKERS)


def draw_curves(demands: Sequence[dict[str, Any]], path: Path, title: str) -> None:
    """`demands` are the entries of `qnet.capacity(..., curve=True)`."""
    with picture(path, 7, 4.2) as figure:
        units = " or ".join(sorted({"packets/s" if demand["packet_size"] > 1 else "pairs/s" for demand in demands}))
        axes = figure.add_subplot(title=printable(title), xlabel="fidelity", ylabel=f"most {units} promised")
        lines, names, rates = [], [], []
        for demand, marker in zip(demands, MARKERS, strict=False):
            rows = [row for row in demand["curve"] if row["max_rate"]]
            ends = f"{demand['src']}–{demand['dst']}"
            name = ends if demand["id"] == ends else f"{demand['id']} ({ends})"
            name += f", packets of {demand['packet_size']}" if demand["packet_size"] > 1 else ""
            names.append(printable(name) + ("" if rows else ": no pairs"))
            rates += (curve := [row["max_rate"] for row in rows])
            # Hollow markers, since demands on equal paths have the same curve.
            lines += axes.plot([row["fidelity"] for row in rows], curve, marker=marker, fillstyle="none", linewidth=1.1)
        scale_rates(axes, rates)
        axes.legend(lines, names, loc="best")

"""A small sweep, and its files without their timing."""

import csv
from pathlib import Path

from qnet.sweep import sweep

SCENARIO = {"topology": "star", "hardware": "ideal", "duration": 3, "generate": {"load": 4, "fidelity": 0.55}}
VARY = {"scheduler": ["joint", "pts-edf"], "generate.load": [2, 30]}


def small(out, source=SCENARIO, vary=VARY, **options):
    return sweep(source, vary, out=out, **{"seeds": 2, "figures": False} | options)


def read(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def untimed(folder):
    """The bytes of each table. The timing columns are the last ones."""
    return {
        name: [line.rsplit(b",", timing)[0] for line in Path(folder, name).read_bytes().splitlines()]
        for name, timing in (("points.csv", 1), ("summary.csv", 2), ("demands.csv", 0))
    }

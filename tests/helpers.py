"""Scenarios and readers that many tests share."""

import csv
import os
import select
import subprocess
import sys
import time
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import qnet

QNET = [sys.executable, "-P", "-m", "qnet"]


def demand(src="A", dst="B", fidelity=0.55, rate=2.0, **keys):
    return {"src": src, "dst": dst, "fidelity": fidelity, "rate": rate, **keys}


def symmetric(*demands, **keys):
    return {"topology": "symmetric", "hardware": "ideal", "duration": 20, "demands": list(demands), **keys}


def chain(names, **link):
    return {
        "nodes": [{"name": name} for name in names],
        "links": [{"a": a, "b": b, **link} for a, b in pairwise(names)],
    }


def by_id(summary):
    return {entry["id"]: entry for entry in summary["demands"]}


def deliveries(folder):
    with Path(folder, "deliveries.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def delivery_times(folder, demand_id):
    """Of the pairs that both ends got."""
    ends = {}
    for row in deliveries(folder):
        if row["demand"] == demand_id:
            ends.setdefault(row["pair"], []).append(float(row["time"]))
    return sorted(max(times) for times in ends.values() if len(times) == 2)


def run(scenario, out=None, **options):
    """A run that must be sound, whatever else a test asks of it."""
    summary = qnet.run(scenario, out=out, **options)
    assert summary["violations"] == []
    assert summary["error"] is None
    return summary


def cli(*arguments, **options):
    return subprocess.run([*QNET, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options)


def eventually(condition, seconds=60):
    """For what gives no event to wait on, such as a file that another process writes."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        select.select([], [], [], 0.02)
    return result


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout.strip()
    return bool(state) and not state.startswith("Z")


@contextmanager
def live_run(folder, *arguments, **options):
    """`qnet run` in the background, from when live commands can find it."""
    command = [*QNET, "run", *map(str, arguments), "--out", str(folder), "--json"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)
    try:
        eventually(lambda: Path(folder, "live.json").exists() or process.poll() is not None)
        assert process.poll() is None, process.communicate()
        yield process
    finally:
        if process.poll() is None:
            process.terminate()
        process.communicate(timeout=60)


def environment(**values):
    return os.environ | values

"""`qnet status` and `qnet stop`."""

from pathlib import Path

from qnet.api.network import attach
from qnet.trace.summary import Summary

from . import tables
from .options import JsonOption, RunOption, print_json, until_interrupted


def status(run: RunOption = None, json: JsonOption = False) -> None:
    """Show a live run's demands, nodes and faults."""
    now = until_interrupted(_ask(run, stop=False))
    if json:
        print_json(now)
        return
    if "processes" not in now:  # it has just ended
        tables.console().print(tables.results(now))
        return
    rows = tables.table("process", "state", "epoch", "clock offset ms", "round trip ms", left=2)
    for process in now["processes"]:
        times = (None if process[key] is None else process[key] * 1000 for key in ("offset", "round_trip"))
        cells = tables.number(process["epoch"], "d"), *(tables.number(time, ".2f") for time in times)
        rows.add_row(tables.text(process["name"]), tables.text(process["state"]), *cells)
    tables.console().print(tables.progress(now, None), "", rows)


def stop(run: RunOption = None, json: JsonOption = False) -> None:
    """End a live run, and show its summary."""
    summary = until_interrupted(_ask(run, stop=True))
    if json:
        print_json(summary)
    else:
        tables.console().print(tables.results(summary))


async def _ask(run: Path | None, *, stop: bool) -> Summary:
    async with attach(run) as network:
        return await (network.stop() if stop else network.summary())

"""`qnet status`, `qnet clock` and `qnet stop`."""

from contextlib import AbstractAsyncContextManager
from typing import Annotated, Any

import typer
from rich.console import RenderableType

from qnet.api.clock import CHANGES, change_clock, describe_clock
from qnet.api.network import Network, attach
from qnet.auditing.summary import Summary
from qnet.errors import InputError

from . import tables
from .expectations import print_expectations
from .options import BusOption, JsonOption, KeyOption, RunOption, print_json, raise_if_unsound, until_interrupted

_HOST_TIMES = {"host_offset": "host clock\noffset (ms)", "host_round_trip": "host round\ntrip (ms)"}


def status(run: RunOption = None, bus: BusOption = None, key: KeyOption = None, json: JsonOption = False) -> None:
    """Show a live run's demands, nodes and faults."""
    now = until_interrupted(_ask(attach(run, bus=bus, key=key), stop=False))
    if json:
        print_json(now)
        return
    if "processes" not in now:  # it has just ended
        _show_results(now)
    elif "controllers" in now:
        waiting = [] if now["started"] else ["Time has not started: the bus waits for the processes that are missing."]
        for part in (*waiting, tables.progress(now, None), "", _processes(now, hosts=True), "", *_controllers(now)):
            tables.console().print(part)
    else:
        tables.console().print(tables.progress(now, None), "", _processes(now, hosts=False))


def clock(
    change: Annotated[str, typer.Argument(help="pause, step, resume, or a speed such as 0.5.")],
    run: RunOption = None,
    json: JsonOption = False,
) -> None:
    """Pause, step or resume a live run on this machine, or change its speed.

    A step runs through the next slot in which something happens, and pauses there.
    """
    try:
        wanted = change if change in CHANGES else float(change)
    except ValueError:
        raise InputError(f"{change!r} is not pause, step, resume or a speed") from None

    async def changed() -> dict[str, Any]:
        async with attach(run) as network:
            return await change_clock(network, wanted)

    state = until_interrupted(changed())
    if json:
        print_json(state)
    else:
        print(describe_clock(state))


def stop(run: RunOption = None, bus: BusOption = None, key: KeyOption = None, json: JsonOption = False) -> None:
    """End a live run, and show its summary."""
    summary = until_interrupted(_ask(attach(run, bus=bus, key=key), stop=True))
    if json:
        print_json(summary)
    else:
        _show_results(summary)
        print_expectations(summary)
    raise_if_unsound(summary)


def _show_results(summary: Summary) -> None:
    """A key without the right to the status learns no more than that the run is over."""
    tables.console().print(tables.results(summary) if "demands" in summary else "The run has ended.")


def _milliseconds(row: dict[str, Any], *keys: str) -> list[str]:
    return [tables.number(None if row[key] is None else row[key] * 1000, ".2f") for key in keys]


def _processes(status: Summary, *, hosts: bool) -> RenderableType:
    words, more = (("host",), _HOST_TIMES) if hosts else ((), {})
    times = {"offset": "clock\noffset (ms)", "round_trip": "round\ntrip (ms)", **more}
    rows = tables.table("process", "state", *words, "epoch", *times.values(), left=2 + hosts)
    for process in status["processes"]:
        cells = (tables.text(process[key] or "–") for key in ("name", "state", *words))
        rows.add_row(*cells, tables.number(process["epoch"], "d"), *_milliseconds(process, *times))
    return rows


def _controllers(status: Summary) -> list[RenderableType]:
    replicas = status["controllers"]
    rows = tables.table("controller", "state", "host", "term", *_HOST_TIMES.values(), left=3)
    for replica in replicas:
        cells = (tables.text(replica[key]) for key in ("name", "state", "host"))
        rows.add_row(*cells, tables.number(replica["term"], "d"), *_milliseconds(replica, *_HOST_TIMES))
    troubles = [tables.text(f"{r['name']}: {r['trouble']}", "yellow") for r in replicas if r["trouble"]]
    return [rows, *troubles] if replicas else []


async def _ask(joined: AbstractAsyncContextManager[Network], *, stop: bool) -> Summary:
    async with joined as network:
        return await (network.stop() if stop else network.summary())

"""`qnet inject`, `qnet faults` and `qnet heal`."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from typing import Annotated, Any, TypeVar

import typer

from qnet.api.network import Network, attach

from . import tables
from .options import BusOption, JsonOption, KeyOption, RunOption, print_json, until_interrupted

_T = TypeVar("_T")


def inject(
    fault: Annotated[
        list[str], typer.Argument(metavar="KIND key=value...", help="The fault, such as: cut link=R1,R2 duration=3")
    ],
    run: RunOption = None,
    bus: BusOption = None,
    key: KeyOption = None,
    json: JsonOption = False,
) -> None:
    """Inject a fault into a live run.

    The kinds are kill, pause, cut, degrade, partition, drop, duplicate, corrupt, delay and skew.
    A node's device plug-in may define more. With every=S, or mtbf=S and mttr=S, it repeats until it is healed.
    """
    injected = _on(
        attach(run, bus=bus, key=key), lambda network: network.inject(fault[0] if len(fault) == 1 else fault)
    )
    if json:
        print_json(injected)
    else:
        lasts = [] if injected["duration"] is None else [f"for {injected['duration']:g} s"]
        repeats = [_repeats(injected)] if _repeats(injected) else []
        healing = [f"`qnet heal {injected['id']}` ends it"] if repeats or not lasts else []
        end = "; ".join([*lasts, *repeats, *healing])
        tables.console().print(
            tables.text(f"Fault {injected['id']} at {injected['at']:.2f} s: {injected['spec']}; {end}.")
        )


def faults(run: RunOption = None, bus: BusOption = None, key: KeyOption = None, json: JsonOption = False) -> None:
    """List a live run's faults."""
    _show(_on(attach(run, bus=bus, key=key), Network.faults), json, "There are no faults.")


def heal(
    fault: Annotated[
        int | None, typer.Argument(help="The fault's id, from `qnet faults`. Without one, all that have begun end.")
    ] = None,
    run: RunOption = None,
    bus: BusOption = None,
    key: KeyOption = None,
    json: JsonOption = False,
) -> None:
    """End faults in a live run."""
    _show(_on(attach(run, bus=bus, key=key), lambda network: network.heal(fault)), json, "No fault is active.")


def _on(joined: AbstractAsyncContextManager[Network], action: Callable[[Network], Awaitable[_T]]) -> _T:
    async def attached() -> _T:
        async with joined as network:
            return await action(network)

    return until_interrupted(attached())


def _repeats(fault: dict[str, Any]) -> str:
    if fault["mtbf"]:
        return f"again after {fault['mtbf']:g} s on average"
    return f"every {fault['every']:g} s" if fault["every"] else ""


def _show(listed: list[dict[str, Any]], json: bool, otherwise: str) -> None:
    if json:
        print_json(listed)
        return
    rows = tables.table("id", "state", "fault", "start (s)", "duration (s)", left=3)
    for fault in listed:
        times = f"{fault['at']:.2f}", tables.number(fault["duration"], ".2f")
        spec = ", ".join(filter(None, (fault["spec"], fault["state"] != "ended" and _repeats(fault))))
        rows.add_row(str(fault["id"]), fault["state"], tables.text(spec), *times)
    tables.console().print(rows if listed else otherwise)

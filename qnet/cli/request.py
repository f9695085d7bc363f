"""`qnet request`."""

import sys
from contextlib import AbstractAsyncContextManager
from dataclasses import asdict, make_dataclass
from typing import Annotated, Any

import typer

from qnet.api.network import Network, attach
from qnet.api.pair_stream import FailedAttempt
from qnet.errors import DemandError
from qnet.model.demand import DEMAND_KEYS
from qnet.model.keys import Key
from qnet.text import printable

from .options import BusOption, JsonOption, KeyOption, RunOption, print_json, until_interrupted, with_option_groups

_METAVARS = {"choice": "WORD", "count": "N", "fidelity": "F", "rate": "R", "seconds": "S", "variance": "S2"}


def _option(name: str, key: Key) -> tuple[Any, ...]:
    """The value stays text, which is read as in a file, so it may have a unit."""
    option = typer.Option(metavar=_METAVARS[key.quantity], help=key.plain_meaning)
    return (name, Annotated[str, option]) if key.required else (name, Annotated[str | None, option], None)


_Terms: Any = make_dataclass("_Terms", [_option(name, key) for name, key in DEMAND_KEYS.items() if key.flag])


@with_option_groups
def request(
    src: Annotated[str, typer.Argument(help=DEMAND_KEYS["src"].plain_meaning)],
    dst: Annotated[str, typer.Argument(help=DEMAND_KEYS["dst"].plain_meaning)],
    *,
    terms: _Terms,
    purpose: Annotated[
        str, typer.Option(metavar="NAME", help="Wait for an application at DST that accepts this purpose.")
    ] = "",
    run: RunOption = None,
    bus: BusOption = None,
    key: KeyOption = None,
    json: JsonOption = False,
) -> None:
    """Ask a live run for pairs and print them as they come."""
    until_interrupted(_follow(attach(run, bus=bus, key=key), json, src, dst, purpose=purpose, **asdict(terms)))


async def _follow(joined: AbstractAsyncContextManager[Network], json: bool, src: str, dst: str, **terms: Any) -> None:
    async with joined as network, await network.request(src, dst, wait=False, **terms) as flow:
        try:
            await flow.admitted()
            print(
                printable(f"Demand {flow.id} is {flow.status}, at fidelity {flow.goodness or 0:.3f}."), file=sys.stderr
            )
            async for event in flow.attempts():
                if isinstance(event, FailedAttempt):
                    if not json:
                        print(f"{event.time:9.3f} s  instance {event.id} failed: {event.cause}", file=sys.stderr)
                elif json:
                    keys = {key: getattr(event, key) for key in ("time", "basis", "outcome", "goodness", "bell_state")}
                    print_json({"demand": flow.id, "pair": event.id, "node": flow.node, **keys})
                else:
                    print(f"{event.time:9.3f} s  pair {event.id}  {event.basis} = {event.outcome}", flush=True)
            if flow.status != "completed":
                print(f"The run has ended. Pairs delivered: {flow.delivered}.", file=sys.stderr)
        except DemandError as error:  # a refusal is a result
            if json:
                print_json({"demand": flow.id, "status": flow.status, "reason": error.reason, "code": error.code})
            else:
                print(printable(f"Demand {flow.id} is {flow.status}: {error.reason}"))

"""The options that `qnet tap` and `qnet trace` share."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from qnet.api.filters import split_filters
from qnet.model import Topology
from qnet.trace.records import FATES, LAYERS


def _several(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


Values = list[str] | None


@dataclass(frozen=True)
class FilterOptions:
    """The filters as they were typed."""

    node: Annotated[
        Values, _several("--node", "NAME", "Only records from, to, inside or about this node, or `controller`.")
    ] = None
    type: Annotated[
        Values, _several("--type", "TYPE", "Only records of this type, such as swap, deliver or install.")
    ] = None
    layer: Annotated[Values, _several("--layer", "LAYER", f"Only records of this layer: {', '.join(LAYERS)}.")] = None
    demand: Annotated[Values, _several("--demand", "ID", "Only records about this demand or its schedule.")] = None
    pair: Annotated[Values, _several("--pair", "[DEMAND:]PAIR", "Only records about the pair with this number.")] = None
    fate: Annotated[
        Values, _several("--fate", "FATE", f"Only messages with this fate, caused by a fault: {', '.join(FATES)}.")
    ] = None
    since: Annotated[
        float | None, typer.Option("--since", metavar="S", help="Start at this emulated time, in seconds.")
    ] = None
    until: Annotated[
        float | None, typer.Option("--until", metavar="S", help="Stop after this emulated time, in seconds.")
    ] = None
    count: Annotated[int | None, typer.Option("--count", metavar="N", min=0, help="Stop after N records.")] = None
    no_heartbeats: Annotated[bool, typer.Option("--no-heartbeats", help="Leave out heartbeats.")] = False

    @property
    def given(self) -> list[str]:
        return [
            name.replace("_", "-")
            for name, value in vars(self).items()
            if value is not None and value is not False and value != []
        ]

    def filters(self, topology: Topology | None, demands: Callable[[list[str]], Collection[str]]) -> dict[str, Any]:
        typed = {name: getattr(self, name) for name in self.given if name not in ("count", "no-heartbeats")}
        return split_filters(typed, topology, demands) | {"heartbeats": not self.no_heartbeats}

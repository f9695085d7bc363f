"""Which part of the hardware is worth improving first: the highest rate again, with one key improved everywhere."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

from qnet.model import Demand, Link, LinkHardware, NodeHardware, Topology
from qnet.model.hardware import LIFETIMES

from .idle import IdleNetwork

Hardware = TypeVar("Hardware", NodeHardware, LinkHardware)

_HALVED = (
    *("gate_error", "move_error", "readout_error_0", "readout_error_1", "swap_time", "distill_time", "move_time"),
    *("attempt_overhead", "preparation_time", "loss_db_per_km", "dark_counts"),
)
# For each change, the keys that it suits and what it does. Doubling a lifetime halves a rate of decay.
_CHANGES: dict[str, tuple[tuple[str, ...], Callable[[float], float]]] = {
    "halved": (_HALVED, lambda value: value / 2),
    "doubled": ((*LIFETIMES, "detection"), lambda value: value * 2),
    "halfway to 1": (("visibility", "swap_success", "capabilities"), lambda value: (1 + value) / 2),
}


class Gain(NamedTuple):
    """What improving one key of the hardware does to a demand's highest rate."""

    key: str
    gain: float | None  # the factor on the highest rate; None if that is 0 without the change
    change: str
    max_rate: float  # with the change


class Sensitivity:
    """Holds an idle network for each improvement that changes anything."""

    def __init__(self, idle: IdleNetwork) -> None:
        self._idle = idle
        self._improved = [
            (key, change, idle.under(topology, idle.board.settings))
            for key, change, topology in _improvements(idle.board.topology)
        ]

    def of(self, demand: Demand) -> list[Gain]:
        """The largest first."""
        now, gains = self._idle.max_rate(demand), []
        for key, change, idle in self._improved:
            rate = best.value if (best := idle.max_rate(demand)) else 0.0
            gains.append(Gain(key, float(f"{rate / now.value:.3g}") if now else None, change, rate))
        return sorted(gains, key=lambda gain: -gain.max_rate)


def _improvements(topology: Topology) -> Iterator[tuple[str, str, Topology]]:
    for change, (keys, improve) in _CHANGES.items():
        for key in keys:
            nodes = tuple(replace(node, hardware=_hardware(node.hardware, key, improve)) for node in topology.nodes)
            links = tuple(_link(link, key, improve) for link in topology.links)
            if (nodes, links) != (topology.nodes, topology.links):
                yield key, change, replace(topology, nodes=nodes, links=links)


def _hardware(hardware: Hardware, key: str, improve: Callable[[float], float]) -> Hardware:
    if key not in {field.name for field in fields(hardware)} or (value := getattr(hardware, key)) is None:
        return hardware
    change: dict[str, Any] = {key: min(1.0, improve(value)) if key == "detection" else improve(value)}
    return replace(hardware, **change)


def _link(link: Link, key: str, improve: Callable[[float], float]) -> Link:
    """Capabilities that a file lists do not follow from the optics, so their fidelities are improved directly."""
    hardware = _hardware(link.hardware, key, improve)
    if link.capabilities == link.hardware.capabilities(link.length_km):
        return replace(link, hardware=hardware, capabilities=hardware.capabilities(link.length_km))
    if key == "capabilities":
        return replace(link, capabilities=tuple((improve(fidelity), rate) for fidelity, rate in link.capabilities))
    return replace(link, hardware=hardware) if key in ("attempt_overhead", "preparation_time") else link

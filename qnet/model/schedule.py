"""A cyclic schedule, anchored on absolute slot numbers: slot 0 starts every cycle."""

from dataclasses import dataclass, field
from math import fsum

from .protocol import Protocol


@dataclass(frozen=True)
class Instance:
    """One run of a protocol, in every slot s with s % cycle == start. It may run over the end of the cycle."""

    start: int
    """Its first slot within the flow's cycle."""
    protocol: Protocol
    """The protocol that it runs."""


@dataclass(frozen=True)
class Flow:
    """The instances that serve one demand, by rising `start`. Their starts differ, since a start names a pair."""

    demand: str
    """The id of the demand."""
    cycle: int
    """The slots after which the flow repeats. It divides the schedule's cycle."""
    instances: tuple[Instance, ...]
    """The instances of one cycle."""
    first_slot: int = 0
    """No instance runs before this slot, which keeps the flow clear of an older schedule's last ones."""

    @property
    def fidelity(self) -> float:
        """The lowest worst-case fidelity among its instances."""
        return min(instance.protocol.fidelity for instance in self.instances)

    @property
    def success_probability(self) -> float:
        """The mean chance that an instance yields a pair."""
        return fsum(instance.protocol.success_probability for instance in self.instances) / len(self.instances)

    @property
    def expected_pairs(self) -> float:
        """The mean number of pairs that one instance yields."""
        return fsum(instance.protocol.expected_pairs for instance in self.instances) / len(self.instances)


@dataclass(frozen=True)
class Schedule:
    """The flows of all admitted demands. `slot` is in seconds, and `cycle` in slots."""

    slot: float
    """The length of a slot, in seconds."""
    cycle: int = 1
    """The slots after which the schedule repeats."""
    flows: dict[str, Flow] = field(default_factory=dict)
    """The flows, by demand id."""

"""What planning yields."""

from dataclasses import asdict, dataclass, field
from typing import Any

from qnet.model import Booking, Demand, Flow, Operation, Protocol, Schedule

from .interfaces import Refusal
from .reconfiguration.restoration import FormerFlow
from .reconfiguration.switch import protocols_of

FORMAT = 1


@dataclass(frozen=True)
class Plan:
    """Each demand has either a flow in the schedule or a refusal."""

    demands: tuple[Demand, ...]
    """All the demands that were considered."""
    schedule: Schedule
    """The flows of those that were admitted."""
    refusals: dict[str, Refusal]
    """Why each of the others was refused, by demand id."""
    draining: tuple[Booking, ...] = ()
    """What older schedules still hold after the switch, in absolute slots."""
    seconds: float = field(default=0.0, compare=False)
    """How long the planning took."""
    homes: dict[str, FormerFlow] = field(default_factory=dict)
    """The flows that demands lost to faults. They are kept for as long as one of those demands is without a flow."""
    fair_rates: dict[str, float] = field(default_factory=dict)
    """The rate that each demand with `rate = "max"` was placed for, unless it keeps its previous flow."""

    def to_json(self) -> dict[str, Any]:
        """What `qnet plan --json` prints, ready for `json.dumps`. Each flow is repeated to fill the cycle."""
        return {
            "format": FORMAT,
            "slot": self.schedule.slot,
            "cycle": self.schedule.cycle,
            "seconds": self.seconds,
            "demands": [self._demand_json(demand) for demand in self.demands],
        }

    def _demand_json(self, demand: Demand) -> dict[str, Any]:
        flow = self.schedule.flows.get(demand.id)
        return {
            "id": demand.id,
            "src": demand.src,
            "dst": demand.dst,
            "admitted": flow is not None,
            "reason": None if flow else str(self.refusals[demand.id]),
            "fidelity": flow.fidelity if flow else None,
            "success_probability": flow.success_probability if flow else None,
            "pairs_per_instance": flow.expected_pairs if flow else None,
            **({"fair_rate": self.fair_rates.get(demand.id)} if demand.unlimited else {}),
            "instances": _instances_json(flow, self.schedule.cycle) if flow else [],
        }


def _instances_json(flow: Flow, cycle: int) -> list[dict[str, Any]]:
    protocols = {id(protocol): _protocol_json(protocol) for protocol in protocols_of(flow)}
    return [
        {"start": offset + instance.start, **protocols[id(instance.protocol)]}
        for offset in range(0, cycle, flow.cycle)
        for instance in flow.instances
    ]


def _protocol_json(protocol: Protocol) -> dict[str, Any]:
    ops = [_op_json(op) for op in protocol.ops]
    if not (window := protocol.window):
        return {"ops": ops}
    order = sorted(range(len(ops)), key=lambda index: protocol.ops[index].start)
    return {
        "window": {"slots": window.slots, "hold": protocol.hold, "cutoff": window.cutoff, "order": order},
        **({"packet": asdict(protocol.packet) | {"storage": list(protocol.packet.storage)}} if protocol.packet else {}),
        "ops": [op | {"start": 0, "end": window.slots} for op in ops],
    }


def _op_json(op: Operation) -> dict[str, Any]:
    return {
        "id": op.id,
        "kind": op.kind,
        "nodes": list(op.nodes),
        "start": op.start,
        "end": op.end,
        **({"fidelity": op.fidelity} if op.kind == "link" else {}),
        **({"method": op.method} if op.kind == "distill" else {}),
        **({"analyser": op.analyser} if op.analyser else {}),
        "inputs": list(op.inputs),
        "uses": list(op.uses),
        "holds": list(op.holds),
    }

"""The run's schedules, as far as they fit on the page."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from typing import Any

from qnet.auditing.run_model import RunModel
from qnet.auditing.schedules import Epoch, ScheduledFlow
from qnet.errors import InputError
from qnet.model import owner
from qnet.wire.timing import NEVER

MOST_NUMBERS = 160_000  # in the flows that are embedded
MOST_EPOCHS = 2_000

_LATEST_EPOCHS = 8
_KINDS = ("link", "swap", "distill", "hold", "window")


def schedule_data(run: RunModel, demands: Sequence[str], first_slot: int | None) -> dict[str, Any]:
    """The schedule in force at `first_slot`, and those after it until they take too much room.

    Without a `first_slot` it has the latest ones, for a run that is followed as it goes. A flow's `demand` is its place
    among `demands`, or a number past the last.
    """
    if run.scenario.settings.distributed:
        return _path_data(run, demands, first_slot)
    epochs, cut_at = _shown_epochs(run, first_slot)
    since, until = epochs[0].slot if epochs else 0, NEVER if cut_at is None else cut_at
    flows = [flow for flow in run.schedules.placed.values() if flow.until > since and flow.since < until]
    numbers = {name: number for number, name in enumerate(dict.fromkeys([*demands, *(f.demand for f in flows)]))}
    bookings = {flow: [protocol.labelled_bookings() for protocol, _ in flow.packed.instances] for flow in flows}
    used = {booking[0] for protocols in bookings.values() for each in protocols for booking in each}
    topology = run.scenario.topology
    nodes = {name: index for index, name in enumerate(topology.node)}
    qubits = [qubit for node in topology.nodes for qubit in (*node.comm, *node.storage) if qubit in used]
    row = {qubit: index for index, qubit in enumerate(qubits)}

    def drawn(flow: ScheduledFlow) -> dict[str, Any]:
        named = {*flow.route, *(booking[0] for each in bookings[flow] for booking in each)}
        if unknown := sorted(name for name in named if name not in nodes and name not in row):
            raise InputError(f"the trace is damaged: epoch {flow.epoch} uses {unknown[0]!r}, which its topology lacks")
        return {
            "name": flow.demand,
            "route": [nodes[node] for node in flow.route],
            "cycle": flow.cycle,
            "start": flow.first,
            "since": flow.since,
            "until": flow.until if flow.until < until else None,
            "demand": numbers[flow.demand],
            "protocols": [
                [[(row[qubit], start, end, _KINDS.index(kind)) for qubit, start, end, kind in each], starts]
                for each, (_, starts) in zip(bookings[flow], flow.packed.instances, strict=True)
            ],
        }

    shown = [drawn(flow) for flow in flows]
    return {
        "kinds": _KINDS,
        "qubits": [(nodes[owner(qubit)], qubit.rpartition("/")[2]) for qubit in qubits],
        "epochs": [{"epoch": epoch.number, "slot": epoch.slot, "cycle": epoch.cycle} for epoch in epochs],
        "flows": shown,
        "cutAt": cut_at,
    }


def _path_data(run: RunModel, demands: Sequence[str], first_slot: int | None) -> dict[str, Any]:
    """Under distributed control, each path is a flow without slots, and each slot in which one changes is an epoch."""
    slot, nodes = run.timing.slot, {name: index for index, name in enumerate(run.scenario.topology.node)}
    paths = [(path, path.since // slot, path.until // slot) for path in run.paths.chosen.values()]
    changes = sorted({change for _, *span in paths for change in span} - {NEVER // slot})
    first = len(changes) - _LATEST_EPOCHS if first_slot is None else bisect_right(changes, first_slot) - 1
    shown = list(enumerate(changes, 1))[max(0, first) :]
    cut_at = shown[MOST_EPOCHS][1] if len(shown) > MOST_EPOCHS else None
    end = NEVER // slot if cut_at is None else cut_at
    paths = [(path, since, until) for path, since, until in paths if max(since, shown[0][1]) < until and since < end]
    numbers = {name: number for number, name in enumerate(dict.fromkeys([*demands, *(p.demand for p, _, _ in paths)]))}
    flows = [
        {"name": path.demand, "demand": numbers[path.demand], "route": [nodes[n] for n in path.route if n in nodes]}
        | {"cycle": 1, "start": since, "since": since, "until": until if until < end else None, "protocols": []}
        for path, since, until in paths
    ]
    epochs = [{"epoch": number, "slot": change, "cycle": 1} for number, change in shown[:MOST_EPOCHS]]
    return {"kinds": _KINDS, "qubits": [], "epochs": epochs, "flows": flows, "cutAt": cut_at}


def _shown_epochs(run: RunModel, first_slot: int | None) -> tuple[list[Epoch], int | None]:
    """With the slot of the first that is left out after them, if any is."""
    epochs = run.schedules.epochs[1:]
    if first_slot is None or not epochs:
        return epochs[-_LATEST_EPOCHS:], None
    epochs = epochs[max(0, bisect_right(epochs, first_slot, key=lambda epoch: epoch.slot) - 1) :]
    sizes: Counter[int] = Counter()  # of the flows that each epoch adds to the page, by its slot
    for flow in run.schedules.placed.values():
        if flow.until > epochs[0].slot:
            numbers = (4 * len(protocol.qubit_bookings) + len(starts) for protocol, starts in flow.packed.instances)
            sizes[max(flow.since, epochs[0].slot)] += 20 + len(flow.route) + sum(numbers)
    total = 0
    for count, epoch in enumerate(epochs):
        total += sizes.pop(epoch.slot, 0)
        if count and (total > MOST_NUMBERS or count >= MOST_EPOCHS):
            return epochs[:count], epoch.slot
    return epochs, None

"""Which events a process may record. The auditor believes any event, so those from outside are checked first."""

from collections.abc import Callable

from qnet.model.demand import FINAL_STATUSES
from qnet.model.scenario import CONTROLLER

from . import events as e
from .codec import TYPES, Message

EVENTS = frozenset(name for name, kind in TYPES.items() if kind.__module__ == e.__name__)
OF_THE_BUS = frozenset(name for name, kind in TYPES.items() if kind.LAYER == "run")  # messages too
OF_NODES_ALONE = frozenset(
    {name for name in EVENTS if TYPES[name].LAYER in ("physical", "network", "entanglement")} | {e.Switched.TYPE}
)
_NOTICES_ABOUT_ITSELF = ("started", "clock", "clock_set_back")


def may_record(process: str, event: Message, is_end_of: Callable[[str], bool], *, distributed: bool) -> bool:
    """`is_end_of` says whether the process is an end node of a demand."""
    if process == CONTROLLER:
        if isinstance(event, e.Noticed):
            return event.what not in _NOTICES_ABOUT_ITSELF
        return isinstance(event, e.Committed | e.StatusChanged | e.Discarded | e.PlanLate)
    match event:
        case e.Demanded():
            return event.terms.src == process
        case e.StatusChanged():  # an end node can end its demand, but only a controller admits one, if there is one
            return (distributed or event.status in FINAL_STATUSES) and is_end_of(event.demand)
        case e.Routed():
            return distributed and is_end_of(event.demand)
        case e.Noticed():
            own = event.what == "node_changed" or not event.what.startswith("node_")
            return distributed or (own and event.about[:1] in ((process,), (CONTROLLER,)))
    return event.TYPE in OF_NODES_ALONE or isinstance(event, e.Discarded)

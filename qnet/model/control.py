"""What a scenario says that has no meaning under `control = "distributed"`, where no controller runs."""

from collections.abc import Collection

from .fault import Fault
from .scenario import CONTROLLER, Scenario, Settings

CONTROLLER_KEYS = ("scheduler", "protocols", "router", "admission", "preempt", "provision", "confidence")
NO_CONTROLLER = 'there is no controller under control = "distributed"'

_WITHOUT_EFFECT = {
    "skew": "a skew fault changes nothing, since there are no slots to miss",
    "maintenance": "nobody is told of maintenance ahead, so it acts as a cut",
}


def names_controller(fault: Fault) -> bool:
    return CONTROLLER in (fault.node, *fault.nodes, *(fault.link or ()))


def ignored_by_control(scenario: Scenario, written: Collection[str] = ()) -> list[str]:
    """Sentences on what its kind of control ignores: keys that were `written`, or are not at their default."""
    settings, demands = scenario.settings, scenario.demands
    if not settings.distributed:
        return []
    keys = [key for key in CONTROLLER_KEYS if key in written or getattr(settings, key) != getattr(Settings, key)]
    keys += ["a demand's jitter"] * any(demand.jitter is not None for demand in demands)
    keys += ["a demand's priority"] * any(demand.priority for demand in demands)
    notes = [f"only a controller reads these, so they change nothing: {', '.join(keys)}"] if keys else []
    notes += [text for kind, text in _WITHOUT_EFFECT.items() if any(fault.kind == kind for fault in scenario.faults)]
    return [f"with distributed control, {note}" for note in notes]

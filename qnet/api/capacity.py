"""`qnet.capacity`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qnet.errors import InputError
from qnet.files import load_scenario
from qnet.files.parsing.values import Invalid
from qnet.files.scenarios.demands import end_node
from qnet.model import Demand, Scenario
from qnet.planning.capacity import Capacities
from qnet.planning.planner import require_central

FORMAT = 1
_DEFAULT_FIDELITY = 0.55


def capacity(
    source: Any = "demo",
    *,
    between: Sequence[str] | None = None,
    fidelity: float | None = None,
    curve: bool = False,
    key_rate: bool = False,
    sensitivity: bool = False,
    **keys: Any,
) -> dict[str, Any]:
    """The most that each demand could be promised with the network to itself, as `qnet capacity --json` prints it.

    Each entry of "demands" has `max_rate` at the demand's fidelity, `best_fidelity` at any rate, and `limited_by`.
    `source` and `keys` are as for `Emulation`. `between` names two nodes, to ask about in place of the scenario's
    demands. `fidelity` replaces the demands' own; between two nodes it is 0.55 by default. With `curve`, each entry
    also has a `curve`: rows of `fidelity` and `max_rate`. With `key_rate` it has `best_key_rate`, in secret bits per
    second, and the `key_fidelity` that reaches it. With `sensitivity` it has rows of a hardware `key` and the `gain`
    in `max_rate` from improving that, the largest first.
    """
    scenario = source if isinstance(source, Scenario) and not keys else load_scenario(source, keys)
    if fidelity is not None and not (isinstance(fidelity, int | float) and 0.25 < fidelity <= 1):
        raise InputError(f"fidelity: it must be above 0.25 and at most 1, not {fidelity!r}")
    require_central(scenario.settings)
    capacities = Capacities(scenario.topology, scenario.settings)
    entries = []
    for demand in _demands(scenario, between):
        asked = replace(demand, fidelity=fidelity or demand.fidelity)
        entries.append(capacities.of(asked).to_json())
        if curve:
            entries[-1]["curve"] = [{"fidelity": at, "max_rate": rate} for at, rate in capacities.curve(asked)]
        if key_rate:
            entries[-1]["best_key_rate"], entries[-1]["key_fidelity"] = capacities.key_rate(asked)
        if sensitivity:
            entries[-1]["sensitivity"] = [gain._asdict() for gain in capacities.sensitivity(asked)]
    return {"format": FORMAT, "demands": entries}


def _demands(scenario: Scenario, between: Sequence[str] | None) -> Sequence[Demand]:
    if between is None:
        return scenario.demands
    if isinstance(between, str) or len(between) != 2 or between[0] == between[1]:
        raise InputError(f"between: it must be two different nodes, not {between!r}")
    src, dst = map(str, between)
    for name in (src, dst):
        try:
            end_node(name, scenario.topology)
        except Invalid as error:
            raise InputError(f"between: {error}") from None
    return [Demand(f"{src}–{dst}", src, dst, _DEFAULT_FIDELITY, rate=1.0)]

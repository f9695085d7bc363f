"""The two protocol searches: from a path to its chain, to drafts on that chain, to protocols that fit the rate."""

import math
from collections.abc import Sequence

from qnet.model import Demand, Protocol, Settings, Topology

from ..interfaces import Path, Refusal
from ..provisioning.promise import Promise, rounded_fidelity
from .adaptive import windowed
from .chain import Chain, along, chain_of, slots
from .draft import Draft, on_path
from .selection import MOST_DRAFTS, drafts_for
from .tuning import Goal

MOST_LOAD = 0.95  # the part of a site's time that a fallible protocol may take; a scheduler adds a few instances
_TIGHTEST_JITTER = 1e-9  # in periods²; a bound of zero would make every draft look equally bad


def esss(topology: Topology, path: Path, demand: Demand, settings: Settings) -> Sequence[Protocol]:
    """The paper's entanglement swapping scheme search, with pumping and nested pumping. It gives one protocol."""
    return _protocols(topology, tuple(path), demand, settings, esss=True)[:1]


def pareto(topology: Topology, path: Path, demand: Demand, settings: Settings) -> Sequence[Protocol]:
    """Any fidelities on the two sides of a swap, and distillation at any level. It gives a few trade-offs."""
    return _protocols(topology, tuple(path), demand, settings, esss=False)


def _protocols(topology: Topology, path: Path, demand: Demand, settings: Settings, *, esss: bool) -> list[Protocol]:
    chain = chain_of(topology, path, settings)
    if settings.provision != "adaptive":
        return [on_path(draft, path, _hold(demand, settings)) for draft in _search(chain, path, demand, settings, esss)]
    found = windowed(chain, path, demand, settings, esss=esss)
    if isinstance(found, Protocol):
        raise _too_noisy(chain, path, demand, found.fidelity, nearest=found)
    return found


def _hold(demand: Demand, settings: Settings) -> int:
    return slots(demand.hold_time, settings.slot)


def _search(chain: Chain, path: Path, demand: Demand, settings: Settings, esss: bool) -> list[Draft]:
    promise, hold = Promise.of(demand, settings), _hold(demand, settings)
    jitter = None if demand.jitter is None else max(_TIGHTEST_JITTER, demand.jitter * promise.rate**2)
    scaled = promise._replace(rate=1.0, jitter=jitter)
    goal = Goal(demand.fidelity, scaled if chain.fallible else None, hold)
    drafts = drafts_for(chain, goal, esss)
    if isinstance(drafts, float):
        raise _too_noisy(chain, path, demand, drafts)

    def fits(draft: Draft) -> bool:
        return promise.instance_rate(draft.success) <= _most_instances(draft, hold) * (1 + 1e-9)

    if chain.fallible and jitter is not None and not any(map(fits, drafts)):
        # Windows made for one jitter bound do not show the best rate or the best jitter that could be had.
        for bound in (math.inf, _TIGHTEST_JITTER):
            more = drafts_for(chain, goal._replace(promise=scaled._replace(jitter=bound)), esss)
            drafts += () if isinstance(more, float) else more
    if fitting := list(filter(fits, drafts)):
        return fitting[:MOST_DRAFTS]
    limits = [(draft.success, _most_instances(draft, hold)) for draft in drafts]
    raise promise.shortfall(limits, f"at fidelity {demand.fidelity:.12g} {along(path)}")


def _most_instances(draft: Draft, hold: int) -> float:
    """Per second, with the network to itself."""
    return (1.0 if draft.success == 1 else MOST_LOAD) / max(1.0, *draft.loads(hold)) / draft.chain.slot


def _too_noisy(chain: Chain, path: Path, demand: Demand, best: float, nearest: Protocol | None = None) -> Refusal:
    best = rounded_fidelity(best)
    detail = f"the best found {along(path)} is {best:.12g}, not {demand.fidelity:.12g}"
    cause = _memory_at_fault(chain, path) or _early_pairs_at_fault(chain, demand)
    return Refusal("fidelity", detail + cause, limit=best, nearest=nearest)


def _early_pairs_at_fault(chain: Chain, demand: Demand) -> str:
    if demand.packet_size == 1:
        return ""
    left = min(chain.sites[0].storage, chain.sites[-1].storage) - demand.packet_size + 1
    qubits = "" if left else ", and they leave an end no storage qubit for distillation"
    return f": the early pairs of a packet of {demand.packet_size} decay while the others are made{qubits}"


def _memory_at_fault(chain: Chain, path: Path) -> str:
    """A clause for a relay whose memory does not outlast its other link, or a link that is too slow for any memory."""
    for at, site in enumerate(chain.sites[1:-1], 1):
        lasts = site.hardware.dephasing_attempts
        takes = min(1 / (hop.capabilities[-1][1] * hop.attempt_time) for hop in chain.hops[at - 1 : at + 1])
        if lasts is not None and site.comm == 1 and lasts < takes:
            stored = f"a pair stored at {path[at]} dephases in {lasts:g} attempts"
            return f": {stored}, and a link there takes {takes:.0f} or more"
    at, hop = min(enumerate(chain.hops), key=lambda entry: entry[1].capabilities[-1][1])
    takes, lasts = 1 / hop.capabilities[-1][1], chain.sites[at].hardware.comm_t2
    if lasts is not None and takes > 100 * lasts:
        return f": so few photons cross {path[at]}–{path[at + 1]} that a pair there takes {takes:.0f} s or more"
    return ""

"""The two protocol searches: from a path to its frontier of recipes, to drafts of the best, to protocols."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from qnet.model import Demand, Protocol, Settings, Topology

from ..interfaces import Path, Refusal
from ..provision import Promise
from .chain import Chain, chain_of, slots
from .draft import Draft
from .frontier import Rules, budgets, costs, frontier, undistilled
from .layout import Style
from .pool import FIDELITY, merged


def esss(topology: Topology, path: Path, demand: Demand, settings: Settings) -> Sequence[Protocol]:
    return _search(topology, path, demand, settings, True)


def pareto(topology: Topology, path: Path, demand: Demand, settings: Settings) -> Sequence[Protocol]:
    return _search(topology, path, demand, settings, False)


def _search(topology: Topology, path: Path, demand: Demand, settings: Settings, esss: bool) -> Sequence[Protocol]:
    chain = chain_of(topology, path, settings)
    drafts = _drafts(chain, demand.fidelity, esss)
    if not drafts:
        raise Refusal("fidelity", "out of reach")
    return _named(drafts, path, slots(demand.hold_time, settings.slot))


@lru_cache(maxsize=1024)
def _named(drafts, path, hold):
    return tuple(draft.on_path(path, hold) for draft in drafts)


@lru_cache(maxsize=1024)
def _drafts(chain, fidelity, esss):
    for budget in budgets(chain):
        rules = Rules(esss, budget, min(0.5, fidelity), 64)
        pool = merged([frontier(chain, rules), undistilled(chain, rules)])
        good = (pool.table[FIDELITY] >= fidelity - 1e-12).nonzero()[0]
        if not len(good):
            continue
        c = costs(pool.table[:, good])
        recipes = dict.fromkeys(pool.recipe(good[k]) for row in c[:2] for k in np.argsort(row + 1e-3 * c[1])[:4])
        drafts = [
            Draft(
                chain,
                r,
                Style(odd),
                lambda hop, rate: chain.window(hop, (2 if chain.hops[hop].geometric else 1) / rate),
            )
            for r in recipes
            for odd in (False, True)
        ]
        drafts = sorted((d for d in drafts if d.fidelity >= fidelity - 1e-12), key=lambda d: d.latency)
        if drafts:
            return tuple(drafts[: 1 if esss else 4])
    return ()

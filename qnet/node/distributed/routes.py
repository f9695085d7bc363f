"""How a source chooses its path, each link's setting and distillations, and each node's cutoff.

A lower fidelity makes a link faster, but leaves less for the halves to lose while they wait. The source takes the
settings that give the most good pairs a second, by a rough model: each node's half waits for an exponential time, so
the total dephasing is about gamma distributed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import pairwise
from math import exp, fsum, inf, lgamma, log, prod

from qnet.model import Link, Node
from qnet.physics.bell_diagonal import Contrasts, contrasts, distilled, errors_of, swap_noise
from qnet.wire.path_messages import MOST_PUMPS

from ..estimate import decay_rates, drift_contrast, idled, prefers_comm

Adjacent = Mapping[str, Mapping[str, Link]]

_ROUNDING = 1e-9  # in a fidelity
_SHARE = 1.6  # a node may use this many times its share of the path's allowance, since others will use less


@dataclass(frozen=True)
class Route:
    path: tuple[str, ...]
    fidelities: tuple[float, ...]  # of each link's setting
    pumps: tuple[int, ...]  # how many more pairs each link distils into its first
    losses: tuple[float | None, ...]  # each node's cutoff, as the exponent of its half's dephasing
    pair_time: float  # the mean seconds of one try
    rate: float  # good pairs a second, by the model; 0 if the fidelity is out of reach
    fidelity: float  # of a pair whose halves do not wait

    @property
    def plan(self) -> object:
        return self.path, self.fidelities, self.pumps


def choose(
    src: str, dst: str, fidelity: float, nodes: Mapping[str, Node], adjacent: Adjacent, load: float
) -> Route | None:
    """The better of the shortest path and that of fewest hops. Halves wait `load` times as long as usual."""
    costs: tuple[Callable[[Link], float], ...] = (lambda link: link.length_km + 1e-6, lambda link: 1 + link.delay)
    paths = dict.fromkeys(path for cost in costs if (path := _shortest(src, dst, nodes, adjacent, cost)))
    routes = [_Path(path, fidelity, nodes, adjacent, load).best() for path in paths]
    return max(routes, key=lambda route: (route.rate, route.fidelity), default=None)


def _shortest(
    src: str, dst: str, nodes: Mapping[str, Node], adjacent: Adjacent, cost: Callable[[Link], float]
) -> tuple[str, ...]:
    frontier: list[tuple[float, tuple[str, ...]]] = [(0.0, (src,))]
    reached = set()
    while frontier:
        so_far, path = heappop(frontier)
        if (name := path[-1]) in reached or not nodes[name].comm:
            continue
        if name == dst:
            return path
        reached.add(name)
        if name == src or len(nodes[name].comm + nodes[name].storage) >= 2:  # a swap takes two qubits
            for peer, link in adjacent[name].items():
                if peer not in reached:
                    heappush(frontier, (so_far + cost(link), (*path, peer)))
    return ()


@dataclass(frozen=True)
class _Way:
    """One way for a link to make its pair."""

    setting: float  # the fidelity that it runs at
    pumps: int
    contrasts: Contrasts  # of its pair, if no half waits
    time: float  # the mean seconds for its pair

    @property
    def fidelity(self) -> float:
        return errors_of(self.contrasts)[0]


def _ways(link: Link, ends: tuple[Node, Node], most_pumps: int) -> list[_Way]:
    """From the best fidelity down, without those that are both worse and slower than another."""
    hardware, ways = (ends[0].hardware, ends[1].hardware), []
    method = "dejmps" if all(each.distillation == "dejmps" for each in hardware) else "bbpssw"
    for setting, rate in link.capabilities:
        raw = (4 * setting - 1) / 3 * drift_contrast(ends[0]) * drift_contrast(ends[1])
        time = each = link.hardware.preparation_time + 1 / rate
        ways.append(_Way(setting, 0, (raw, raw, raw), time))
        stored = raw * (1 - hardware[0].move_error) * (1 - hardware[1].move_error)
        kept, spent = errors_of((stored, stored, stored)), errors_of((raw, raw, raw))
        for pumps in range(1, most_pumps + 1):
            for end in hardware:
                kept = idled(kept, end, each, stored=True, attempts=each / link.attempt_time)
            # What tells a failure is an X error, and DEJMPS's rotation makes that of a Z error in place of a Y error.
            flips = [pair[1] + pair[2 if method == "dejmps" else 3] for pair in (kept, spent)]
            time = (time + each) / (1 - flips[0] - flips[1] + 2 * flips[0] * flips[1])
            kept = distilled(kept, spent, hardware, method)
            ways.append(_Way(setting, pumps, contrasts(kept), time))
    best: list[_Way] = []
    for way in sorted(ways, key=lambda way: (-way.fidelity, way.time)):
        if not best or way.time < best[-1].time:
            best.append(way)
    return best


class _Path:
    def __init__(
        self, path: tuple[str, ...], fidelity: float, nodes: Mapping[str, Node], adjacent: Adjacent, load: float
    ) -> None:
        self._path, self._fidelity, self._load = path, fidelity, load
        self._nodes, self._links = [nodes[name] for name in path], [adjacent[a][b] for a, b in pairwise(path)]
        # To pump, a node needs a storage qubit for each of its links on the path.
        roomy = [len(nodes[name].storage) >= (1 if name in (path[0], path[-1]) else 2) for name in path]
        self._ways = [
            _ways(link, ends, MOST_PUMPS if all(room) else 0)
            for link, ends, room in zip(self._links, pairwise(self._nodes), pairwise(roomy), strict=True)
        ]

    def best(self) -> Route:
        """Start from the best choice that asks the same of every link, then change single links while that pays."""
        fidelities = [[way.fidelity for way in ways] for ways in self._ways]
        asked = sorted({round(fidelity, 2) for each in fidelities for fidelity in each} | {1.0}, reverse=True)
        choices = [[max(0, sum(f >= least - 0.005 for f in each) - 1) for each in fidelities] for least in asked]
        best = None
        while choices:
            route, levels = max(((self._route(each), each) for each in choices), key=lambda tried: tried[0].rate)
            if best and route.rate <= best.rate:
                break
            best = route
            choices = [
                [*levels[:i], level, *levels[i + 1 :]]
                for i, ways in enumerate(self._ways)
                for level in (levels[i] - 1, levels[i] + 1)
                if 0 <= level < len(ways)
            ]
        assert best
        return best

    def _route(self, levels: list[int]) -> Route:
        chosen = [ways[level] for ways, level in zip(self._ways, levels, strict=True)]
        times = [way.time for way in chosen]
        # A node with one communication qubit makes its two links in turn. The slowest node sets the pace, and the
        # cube root of a sum of cubes is about the mean of the largest.
        serial = [len(node.comm) < 2 or node.hardware.exclusive for node in self._nodes]
        spans = [
            a + b if one else a + b - a * b / (a + b) for (a, b), one in zip(pairwise(times), serial[1:], strict=False)
        ]
        pair_time = fsum(span**3 for span in spans or times) ** (1 / 3)
        x, z, y = (prod(way.contrasts[axis] for way in chosen) for axis in range(3))
        means = []  # of each node's dephasing
        for position, node in enumerate(self._nodes):
            own = range(max(0, position - 1), min(position + 1, len(times)))
            relays = len(own) == 2
            wait = self._load * (fsum(times[i] for i in own) / 2 if relays else (pair_time - times[own[0]]) / 2)
            moves = bool(spans) and not (len(own) <= len(node.comm) and prefers_comm(node, pair_time / 2))
            _, dephasing, per_attempt = decay_rates(node.hardware, moves or any(chosen[i].pumps for i in own))
            if relays or self._load > 1:
                dephasing += per_attempt / self._links[own[0]].attempt_time
            means.append(wait * dephasing)
            spared = 1 - node.hardware.move_error * (moves and not all(chosen[i].pumps for i in own))
            noise = swap_noise(node.hardware) if relays else (1.0, 1.0, 1.0)
            x, z, y = x * spared * noise[0], z * spared * noise[1], y * spared * noise[2]
        fresh, total, lacking = errors_of((x, z, y))[0], fsum(means), 4 * self._fidelity - 1 - z
        allowance = inf if lacking <= 0 or not total else max(0.0, log(max(x + y, _ROUNDING) / lacking))
        chance = 1.0 if allowance == inf else _gamma_below(allowance, total, fsum(mean**2 for mean in means))
        losses = tuple(
            None
            if allowance == inf or not mean
            else min(allowance, max(_SHARE * allowance * mean / total, allowance - 2 * (total - mean)))
            for mean in means
        )
        rate = max(chance, _ROUNDING) / pair_time if fresh >= self._fidelity - _ROUNDING else 0.0
        settings, pumps = tuple(way.setting for way in chosen), tuple(way.pumps for way in chosen)
        return Route(self._path, settings, pumps, losses, pair_time, rate, fresh)


def _gamma_below(limit: float, mean: float, variance: float) -> float:
    shape, scaled = mean**2 / variance, limit * mean / variance
    if not 0 < scaled < shape + 40:
        return float(scaled > 0)
    term = total = 1.0
    for n in range(1, 200):
        term *= scaled / (shape + n)
        total += term
        if term < 1e-6 * total:
            break
    return min(1.0, total * exp(shape * log(scaled) - scaled - lgamma(shape + 1)))

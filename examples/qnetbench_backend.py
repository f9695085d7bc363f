"""Runs an application of qnetbench (pip install qnetbench) on the pairs of a scheduled network with a fault.

    python examples/qnetbench_backend.py [APP]

qnetbench does the gates itself. From qnet it takes when each pair comes, and the mean fidelity of the pairs.
"""

import sys
from itertools import pairwise
from tempfile import TemporaryDirectory

import networkx as nx
from qnetbench.apps import get_app
from qnetbench.backends.replay import ReplayBackend, Supply
from qnetbench.metrics import compute_report, render
from qnetbench.topology import star

import qnet


class QnetBackend(ReplayBackend):
    """`nodes` has each role's end node. All of the application's edges are demands of one run, so they compete."""

    backend_name = "qnet"

    def __init__(self, topology, seed, *, network, nodes, fidelity, rate, **keys):
        self._ends = {edge: [nodes[role] for role in sorted(edge)] for edge in topology.links}
        demands = [{"src": a, "dst": b, "fidelity": fidelity, "rate": rate} for a, b in self._ends.values()]
        with TemporaryDirectory() as folder:
            summary = qnet.run(network, demands=demands, seed=seed, out=folder, **keys)
            self._deliveries = list(qnet.read_trace(folder, type="deliver"))
        self._demands = dict(zip(self._ends, summary["demands"], strict=True))
        self._fibres = nx.Graph((k.a, k.b, {"weight": k.delay}) for k in qnet.load_scenario(network).topology.links)
        super().__init__(topology, seed)

    def _make_supply(self, node, peer):
        demand, (a, b) = self._demands[frozenset((node, peer))], self._ends[frozenset((node, peer))]
        times = [r.time for r in self._deliveries if r.fields["demand"] == demand["id"] and r.sender == b]
        if len(times) < 2:
            raise RuntimeError(f"{a} and {b} got no pairs: {demand['reason']}")
        gaps = [later - earlier for earlier, later in pairwise(times)]  # so the wait for admission is left out
        return Supply(gaps, [demand["fidelity"]["measured"]] * len(gaps), nx.dijkstra_path_length(self._fibres, a, b))


if __name__ == "__main__":
    app = get_app(sys.argv[1] if sys.argv[1:] else "chsh")
    hub, *others = roles = app.roles()
    nodes = {role: role for role in roles}
    links = [{"a": role, "b": "repeater", "capabilities": [[0.98, 200]]} for role in roles]
    network = {"hardware": "ideal", "topology": {"nodes": [*roles, "repeater"], "links": links}}
    network |= {"faults": ["kill node=repeater at=5 duration=4"]}
    backend = QnetBackend(star(hub, others), 1, network=network, nodes=nodes, fidelity=0.95, rate=5, duration=300)
    print(render(compute_report(backend.run(app, {}, nodes))))

"""SeQUeNCe on a chain of four routers with 5 km links. It prints the pairs delivered and the wall seconds."""

import time
from itertools import combinations, pairwise

from sequence.app.request_app import RequestApp
from sequence.topology.router_net_topo import RouterNetTopo

NAMES = "ABCD"
PICOSECONDS = 10**12
HOP_DELAY = round(5 / 206_753 * PICOSECONDS)
START, END = PICOSECONDS // 10, PICOSECONDS // 4

topology = RouterNetTopo(
    {
        "stop_time": END,
        "nodes": [{"name": name, "type": "QuantumRouter", "seed": i, "memo_size": 4} for i, name in enumerate(NAMES)],
        "qconnections": [
            {"node1": a, "node2": b, "distance": 5000, "attenuation": 0.0002, "type": "meet_in_the_middle"}
            for a, b in pairwise(NAMES)
        ],
        "cconnections": [
            {"node1": a, "node2": b, "delay": HOP_DELAY * (NAMES.index(b) - NAMES.index(a))}
            for a, b in combinations(NAMES, 2)
        ],
    }
)
first, *_, last = topology.get_nodes_by_type("QuantumRouter")
source, _ = RequestApp(first), RequestApp(last)
timeline = topology.get_timeline()
timeline.init()
source.start(last.name, START, END, 2, 0.5)

began = time.perf_counter()
timeline.run()
print(source.memory_counter, time.perf_counter() - began)

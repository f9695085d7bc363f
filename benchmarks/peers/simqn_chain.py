"""SimQN on a chain of four nodes with lossless 5 km links. It prints the pairs delivered and the wall seconds."""

import time

from qns.network import QuantumNetwork
from qns.network.protocol.entanglement_distribution import EntanglementDistributionApp
from qns.network.route.dijkstra import DijkstraRouteAlgorithm
from qns.network.topology import LineTopology
from qns.network.topology.topo import ClassicTopology
from qns.simulator.simulator import Simulator

CHANNEL = {"delay": 5 / 206_753, "bandwidth": 0}  # 0: unlimited

chain = LineTopology(4, [EntanglementDistributionApp()], CHANNEL, CHANNEL, [{"capacity": 4}])
network = QuantumNetwork(topo=chain, classic_topo=ClassicTopology.All, route=DijkstraRouteAlgorithm())
network.build_route()
first, *_, last = network.nodes
network.add_request(first, last, attr={"send_rate": 100})
simulator = Simulator(0, 100)
network.install(simulator)

began = time.perf_counter()
simulator.run()
print(last.apps[-1].success_count, time.perf_counter() - began)

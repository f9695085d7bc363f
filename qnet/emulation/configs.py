"""What each process of a run is told when it starts."""

from qnet.model import Demand
from qnet.model.scenario import CONTROLLER
from qnet.wire.config import ControllerConfig, NodeConfig
from qnet.wire.messages import Condition
from qnet.wire.timing import Timing

from .spec import RunSpec


class Configs:
    def __init__(self, spec: RunSpec, *, shared_clock: bool = True) -> None:
        self._scenario, self._shared_clock = spec.scenario, shared_clock
        self.timing = Timing.of(spec.scenario.settings, spec.speed if spec.free_running else None)
        self._demands: dict[str, list[tuple[int, Demand]]] = {}
        self._names = tuple(spec.scenario.topology.node)
        replayed = spec.scenario.requested_demands
        for rank, demand in enumerate(spec.scenario.demands):
            if demand.id not in replayed:
                self._demands.setdefault(demand.src, []).append((rank, demand))

    def of(
        self, name: str, condition: Condition | None = None, *, outside: bool = True
    ) -> ControllerConfig | NodeConfig:
        scenario, topology = self._scenario, self._scenario.topology
        if name == CONTROLLER:
            return ControllerConfig(scenario.settings, self.timing, scenario.seed, topology)
        return NodeConfig(
            topology.node[name],
            tuple(topology.adjacent[name].values()),
            tuple(self._demands.get(name, ())),
            self.timing,
            scenario.seed,
            condition or Condition(),
            self._shared_clock,
            nodes=self._names if outside else (),
            distributed=scenario.settings.distributed,
            formalism=scenario.formalism,
        )

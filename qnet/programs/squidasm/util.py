"""What scripts import from `squidasm.util`: common networks, and the states of qubits. Times are nanoseconds."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

from qnet.physics.registers import Matrix

from ..netqasm import connection, sim_states
from .config import (
    CLinkConfig,
    DefaultCLinkConfig,
    DepolariseLinkConfig,
    GenericQDeviceConfig,
    LinkConfig,
    StackConfig,
    StackNetworkConfig,
)


def create_complete_graph_network(
    node_names: Sequence[str],
    link_typ: str,
    link_cfg: Any,
    clink_typ: str = "instant",
    clink_cfg: Any = None,
    qdevice_typ: str = "generic",
    qdevice_cfg: Any = None,
) -> StackNetworkConfig:
    """All stacks share one device's configuration, and all links one link's."""
    device, ends = qdevice_cfg or GenericQDeviceConfig.perfect_config(), list(combinations(node_names, 2))
    return StackNetworkConfig(
        stacks=[StackConfig(name=name, qdevice_typ=qdevice_typ, qdevice_cfg=device) for name in node_names],
        links=[LinkConfig(stack1=a, stack2=b, typ=link_typ, cfg=link_cfg) for a, b in ends],
        clinks=[CLinkConfig(stack1=a, stack2=b, typ=clink_typ, cfg=clink_cfg) for a, b in ends],
    )


def create_simple_network(
    node_names: Sequence[str],
    link_noise: float = 0,
    qdevice_noise: float = 0,
    qdevice_depolar_time: float = 0,
    qdevice_op_time: float = 0,
    clink_delay: float = 0,
    link_delay: float = 0,
) -> StackNetworkConfig:
    """Each noise is the chance that a pair, or a gate's qubit, is left fully mixed."""
    device = GenericQDeviceConfig.perfect_config()
    values = {"_prob": qdevice_noise, "_time": qdevice_op_time, "T1": qdevice_depolar_time, "T2": qdevice_depolar_time}
    device = device.copy(update={key: values[end] for key in device.dict() for end in values if key.endswith(end)})
    link = DepolariseLinkConfig(fidelity=1 - 0.75 * link_noise, prob_success=1, t_cycle=link_delay)
    clink = DefaultCLinkConfig(delay=clink_delay)
    return create_complete_graph_network(node_names, "depolarise", link, "default", clink, "generic", device)


def create_two_node_network(
    node_names: Sequence[str] | None = None,
    link_noise: float = 0,
    qdevice_noise: float = 0,
    clink_delay: float = 0,
    link_delay: float = 0,
) -> StackNetworkConfig:
    names = ("Alice", "Bob") if node_names is None else node_names
    if len(names) != 2:
        raise ValueError(f"this network has two nodes, not {len(names)}; use create_complete_graph_network")
    return create_simple_network(names, link_noise, qdevice_noise, clink_delay=clink_delay, link_delay=link_delay)


def get_qubit_state(q: Any, node_name: str | None = None, full_state: bool = False) -> Matrix:
    """The density matrix of a flushed qubit. With `full_state`, the qubits that are joined with it follow it."""
    return connection.get_qubit_state(q, reduced_dm=not full_state)


def get_reference_state(phi: float, theta: float) -> Matrix:
    return sim_states.to_dm(sim_states.qubit_from(phi, theta))

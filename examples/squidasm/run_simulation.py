"""A SquidASM script: Alice teleports |+⟩ to Bob over links of three fidelities. Run it with `qnet app`."""

import netsquid as ns
from netqasm.sdk import Qubit
from squidasm.run.stack.config import StackNetworkConfig
from squidasm.run.stack.run import run
from squidasm.sim.stack.program import Program, ProgramMeta
from squidasm.util import get_qubit_state
from squidasm.util.routines import teleport_recv, teleport_send


class Alice(Program):
    meta = ProgramMeta(name="alice", csockets=["Bob"], epr_sockets=["Bob"], max_qubits=2)

    def run(self, context):
        qubit = Qubit(context.connection)
        qubit.H()
        yield from teleport_send(qubit, context, "Bob")


class Bob(Program):
    meta = ProgramMeta(name="bob", csockets=["Alice"], epr_sockets=["Alice"], max_qubits=2)

    def run(self, context):
        qubit = yield from teleport_recv(context, "Alice")
        fidelity = get_qubit_state(qubit, "Bob").sum().real / 2  # ⟨+|ρ|+⟩
        return {"fidelity": fidelity, "milliseconds": ns.sim_time(ns.MILLISECOND)}


ns.set_qstate_formalism(ns.QFormalism.DM)
config = StackNetworkConfig.from_file("config.yaml")
for link_fidelity in (0.7, 0.85, 1.0):
    config.links[0].cfg["fidelity"] = link_fidelity
    _, (result,) = run(config, {"Alice": Alice(), "Bob": Bob()})
    print(f"link {link_fidelity:.2f}: Bob has fidelity {result['fidelity']:.3f} after {result['milliseconds']:.2f} ms")

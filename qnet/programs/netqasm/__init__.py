"""NetQASM applications as qnet programs. docs/guides/netqasm.md describes what they can do.

`layouts` reads an application's files, and `loading` decides whether a role needs the SDK. These two
work without the netqasm package. The rest is the backend that the SDK expects a simulator to be:

    runner        calls a role's `main` in a `thread`, with a `host` for the round
    external      the names that applications import: `connection`, `sockets` and `sim_states`
    executor      runs a subroutine's instructions on the node's qubits
    link_layer    serves its requests for pairs from a session
"""

"""Bounds on what a file may hold. They lie well above real use; docs/reference/scenarios.md lists them."""

FORMAT = 3  # of scenario and topology files

MAX_BYTES = 32 * 2**20
MAX_DEPTH = 32
MAX_ALIASED_VALUES = 1_000_000  # what YAML aliases may add to a document, once expanded
MAX_NODES = 2_000
MAX_LINKS = 50_000
MAX_DEMANDS = 100_000
MAX_FAULTS = 100_000
MAX_QUBITS = 1_024  # of each kind, in one node
MAX_ANALYSERS = 1_024  # in one station
MAX_CAPABILITIES = 64
MAX_NAME_BYTES = 200  # a node's name is its address on the bus, which holds 255
MAX_SECONDS = 1e9  # so that nanoseconds fit in 64 bits
MAX_KM = 50_000.0
MAX_PROBLEMS = 200

# Times are nanoseconds. Keys that are left out have SquidASM's defaults.
device: &device
  num_qubits: 2
  T1: 0 # no relaxation
  T2: 20_000_000
  two_qubit_gate_depolar_prob: 0

stacks:
  - {name: Alice, qdevice_typ: generic, qdevice_cfg: *device}
  - {name: Bob, qdevice_typ: generic, qdevice_cfg: *device}

links:
  - {stack1: Alice, stack2: Bob, typ: depolarise, cfg: {fidelity: 0.9, prob_success: 0.1, t_cycle: 10_000}}

clinks:
  - {stack1: Alice, stack2: Bob, typ: default, cfg: {delay: 100_000}}

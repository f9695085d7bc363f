"""SquidASM scripts on the NetQASM layer. docs/guides/squidasm.md describes what they can do.

    script       runs a script, and is its `run`: one emulation for each call, in this process
    network      the scenario for a script's own configuration
    stack        one node's iterations of its program, with its connection and sockets
    simulation   what NetSquid keeps for a whole process: the time, the seed and the formalism

`program`, `config`, `logs`, `util`, `routines` and `qkd` hold the other names that scripts import, and
`qnet.programs.stand_ins` puts them all under SquidASM's module names.
"""

from qnet.physics.program_state import ProgramState

__all__ = ["ProgramState"]

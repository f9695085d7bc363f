"""`qnet check`: an outside program in scenarios of rising difficulty."""

from .running import Result, run_checks

__all__ = ["Result", "run_checks"]

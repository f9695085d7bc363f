"""Policies say when an operation may start, and when to give up. The executor does not know which one it serves."""

from .base import Layers, Policy
from .slots import SlotPolicy
from .window import WindowPolicy

POLICIES = (SlotPolicy, WindowPolicy)

__all__ = ["POLICIES", "Layers", "Policy"]

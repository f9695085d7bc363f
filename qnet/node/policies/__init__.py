"""Policies say when an operation may start, and when to give up. The executor does not know which one it serves."""

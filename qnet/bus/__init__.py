"""All classical traffic: what is said, how it travels, and what faults do to it."""

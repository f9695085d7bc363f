"""A node's stack, a module a layer. It imports none of the planning, file or plotting code."""

"""Outside software in the place of the controller, a node or a device. docs/reference/protocol.md has the protocol."""

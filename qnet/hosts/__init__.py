"""A run across hosts: keys, the guarded socket, remote processes and replicated controllers."""

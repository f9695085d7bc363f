"""Distributed control: with no controller, nodes learn the network from each other, and sources set their paths up."""

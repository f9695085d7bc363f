"""Prints surfnet.toml from the Topology Zoo's data in `topohub`: python -m qnet.topologies.build_surfnet"""

from importlib import import_module

from qnet.files import load_topology

HEADER = """\
# The core of SURFnet, the Dutch research network: 50 repeaters, each with an end node NAME-end 5 km away.
# Made by build_surfnet.py. Lengths are great-circle distances, and positions are longitude and latitude.
#
# Data: S. Knight, H. X. Nguyen, N. Falkner, R. Bowden and M. Roughan, "The Internet Topology Zoo",
# doi:10.1109/JSAC.2011.111002, as packaged in TopoHub (doi:10.1016/j.softx.2023.101540; MIT licence,
# Copyright (c) 2023 Piotr Jurkiewicz).

attach_ends = true

# Skrzypczyk and Wehner's projection for this network, whatever the length.
link_defaults = { capabilities = [[0.999, 1400]] }
"""


def surfnet_toml() -> str:
    core = load_topology(import_module("topohub").get("topozoo/Surfnet"))
    nodes = "".join(
        f'  {{ name = "{node.name}", role = "repeater", position = {list(node.position or ())} }},\n'
        for node in core.nodes
    )
    links = "".join(f'  {{ a = "{link.a}", b = "{link.b}", length_km = {link.length_km} }},\n' for link in core.links)
    return f"{HEADER}\nnodes = [\n{nodes}]\n\nlinks = [\n{links}]\n"


if __name__ == "__main__":
    print(surfnet_toml(), end="")

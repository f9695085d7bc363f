"""Prints surfnet.toml from the Topology Zoo's data in `topohub`: python -m qnet.topologies.build_surfnet"""

from importlib import import_module

from qnet.files import load_topology

HEADER = """\
# The core of SURFnet, the Dutch research network: 50 repeaters, each with an end node NAME-end 5 km away.
# Made by build_surfnet.py. Lengths are great-circle distances, and positions are longitude and latitude.
#
# Data: S. Knight, H. X. Nguyen, N. Falkner, R. Bowden and M. Roughan, "The Internet Topology Zoo",
# doi:10.1109/JSAC.2011.111002, as packaged in TopoHub (doi:10.1016/j.softx.2023.101540).
# TopoHub's licence follows. It covers only these data.
#
# MIT License
#
# Copyright (c) 2023 Piotr Jurkiewicz
#
# Permission is hereby granted, free of charge, to any person obtaining a copy
# of this software and associated documentation files (the "Software"), to deal
# in the Software without restriction, including without limitation the rights
# to use, copy, modify, merge, publish, distribute, sublicense, and/or sell
# copies of the Software, and to permit persons to whom the Software is
# furnished to do so, subject to the following conditions:
#
# The above copyright notice and this permission notice shall be included in all
# copies or substantial portions of the Software.
#
# THE SOFTWARE IS PROVIDED "AS IS", WITHOUT WARRANTY OF ANY KIND, EXPRESS OR
# IMPLIED, INCLUDING BUT NOT LIMITED TO THE WARRANTIES OF MERCHANTABILITY,
# FITNESS FOR A PARTICULAR PURPOSE AND NONINFRINGEMENT. IN NO EVENT SHALL THE
# AUTHORS OR COPYRIGHT HOLDERS BE LIABLE FOR ANY CLAIM, DAMAGES OR OTHER
# LIABILITY, WHETHER IN AN ACTION OF CONTRACT, TORT OR OTHERWISE, ARISING FROM,
# OUT OF OR IN CONNECTION WITH THE SOFTWARE OR THE USE OR OTHER DEALINGS IN THE
# SOFTWARE.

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

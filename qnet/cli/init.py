"""`qnet init`: write a commented scenario to start from."""

import heapq
import json
import os
import shlex
from itertools import pairwise
from pathlib import Path
from typing import Annotated

import typer

from qnet.errors import InputError
from qnet.files import load_topology
from qnet.files.saving import refuse_to_overwrite, save
from qnet.files.topologies.sources import built_ins
from qnet.model import Topology
from qnet.model.demand import DEMAND_KEYS
from qnet.text import printable

from .streams import note

_TEMPLATE = """\
# A qnet scenario. `qnet plan` prints its schedule, and `qnet run` emulates it.
# Times are seconds and rates are pairs per second, unless you give a unit in quotes, such as "10 ms".

format = 3                 # the version of this file format

# A built-in (symmetric, star, h, line, surfnet), a generator (ring:8, grid:4x4, random:30) or a file.
topology = {topology}
{attach:<26} # give every repeater an end node, called NAME-end

# "nv" is a projection of future NV centres, and "ideal" has noiseless nodes.
# To change one value of a profile, write {{ base = "nv", gate_error = 0.01 }}.
hardware = "nv"

# How much time to reserve: "adaptive" gives windows in which links retry, "confidence" gives each operation
# fixed slots, and "paper" assumes that nothing fails.
provision = "adaptive"

scheduler = "joint"        # what finds free slots: joint, or the paper's rcpsp-edf, rcpsp-fpr or pts-edf
protocols = "pareto"       # what chooses the links, swaps and distillations: pareto, or the paper's esss
confidence = 0.99          # the chance with which a promised rate is met
slot = 0.01                # the schedule's unit of time
reconfiguration = 1.0      # the least time between two changes of the schedule
duration = 30              # how long to run, or "forever"
seed = 1                   # the same seed gives the same random numbers

# What the run's summary should say. If one of these fails, `qnet run` ends with status 1.
# expect = ["demands.first.delivered >= 10", "faults.*.time_to_recover < 10"]

# A demand asks for pairs between two end nodes. Write one table for each.
[[demands]]
id = "first"
src = {src}
dst = {dst}
fidelity = {fidelity:<15g} # The least fidelity of each pair.
rate = {rate:<19g} # The least pairs per second. For a deadline, write pairs and within instead.
{optional}

# Random demands: a batch that asks for `load` pairs per second in all.
# For Poisson arrivals, give arrival_rate (demands per second) and lifetime in place of load.
# [generate]
# load = 5
# fidelity = {fidelity:g}

# A change to one node, or with "*" to all.
# [nodes.{src}]
# storage_qubits = 5
# calibration = {{ period = 10, duration = 0.5 }}

# A change to one link, or with "*" to all.
# [links.{link_key}]
# length_km = 10

# One table per fault: kill, pause, cut, degrade, partition, drop, duplicate, corrupt, delay or skew.
# [[faults]]
# kind = "cut"
# link = {link}
# at = 10
# duration = 5             # without it, the fault lasts to the end of the run
# every = 20               # repeat it; for random times, write mtbf and mttr in place of every and duration
"""


def init(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="The TOML file to write.")] = Path("scenario.toml"),
    topology: Annotated[
        str, typer.Option(metavar="NAME_OR_FILE", help="A built-in topology, a generator such as ring:8, or a file.")
    ] = "symmetric",
    attach_ends: Annotated[bool, typer.Option("--attach-ends", help="Attach an end node to every repeater.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented scenario to start from."""
    if os.path.isdir(path):  # noqa: PTH112 (pathlib's raises for a name that is too long)
        path /= "scenario.toml"
    elif not path.suffix:
        path = path.with_suffix(".toml")
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path}: the scenario is written as TOML; call it {path.with_suffix('.toml')}")
    refuse_to_overwrite(path, force)
    network = load_topology(topology, attach_ends=attach_ends, note=note)
    if topology.casefold() not in built_ins() and Path(topology).exists():
        if Path(topology).resolve() == path.resolve():
            raise InputError(f"{path} is the topology itself; give the scenario another name")
        if not Path(topology).is_absolute():
            topology = Path(os.path.relpath(Path(topology).resolve(), path.parent.resolve())).as_posix()

    route = _short_route(network, topology)
    # Well under what one pair after another over these links would give.
    seconds = sum(1 / max(network.adjacent[a][b].capabilities)[1] for a, b in pairwise(route))
    values = {
        "topology": topology,
        "src": route[0],
        "dst": route[-1],
        "link": route[:2],
        "link_key": ",".join(route[:2]),
    }
    text = _TEMPLATE.format(
        attach=f"{'' if attach_ends else '# '}attach_ends = true",
        fidelity=0.55,
        optional="\n".join(
            f"{f'# {name} = {key.example}':<26} # {key.plain_meaning}"
            for name, key in DEMAND_KEYS.items()
            if key.example
        ),
        rate=float(f"{min(1.0, 0.22 / seconds):.1g}"),
        **{key: json.dumps(value, ensure_ascii=False) for key, value in values.items()},
    )
    save(path, text.encode(), force)
    quoted = printable(shlex.quote(str(path)))
    print(f"Wrote {printable(str(path))}. Next: `qnet plan {quoted}` or `qnet run {quoted}`.")


def _short_route(network: Topology, source: str) -> list[str]:
    """The shortest path between any two end nodes, so that the first demand is easy to serve."""
    ends = [node.name for node in network.nodes if node.role == "end"]
    heap = [(0.0, index, [end]) for index, end in enumerate(ends)]
    reached: set[tuple[int, str]] = set()
    while heap:
        km, index, route = heapq.heappop(heap)
        if len(route) > 1 and network.node[route[-1]].role == "end":
            return route
        if (index, route[-1]) not in reached:
            reached.add((index, route[-1]))
            for node, link in network.adjacent[route[-1]].items():
                if (index, node) not in reached:
                    heapq.heappush(heap, (km + link.length_km, index, [*route, node]))
    raise InputError(f"{source}: no two end nodes are connected; --attach-ends gives every repeater one")

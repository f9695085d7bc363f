"""A SquidASM network configuration as a qnet topology. docs/guides/squidasm.md says what becomes of each key.

The tables hold each kind's keys with SquidASM's defaults. Times are nanoseconds, and a lifetime of 0 means no decay.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qnet.files.parsing.limits import MAX_QUBITS, MAX_SECONDS
from qnet.files.parsing.locations import Location
from qnet.model.hardware import FIBRE_KM_PER_SECOND, LinkHardware
from qnet.text import did_you_mean

from .entry import Entry
from .netqasm import node_name

_NANOSECONDS = 1e9  # in a second
WORST_FIDELITY = 0.25001  # a qnet link's pairs must be better than fully mixed

_SPEED = {"length": None, "speed_of_light": 200_000}
_SIDED = {**_SPEED, "p_loss_init": 0, "p_loss_length": 0.25, "emission_fidelity": 1}
DEVICES: dict[str, dict[str, Any]] = {
    "generic": {
        "num_qubits": 2, "num_comm_qubits": 2, "T1": 1e10, "T2": 1e9,
        "init_time": 10_000, "single_qubit_gate_time": 1_000, "two_qubit_gate_time": 100_000, "measure_time": 10_000,
        "single_qubit_gate_depolar_prob": 0.0, "two_qubit_gate_depolar_prob": 0.01,
    },
    "nv": {
        "num_qubits": 2, "electron_T1": 1e9, "electron_T2": 3e8, "carbon_T1": 1.5e11, "carbon_T2": 1.5e9,
        "electron_init": 2_000, "electron_rot_x": 5, "electron_rot_y": 5, "electron_rot_z": 5, "measure": 3_700,
        "carbon_init": 310_000, "carbon_rot_x": 500_000, "carbon_rot_y": 500_000, "carbon_rot_z": 500_000,
        "ec_controlled_dir_x": 500_000, "ec_controlled_dir_y": 500_000,
        "electron_init_depolar_prob": 0.05, "electron_single_qubit_depolar_prob": 0.0, "ec_gate_depolar_prob": 0.008,
        "carbon_init_depolar_prob": 0.05, "carbon_z_rot_depolar_prob": 0.001,
        "prob_error_0": 0.05, "prob_error_1": 0.005,
    },
}  # fmt: skip
LINKS: dict[str, dict[str, Any]] = {
    "perfect": {"state_delay": None, **_SPEED},
    "depolarise": {"fidelity": None, "prob_success": None, "t_cycle": None, **_SPEED, "random_bell_state": False},
    "heralded": {
        **_SIDED, **{f"{key}_{side}": None for key in _SIDED for side in "AB"},
        "dark_count_probability": 0, "detector_efficiency": 1, "visibility": 1, "num_resolving": False,
        "num_multiplexing_modes": 1,
    },
}  # fmt: skip
CLINKS: dict[str, dict[str, Any]] = {"instant": {}, "default": {"delay": None, **_SPEED}}

# For each key of qnet's hardware, the key of a generic device and that of an NV device.
_TIMES = {
    "init_time": ("init_time", "electron_init"),
    "single_qubit_gate_time": ("single_qubit_gate_time", "electron_rot_x"),
    "two_qubit_gate_time": ("two_qubit_gate_time", "ec_controlled_dir_x"),
    "measure_time": ("measure_time", "measure"),
}
_ERRORS = {
    "init_error": (None, "electron_init_depolar_prob"),
    "single_qubit_gate_error": ("single_qubit_gate_depolar_prob", "electron_single_qubit_depolar_prob"),
    "gate_error": ("two_qubit_gate_depolar_prob", "ec_gate_depolar_prob"),
    "readout_error_0": (None, "prob_error_0"),
    "readout_error_1": (None, "prob_error_1"),
}
_LIFETIMES = (("T1", "electron_T1"), ("T2", "electron_T2"))
_PERFECT_DELAY = 1_000  # nanoseconds for a pair, if a perfect link gives neither that nor its length


class QuantumLink(NamedTuple):
    fidelity: float
    cycle: float  # seconds for one attempt
    chance: float  # that an attempt succeeds
    length_km: float = 0.0


@dataclass
class StackNetwork:
    """Nodes go by the names of their stacks, and links by those of their ends, in sorted order."""

    nodes: dict[str, dict[str, Any]] = field(default_factory=dict)  # as in a topology file
    links: dict[tuple[str, str], QuantumLink] = field(default_factory=dict)
    delays: dict[tuple[str, str], float] = field(default_factory=dict)  # seconds on each classical link
    notes: dict[str, None] = field(default_factory=dict)  # each once, in order

    def topology(self) -> dict[str, Any]:
        """In a topology file's form. One fibre carries both pairs and messages, so it has the longer of two lengths."""
        links = []
        for (a, b), link in self.links.items():
            length = max(link.length_km, self.delays.get((a, b), 0) * FIBRE_KM_PER_SECOND)
            overhead = max(1 / _NANOSECONDS, link.cycle - length / FIBRE_KM_PER_SECOND)
            if (cycle := overhead + length / FIBRE_KM_PER_SECOND) > 1.1 * max(link.cycle, 1 / _NANOSECONDS):
                self.note("an attempt takes at least as long as a message on its link, which slows some links")
            hardware = {"heralding": "certain" if link.chance == 1 else "geometric", "attempt_overhead": overhead}
            ends = {"a": node_name(a), "b": node_name(b), "length_km": length}
            links.append(ends | {"capabilities": [[link.fidelity, link.chance / cycle]], "hardware": hardware})
        if any(delay and ends not in self.links for ends, delay in self.delays.items()):
            self.note("a classical link without a quantum one has no counterpart; messages follow the fibres")
        return {"hardware": "ideal", "nodes": list(self.nodes.values()), "links": links}

    def note(self, text: str) -> None:
        self.notes[text] = None

    def _settings(self, entry: Entry, kind_key: str, kinds: dict[str, dict[str, Any]]) -> tuple[str, Entry]:
        """The kind of a device or a link, and its keys with their defaults filled in."""
        kind, given = entry.require(kind_key), entry.get(kind_key.replace("typ", "cfg"), {})
        name = kind.name().removesuffix("-double-click")
        if name not in kinds:
            raise kind.error(f"qnet does not support {kind.value!r}; it knows {', '.join(kinds)}")
        unknown = [str(key) for key, value in given.table().items() if key not in kinds[name] and value is not None]
        if unknown:
            hint = did_you_mean(unknown[0], kinds[name]) if len(unknown) == 1 else ""
            self.note(f"ignored, as {name} has no such key in qnet: {', '.join(unknown)}{hint}")
        values = kinds[name] | {key: value for key, value in given.table().items() if value is not None}
        return name, Entry({key: value for key, value in values.items() if value is not None}, given.path, given.place)

    def _add_stack(self, stack: Entry) -> None:
        name = stack.require("name")
        if name.name() in self.nodes:
            raise name.error(f"there are two stacks {name.name()!r}")
        kind, device = self._settings(stack, "qdevice_typ", DEVICES)
        is_nv = kind == "nv"
        hardware: dict[str, Any] = {ours: _seconds(device.get(keys[is_nv])) for ours, keys in _TIMES.items()}
        hardware |= {ours: device.get(key).number(1) for ours, keys in _ERRORS.items() if (key := keys[is_nv])}
        t1, t2 = (device.get(keys[is_nv]).number() / _NANOSECONDS or math.inf for keys in _LIFETIMES)
        if 2 * t1 < t2 < math.inf:
            self.note("T2 cannot be more than twice T1, and is lowered to that")
            t2 = 2 * t1
        for key, time in (("t1", t1), ("t2", t2)):
            hardware |= {f"storage_{key}": time, f"comm_{key}": time} if time < MAX_SECONDS else {}
        if is_nv and any(value for key, value in device.table().items() if key.startswith("carbon_")):
            self.note("all qubits of an NV device get the electron's times and noise; the carbon_ keys are ignored")
        gate = round(hardware["two_qubit_gate_time"] + hardware["measure_time"], 12)
        hardware |= {"gate_noise": "independent", "swap_time": gate, "distill_time": gate, "move_time": 0}
        qubits = min(MAX_QUBITS, round(device.get("num_qubits").number(1e9)))
        self.nodes[name.name()] = {"name": node_name(name.name()), "application_qubits": qubits, "hardware": hardware}

    def _ends(self, link: Entry) -> tuple[str, str]:
        ends = link.require("stack1"), link.require("stack2")
        for end in ends:
            if end.name() not in self.nodes:
                raise end.error(f"there is no stack {end.name()!r}{did_you_mean(end.name(), self.nodes)}")
        a, b = sorted(end.name() for end in ends)
        if a == b:
            raise link.error(f"it joins {a} to itself")
        return a, b

    def _add_link(self, link: Entry) -> None:
        kind, settings = self._settings(link, "typ", LINKS)
        length = settings.get("length", 0).number()
        if kind == "perfect":
            made = QuantumLink(1.0, _duration(settings, "state_delay", _PERFECT_DELAY), 1.0, length)
        elif kind == "depolarise":
            fidelity, chance = (settings.require(key).number(1) for key in ("fidelity", "prob_success"))
            made = QuantumLink(fidelity, _duration(settings, "t_cycle"), chance, length)
        else:
            made = _heralded(settings)
            if made.fidelity < 1:
                self.note("a heralded link gives Werner pairs of its fidelity, though poor visibility only dephases")
        if not made.chance:
            raise settings.error("no attempt on this link can succeed")
        if made.fidelity < WORST_FIDELITY:
            if made.fidelity < 0.25 - 1e-9:
                raise settings.error(f"its pairs would have fidelity {made.fidelity:g}, and qnet's have 0.25 or more")
            made = made._replace(fidelity=WORST_FIDELITY)
        self.links[self._ends(link)] = made


def _seconds(nanoseconds: Entry) -> float:
    return nanoseconds.number(MAX_SECONDS * _NANOSECONDS) / _NANOSECONDS


def _duration(settings: Entry, key: str, default: float | None = None) -> float:
    """Seconds, from a key in nanoseconds or else from the length."""
    if key in settings.table() or ("length" not in settings.table() and default is not None):
        return _seconds(settings.get(key, default))
    if "length" not in settings.table():
        raise settings.error(f"it needs {key} or length")
    return settings.get("length").number() / _speed(settings.get("speed_of_light"))


def _speed(speed: Entry) -> float:
    if not speed.number():
        raise speed.error("it must be more than 0")
    return speed.number()


def _heralded(settings: Entry) -> QuantumLink:
    """By qnet's own model of a double click. Two unlike sides count as two like ones with the same loss in all."""

    def of(key: str, side: str) -> Entry:
        return settings.get(f"{key}_{side}" if f"{key}_{side}" in settings.table() else key)

    arrival, werner, cycle, total = 1.0, 1.0, 0.0, 0.0
    for side in "AB":
        is_sided = f"length_{side}" in settings.table()
        km = of("length", side).number() if is_sided else settings.require("length").number() / 2
        arrival *= (1 - of("p_loss_init", side).number(1)) * 10 ** (-of("p_loss_length", side).number() * km / 10)
        werner *= (4 * of("emission_fidelity", side).number(1) - 1) / 3
        cycle, total = max(cycle, 2 * km / _speed(of("speed_of_light", side))), total + km
    optics = LinkHardware(
        attempt_overhead=1.0,  # so that the rate is the chance of one attempt
        scheme="double-click",
        detection=math.sqrt(arrival) * settings.get("detector_efficiency").number(1),
        visibility=settings.get("visibility").number(1),
        dark_counts=settings.get("dark_count_probability").number(0.25),
        modes=max(1, round(settings.get("num_multiplexing_modes").number(1e9))),
    )
    ((fidelity, chance),) = optics.capabilities(0)
    return QuantumLink(0.25 + (fidelity - 0.25) * werner, cycle, min(1.0, chance), total)


def from_configuration(document: Entry) -> StackNetwork:
    """Its other keys at the top only hold YAML anchors."""
    network = StackNetwork()
    for stack in document.require("stacks").items():
        network._add_stack(stack)
    if not network.nodes:
        raise document.get("stacks").error("there are none")
    for link in document.get("links", []).items():
        network._add_link(link)
    for clink in document.get("clinks", []).items():
        kind, settings = network._settings(clink, "typ", CLINKS)
        network.delays[network._ends(clink)] = _duration(settings, "delay") if kind == "default" else 0.0
    for name, node in network.nodes.items():  # in SquidASM, a node's links do not wait for each other
        node["comm_qubits"] = max(1, sum(name in ends for ends in network.links))
    return network


def read_squidasm(document: Mapping[str, Any], location: Location) -> dict[str, Any] | None:
    """The document in a topology file's form, or None if it is not SquidASM's."""
    if "stacks" not in document or "nodes" in document:
        return None
    network = from_configuration(Entry(dict(document), location.origin.label))
    topology = network.topology()
    for note in ("read as a SquidASM configuration", *network.notes):
        location.note(note)
    return topology
